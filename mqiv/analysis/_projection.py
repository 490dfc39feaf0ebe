"""The best linear projection of the conditional effect among the treated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.columns import is_number
from mqiv._method.blocks import Block
from mqiv._method.facts import Facts
from mqiv._method.fit import Fit
from mqiv._method.inference import Joint
from mqiv._method.jobs import Job, in_one_pass
from mqiv._method.moments import Grouping, Moment, Totals, totals_job, treated
from mqiv._method.scores import Score, Vector
from mqiv._method.variance import Matrix
from mqiv.analysis._base import score_of
from mqiv.analysis._effects import DRAWS, MAX_EFFECTS, Effects, distinct_labels, pool_effects
from mqiv.analysis._projection_variance import Design, Term, spread_of_coefficients
from mqiv.analysis._summaries import MeanAndVariance, in_order, sums_by_level
from mqiv.analysis._variables import (
    FEWEST_TREATED,
    InstrumentRanges,
    Variables,
    refuse_thin,
    thin_groups,
    treated_units,
    value_text,
)

# The share of a term's variance that the terms before it must leave unexplained.
_COLLINEAR = 1e-9


def projection(
    fit: Fit, on: Any, *, estimand: str = "att", level: float = 0.95, n_draws: int = DRAWS, random_state: int = 0
) -> Effects:
    """The best linear approximation of the effect among the treated, as `Result.projection` gives it.

    β = (ΣA·bbᵀ)⁻¹ Σbγ, with influence M⁻¹b(γ − A·bᵀβ), where b holds an intercept and the terms of `on`.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    on : str, callable, array, list, dict or frame
        What `by` takes in `subgroups`. An intercept is added, and a category is measured against its first level.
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
        One coefficient for each term.

    References
    ----------
    Semenova and Chernozhukov (2021), "Debiased machine learning of conditional average treatment effects and other
    causal functions".
    """
    score, splits, facts = score_of(fit, estimand, "The projection"), fit._blocks("The projection"), fit.facts
    variables = Variables.of(on, fit, "on")
    summaries = splits[0].reduce(lambda block: [_summary(column, block) for column in variables.columns(block)])
    regressors = [_regressor(place, variables.names[place], each, facts) for place, each in enumerate(summaries)]
    design = Design([term for each in regressors for term in each.terms], partial(_values, variables, regressors))
    labels = distinct_labels(["intercept", *(term.label for term in design.terms)], "on")
    if len(labels) > MAX_EFFECTS:
        raise DataError(f"`on` (--projection) gives {len(labels):,} terms; the limit is {MAX_EFFECTS}. Use fewer.")

    # An indicator compares groups, so each must support an effect.
    indicators = [each for each in regressors if each.groups]
    groupings = [Grouping(len(each.groups), partial(each.codes, variables)) for each in indicators]
    counting = [
        totals_job({"treated": Moment(treated)}, each, partial(InstrumentRanges.of, each, estimand))
        for each in (Grouping(), *groupings)
    ]
    jobs: list[Job[Any]] = [Job.of_rows(partial(_gram, design)), Job.of_rows(partial(_score_totals, design, score))]
    gram, first_totals, overall, *by_group = in_one_pass(splits[0], [*jobs, *counting])
    for regressor, counts in zip(indicators, by_group, strict=True):
        refuse_thin(thin_groups(counts, facts, estimand), regressor.groups)
    _refuse_too_many(len(labels), overall, facts)

    inverse, joints = _inverse(gram, labels), []
    for number, blocks in enumerate(splits):
        beta = inverse @ (blocks.reduce(partial(_score_totals, design, score)) if number else first_totals)
        spread = spread_of_coefficients(blocks, design, score, gram, beta, like=overall)
        joints.append(Joint(design.to_original_units() @ beta, *spread))
    title, slopes = f"Best linear projection of {estimand} on {', '.join(variables.names)}", np.eye(len(labels))[1:]
    return pool_effects(title, estimand, labels, joints, slopes, level, n_draws, random_state)


@dataclass(frozen=True)
class _FewValues:
    """The three least of some distinct values, which tell a constant and an indicator from other numbers."""

    values: tuple[float, ...]

    @classmethod
    def of(cls, values: Any) -> "_FewValues":
        return cls(tuple(np.unique(values)[:3].tolist()))

    def __add__(self, other: "_FewValues") -> "_FewValues":
        return _FewValues.of([*self.values, *other.values])


def _summary(column: pd.Series, block: Block) -> Any:
    """Of a number, its values among the treated. Of a category, each level's weight and treated weight."""
    treated_weights = block.weights * block.data.a
    if column.dtype.kind in "mMc":
        raise DataError(f"{column.name!r} has type {column.dtype}. Convert it to numbers, such as days since a date.")
    if not is_number(column):
        return sums_by_level(column, [block.weights, treated_weights])
    values = column.to_numpy(dtype=float)
    return MeanAndVariance.of(values, treated_weights), _FewValues.of(values[treated_weights > 0])


@dataclass(frozen=True, eq=False)
class _Regressor:
    """One of the user's variables."""

    terms: list[Term]
    groups: Sequence[str] = ()  # the labels of those that it compares, if it is a category or has two values
    levels: pd.Index | None = None  # of a category
    high: float | None = None  # the greater of two values

    def values(self, column: pd.Series) -> Vector:
        """Numbers, or the codes of levels. A level that occurs only in rows of weight 0 counts as the first."""
        if self.levels is None:
            return column.to_numpy(dtype=float)
        return self.levels.get_indexer(column).clip(0).astype(float)

    def codes(self, variables: Variables, block: Block) -> Any:
        """Each row's place among the `groups`."""
        values = self.values(variables.columns(block)[self.terms[0].variable])
        return (values if self.high is None else values == self.high).astype(np.intp)


def _regressor(place: int, name: str, summary: Any, facts: Facts) -> _Regressor:
    if isinstance(summary, tuple):
        found, few = summary[0], summary[1].values
        if len(few) == 1:
            raise DataError(f"{name!r} is constant among the treated, like the intercept. Leave it out.")
        terms = [Term(name, place, None, found.mean_about(0), np.sqrt(found.variance))]
        if len(few) > 2:
            return _Regressor(terms)
        return _Regressor(terms, [f"{name}={value_text(end, name, facts)}" for end in few], high=few[1])

    table = in_order(summary[summary[0] > 0])
    if not 1 < len(table) <= MAX_EFFECTS:
        raise DataError(
            f"{name!r} has {len(table):,} level(s), and a category needs from 2 to {MAX_EFFECTS}. "
            "Leave it out, or regroup it."
        )
    groups = [f"{name}={value_text(level, name, facts)}" for level in table.index.tolist()]
    shares = table[1].to_numpy() / table[1].sum()
    # A level with no treated row has no deviation, and is refused once its rows are counted.
    deviations = np.where((shares > 0) & (shares < 1), np.sqrt(shares * (1 - shares)), 1.0)
    terms = [Term(groups[code], place, code, shares[code], deviations[code]) for code in range(1, len(groups))]
    return _Regressor(terms, groups, table.index)


def _values(variables: Variables, regressors: list[_Regressor], block: Block) -> list[Vector]:
    return list(map(_Regressor.values, regressors, variables.columns(block)))


def _gram(design: Design, block: Block) -> Matrix:
    """Σw·A·bbᵀ."""
    weights, gram = block.weights * block.data.a, np.zeros((design.size, design.size))
    for rows, b in design.runs(design.values(block)):
        gram += (b * weights[rows]) @ b.T
    return gram


def _score_totals(design: Design, score: Score, block: Block) -> Vector:
    """Σw·bγ."""
    weighted, total = block.weights * score(block.rows), np.zeros(design.size)
    for rows, b in design.runs(design.values(block)):
        total += b @ weighted[rows]
    return total


def _refuse_too_many(n_terms: int, counts: Totals, facts: Facts) -> None:
    (n_units,), unit = treated_units(counts, facts)
    if n_units < max(FEWEST_TREATED, 2 * n_terms):
        raise DataError(
            f"`on` (--projection) gives {n_terms:,} terms for {n_units:,} treated {unit}s. A projection needs two of "
            f"those a term, and {FEWEST_TREATED} in all. Use fewer terms."
        )


def _inverse(gram: Matrix, labels: tuple[str, ...]) -> Matrix:
    """After refusing the first term that those before it explain."""
    left = gram / gram[0, 0]
    for j, label in enumerate(labels):
        if left[j, j] < _COLLINEAR:
            slopes = np.linalg.solve(gram[:j, :j], gram[:j, j])
            others = ", ".join(repr(labels[i]) for i in np.flatnonzero(np.abs(slopes) > 1e-6)[:10])
            raise DataError(
                f"Among the treated, the term {label!r} is collinear with {others}. Leave one of them out, "
                "or centre a variable before taking its powers."
            )
        left = left - np.outer(left[j], left[j]) / left[j, j]
    return np.asarray(np.linalg.inv(gram), dtype=float)
