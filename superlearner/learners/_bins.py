"""The features of the tree learners: binned once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import N_SLICES, Sample
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Problem
from superlearner.learners._levels import level_penalty
from superlearner.learners._search import places

# With fewer rows than this, trees have too little to split and to validate on, and give the mean.
FEWEST_ROWS = 64
# Fine bins place a step precisely. The more columns, the fewer bins each can afford.
MOST_BINS, _BINS_OF_ALL_COLUMNS, _AFFORDABLE_BINS = 1023, 5000, 255
_MOST_ONE_HOT_LEVELS = 16
_LEVEL_BINS = 64


@dataclass(frozen=True, eq=False)
class Bins:
    """Numbers by weighted quantile, and narrow categories one-hot. No outcome enters, so all fits share them."""

    edges: tuple[Floats, ...]
    narrow: tuple[tuple[int, int], ...]  # categorical column, and its number of levels
    wide: tuple[tuple[int, int], ...]
    n_factors: int = 0  # that define the arms of a pooled fit; each is one more column

    @classmethod
    def of(cls, problem: Problem) -> "Bins":
        bins = problem.design.cached("bins", lambda: cls._build(problem.design))
        return replace(bins, n_factors=problem.sample.n_factors)

    @classmethod
    def _build(cls, design: Design) -> "Bins":
        n_columns = design.numbers.shape[1]
        most = np.clip(_BINS_OF_ALL_COLUMNS // max(n_columns, 1), _AFFORDABLE_BINS, MOST_BINS)
        count = int(np.clip(design.weight.sum() / max(n_columns, 10), 32, most))
        values = [design.quantiles(column, count) for column in range(n_columns)]
        categories = list(enumerate(design.encoder.n_levels))
        return cls(
            tuple((each[1:] + each[:-1]) / 2 for each in values),
            tuple(each for each in categories if each[1] <= _MOST_ONE_HOT_LEVELS),
            tuple(each for each in categories if each[1] > _MOST_ONE_HOT_LEVELS),
        )

    def every_bin(self, most: int = MOST_BINS) -> Ints:
        """A tiny matrix that holds each bin of each column, from which the tree libraries take their cuts.

        A column with more than `most` bins shows evenly spaced ones, so that neighbouring bins are joined.
        """
        dummies = sum(levels for _, levels in self.narrow) + self.n_factors
        counts = np.array([len(edges) + 1 for edges in self.edges] + [2] * dummies + [_LEVEL_BINS] * len(self.wide))
        shown = np.minimum(counts, most)
        steps = np.arange(shown.max())[:, None] % shown  # evenly, or LightGBM would take a column for sparse
        return (steps * (counts - 1) // np.maximum(shown - 1, 1)).astype(np.int16)

    def _all_units(self, design: Design, device: Device) -> Array:
        xp, numbers, codes = device.xp, design.numbers_on(device), design.codes_on(device)
        columns = [places(edges, numbers[:, column], device) for column, edges in enumerate(self.edges)]
        columns += [xp.astype(codes[:, column] == level, xp.int16) for column, n in self.narrow for level in range(n)]
        return xp.stack(columns, axis=1)

    def shared_columns(self, design: Design, units: Ints, device: Device) -> list[Array]:
        columns = []
        if self.edges or self.narrow:
            every = design.cached(("binned", device), lambda: self._all_units(design, device))
            columns.append(device.xp.take(every, device.put(units >> self.n_factors), axis=0))
        if self.n_factors:
            columns.append(device.put((units[:, None] >> np.arange(self.n_factors) & 1).astype(np.int16)))
        return columns


@dataclass(frozen=True, eq=False)
class Features:
    """The bins, and for each wide category a rank of its levels by their shrunken mean outcome in training."""

    bins: Bins
    ranks: tuple[Ints, ...]

    def matrix(self, design: Design, units: Ints, device: Device, shared: Sequence[Array] | None = None) -> Any:
        shared = self.bins.shared_columns(design, units, device) if shared is None else shared
        ranked = [
            ranks[design.codes[units >> self.bins.n_factors, column]]
            for (column, _), ranks in zip(self.bins.wide, self.ranks, strict=True)
        ]
        return _join(shared, ranked, device)


def _join(shared: Sequence[Array], ranked: Sequence[Ints], device: Device) -> Any:
    pieces = [*shared, *(device.put(column[:, None]) for column in ranked)]
    return device.to_xgboost(pieces[0] if len(pieces) == 1 else device.xp.concat(pieces, axis=1))


@dataclass(frozen=True)
class TreeRows:
    matrix: Any  # on the device
    y: Floats
    weight: Floats
    units: Ints  # ascending and distinct, unless there are wide categories
    margin: Floats | None = None  # the logit that boosting starts from


def merged(sample: Sample) -> tuple[Ints, Floats, Floats]:
    """Unit, mean outcome and weight, with the collapsed entries of one unit joined."""
    if sample.scatter is None:
        return sample.unit, sample.y, sample.weight
    units, position = np.unique(sample.unit, return_inverse=True)
    weight = np.bincount(position, sample.weight).astype(float)
    return units, np.bincount(position, sample.weight * sample.y) / weight, weight


def training_rows(problem: Problem, sample: Sample) -> tuple[Features, TreeRows]:
    design, device, bins = problem.design, problem.device, Bins.of(problem)
    if not bins.wide:
        features, (units, y, weight) = Features(bins, ()), merged(sample)
        return features, TreeRows(features.matrix(design, units, device), y, weight, units)
    ranks, own = zip(
        *(_rank_levels(design.codes[sample.unit >> sample.n_factors, column], n, sample) for column, n in bins.wide),
        strict=True,
    )
    matrix = _join(bins.shared_columns(design, sample.unit, device), own, device)
    return Features(bins, ranks), TreeRows(matrix, sample.y, sample.weight, sample.unit)


def _rank_levels(codes: Ints, n_levels: int, sample: Sample) -> tuple[Ints, Ints]:
    """Each level's bin, and each entry's bin from the other slices alone, so that trees cannot read off its outcome."""
    moments, key = sample.moments(), codes.astype(np.intp) * N_SLICES + sample.slice
    total, weight = (
        np.bincount(key, values, (n_levels + 1) * N_SLICES).reshape(-1, N_SLICES).astype(float)
        for values in (sample.weight * (sample.y - moments.mean), sample.weight)
    )
    level_total, level_weight = total.sum(axis=1), weight.sum(axis=1)
    # A finite penalty keeps the order of levels whose effect shows only together with another column.
    penalty = min(level_penalty(level_total, level_weight, moments.scale**2), 100)
    effects = level_total / (level_weight + penalty)
    elsewhere = (level_total[:, None] - total) / (level_weight[:, None] - weight + penalty)
    ordered = np.sort(effects)
    cuts = np.linspace(0, n_levels - 1, _LEVEL_BINS - 1).astype(int)
    edges = (ordered[cuts] + ordered[cuts + 1]) / 2
    return np.searchsorted(edges, effects).astype(np.int16), np.searchsorted(edges, elsewhere).astype(np.int16).ravel()[
        key
    ]
