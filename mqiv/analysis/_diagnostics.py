"""Checks on an estimate: the first stage, overlap, calibration, influential rows and the spread over splits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.instruments import Instrument
from mqiv._method import scores
from mqiv._method.blocks import Block, Flags, Pieces
from mqiv._method.fit import Fit, first_stage_f
from mqiv._method.inference import Estimate, median_over_splits
from mqiv._method.jobs import Job, in_one_pass
from mqiv._method.moments import Grouping, Moment, Totals, Values, everyone, totals_job
from mqiv._method.scores import Score, Vector
from mqiv._method.variance import clusterings
from mqiv._output.tables import Table, Text, in_words, plain
from mqiv.analysis._base import Analysis, score_of
from mqiv.analysis._drawn_rows import DrawnRows, drawn_rows, predictions_of
from mqiv.analysis._summaries import mean_over_splits
from mqiv.analysis._variables import bin_edges, quantiles

_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}
_BINS = 5
_DECIMALS = 12  # rounding keeps a constant first stage, rebuilt from two probabilities, in one bin
_TABLES = {
    "spread": "Predicted first stage (g) and probabilities over the rows",
    "first_stage": "First stage, predicted and observed, in bins of the prediction",
    "calibration": "Calibration: means, and the bin of the prediction where observed less predicted is largest",
    "influential": "Most influential rows: the change in the estimate without the row",
    "splits": "Estimates in each split",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Analysis):
    """Headline figures in `tidy()`, and the tables behind them.

    Attributes
    ----------
    estimand : str
        The estimand that was checked.
    measures : dict
        The headline figures.
    spread : pandas.DataFrame
        Quantiles of g, pi, p0 and p1; or for an instrument with many values of g, rho = P(A=1 | X) and
        p = P(A=1 | Z, X). On partitions, quantiles and bins are those of about a million rows.
    first_stage : pandas.DataFrame
        Predicted and observed, by bin of the predicted g, in the first split.
    calibration : pandas.DataFrame
        By nuisance: the predicted and observed means, and the largest gap in a bin.
    influential : pandas.DataFrame
        The change in the estimate without each of the most influential rows, by the user's index, or on
        partitions by rank.
    splits : pandas.DataFrame
        The estimates in each split.
    """

    estimand: str
    measures: dict[str, float | int]
    spread: pd.DataFrame
    first_stage: pd.DataFrame
    calibration: pd.DataFrame
    influential: pd.DataFrame
    splits: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """The headline figures, in the column `value`."""
        return pd.Series(self.measures, dtype=float).to_frame("value")

    def to_dict(self) -> dict[str, Any]:
        tables = {name: getattr(self, name).reset_index().to_dict(orient="records") for name in _TABLES}
        return plain({"estimand": self.estimand, "measures": self.measures, **tables})

    def _table(self) -> Table:
        table, caption = pd.Series(self.measures, dtype=object), f"Diagnostics: {in_words(self.estimand)}"
        return Table(f"Diagnostics of {self.estimand}", table.to_frame("value"), has_code_names=True, caption=caption)

    def _tables(self) -> list[Table]:
        return [self._table(), *(Table(title, getattr(self, name)) for name, title in _TABLES.items())]

    def summary(self) -> str:
        """Every table, as plain text."""
        return Text("\n\n".join(table.text() for table in self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


def diagnostics(fit: Fit, *, estimand: str | None = None, n_influential: int = 10) -> Diagnostics:
    """Check an estimate's first stage, overlap, calibration, influential rows and spread over splits.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    estimand : str, optional
        Whose influential rows and spread to show: by default the ATT, or else the result's first estimand.
    n_influential : int, default 10
        How many influential rows to list.

    Returns
    -------
    Diagnostics
        Headline figures and the tables behind them.
    """
    if not isinstance(n_influential, int | np.integer) or n_influential < 1:
        raise ValueError(f"n_influential must be a positive whole number, not {n_influential!r}.")
    estimand = estimand or ("att" if "att" in fit.estimands else fit.estimands[0])
    score, splits = score_of(fit, estimand, "The diagnostics"), fit._blocks("The table of diagnostics")
    estimates = fit.split_estimates[estimand]
    residual = mean_over_splits(splits, [partial(_residual, score, each.estimate) for each in estimates])
    weight_by_cell = fit._totals[0].other["weight by cell"]

    spreads, found = [], []
    for number, blocks in enumerate(splits):
        drawn = drawn_rows(blocks)
        spreads.append(_spread(drawn))
        jobs: dict[str, Job[Any]] = {name: _calibration_job(name, drawn) for name in drawn.nuisances}
        jobs["negative"] = Job.of_rows(lambda block: block.weights @ (block.rows.g < 0))
        if number == 0:
            jobs["first stage"] = _first_stage_job(drawn)
            jobs["rows"] = Job.of_rows(partial(_Influential.of, residual, weight_by_cell[2:].sum(), n_influential))
            jobs["share"] = _largest_share_job(residual)
        found.append(dict(zip(jobs, in_one_pass(blocks, list(jobs.values())), strict=True)))

    measures = {
        "first_stage_mean": fit.first_stage.estimate,
        "first_stage_std_error": fit.first_stage.std_error,
        "first_stage_f": first_stage_f(fit),
        "share_negative_first_stage": float(np.median([each["negative"] for each in found]) / weight_by_cell.sum()),
        "rows_floored": max(split.adjustments.floored for split in fit._rounds),
        "values_clipped": max(sum(split.adjustments.clipped.values()) for split in fit._rounds),
        "largest_variance_share": found[0]["share"],
        "n_splits": len(splits),
        "split_std": float(np.std([each.estimate for each in estimates], ddof=1)) if len(splits) > 1 else np.nan,
    }
    if np.isfinite(df := fit.estimates[estimand].df):
        measures["degrees_of_freedom"] = df
    by_split = pd.DataFrame({name: [each.estimate for each in every] for name, every in fit.split_estimates.items()})
    by_split[f"{estimand}_std_error"] = [each.std_error for each in estimates]
    influential = found[0]["rows"].table
    if fit.facts.n_partitions is not None:  # their rows have no labels
        influential = influential.set_axis(pd.RangeIndex(1, len(influential) + 1, name="rank"))
    return Diagnostics(
        estimand=estimand,
        measures=measures,
        spread=pd.DataFrame(
            np.median(spreads, axis=0), pd.Index(list(drawn.extents), name="quantity"), list(_QUANTILES)
        ),
        first_stage=_first_stage_table(found[0]["first stage"]),
        calibration=_calibration_table({name: [each[name] for each in found] for name in drawn.nuisances}),
        influential=influential,
        splits=by_split.rename_axis("split"),
    )


def _spread(drawn: DrawnRows) -> list[list[float]]:
    inner, weights = list(_QUANTILES.values())[1:-1], drawn.weights
    return [[ends.low, *quantiles(drawn[name], inner, weights), ends.high] for name, ends in drawn.extents.items()]


def _first_stage_job(drawn: DrawnRows) -> Job[Totals]:
    edges = bin_edges(drawn["g"].round(_DECIMALS), _BINS, drawn.weights)
    bins = Grouping(len(edges) + 1, lambda block: np.searchsorted(edges, block.rows.g.round(_DECIMALS)))
    moments = {"predicted": Moment.of(lambda r: r.g, everyone), "observed": Moment.of(scores.first_stage, everyone)}
    return totals_job(moments, bins)


def _first_stage_table(found: Totals) -> pd.DataFrame:
    observed = found.joint("observed")
    table = {
        "predicted": found.joint("predicted").values,
        "observed": observed.values,
        "std_error": [each.std_error for each in observed.estimates],
    }
    return pd.DataFrame(table, index=pd.RangeIndex(1, len(observed.values) + 1, name="bin"))


def _rows_seen(nuisance: str, columns: DrawnRows | dict[str, NDArray[Any]]) -> Flags:
    """The rows in which what a nuisance predicts is seen."""
    a, z = columns["a"].astype(bool), columns["z"].astype(bool)
    if nuisance in ("pi", "rho", "p"):
        return np.ones(len(z), dtype=bool)
    if nuisance == "treated_mean":
        return a & columns["is_compared"].astype(bool)
    arm = z if nuisance.endswith("1") else ~z
    return arm & a if nuisance in ("e10", "e11") else arm


def _calibration_job(nuisance: str, drawn: DrawnRows) -> Job[Totals]:
    """Observed less predicted in bins of the prediction, and the sums for the mean of each."""
    rows, weights = _rows_seen(nuisance, drawn), drawn.weights
    edges = bin_edges(drawn[nuisance][rows], _BINS, None if weights is None else weights[rows])

    def seen(block: Block) -> Flags:
        return _rows_seen(nuisance, predictions_of(block))

    def predicted(block: Block) -> Vector:
        return np.where(seen(block), predictions_of(block)[nuisance], 0.0)

    def observed(block: Block) -> Vector:
        data = block.data
        targets = {"pi": data.z} | dict.fromkeys(("p0", "p1", "rho", "p"), data.a)
        return np.where(seen(block), targets.get(nuisance, data.y), 0.0)

    def sums(block: Block) -> Vector:
        return np.array([block.weights @ each(block) for each in (predicted, observed, seen)])

    bins = Grouping(len(edges) + 1, lambda block: np.searchsorted(edges, predicted(block)) * seen(block))
    return totals_job({"gap": Moment(lambda block: observed(block) - predicted(block), seen)}, bins, sums)


def _calibration_table(found: dict[str, list[Totals]]) -> pd.DataFrame:
    """`found` has each nuisance's totals in each split."""
    rows = {}
    for nuisance, splits in found.items():
        worst = [max(each.joint().estimates, key=lambda gap: abs(gap.estimate)) for each in splits]
        # Splits may err in opposite directions, so sizes are pooled and not signed gaps.
        gap = median_over_splits([Estimate(abs(each.estimate), each.std_error) for each in worst])
        predicted, observed = np.median([each.other[:2] / each.other[2] for each in splits], axis=0)
        rows[nuisance] = (predicted, observed, gap.estimate, gap.std_error)
    columns = ["predicted", "observed", "largest_gap", "std_error"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("nuisance")


def _residual(score: Score, estimate: float, block: Block) -> Vector:
    """w·(γ − Aθ)."""
    return block.weights * (score(block.rows) - estimate * block.data.a)


@dataclass(frozen=True, eq=False)
class _Influential:
    """The `count` rows without which the estimate would change the most. Of rows that tie, the first."""

    table: pd.DataFrame
    count: int

    @classmethod
    def of(cls, residual: Values, treated_weight: float, count: int, block: Block) -> "_Influential":
        data, others = block.data, treated_weight - block.weights * block.data.a
        change = np.divide(-residual(block), others, out=np.full(len(data), np.inf), where=others > 0)
        top = _largest(change, count)
        columns = {"change": change[top], "y": data.y[top], "a": data.a[top].astype(int)}
        if data.z_values is None:
            columns |= {"z": data.z[top].astype(int), "g": block.rows.g[top], "pi": block.rows.pi[top]}
        else:
            values = np.array([_instrument_text(data.instruments, row) for row in data.z_values[top]], dtype=object)
            columns |= {"z": values, "g": block.rows.g[top], "p": block.rows.p[top]}
        return cls(pd.DataFrame(columns, data.covariates.index[top].to_flat_index().rename("row")), count)

    def __add__(self, other: "_Influential") -> "_Influential":
        table = pd.concat([self.table, other.table])
        return _Influential(table.iloc[_largest(table["change"].to_numpy(), self.count)], self.count)


def _instrument_text(instruments: Sequence[Instrument], values: Vector) -> str:
    return ", ".join(
        each.arms[int(value)] if each.kind == "arms" else f"{value:.6g}"
        for each, value in zip(instruments, values, strict=True)
    )


def _largest(values: Vector, count: int) -> NDArray[np.intp]:
    return np.argsort(-np.abs(values), kind="stable")[:count]


@dataclass(frozen=True)
class _Squares:
    """The largest of some squares, and their sum."""

    largest: float
    total: float

    @classmethod
    def of(cls, values: Vector) -> "_Squares":
        squares = np.square(values)
        return cls(float(squares.max(initial=0)), float(squares.sum()))

    def __add__(self, other: "_Squares") -> "_Squares":
        return _Squares(max(self.largest, other.largest), self.total + other.total)

    @property
    def largest_share(self) -> float:
        return self.largest / self.total if self.total else 0.0


def _largest_share_job(residual: Values) -> Job[float]:
    """The largest share of the variance that one cluster holds, in any way of clustering, or else one row."""

    def work(block: Block) -> tuple[_Squares, list[Pieces]]:
        values, one_group = residual(block), np.zeros(len(block.data), dtype=np.intp)
        # The clusters that two ways share do not count.
        ways = [Pieces.of(labels, one_group, [values * (size == 1)]) for size, labels in clusterings(block.data)]
        return _Squares.of(values), ways

    def finish(_: _Squares, ways: list[Pieces]) -> list[_Squares]:
        return [_Squares.of(pieces.sums[0]) for pieces in ways]

    return Job(work, finish, lambda rows, ways: max(each.largest_share for each in ways or [rows]))
