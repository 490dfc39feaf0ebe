"""The columns of a linear regression, less their fixed effects, made for a few rows at a time.

A label is known by its hash, so that blocks agree on their levels with no table of codes between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data
from mqiv._method.blocks import Block, Blocks, added
from mqiv._method.scores import Vector
from mqiv._method.variance import Matrix
from superlearner import FixedEffects

Keys = NDArray[np.uint64]

# A category with more levels is absorbed like a fixed effect. That gives the same fit as its dummies, at less cost.
_MOST_DUMMIES = 100
# The normal equations take the square of the columns in memory, and that for each row in time.
_MOST_COLUMNS = 2_500
# The values in the table of fixed effects (1.6 GB), and in the rows that are made at once (32 MB).
_MOST_EFFECT_VALUES, _CHUNK_VALUES = 200_000_000, 4_000_000


class TooLarge(Exception):
    """The regression would not fit in memory. The message says why."""


def keys_of(labels: pd.DataFrame | pd.Series) -> Keys:
    """A hash of each row's labels. A missing label is one more level."""
    if not labels.size:
        return np.zeros(len(labels), dtype=np.uint64)
    return np.asarray(pd.util.hash_pandas_object(labels, index=False))


def clusterings(data: Data) -> list[NDArray[Any]]:
    """The clusters that the user gave."""
    return [codes for codes in (data.clusters, data.second_clusters) if codes is not None]


def _weights(block: Block) -> Vector:
    """Those that the user gave."""
    return np.ones(len(block.data)) if block.data.given_weights is None else block.data.given_weights


def _variables(data: Data) -> dict[str, pd.DataFrame]:
    """An instrument with arms is a category, and any other a number."""
    instruments: dict[int, Any] = {0: data.z.astype(float)}
    if data.z_values is not None:
        for number, (each, values) in enumerate(zip(data.instruments, data.z_values.T, strict=True)):
            is_arms = each.kind == "arms"
            instruments[number] = (
                pd.Categorical.from_codes(values.astype(int), range(len(each.arms))) if is_arms else values
            )
    return {"covariates": data.covariates, "instruments": pd.DataFrame(instruments)}


@dataclass(frozen=True)
class _Number:
    """A number, centred and scaled. Where it is missing it is at its mean, and a second column says so."""

    mean: float
    size: float
    has_gaps: bool

    @property
    def width(self) -> int:
        return 2 if self.has_gaps else 1

    def columns(self, column: pd.Series) -> Matrix:
        values = (column.to_numpy(dtype=float, na_value=np.nan) - self.mean) / self.size
        if not self.has_gaps:
            return values[:, None]
        is_missing = np.isnan(values)
        return np.column_stack([np.where(is_missing, 0.0, values), is_missing])


@dataclass(frozen=True, eq=False)
class _Category:
    """A dummy for each level but the first."""

    levels: Keys

    @property
    def width(self) -> int:
        return len(self.levels) - 1

    def columns(self, column: pd.Series) -> Matrix:
        return np.asarray(keys_of(column)[:, None] == self.levels[1:])


def _describe(block: Block) -> tuple[Vector, dict[str, dict[Any, Any]]]:
    """The sums behind the outcome's mean and each variable's coding."""
    data, weights = block.data, _weights(block)
    counts = weights > 0
    weights = weights[counts]

    def sums(column: pd.Series, role: str) -> Vector | pd.DataFrame:
        if not is_number(column) or (role == "covariates" and column.name in data.fixed_effects):
            return pd.DataFrame({"blocks": 1}, index=pd.unique(keys_of(column)[counts]))
        values = column.to_numpy(dtype=float, na_value=np.nan)[counts]
        seen = ~np.isnan(values)
        values, mass = values[seen], weights[seen]
        return np.array([mass.sum(), mass @ values, mass @ np.abs(values), np.count_nonzero(~seen)])

    variables = {
        role: {name: sums(each, role) for name, each in frame.items()} for role, frame in _variables(data).items()
    }
    return np.array([weights.sum(), weights @ data.y[counts]]), variables


def _coding(sums: Vector | pd.DataFrame) -> _Number | _Category:
    if isinstance(sums, pd.DataFrame):
        return _Category(np.sort(sums.index.to_numpy()))
    mass, total, absolute_total, n_missing = sums
    if absolute_total == 0:
        return _Number(0.0, 1.0, has_gaps=n_missing > 0)
    return _Number(total / mass, absolute_total / mass, has_gaps=n_missing > 0)


class Chunk(NamedTuple):
    """Some rows of positive weight."""

    rows: NDArray[np.intp]  # their places in the block
    weights: Vector
    cells: Keys  # each row's combination of the absorbed levels
    values: Matrix  # rows by columns: the covariates, the instruments, the treatment and the outcome


@dataclass(frozen=True, eq=False)
class Coding:
    """How the variables become columns."""

    covariates: dict[Any, _Number | _Category]
    instruments: dict[Any, _Number | _Category]
    absorbed: list[Any]
    outcome_mean: float

    @classmethod
    def of(cls, blocks: Blocks, fixed_effects: tuple[Any, ...]) -> Self:
        (mass, outcome_total), sums = blocks.reduce(_describe)
        covariates = {name: _coding(each) for name, each in sums["covariates"].items()}
        absorbed = [name for name, each in covariates.items() if name in fixed_effects or each.width >= _MOST_DUMMIES]
        coding = cls(
            covariates={name: each for name, each in covariates.items() if name not in absorbed},
            instruments={name: _coding(each) for name, each in sums["instruments"].items()},
            absorbed=absorbed,
            outcome_mean=outcome_total / mass,
        )
        if coding.width > _MOST_COLUMNS:
            raise TooLarge(f"the regression would have {coding.width:,} columns, and takes at most {_MOST_COLUMNS:,}")
        return coding

    @property
    def n_covariate_columns(self) -> int:
        return sum(each.width for each in self.covariates.values())

    @property
    def width(self) -> int:
        return self.n_covariate_columns + sum(each.width for each in self.instruments.values()) + 2

    def chunks(self, block: Block) -> Iterator[Chunk]:
        data, weights = block.data, _weights(block)
        counted, step = np.flatnonzero(weights > 0), _CHUNK_VALUES // self.width
        variables, cells = _variables(data), keys_of(data.covariates[self.absorbed])
        for start in range(0, len(counted), step):
            rows = counted[start : start + step]
            columns = []
            for role, codings in ("covariates", self.covariates), ("instruments", self.instruments):
                columns += [each.columns(variables[role][name].iloc[rows]) for name, each in codings.items()]
            values = np.column_stack([*columns, data.a[rows], data.y[rows] - self.outcome_mean])
            yield Chunk(rows, weights[rows], cells[rows], values)


class _Cells(NamedTuple):
    """Tables by cell, a combination of the absorbed levels."""

    sums: pd.DataFrame  # the rows, their weight, and each column's weighted total
    # The least and the greatest key of each absorbed variable, and then of each way of clustering.
    lowest: pd.DataFrame
    highest: pd.DataFrame


def _joined(parts: list[_Cells | None]) -> _Cells | None:
    """None stands for no rows."""
    found = [part for part in parts if part is not None]
    if not found:
        return None
    sums, lowest, highest = (pd.concat(tables).groupby(level=0) for tables in zip(*found, strict=True))
    return _Cells(sums.sum(), lowest.min(), highest.max())


def _sum_by_cell(coding: Coding, block: Block) -> _Cells | None:
    labels = [keys_of(block.data.covariates[name]) for name in coding.absorbed] + clusterings(block.data)
    parts = []
    for rows, weights, cells, values in coding.chunks(block):
        sums = pd.DataFrame(np.column_stack([np.ones(len(rows)), weights, weights[:, None] * values]), index=cells)
        keys = pd.DataFrame({number: each[rows] for number, each in enumerate(labels)}, index=cells)
        parts.append(_joined([_Cells(sums, keys, keys)]))
    return _joined(parts)


def _not_singletons(levels: pd.DataFrame, n_rows: Vector) -> NDArray[np.bool_]:
    """The cells that are left once every row that is alone in a level has gone, in turn (Correia, 2015)."""
    codes = [pd.factorize(column)[0] for _, column in levels.items()]
    kept = np.ones(len(n_rows), dtype=bool)
    while True:
        alone = np.zeros(len(n_rows), dtype=bool)
        for level in codes:
            alone |= kept & (np.bincount(level, n_rows * kept)[level] == 1)
        if not alone.any():
            return kept
        kept &= ~alone


def _count_effects(cells: _Cells, n_absorbed: int, kept: NDArray[np.bool_]) -> int:
    """The intercept and the further levels of each absorbed variable, unless its levels lie within clusters."""
    lowest, highest = cells.lowest[kept], cells.highest[kept]
    count = 1
    for variable in range(n_absorbed):
        low, high = (table.groupby(lowest[variable].to_numpy()) for table in (lowest, highest))
        is_nested = (low.min() == high.max()).all().iloc[n_absorbed:].any()
        if not is_nested:
            count += low.ngroups - 1
    return count


def _fitted_effects(levels: pd.DataFrame, mass: Vector, means: Matrix) -> Matrix:
    if levels.shape[1] < 2:
        return means
    effects = FixedEffects(levels, mass)
    fitted = effects.fitted(means)
    # Crossed effects are solved to about 10 digits, and a second step on the residuals gives the rest.
    return np.asarray(fitted + effects.fitted(means - fitted))


@dataclass(frozen=True, eq=False)
class Design:
    """The columns about their fixed effects, or about their means if there are none."""

    coding: Coding
    cells: Keys  # sorted
    effects: Matrix  # cells by columns
    explained: Vector  # each column's weighted sum of squared effects
    is_compared: NDArray[np.bool_]  # for each cell, whether it is no singleton
    n_rows: int  # without singletons, which their effects fit exactly
    n_effects: int  # the degrees of freedom that the effects take

    @classmethod
    def of(cls, blocks: Blocks, fixed_effects: tuple[Any, ...]) -> Self:
        coding = Coding.of(blocks, fixed_effects)
        if len(coding.absorbed) > 1:
            _refuse_too_many_cells(blocks, coding)
        cells = blocks.reduce(partial(_sum_by_cell, coding), _joined)
        assert cells is not None
        sums, levels = cells.sums.to_numpy(), cells.lowest.iloc[:, : len(coding.absorbed)]
        n_rows, mass, totals = sums[:, 0], sums[:, 1], sums[:, 2:]
        effects, kept = _fitted_effects(levels, mass, totals / mass[:, None]), _not_singletons(levels, n_rows)
        return cls(
            coding=coding,
            cells=cells.sums.index.to_numpy(),
            effects=effects,
            explained=mass @ np.square(effects),
            is_compared=kept,
            n_rows=int(n_rows[kept].sum()),
            n_effects=_count_effects(cells, len(coding.absorbed), kept),
        )

    def chunks(self, block: Block) -> Iterator[Chunk]:
        """The rows that are no singletons."""
        for rows, weights, cells, values in self.coding.chunks(block):
            places = np.searchsorted(self.cells, cells)
            kept = self.is_compared[places]
            values -= self.effects[places]
            yield Chunk(rows[kept], weights[kept], cells[kept], values[kept])


def _refuse_too_many_cells(blocks: Blocks, coding: Coding) -> None:
    """Crossed effects may have a cell for every row."""

    def cells_of(block: Block) -> pd.DataFrame:
        return pd.DataFrame({"blocks": 1}, index=pd.unique(keys_of(block.data.covariates[coding.absorbed])))

    n_cells = len(blocks.reduce(cells_of, added))
    if n_cells * coding.width > _MOST_EFFECT_VALUES:
        raise TooLarge(f"{coding.width:,} columns in {n_cells:,} cells of crossed fixed effects need too much memory")
