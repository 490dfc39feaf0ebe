"""The design matrices of the Gram-matrix learners, built block by block and never whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints, Mask
from superlearner.learners._search import places

# Categories get one column a level, narrowest first, within these limits; the rest get shrunken level effects.
# A fit that would shrink the dummies by a penalty of its own choosing loses little by that, and so has tighter limits.
_MOST_EXACT_LEVELS, _MOST_EXACT_DUMMIES = 256, 512
_MOST_LEVELS, _MOST_DUMMIES = 64, 400
_MOST_LEVEL_MEANS, _FEWEST_ROWS_FOR_MEANS = 64, 5
_GRID_POINTS = 1024
# In median absolute deviations. Normal samples reach about 6, exponential ones 15, and log-normal ones 40.
_LONG_TAIL = 20
# The most columns for how arms differ: in their curves, and in all.
_MOST_CURVED_DEVIATIONS, _MOST_DEVIATIONS = 96, 900


@dataclass(frozen=True, eq=False)
class Curve:
    """The nonlinear part of one column's spline, tabulated on a fine grid and scaled so that its penalty is ‖β‖²."""

    column: int
    edges: Floats  # midpoints between the grid points
    table: Floats  # grid points by basis functions
    is_long_tailed: bool = False


def _curve(design: Design, column: int, n_splines: int) -> Curve | None:
    """A long-tailed column's curve is a spline in the column with its tails drawn in, and includes the line in that.

    An effect that levels off then needs none of the column's own straight line, which is the one part that goes on
    beyond the data. So that line is shrunk away unless it is true.
    """
    from scipy.interpolate import BSpline

    distinct, _ = design.distribution(column)
    if len(distinct) < 3:
        return None
    breaks = design.quantiles(column, n_splines - 2)
    if len(breaks) < n_splines - 2:  # few values, or most of the weight on a few
        breaks = distinct[np.unique(np.linspace(0, len(distinct) - 1, n_splines - 2).round().astype(int))]
    centre = np.median(breaks)
    spread = np.median(np.abs(breaks - centre))
    is_long_tailed = np.abs(breaks - centre).max() > _LONG_TAIL * spread
    values = distinct
    if len(distinct) > _GRID_POINTS:
        # Quantiles resolve the bulk, and even steps the tails.
        half = _GRID_POINTS // 2
        steps = np.linspace(distinct[0], distinct[-1], half)
        if is_long_tailed:
            low, high = np.arcsinh((distinct[[0, -1]] - centre) / spread)
            steps = centre + spread * np.sinh(np.linspace(low, high, half)[1:-1])
        values = np.union1d(design.quantiles(column, half), steps)
    grid = values
    if is_long_tailed:
        grid, breaks = (np.arcsinh((each - centre) / spread) for each in (values, breaks))
    knots = np.concatenate([[breaks[0]] * 3, breaks, [breaks[-1]] * 3])
    splines = BSpline.design_matrix(grid, knots, 3).toarray()
    # The penalty is on changes of slope between neighbouring coefficients, so it leaves straight lines free.
    gaps = (knots[4:-1] - knots[1:-4]) / 3
    slopes = np.diff(np.eye(len(gaps) + 1), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) * np.sqrt(gaps[1:] * gaps[:-1])[:, None]
    table = splines @ np.linalg.pinv(bends)
    typical = np.searchsorted(values, design.quantiles(column, _GRID_POINTS // 2))
    line = np.column_stack([np.ones(len(grid)), (grid - grid[0]) / (grid[-1] - grid[0])])
    table -= line @ np.linalg.lstsq(line[typical], table[typical])[0]
    # A rotation leaves the penalty as it is, and puts the smoothest functions first.
    table = table @ np.linalg.eigh(table[typical].T @ table[typical])[1][:, ::-1]
    size = np.sqrt((table[typical] ** 2).sum(axis=1).mean())
    if size <= 1e-9:
        return None
    table /= size
    if is_long_tailed:
        table = np.column_stack([(grid - grid[typical].mean()) / (grid[typical].std() or 1), table])
    return Curve(column, (values[1:] + values[:-1]) / 2, table, bool(is_long_tailed))


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns: an intercept, the standardised numbers, the dummies of narrow categories, level means, and the curves.

    Level means are those of the numbers in each level of a wide category. With them the slopes are those within the
    levels (Mundlak's device), so that the levels' effects can be fitted afterwards, on the residuals.
    """

    centre: Floats
    scale: Floats
    narrow: tuple[tuple[int, int], ...]  # categorical column, and its number of levels
    wide: tuple[tuple[int, int], ...]
    curves: tuple[Curve, ...]
    n_splines: int
    level_means: tuple[tuple[int, Floats], ...] = ()  # categorical column, and its levels by the numbers

    @classmethod
    def of(cls, design: Design, n_splines: int = 0, exact: bool = False) -> "Basis":
        return design.cached(("basis", n_splines, exact), lambda: cls._build(design, n_splines, exact))

    @classmethod
    def _build(cls, design: Design, n_splines: int, exact: bool) -> "Basis":
        centre, scale = design.cached("standardisation", lambda: _standardisation(design))
        narrow: list[tuple[int, int]] = []
        wide: list[tuple[int, int]] = []
        most_levels, most_dummies = (
            (_MOST_EXACT_LEVELS, _MOST_EXACT_DUMMIES) if exact else (_MOST_LEVELS, _MOST_DUMMIES)
        )
        for column, levels in sorted(enumerate(design.encoder.n_levels), key=lambda each: each[1]):
            fits = levels <= most_levels and levels + sum(n for _, n in narrow) <= most_dummies
            (narrow if fits else wide).append((column, levels))
        curves = [_curve(design, column, n_splines) for column in range(len(centre)) if n_splines]
        averaged = wide[: _MOST_LEVEL_MEANS // len(centre)] if len(centre) else []
        means = tuple((column, _level_means(design, column, levels, centre, scale)) for column, levels in averaged)
        return cls(centre, scale, tuple(narrow), tuple(wide), tuple(filter(None, curves)), n_splines, means)

    @cached_property
    def term_widths(self) -> list[int]:
        """The number of columns of each term after the intercept."""
        dummies, curves = [levels for _, levels in self.narrow], [curve.table.shape[1] for curve in self.curves]
        return [1] * len(self.centre) + dummies + [1] * len(self.centre) * len(self.level_means) + curves

    @property
    def long_lines(self) -> list[int]:
        """The columns that are straight lines in a long-tailed number which also has a curve."""
        return [1 + curve.column for curve in self.curves if curve.is_long_tailed]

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
        for column, means in self.level_means:
            levels_of_units = xp.take(design.codes_on(device)[:, column], units)
            pieces.append(xp.take(device.put(means), levels_of_units, axis=0))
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
        positions = [places(curve.edges, numbers[:, curve.column], device) for curve in self.curves]
        widths = [curve.table.shape[1] for curve in self.curves]
        bounds = [0, *(1 + np.flatnonzero(np.diff(widths))).tolist(), len(widths)]
        runs = []
        for columns in map(slice, bounds, bounds[1:]):
            tables = [curve.table for curve in self.curves[columns]]
            offsets: Ints = np.cumsum([0] + [len(table) for table in tables[:-1]])
            runs.append((columns, device.put(offsets), device.put(np.vstack(tables))))
        return xp.stack(positions, axis=1), runs


@dataclass(frozen=True, eq=False)
class Terms:
    """The coefficients of a fit that pools arms: each multiplies a column of the basis by a number for each arm.

    First come the arms' intercepts, which are free; then the terms that all arms share; then, for each contrast of the
    arms, how the straight lines and the smoothest parts of the curves differ. With one arm they are just the basis.
    """

    basis: Basis
    column: Ints
    factor: Floats  # arms by coefficients
    deviation_widths: list[int]

    @classmethod
    def of(cls, basis: Basis, sample: Sample) -> "Terms":
        arms = np.arange(1 << sample.n_factors)
        shares = np.bincount(sample.arm, sample.weight, len(arms)) / sample.weight.sum()
        contrasts = np.ones((len(arms), 1))
        for bit in range(sample.n_factors):
            # Centred, so that the shared terms are those of the average row, and a thin arm is shrunk toward them.
            flag = arms >> bit & 1
            contrasts = np.hstack([contrasts, contrasts * (flag - shares @ flag)[:, None]])
        groups = deviating_columns(basis, len(arms))
        pieces = [(np.zeros(1, dtype=int), each) for each in arms] + [(np.arange(1, basis.width), 0)]
        pieces += [(group, each) for each in arms[1:] for group in groups]
        which = np.concatenate([np.full(len(columns), each) for columns, each in pieces])
        widths = [len(group) for group in groups] * (len(arms) - 1)
        return cls(basis, np.concatenate([columns for columns, _ in pieces]), contrasts[:, which], widths)

    @property
    def n_arms(self) -> int:
        return len(self.factor)

    @property
    def widths(self) -> list[int]:
        """The number of coefficients of each penalised term."""
        return self.basis.term_widths + self.deviation_widths

    @property
    def is_long_line(self) -> Mask:
        """For each penalised term, whether it is made of `Basis.long_lines`."""
        starts = self.n_arms + np.cumsum([0, *self.widths])[:-1]
        return np.isin(self.column[starts], self.basis.long_lines)

    def of_arm(self, beta: Floats, arm: int) -> Floats:
        """Rows of coefficients, as an arm's coefficients on the basis."""
        return np.array([np.bincount(self.column, each * self.factor[arm]) for each in beta], dtype=float)

    def joint(self, values: Floats, arm: int) -> Floats:
        """An arm's values for the basis's columns, along the last axis, set out over the coefficients."""
        return values if self.n_arms == 1 else values[..., self.column] * self.factor[arm]

    def joint_gram(self, gram: Floats, arm: int) -> Floats:
        return self.joint(self.joint(gram, arm).T, arm)


def deviating_columns(basis: Basis, n_arms: int) -> list[Ints]:
    """The straight and the curved columns in which arms may differ; none if they would be too many."""
    widths = [curve.table.shape[1] for curve in basis.curves]
    n_straight = basis.width - 1 - sum(widths)
    if n_arms == 1 or n_straight * (n_arms - 1) > _MOST_DEVIATIONS:
        return []
    kept = _MOST_CURVED_DEVIATIONS // ((n_arms - 1) * max(len(widths), 1))
    starts = 1 + n_straight + np.cumsum([0, *widths])
    curved = [start + k for start, width in zip(starts, widths, strict=False) for k in range(min(kept, width))]
    straight = np.setdiff1d(np.arange(1, 1 + n_straight), basis.long_lines)
    return [np.array(group) for group in (straight, basis.long_lines, curved) if len(group)]


def _level_means(design: Design, column: int, n_levels: int, centre: Floats, scale: Floats) -> Floats:
    """They are 0 in a level so small that its mean would be little but a row's own value."""
    codes = design.codes[:, column]
    rows = np.bincount(codes, design.weight, n_levels + 1)[:, None]
    totals = np.column_stack([np.bincount(codes, design.weight * each, n_levels + 1) for each in design.numbers.T])
    return np.where(rows >= _FEWEST_ROWS_FOR_MEANS, (totals / np.maximum(rows, 1) - centre) / scale, 0)


def _standardisation(design: Design) -> tuple[Floats, Floats]:
    share = design.weight / design.weight.sum()
    centre = share @ design.numbers
    spread = np.sqrt([share @ (column - mean) ** 2 for column, mean in zip(design.numbers.T, centre, strict=True)])
    # An infinite scale turns a constant column, with its rounding error, into zeros.
    return centre, np.where(spread > 1e-13 * np.abs(centre), spread, np.inf)
