"""Checks on an estimate: the first stage, overlap, calibration, influential rows and the spread over splits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method import scores
from mqiv._method.blocks import evaluate
from mqiv._method.fit import Fit, first_stage_f
from mqiv._method.inference import Estimate, Joint, median_over_splits
from mqiv._method.scores import Vector
from mqiv._method.variance import clusterings
from mqiv._output.tables import Table, Text, in_words, plain
from mqiv.analysis._base import Analysis, score_of
from mqiv.analysis._in_memory import cluster_totals, group_ratios, weighted
from mqiv.analysis._variables import quantile_bins, quantiles

_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}
_BINS = 5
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
        Quantiles of g, pi, p0 and p1.
    first_stage : pandas.DataFrame
        Predicted and observed, by bin of the predicted g, in the first split.
    calibration : pandas.DataFrame
        By nuisance: the predicted and observed means, and the largest gap in a bin.
    influential : pandas.DataFrame
        The change in the estimate without each of the most influential rows, by the user's index.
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
    influential, largest_share = _influence(fit, estimand, n_influential)
    frames, data = [split.nuisances for split in fit.splits], fit.data
    measures = {
        "first_stage_mean": fit.first_stage.estimate,
        "first_stage_std_error": fit.first_stage.std_error,
        "first_stage_f": first_stage_f(fit),
        "share_negative_first_stage": float(np.median([data.mean((f["p1"] < f["p0"]).to_numpy()) for f in frames])),
        "rows_floored": max(split.adjustments.floored for split in fit.splits),
        "values_clipped": max(sum(split.adjustments.clipped.values()) for split in fit.splits),
        "largest_variance_share": largest_share,
        "n_splits": len(frames),
        "split_std": _std_over_splits(fit, estimand),
    }
    if data.groupings:
        measures["degrees_of_freedom"] = fit.estimates[estimand].df
    splits = pd.DataFrame({name: [each.estimate for each in every] for name, every in fit.split_estimates.items()})
    splits[f"{estimand}_std_error"] = [each.std_error for each in fit.split_estimates[estimand]]
    return Diagnostics(
        estimand=estimand,
        measures=measures,
        spread=_spread(frames, data),
        first_stage=_first_stage_bins(frames[0], data),
        calibration=_calibration(frames, data),
        influential=influential,
        splits=splits.rename_axis("split"),
    )


def _std_over_splits(fit: Fit, estimand: str) -> float:
    estimates = [each.estimate for each in fit.split_estimates[estimand]]
    return float(np.std(estimates, ddof=1)) if len(estimates) > 1 else np.nan


def _spread(frames: list[pd.DataFrame], data: Data) -> pd.DataFrame:
    rows = {}
    for name in ("g", "pi", "p0", "p1"):
        columns = (frame["p1"] - frame["p0"] if name == "g" else frame[name] for frame in frames)
        rows[name] = np.median([quantiles(c.to_numpy(), list(_QUANTILES.values()), data.weights) for c in columns], 0)
    return pd.DataFrame(rows, index=list(_QUANTILES)).T.rename_axis("quantity")


def _first_stage_bins(frame: pd.DataFrame, data: Data) -> pd.DataFrame:
    g = (frame["p1"] - frame["p0"]).to_numpy()
    # Rounding keeps a constant first stage, rebuilt from two probabilities, in one bin.
    bins, ones = quantile_bins(g.round(12), _BINS, data.weights), np.ones(len(data))
    observed = group_ratios(evaluate(scores.first_stage, data, frame), ones, bins, data)
    table = {
        "predicted": group_ratios(g, ones, bins, data).values,
        "observed": observed.values,
        "std_error": [each.std_error for each in observed.estimates],
    }
    return pd.DataFrame(table, index=pd.RangeIndex(1, len(observed.values) + 1, name="bin"))


def _target(name: str, data: Data) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """What a nuisance predicts, and the rows in which that is seen."""
    if name == "pi":
        return data.z, np.ones(len(data), dtype=bool)
    arm = data.z if name.endswith("1") else ~data.z
    return (data.a if name in ("p0", "p1") else data.y), (arm & data.a if name in ("e10", "e11") else arm)


def _gaps(target: NDArray[Any], predicted: Vector, seen: NDArray[np.bool_], data: Data) -> Joint:
    bins = np.zeros(len(data), dtype=np.intp)
    bins[seen] = quantile_bins(predicted[seen], _BINS, None if data.weights is None else data.weights[seen])
    return group_ratios((target - predicted) * seen, seen, bins, data)


def _calibration(frames: list[pd.DataFrame], data: Data) -> pd.DataFrame:
    rows = {}
    for name in (name for name in scores.NUISANCES if name in frames[0]):
        target, seen = _target(name, data)
        predictions = [frame[name].to_numpy() for frame in frames]
        worst = [max(_gaps(target, p, seen, data).estimates, key=lambda gap: abs(gap.estimate)) for p in predictions]
        # Splits may err in opposite directions, so sizes are pooled and not signed gaps.
        gap = median_over_splits([Estimate(abs(each.estimate), each.std_error) for each in worst])
        predicted = np.median([data.mean(each, seen) for each in predictions])
        rows[name] = (predicted, data.mean(target, seen), gap.estimate, gap.std_error)
    columns = ["predicted", "observed", "largest_gap", "std_error"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("nuisance")


def _influence(fit: Fit, estimand: str, count: int) -> tuple[pd.DataFrame, float]:
    """The most influential rows, and the largest share of the variance that one row or cluster holds."""
    data, score = fit.data, score_of(fit, estimand, "The diagnostics")
    residual = np.zeros(len(data))
    for split, estimate in zip(fit.splits, fit.split_estimates[estimand], strict=True):
        residual += (evaluate(score, data, split.nuisances) - estimate.estimate * data.a) / len(fit.splits)
    treated = weighted(data.a.astype(float), data)
    others = treated.sum() - treated
    change = np.divide(-weighted(residual, data), others, out=np.full(len(data), np.inf), where=others > 0)
    size, count = np.abs(change), min(count, len(data))
    candidates = np.flatnonzero(size >= np.partition(size, -count)[-count])
    top = candidates[np.argsort(-size[candidates], kind="stable")[:count]]
    first = fit.splits[0].nuisances.iloc[top]
    table = pd.DataFrame(
        {
            "change": change[top],
            "y": data.y[top],
            "a": data.a[top].astype(int),
            "z": data.z[top].astype(int),
            "g": (first["p1"] - first["p0"]).to_numpy(),
            "pi": first["pi"].to_numpy(),
        },
        index=data.covariates.index[top].to_flat_index().rename("row"),
    )
    ways: list[Any] = [labels for size, labels in clusterings(data) if size == 1] or [None]
    squares = [np.square(cluster_totals(weighted(residual, data), way)) for way in ways]
    return table, max(float(each.max() / each.sum()) if each.any() else 0.0 for each in squares)
