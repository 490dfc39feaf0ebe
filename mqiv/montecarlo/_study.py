"""A study's replications, and the tables made from them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.estimands import ESTIMANDS
from mqiv._method.inference import critical_value
from mqiv._method.scores import Vector
from mqiv.datasets import true_values
from mqiv.montecarlo._replication import ORACLE, PLUG_IN, Outcome, Settings

# Each estimator, with the estimand that it converges to.
_ESTIMATORS = {
    **{name: name for name in ESTIMANDS},
    **{name + PLUG_IN: name for name, estimand in ESTIMANDS.items() if estimand.pseudo_outcome},
    ORACLE: "att",
}
METRICS = ("bias", "mean_se", "empirical_se", "rmse", "coverage")
_CELL = ["exclusion", "n", "estimator"]


def regime_name(exclusion: bool) -> str:
    return "Exclusion holds" if exclusion else "Exclusion violated"


@dataclass(frozen=True, repr=False)
class Study:
    """The replications of a Monte Carlo study.

    The estimators are the four estimands, the three plug-ins, and `oracle_att`: the ATT's score with the true
    nuisances on the same draw, which separates the cost of fitting them from the luck of the draws.

    Attributes
    ----------
    settings : Settings
        The design, seed, estimator's options and package versions.
    outcomes : tuple of Outcome
        One for each replication, size and regime; `draws` has them as a frame.
    """

    settings: Settings
    outcomes: tuple[Outcome, ...]

    @property
    def draws(self) -> pd.DataFrame:
        """One row for each estimator in each replication; NaN where the replication failed.

        `df` holds the degrees of freedom of the interval, which are infinite for the normal law.
        """
        rows = [
            (
                *each.key,
                name,
                each.estimates.get(name, np.nan),
                each.std_errors.get(name, np.nan),
                (each.dfs or {}).get(name, np.inf if name in each.std_errors else np.nan),
            )
            for each in self.outcomes
            for name in _ESTIMATORS
        ]
        return pd.DataFrame(rows, columns=["replication", "n", "exclusion", "estimator", "estimate", "std_error", "df"])

    @property
    def failures(self) -> pd.DataFrame:
        """The replications that raised an error, with its message."""
        rows = [(*each.key, each.error) for each in self.outcomes if each.error]
        return pd.DataFrame(rows, columns=["replication", "n", "exclusion", "error"])

    @property
    def warnings(self) -> dict[str, int]:
        """How many replications gave each class of warning."""
        return dict(Counter(name for each in self.outcomes for name in each.warnings))

    def _cells(self, against: str) -> Iterator[tuple[dict[str, Any], float, pd.DataFrame]]:
        if against not in ("att", "limit"):
            raise ValueError(f"against must be 'att' or 'limit', not {against!r}.")
        for (exclusion, n), draws in self.draws.groupby(_CELL[:2]):
            limits = true_values(exclusion, design=self.settings.design)
            for name, estimand in _ESTIMATORS.items():
                truth = limits[estimand if against == "limit" or estimand == "direct_effect" else "att"]
                cell = {"exclusion": bool(exclusion), "n": int(n), "estimator": name}
                yield cell, truth, draws[draws["estimator"] == name]

    def tidy(self, level: float = 0.95, against: str = "att") -> pd.DataFrame:
        """Bias, mean and empirical standard error, RMSE and coverage by regime, size and estimator.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        against : str, default "att"
            With "att", as in the paper, every estimator but `direct_effect` is measured against the ATT. With "limit",
            each is measured against what it converges to.

        Returns
        -------
        pandas.DataFrame
            A column ending in `_mcse` is the Monte Carlo standard error of the one before. The figures are over the
            `replications` that finished; `failed` counts the rest.
        """
        rows = []
        for cell, truth, draws in self._cells(against):
            good = draws.dropna(subset="estimate")
            counts = {"truth": truth, "replications": len(good), "failed": len(draws) - len(good)}
            errors, std_errors = good["estimate"].to_numpy() - truth, good["std_error"].to_numpy()
            rows.append(cell | counts | performance(errors, std_errors, level, good["df"].to_numpy()))
        return pd.DataFrame(rows).set_index(_CELL)

    def boxes(self) -> list[dict[str, Any]]:
        """The quartiles, whiskers and outliers of each estimator's error, as `box_plots` takes them."""
        from matplotlib.cbook import boxplot_stats

        boxes = []
        for cell, truth, draws in self._cells("att"):
            if len(errors := draws["estimate"].dropna().to_numpy() - truth):
                (stats,) = boxplot_stats(errors)
                parts = ("whislo", "q1", "med", "q3", "whishi", "fliers")
                boxes.append(cell | {name: np.asarray(stats[name]).tolist() for name in parts})
        return boxes

    def to_dict(self, level: float = 0.95, against: str = "att") -> dict[str, Any]:
        """The settings, the table, the failures and the warnings, in plain JSON values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        against : str, default "att"
            With "att", as in the paper, every estimator but `direct_effect` is measured against the ATT. With "limit",
            each is measured against what it converges to.

        Returns
        -------
        dict
            The table is a list of records, with None for NaN.
        """
        table = self.tidy(level, against).reset_index()
        return {
            "settings": asdict(self.settings),
            "level": level,
            "against": against,
            "table": table.astype(object).where(table.notna(), None).to_dict(orient="records"),
            "failures": self.failures.to_dict(orient="records"),
            "warnings": self.warnings,
        }

    def summary(self, level: float = 0.95, against: str = "att") -> str:
        """The table as text, with the failures and warnings.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        against : str, default "att"
            With "att", as in the paper, every estimator but `direct_effect` is measured against the ATT. With "limit",
            each is measured against what it converges to.

        Returns
        -------
        str
            One table for each regime and size.
        """
        settings = self.settings
        lines = [
            f"Design {settings.design}, learners {settings.options['learners']}, seed {settings.random_state}",
            f"Coverage is of {100 * level:g}% intervals. Monte Carlo standard errors are in brackets.",
        ]
        for (exclusion, n), table in self.tidy(level, against).groupby(_CELL[:2]):
            finished, failed = table["replications"].iloc[0], table["failed"].iloc[0]
            lines += ["", f"{regime_name(exclusion)}, N = {n:,}: {finished:,} replications finished, {failed:,} failed"]
            if finished:
                lines.append(_text_table(table.droplevel(_CELL[:2])))
        notes = [f"Warned in {count:,} replications: {name}" for name, count in self.warnings.items()]
        errors = self.failures["error"].value_counts()
        notes += [f"Failed in {count:,} replications: {error}" for error, count in errors.head(5).items()]
        if len(errors) > 5:
            notes.append(f"Failed in {errors.iloc[5:].sum():,} replications with other messages.")
        return "\n".join([*lines, "", *notes]).rstrip()

    def __repr__(self) -> str:
        return self.summary()


def _text_table(table: pd.DataFrame) -> str:
    def text(value: float, error: float) -> str:
        return "-" if np.isnan(value) else f"{value:.3f}" + ("" if np.isnan(error) else f" ({error:.3f})")

    shown = table[["truth"]].assign(
        **{name: list(map(text, table[name], table[f"{name}_mcse"])) for name in METRICS},
        max_abs_error=table["max_abs_error"],
    )
    return str(shown.to_string(float_format="{:.3f}".format, index_names=False))


def _mean(values: Vector) -> tuple[float, float]:
    if len(values) < 2:
        return (float(values[0]) if len(values) else np.nan), np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _root_mean(squares: Vector) -> tuple[float, float]:
    """By the delta method, which unlike the formula for normal draws holds with heavy tails too."""
    mean, error = _mean(squares)
    return float(np.sqrt(mean)), float(error / (2 * np.sqrt(mean))) if mean else error


def performance(errors: Vector, std_errors: Vector, level: float, df: Vector | None = None) -> dict[str, float]:
    """An estimator's performance over replications, each figure with its Monte Carlo standard error.

    `errors` are estimates less the truth. `std_errors` are NaN for an estimator that has none. Without `df` the
    intervals are normal.
    """
    count = len(errors)
    critical = np.full(count, critical_value(level))
    if df is not None:
        critical[np.isfinite(df)] = [critical_value(level, each) for each in df[np.isfinite(df)]]
    covered = np.where(np.isnan(std_errors), np.nan, np.abs(errors) <= critical * std_errors)
    deviations = (errors - errors.mean()) ** 2 * count / (count - 1) if count > 1 else errors[:0]
    pairs = (_mean(errors), _mean(std_errors), _root_mean(deviations), _root_mean(errors**2), _mean(covered))
    figures: dict[str, float] = {}
    for name, (value, error) in zip(METRICS, pairs, strict=True):
        figures |= {name: value, f"{name}_mcse": error}
    return figures | {"max_abs_error": float(np.abs(errors).max()) if count else np.nan}
