"""The effect on the treated within groups that the covariates define."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import MISSING_LEVEL, is_number
from mqiv._inputs.data import Data
from mqiv._method.fit import Fit
from mqiv._method.inference import evaluate
from mqiv._method.scores import ESTIMANDS
from mqiv.analysis._base import score_of
from mqiv.analysis._effects import DRAWS, MAX_EFFECTS, Effects, distinct_labels, pool_effects
from mqiv.analysis._joint import group_ratios
from mqiv.analysis._variables import levels_of, quantile_bins, treated_counts, value_text, variables


def subgroups(
    fit: Fit,
    by: Any,
    *,
    bins: int | None = None,
    estimand: str = "att",
    level: float = 0.95,
    n_draws: int = DRAWS,
    random_state: int = 0,
) -> Effects:
    """The effect on the treated in each group, as `Result.subgroups` gives it.

    It is Σ_G γ / Σ_G A for each combination G of the values of `by` that occurs.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    by : str, callable, array, list, dict or frame
        A covariate's name, a function of the covariates with one value a row (array or Series), or a list, dict or
        frame of those, which are crossed.
    bins : int, optional
        Cuts numeric variables into that many quantile groups.
    estimand : str, default "att"
        Which of the result's estimands to analyse.
    level : float, default 0.95
        The confidence level.
    n_draws : int, default 100000
        The draws of the multiplier bootstrap behind the simultaneous intervals.
    random_state : int, default 0
        The seed of that bootstrap.

    Returns
    -------
    Effects
        One effect for each group.
    """
    data, score = fit.data, score_of(fit, estimand, "The subgroup analysis")
    if bins is not None and (not isinstance(bins, int | np.integer) or not 2 <= bins <= MAX_EFFECTS):
        raise ValueError(f"bins must be a whole number from 2 to {MAX_EFFECTS}, not {bins!r}.")
    columns = variables(by, data, "by", may_lack=True)
    groups, labels = _cross(columns, bins, data)
    counts = treated_counts(groups, labels.__getitem__, data, ESTIMANDS[estimand].needs_treated_in_both_arms)
    splits = [group_ratios(evaluate(score, data, split.nuisances), data.a, groups, data) for split in fit.splits]
    title = f"{estimand} by {', '.join(column.name for column in columns)}"
    differences = np.diff(np.eye(len(labels)), axis=0)
    effects = pool_effects(title, estimand, labels, splits, differences, level, n_draws, random_state)
    return replace(effects, overall=fit.estimates[estimand], counts=tuple(map(tuple, counts.tolist())))


def _cross(columns: list[pd.Series], bins: int | None, data: Data) -> tuple[NDArray[np.intp], tuple[str, ...]]:
    groups, parts = np.zeros(len(data), dtype=np.intp), [list[str]()]
    for column in columns:
        codes, names = _levels(column, bins, data)
        groups, pairs = levels_of(groups * len(names) + codes, data)
        _refuse_many(len(pairs), "`by` (--subgroups) defines", "Cross fewer variables")
        parts = [[*parts[pair // len(names)], f"{column.name}={names[pair % len(names)]}"] for pair in pairs]
    return groups, distinct_labels([", ".join(each) for each in parts], "by")


def _levels(column: pd.Series, bins: int | None, data: Data) -> tuple[NDArray[np.intp], list[str]]:
    if (lacking := column.isna().to_numpy()).any():  # a group of their own, and no say in the bins
        others = replace(data, weights=~lacking * (1.0 if data.weights is None else data.weights))
        codes, names = _levels(column.fillna(column.dropna().iloc[0]), bins, others)
        return np.where(lacking, len(names), codes), [*names, MISSING_LEVEL]
    counted = slice(None) if data.weights is None else data.weights > 0
    n_levels = column.iloc[counted].nunique()
    if bins is None or n_levels <= bins or not is_number(column):
        _refuse_many(n_levels, f"{column.name!r} defines", "Cut a numeric variable with bins= (--bins)")
        codes, levels = levels_of(column, data)
        return codes, [value_text(level, column.name, data) for level in levels]
    values = column.to_numpy(dtype=float)
    codes = quantile_bins(values, bins, data.weights)
    ranges = pd.Series(values[counted]).groupby(codes[counted]).agg(["min", "max"]).to_numpy().tolist()
    for digits in range(17 if column.name in data.source.dates else 3, 18):
        rounded = [[end if end.is_integer() else float(f"{end:.{digits}g}") for end in r] for r in ranges]
        ends = [[value_text(end, column.name, data, labelled=False) for end in r] for r in rounded]
        if len({low for low, _ in ends}) == len(ends):
            break
    return codes, [low if low == high else f"{low} to {high}" for low, high in ends]


def _refuse_many(count: int, subject: str, remedy: str) -> None:
    if count > MAX_EFFECTS:
        raise DataError(f"{subject} {count:,} groups; the limit is {MAX_EFFECTS}. {remedy}, or use a projection.")
