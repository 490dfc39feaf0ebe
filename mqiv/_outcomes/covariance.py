"""The covariance of the estimates of several outcomes, which need not have the same rows."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.blocks import Block, Blocks, Fitted, Slices
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fixed_effects import Codes, with_fixed_effects
from mqiv._method.inference import Joint, pool_splits
from mqiv._method.moments import Moment, totals
from mqiv._method.scores import Columns
from mqiv._method.variance import correlation
from mqiv._outcomes.estimation import Call
from mqiv._partitioned.blocks import PartitionBlocks, Reading
from mqiv._result import Result

T = TypeVar("T")


def joint_estimates(results: Sequence[Result], call: Call) -> dict[str, Joint]:
    """For each estimand, the results' own estimates, errors and degrees of freedom, with their correlations."""
    estimands = results[0].estimands
    moments = {
        f"{name} {number}": Moment(_Column(f"{name} {number}"), _Column(f"treated {number}"))
        for name in estimands
        for number in range(len(results))
    }
    every = zip(*(result._blocks("The joint inference") for result in results), strict=True)
    splits = [totals(_side_by_side(blocks, estimands, call), moments) for blocks in every]
    found = {}
    for name in estimands:
        pooled = pool_splits([each.joint(*(f"{name} {number}" for number in range(len(results)))) for each in splits])
        own = [result.estimates[name] for result in results]
        values, errors, df = np.array([(each.estimate, each.std_error, each.df) for each in own]).T
        covariance = correlation(pooled.covariance) * np.outer(errors, errors)
        found[name] = Joint(values, covariance, None if np.isinf(df).all() else df)
    return found


@dataclass(frozen=True)
class _Column:
    name: str

    def __call__(self, block: Block) -> NDArray[Any]:
        return block.fitted.nuisances[self.name]


def _weighted_scores(block: Block, estimands: Sequence[str]) -> Columns:
    scores = {name: Moment.of(ESTIMANDS[name].score).numerator(block) for name in estimands}
    return {name: block.weights * values for name, values in (scores | {"treated": block.data.a}).items()}


def _joined(scores: Sequence[Columns], places: Sequence[Codes], groupings: tuple[Codes, ...]) -> Slices:
    """The scores of all outcomes on the rows that any has; 0 where one was dropped. `places` are among those rows."""
    n_rows = max(int(each.max(initial=-1)) for each in places) + 1
    columns = {}
    for number, (own, place) in enumerate(zip(scores, places, strict=True)):
        for name, values in own.items():
            columns[f"{name} {number}"] = np.bincount(place, values, n_rows).astype(float)
    # Only the clusters bear on a correlation. The weights are in the scores.
    nobody, index = np.zeros(n_rows, dtype=bool), pd.RangeIndex(n_rows)
    rows = Data(np.zeros(n_rows), nobody, nobody, pd.DataFrame(index=index), None, None, {}, None)
    return Slices(replace(rows, groupings=groupings), Fitted(columns))


def _side_by_side(blocks: Sequence[Blocks], estimands: Sequence[str], call: Call) -> Blocks:
    if isinstance(first := blocks[0], PartitionBlocks):
        readings = [cast(PartitionBlocks, each).reading for each in blocks]
        own = {each.name: getattr(first.reading, each.name) for each in fields(Reading)}
        return replace(first, reading=_JointReading(**own, readings=tuple(readings), estimands=tuple(estimands)))

    tables = [cast(Slices, each) for each in blocks]
    pieces = [[_weighted_scores(block, estimands) for block in table] for table in tables]
    scores = [{name: np.concatenate([each[name] for each in own]) for name in own[0]} for own in pieces]
    data = [table.data for table in tables]
    kept = [np.ones(len(each), dtype=bool) if each.kept is None else each.kept for each in data]
    in_any = np.any(kept, axis=0)
    groupings = data[0].groupings or ()
    if any(each.groupings for each in data) and not np.all(kept, axis=0)[in_any].all():
        groupings = _groupings_of_all(data, call)
    return _joined(scores, [np.flatnonzero(each[in_any]) for each in kept], groupings)


def _groupings_of_all(data: Sequence[Data], call: Call) -> tuple[Codes, ...]:
    """The clusters of the rows that any outcome has. Each numbers its own afresh, so they are read once more."""
    given = np.full(data[0].source.n_table_rows or len(data[0]) + data[0].n_dropped, np.nan)
    for each in data:
        place = each.origin if each.origin is not None else slice(None) if each.kept is None else each.kept
        given[place] = np.arange(len(given))[place]
    roles = replace(call.roles, outcome=given)
    with warnings.catch_warnings(action="ignore"):
        return with_fixed_effects(replace(call, roles=roles).read()).groupings or ()


@dataclass(frozen=True, eq=False)
class _JointReading(Reading):
    """Turns a partition into one block with the scores of every outcome."""

    readings: tuple[Reading, ...] = ()
    estimands: tuple[str, ...] = ()

    def counted(self, work: Callable[[Block], T], partition: pd.DataFrame, number: int) -> tuple[int, T]:
        def read(block: Block) -> tuple[Columns, Any, tuple[Codes, ...]]:
            return _weighted_scores(block, self.estimands), block.data.origin, block.data.groupings or ()

        scores, origins, labels = zip(
            *(each.counted(read, partition, number)[1] for each in self.readings), strict=True
        )
        in_any, first = np.unique(np.concatenate(origins), return_index=True)
        groupings = tuple(np.concatenate(way)[first] for way in zip(*labels, strict=True))
        joined = _joined(scores, [np.searchsorted(in_any, each) for each in origins], groupings)
        return len(origins[0]), work(Block(joined.data, lambda: joined.fitted))
