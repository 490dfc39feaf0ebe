"""The folds' training rows, as sums over all partitions, and the nuisances that follow for any row.

The sums pin a weak first stage and the levels' effects down as the sample cannot. In memory a fold's choices rest on
its inner predictions, in cells of rows that are alike. Here they rest on the other folds' held-out predictions, in
cells of rows that share a fold, a stratum, A, Z and a bin of those predictions. Each row keeps its own predictions.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.blocks import Fitted, Pieces, place_rows
from mqiv._method.bounds import Bounds
from mqiv._method.facts import Facts
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.fold import FoldRule, Predictions, Training
from mqiv._method.stabilizing.groups import Codes, Flags, Groups
from mqiv._method.stabilizing.levels import with_level_terms
from mqiv._method.stabilizing.offsets import own_mean
from mqiv._method.stabilizing.outcome_means import arm_mean
from mqiv._method.variance import N_CELLS, cell_codes
from mqiv._partitioned.blocks import PartitionBlocks, Reading
from mqiv._partitioned.keys import Keys, label_keys, mixed
from mqiv._partitioned.learning import Learned, outcomes_of

# The most bins along each of `_axes`.
_BINS = (8, 4, 4, 4, 2)
# The bins are made coarser to keep to about this many cells, which the caller holds.
_USUAL_CELLS = 500_000
MOST_STRATA = 100_000


def _axes(predicted: Predictions) -> list[Vector]:
    """What the choices turn on: the first stage, uptake, the two contrasts of the outcome, and the instrument."""
    p, y = predicted.uptake, predicted.outcomes[0]
    e0, e1 = (arm_mean(y, z, p[f"p{z}"]) for z in (0, 1))
    return [p["p1"] - p["p0"], p["p0"] + p["p1"], e1 - e0, e1 - e0 - y["treated1"] + y["treated0"], p["pi"]]


def _bin_edges(sample: Predictions, facts: Facts, n_folds: int) -> list[Vector]:
    bins, without_bins = list(_BINS), prod(facts.fixed_effects.values()) * n_folds * N_CELLS
    while min(without_bins * prod(bins), facts.n_rows) > _USUAL_CELLS and prod(bins) > 1:
        last_of_most = max(range(len(bins)), key=lambda axis: (bins[axis], axis))
        bins[last_of_most] //= 2
    return [np.quantile(axis, np.arange(1, n) / n) for axis, n in zip(_axes(sample), bins, strict=True)]


def _strata_of(data: Data) -> tuple[Keys, pd.DataFrame]:
    """A hash of each row's combination of levels; and for each such hash, those of its levels."""
    levels = {number: label_keys(data.covariates[name]) for number, name in enumerate(data.fixed_effects)}
    keys = np.zeros(len(data), dtype=np.uint64)
    for each in levels.values():
        keys = mixed(keys, 0) ^ each
    return keys, _distinct(pd.DataFrame(levels, index=keys))


def _distinct(strata: pd.DataFrame) -> pd.DataFrame:
    strata = strata[~strata.index.duplicated()]
    if len(strata) > MOST_STRATA:
        raise DataError(
            f"On partitioned data the fixed effects may have {MOST_STRATA:,} levels, or combinations of levels. Use "
            "coarser ones, or estimate on rows that fit in memory."
        )
    return strata


def _sums(
    reading: Reading, learned: Learned, edges: list[Vector], partition: pd.DataFrame, number: int
) -> tuple[Pieces, pd.DataFrame]:
    """By cell: Σw and Σw², then Σw times each prediction, and for each outcome times Y, its residual and the square."""
    data, keys = reading.read(partition, number)
    (stratum_keys, strata), cell = _strata_of(data), cell_codes(data)
    pieces = []
    for fold, rows, predicted in learned.predictions(data, keys):
        w = np.ones(len(rows)) if data.weights is None else data.weights[rows]
        columns = [np.ones(len(rows)), w, *predicted.uptake.values()]
        for y, means in zip(outcomes_of(data), predicted.outcomes, strict=True):
            residual = y[rows] - own_mean(means, cell[rows])
            columns += [*means.values(), y[rows], residual, residual**2]
        bins = [np.searchsorted(each, axis) for each, axis in zip(edges, _axes(predicted), strict=True)]
        group = (np.ravel_multi_index(bins, _BINS) * learned.folds.n_folds + fold) * N_CELLS + cell[rows]
        pieces.append(Pieces.of(stratum_keys[rows].view(np.int64), group, [w * each for each in columns]))
    return Pieces.joined(pieces), strata


def _joined(parts: list[tuple[Pieces, pd.DataFrame]]) -> tuple[Pieces, pd.DataFrame]:
    return Pieces.joined([cells for cells, _ in parts]), _distinct(pd.concat([strata for _, strata in parts]))


def _training(cells: Pieces, like: Predictions, stratum: Codes, fold_of_cell: Codes) -> Training:
    """The `_sums` of some cells as means. `like` has the names of the predictions."""
    weight, *totals = cells.sums
    design_effect = float(totals[0].sum() / weight.sum())
    means = iter(total / weight for total in totals[1:])
    uptake, outcomes, groups = {name: next(means) for name in like.uptake}, [], []
    for names in like.outcomes:
        outcomes.append({name: next(means) for name in names})
        y, residual, square = next(means), next(means), next(means)
        groups.append(
            Groups(
                cell=np.arange(len(weight)),
                a=cells.group // 2 % 2 == 1,
                z=cells.group % 2 == 1,
                weight=weight,
                y=y,
                scatter=weight * np.maximum(square - residual**2, 0),
                sampled_share=1.0,
                design_effect=design_effect,
            )
        )
    return Training(Predictions(uptake, outcomes, stratum, fold_of_cell), groups, np.zeros(len(weight), dtype=bool))


@dataclass(frozen=True, eq=False)
class Stabilized:
    """The folds' models with their rules: all that a worker needs to give a partition its nuisances."""

    learned: Learned
    rules: list[FoldRule]
    strata: pd.Index  # their hashes
    placebos: list[str]
    shares_left: Vector | None = None  # with fixed effects, once a further pass has found them

    @classmethod
    def fit(
        cls, blocks: PartitionBlocks, learned: Learned, sample: Predictions, facts: Facts, bounds: Bounds
    ) -> "Stabilized":
        """One pass. `sample` has the predictions for the sample, which place the bins."""
        n_folds = learned.folds.n_folds
        work = partial(_sums, blocks.reading, learned, _bin_edges(sample, facts, n_folds))
        cells, strata = blocks.partitions.reduce(work, _joined)
        levels = None
        if facts.fixed_effects:
            columns = [pd.factorize(keys, sort=True)[0] for _, keys in strata.items()]
            levels = np.column_stack(sorted(columns, key=lambda codes: -codes.max()))
        stratum, fold_of_cell = (
            strata.index.get_indexer(cells.cluster.view(np.uint64)),
            cells.group // N_CELLS % n_folds,
        )
        rules = []
        for fold in range(n_folds):
            others = (fold_of_cell != fold) & (cells.sums[0] > 0)
            training = _training(cells.take(others), sample, stratum[others], fold_of_cell[others])
            rules.append(FoldRule.fit(training, levels, bounds, learned.known_pi is not None))
        return cls(learned, rules, strata.index, list(facts.placebos))

    def fitted(self, data: Data, keys: Keys) -> Fitted:
        stratum = self.strata.get_indexer(_strata_of(data)[0]) if data.fixed_effects else None
        outcomes: list[Columns] = [{} for _ in range(1 + len(self.placebos))]
        flags: dict[str, Flags] = {}
        for fold, rows, predicted in self.learned.predictions(data, keys):
            predicted = replace(predicted, stratum=None if stratum is None else stratum[rows])
            nuisances, flagged = self.rules[fold].apply(predicted)
            for by_row, own in zip(outcomes, nuisances, strict=True):
                place_rows(by_row, own, rows, len(data))
            place_rows(flags, flagged, rows, len(data))
        if self.shares_left is not None:
            outcomes = [with_level_terms(each, self.shares_left) for each in outcomes]
        return Fitted(outcomes[0], dict(zip(self.placebos, outcomes[1:], strict=True)), flags)
