"""The design matrices of the Gram-matrix learners, built block by block and never whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from superlearner._data.design import Design
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints

# Categories get one column a level, narrowest first, within these limits; the rest get shrunken level effects.
_MOST_LEVELS, _MOST_DUMMIES = 256, 512
_GRID_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Curve:
    """The nonlinear part of one column's spline, tabulated on a fine grid and scaled so that its penalty is ‖β‖²."""

    column: int
    edges: Floats  # midpoints between the grid points
    table: Floats  # grid points by basis functions


def _curve(design: Design, column: int, n_splines: int) -> Curve | None:
    from scipy.interpolate import BSpline

    distinct, _ = design.distribution(column)
    if len(distinct) < 3:
        return None
    grid = distinct
    if len(distinct) > _GRID_POINTS:
        # Quantiles resolve the bulk, and even steps the tails.
        half = _GRID_POINTS // 2
        grid = np.union1d(design.quantiles(column, half), np.linspace(distinct[0], distinct[-1], half))
    breaks = design.quantiles(column, n_splines - 2)
    if len(breaks) < n_splines - 2:  # few values, or most of the weight on a few
        breaks = distinct[np.unique(np.linspace(0, len(distinct) - 1, n_splines - 2).round().astype(int))]
    knots = np.concatenate([[breaks[0]] * 3, breaks, [breaks[-1]] * 3])
    splines = BSpline.design_matrix(grid, knots, 3).toarray()
    # The penalty is on changes of slope between neighbouring coefficients, so it leaves straight lines free.
    gaps = (knots[4:-1] - knots[1:-4]) / 3
    slopes = np.diff(np.eye(len(gaps) + 1), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) * np.sqrt(gaps[1:] * gaps[:-1])[:, None]
    table = splines @ np.linalg.pinv(bends)
    typical = np.searchsorted(grid, design.quantiles(column, _GRID_POINTS // 2))
    line = np.column_stack([np.ones(len(grid)), (grid - grid[0]) / (grid[-1] - grid[0])])
    table -= line @ np.linalg.lstsq(line[typical], table[typical])[0]
    size = np.sqrt((table[typical] ** 2).sum(axis=1).mean())
    return Curve(column, (grid[1:] + grid[:-1]) / 2, table / size) if size > 1e-9 else None


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns: an intercept, the standardised numbers, the dummies of narrow categories, and the curves."""

    centre: Floats
    scale: Floats
    narrow: tuple[tuple[int, int], ...]  # categorical column, and its number of levels
    wide: tuple[tuple[int, int], ...]
    curves: tuple[Curve, ...]
    n_splines: int

    @classmethod
    def of(cls, design: Design, n_splines: int = 0) -> "Basis":
        return design.cached(("basis", n_splines), lambda: cls._build(design, n_splines))

    @classmethod
    def _build(cls, design: Design, n_splines: int) -> "Basis":
        centre, scale = design.cached("standardisation", lambda: _standardisation(design))
        narrow: list[tuple[int, int]] = []
        wide: list[tuple[int, int]] = []
        for column, levels in sorted(enumerate(design.encoder.n_levels), key=lambda each: each[1]):
            fits = levels <= _MOST_LEVELS and levels + sum(n for _, n in narrow) <= _MOST_DUMMIES
            (narrow if fits else wide).append((column, levels))
        curves = [_curve(design, column, n_splines) for column in range(len(centre)) if n_splines]
        return cls(centre, scale, tuple(narrow), tuple(wide), tuple(filter(None, curves)), n_splines)

    @cached_property
    def term_widths(self) -> list[int]:
        """The number of columns of each term after the intercept."""
        dummies, curves = [levels for _, levels in self.narrow], [curve.table.shape[1] for curve in self.curves]
        return [1] * len(self.centre) + dummies + curves

    @property
    def width(self) -> int:
        return 1 + sum(self.term_widths)

    def blocks(self, n_rows: int, device: Device) -> Iterator[slice]:
        step = max(2048, device.block_elements // self.width)
        return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))

    def matrix(self, design: Design, units: Array, device: Device) -> Array:
        """The rows of the design matrix for `units`, which are on the device."""
        xp, n_rows = device.xp, units.shape[0]
        one, centre, scale = design.cached(
            ("constants", device), lambda: [device.put(each) for each in (np.ones((1, 1)), self.centre, self.scale)]
        )
        pieces = [xp.broadcast_to(one, (n_rows, 1))]
        if len(self.centre):
            pieces.append((xp.take(design.numbers_on(device), units, axis=0) - centre) / scale)
        if self.narrow:
            codes = xp.take(design.codes_on(device), units, axis=0)
            for column, levels in self.narrow:
                pieces.append(
                    xp.astype(
                        codes[:, column : column + 1] == device.put(np.arange(levels, dtype=np.int32)), xp.float64
                    )
                )
        if self.curves:
            positions, runs = design.cached(("curves", self.n_splines, device), lambda: self._tabulate(design, device))
            at = xp.astype(xp.take(positions, units, axis=0), xp.int64)
            for columns, offsets, table in runs:
                looked_up = xp.take(table, xp.reshape(at[:, columns] + offsets, (-1,)), axis=0)
                pieces.append(xp.reshape(looked_up, (n_rows, -1)))
        return xp.concat(pieces, axis=1)

    def _tabulate(self, design: Design, device: Device) -> tuple[Array, list[tuple[slice, Array, Array]]]:
        """Each unit's grid positions, and a joint table for each run of equally wide curves, to look up at once."""
        xp, numbers = device.xp, design.numbers_on(device)
        positions = [
            xp.astype(xp.searchsorted(device.put(c.edges), numbers[:, c.column]), xp.int16) for c in self.curves
        ]
        widths = [curve.table.shape[1] for curve in self.curves]
        bounds = [0, *(1 + np.flatnonzero(np.diff(widths))).tolist(), len(widths)]
        runs = []
        for columns in map(slice, bounds, bounds[1:]):
            tables = [curve.table for curve in self.curves[columns]]
            offsets: Ints = np.cumsum([0] + [len(table) for table in tables[:-1]])
            runs.append((columns, device.put(offsets), device.put(np.vstack(tables))))
        return xp.stack(positions, axis=1), runs


def _standardisation(design: Design) -> tuple[Floats, Floats]:
    share = design.weight / design.weight.sum()
    centre = share @ design.numbers
    spread = np.sqrt([share @ (column - mean) ** 2 for column, mean in zip(design.numbers.T, centre, strict=True)])
    # An infinite scale turns a constant column, with its rounding error, into zeros.
    return centre, np.where(spread > 1e-13 * np.abs(centre), spread, np.inf)
