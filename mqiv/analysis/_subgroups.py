"""The effect on the treated within groups that the covariates define."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.columns import MISSING_LEVEL, is_number
from mqiv._method.blocks import Block, Blocks
from mqiv._method.facts import Facts
from mqiv._method.fit import Fit
from mqiv._method.fixed_effects import Codes
from mqiv._method.inference import Joint
from mqiv._method.moments import Grouping, Moment, totals
from mqiv._method.scores import Vector
from mqiv.analysis._base import score_of
from mqiv.analysis._effects import DRAWS, MAX_EFFECTS, Effects, distinct_labels, pool_effects
from mqiv.analysis._variables import InstrumentRanges, Variables, bin_edges, refuse_thin, thin_groups, value_text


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
        One effect for each group. A group with too few treated rows has none, and is listed in `omitted`.
    """
    score, blocks = score_of(fit, estimand, "The subgroup analysis"), fit._blocks("The subgroup analysis")
    if bins is not None and (not isinstance(bins, int | np.integer) or not 2 <= bins <= MAX_EFFECTS):
        raise ValueError(f"bins must be a whole number from 2 to {MAX_EFFECTS}, not {bins!r}.")
    variables = Variables.of(by, fit, "by", may_lack=True)
    grouping, labels = _groups(variables, bins, blocks[0], fit.facts)
    ranges = partial(InstrumentRanges.of, grouping, estimand)
    splits = [totals(each, {estimand: Moment.of(score)}, grouping, ranges) for each in blocks]
    thin = thin_groups(splits[0], fit.facts, estimand)
    if len(thin) == len(labels):
        refuse_thin(thin, labels)

    # The joint intervals and the test of equal effects are those of the groups that have an effect.
    given = [group for group in range(len(labels)) if group not in thin]
    joints = [each.joint(groups=given) for each in splits]
    title, differences = f"{estimand} by {', '.join(variables.names)}", np.diff(np.eye(len(given)), axis=0)
    effects = pool_effects(title, estimand, labels, joints, differences, level, n_draws, random_state)
    return replace(
        effects,
        joint=_with_gaps(effects.joint, given, len(labels)),
        overall=fit.estimates[estimand],
        counts=tuple((int(cells.sum()), int(cells[1].sum())) for cells in splits[0].n_rows.reshape(-1, 2, 2)),
        omitted=tuple((labels[group], reason) for group, reason in thin.items()),
    )


def _with_gaps(joint: Joint, given: list[int], n_groups: int) -> Joint:
    """The estimates of the groups that are `given`, among NaN for the others."""

    def filled(values: Any, gap: float) -> Any:
        if values is None:
            return None
        whole = np.full((n_groups,) * values.ndim, gap)
        whole[np.ix_(*[given] * values.ndim)] = values
        return whole

    return Joint(
        values=filled(joint.values, np.nan),
        covariance=filled(joint.covariance, np.nan),
        df=filled(joint.df, np.inf),
        overlap=filled(joint.overlap, 0.0),
    )


@dataclass(frozen=True, eq=False)
class _Classes:
    """How one variable sorts the rows: by its value, or by its bin. Missing values come last."""

    values: pd.Index  # those that occur, or the numbers of the bins
    edges: Vector | None  # the top of each bin but the last
    labels: list[str]

    def codes(self, column: pd.Series) -> Codes:
        codes = self.values.get_indexer(column if self.edges is None else _bins(column, self.edges))
        return np.where(codes < 0, len(self.values), codes)


def _bins(column: pd.Series, edges: Vector) -> Vector:
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), np.nan, np.searchsorted(edges, values))


def _groups(variables: Variables, bins: int | None, blocks: Blocks, facts: Facts) -> tuple[Grouping, tuple[str, ...]]:
    """The combinations of the variables' classes that occur, and their labels. Nothing is predicted."""
    edges = [None] * len(variables.names) if bins is None else _edges(variables, bins, blocks)
    classes = _classes(variables, edges, blocks, facts)

    def crossed(block: Block) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(list(map(_Classes.codes, classes, variables.columns(block))))

    def distinct(parts: list[pd.MultiIndex]) -> pd.MultiIndex:
        found = parts[0].append(parts[1:]).unique()
        _refuse_many(len(found), "`by` (--subgroups) defines", "Cross fewer variables")
        return found

    groups = blocks.reduce(lambda block: distinct([crossed(block)[block.weights > 0]]), distinct).sort_values()
    labels = [
        ", ".join(
            f"{name}={each.labels[code]}" for name, each, code in zip(variables.names, classes, codes, strict=True)
        )
        for codes in groups
    ]
    # A row of weight 0 may be in no group, and then counts for nothing in the first.
    grouping = Grouping(len(groups), lambda block: groups.get_indexer(crossed(block)).clip(0))
    return grouping, distinct_labels(labels, "by")


def _edges(variables: Variables, bins: int, blocks: Blocks) -> list[Vector | None]:
    """For each variable that is a number with more values than `bins`, the quantiles that cut it."""
    thinning = blocks.thinning

    def drawn(block: Block) -> pd.DataFrame:
        columns = [column.to_numpy() if is_number(column) else np.nan for column in variables.columns(block)]
        table = pd.DataFrame(dict(enumerate(columns)), index=block.weights)
        return table[block.weights > 0].iloc[::thinning]

    found: list[Vector | None] = []
    for _, column in blocks.reduce(drawn, pd.concat).items():
        column = column.dropna()
        if column.nunique() <= bins:
            found.append(None)
            continue
        found.append(bin_edges(column.to_numpy(dtype=float), bins, column.index.to_numpy()))
    return found


def _classes(variables: Variables, edges: Sequence[Vector | None], blocks: Blocks, facts: Facts) -> list[_Classes]:
    def telling(parts: list[list[pd.Series]]) -> list[pd.Series]:
        """Of each variable, the values that say which classes there are: the distinct ones, or each bin's ends."""
        found = []
        for name, cuts, pieces in zip(variables.names, edges, zip(*parts, strict=True), strict=True):
            values = pd.concat([each for each in pieces if len(each)] or pieces).dropna()
            if cuts is None:
                values = values.drop_duplicates()
                _refuse_many(len(values), f"{name!r} defines", "Cut a numeric variable with bins= (--bins)")
            else:
                values = values.astype(float).groupby(_bins(values, cuts)).agg(["min", "max"]).stack()
            found.append(values.reset_index(drop=True))
        return found

    def of_block(block: Block) -> list[pd.Series]:
        return telling([[column[block.weights > 0] for column in variables.columns(block)]])

    found = []
    for name, cuts, values in zip(variables.names, edges, blocks.reduce(of_block, telling), strict=True):
        if cuts is None:
            levels = pd.factorize(values, sort=True)[1]
            labels = [value_text(level, name, facts) for level in levels.tolist()]
        else:
            ranges = values.to_numpy().reshape(-1, 2)
            levels, labels = pd.Index(_bins(pd.Series(ranges[:, 0]), cuts)), _range_labels(ranges.tolist(), name, facts)
        found.append(_Classes(levels, cuts, [*labels, MISSING_LEVEL]))
    return found


def _range_labels(ranges: list[list[float]], name: str, facts: Facts) -> list[str]:
    """With as few digits as keep the bins apart."""
    for digits in range(17 if name in facts.source.dates else 3, 18):
        rounded = [[end if end.is_integer() else float(f"{end:.{digits}g}") for end in each] for each in ranges]
        ends = [[value_text(end, name, facts, labelled=False) for end in each] for each in rounded]
        if len({low for low, _ in ends}) == len(ends):
            break
    return [low if low == high else f"{low} to {high}" for low, high in ends]


def _refuse_many(count: int, subject: str, remedy: str) -> None:
    if count > MAX_EFFECTS:
        raise DataError(
            f"{subject} {count:,} groups or more; the limit is {MAX_EFFECTS}. {remedy}, or use a projection."
        )
