"""The features, prepared once: encoded, collapsed to distinct rows where that pays, and cached for the learners."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from threading import RLock
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from superlearner._data.encoding import Encoder, Table, dense_frame, take_rows
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints

T = TypeVar("T")

_MOST_DISTINCT_SHARE = 0.5
_QUANTILE_ROWS = 250_000


@dataclass(eq=False)
class Design:
    """The features of each unit: a distinct row of X if rows were collapsed, and otherwise simply a row.

    Whatever is derived from it uses no outcome, so every fold and every target may share it.

    The engine makes it. The contract is `numbers`, `codes`, `weight`, `frame`, `numbers_on`, `codes_on`, `cached` and
    ``len(design)``, the number of units. Other members serve the built-in learners, and may change.

    Attributes
    ----------
    encoder : Encoder
        Each column's kind and levels.
    numbers : numpy.ndarray
        Finite float64, units by quantities: numbers, booleans, dates and durations in days, and the ranks of ordered
        categories. A missing value is filled, and after them comes a 0/1 flag for each that was missing in training.
    codes : numpy.ndarray
        Int32 from 0, units by categorical columns. Missing is a level, and an unseen level has the code after the last.
    weight : numpy.ndarray
        The weight of each unit.
    frame : pandas.DataFrame or None
        Each unit's row as the user gave it, if some learner sets `needs_frame`. A sparse X stays a sparse matrix.
    fixed : numpy.ndarray or None
        Units by fixed effects: the level of each, which is no feature.
    """

    encoder: Encoder
    numbers: Floats
    codes: Ints
    weight: Floats
    frame: Table | None
    fixed: Ints | None = None
    _cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    _lock: Any = field(default_factory=RLock, repr=False)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def is_featureless(self) -> bool:
        """Whether no feature can tell one unit from another."""
        return len(self) == 1 or not self.encoder.columns

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.encoder, self.numbers, self.codes, self.weight, self.frame, self.fixed)

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something once, and keep it for every fold and target.

        Parameters
        ----------
        key : hashable
            Names the value among those of all learners, so include the learner and the settings that matter.
        build : callable
            Takes no argument. It must use the features and weights alone, never an outcome.

        Returns
        -------
        object
            What `build` returned. It is shared, so do not change it.
        """
        with self._lock:
            if key not in self._cache:
                self._cache[key] = build()
            found: T = self._cache[key]
            return found

    def select(self, columns: list[int], units: Any = slice(None)) -> "Design":
        """A copy with some columns of X alone.

        Parameters
        ----------
        columns : list of int
            Their positions in X, in the order wanted.
        units : array of int, optional
            The units to keep; by default, all.

        Returns
        -------
        Design
            With a cache of its own.
        """
        old, frame = self.encoder, self.frame
        encoder = Encoder(tuple(old.columns[n] for n in columns), old.column_names[columns], old.container)
        # A quantity's flag is the second of the numbers that come from its column.
        (of_numbers, of_codes), (numbers, codes) = old.sources, encoder.sources
        waiting = {n: list(np.flatnonzero(of_numbers == columns[n])) for n in set(numbers)}
        kept = [waiting[n].pop(0) for n in numbers], np.searchsorted(of_codes, np.array(columns)[codes])
        if frame is not None:
            frame = frame.iloc[units, columns] if isinstance(frame, pd.DataFrame) else frame[units][:, columns]
        fixed = None if self.fixed is None else self.fixed[units]
        return Design(
            encoder, self.numbers[:, kept[0]][units], self.codes[:, kept[1]][units], self.weight[units], frame, fixed
        )

    def clear_cache(self) -> None:
        """Forget all that `cached` keeps."""
        with self._lock:
            self._cache.clear()

    def numbers_on(self, device: Device) -> Array:
        """`numbers` on a device, copied there at most once.

        Parameters
        ----------
        device : Device
            Where the array is wanted.

        Returns
        -------
        array
            Units by numeric columns.
        """
        return self.cached(("numbers", device), lambda: device.put(self.numbers))

    def codes_on(self, device: Device) -> Array:
        """`codes` on a device, copied there at most once.

        Parameters
        ----------
        device : Device
            Where the array is wanted.

        Returns
        -------
        array
            Units by categorical columns.
        """
        return self.cached(("codes", device), lambda: device.put(self.codes))

    def distribution(self, column: int) -> tuple[Floats, Floats]:
        """A numeric column's sorted distinct values, and the share of the weight up to each.

        Units without weight are left out. Past 250,000 units it uses a fixed sample, which holds both extremes.

        Parameters
        ----------
        column : int
            The column's position in `numbers`.

        Returns
        -------
        values : numpy.ndarray
            In ascending order.
        shares : numpy.ndarray
            Cumulative, ending at 1.
        """
        return self.cached(("distribution", column), lambda: self._distribution(column))

    def _distribution(self, column: int) -> tuple[Floats, Floats]:
        used = self.weight > 0
        values, weight = self.numbers[used, column], self.weight[used]
        if len(values) > _QUANTILE_ROWS:
            drawn = np.random.default_rng(0).integers(len(values), size=_QUANTILE_ROWS)
            drawn[:2] = values.argmin(), values.argmax()
            values, weight = values[drawn], weight[drawn]
        distinct, position = np.unique(values, return_inverse=True)
        cumulative = np.cumsum(np.bincount(position, weight), dtype=float)
        return distinct, cumulative / cumulative[-1]

    def quantiles(self, column: int, count: int) -> Floats:
        """At most `count` distinct values at evenly spaced weighted quantiles, from the minimum to the maximum.

        Parameters
        ----------
        column : int
            The column's position in `numbers`.
        count : int
            The most values to return.

        Returns
        -------
        numpy.ndarray
            In ascending order.
        """
        distinct, share = self.distribution(column)
        if len(distinct) <= count:
            return distinct
        # The offset keeps rounding from deciding a quantile that falls exactly between two values.
        return np.unique(distinct[np.searchsorted(share, np.linspace(0, 1, count) - 1e-10)])


def build_design(
    table: Table,
    weight: Floats | None = None,
    *,
    encoder: Encoder | None = None,
    collapse: bool | str = "auto",
    keep_frame: bool = False,
    fixed: Ints | None = None,
    dense: bool = True,
) -> tuple[Design, Ints | None]:
    """The design, and each row's unit if rows were collapsed. Unless `dense`, a sparse table gives no `numbers`."""
    if collapse not in (True, False, "auto"):
        raise ValueError(f'collapse must be "auto", True or False, not {collapse!r}.')
    n_rows = table.shape[0]
    kept = encoder.as_in_training(table) if keep_frame and encoder is not None else table
    encoder = encoder or Encoder.fit(table, weight, dense)
    numbers, codes = encoder.encode(dense_frame(table)) if dense else ([], [])
    limit = _MOST_DISTINCT_SHARE * n_rows if collapse == "auto" else n_rows
    levels = [] if fixed is None else list(fixed.T)
    unit_of_row = distinct_rows(numbers + codes + levels, n_rows, limit) if collapse and dense else None
    if unit_of_row is not None and weight is not None and not weight.all():
        # Units are numbered as if rows without weight came last, so that those rows change no random draw.
        order = pd.unique(np.concatenate([unit_of_row[weight > 0], unit_of_row]))
        unit_of_row = np.argsort(order).astype(np.int32)[unit_of_row]
    rows: Any = slice(None)
    if unit_of_row is None:
        unit_weight = np.ones(n_rows) if weight is None else weight
    else:
        unit_weight = np.bincount(unit_of_row, weight).astype(float)
        rows = np.empty(len(unit_weight), dtype=np.intp)
        rows[unit_of_row] = np.arange(n_rows)
    design = Design(
        encoder,
        _matrix(numbers, rows, len(unit_weight), np.float64),
        _matrix(codes, rows, len(unit_weight), np.int32),
        unit_weight,
        frame_of_units(kept, unit_of_row) if keep_frame else None,
        None if fixed is None else fixed[rows],
    )
    return design, unit_of_row


def frame_of_units(table: Table, unit_of_row: Ints | None) -> Table:
    """Each unit's first row, as the user gave it."""
    return table if unit_of_row is None else take_rows(table, np.unique(unit_of_row, return_index=True)[1])


def _matrix(columns: Sequence[NDArray[Any]], rows: Any, n_units: int, dtype: type) -> NDArray[Any]:
    matrix: NDArray[Any] = np.empty((n_units, len(columns)), dtype=dtype)
    for position, column in enumerate(columns):
        matrix[:, position] = column[rows]
    return matrix


def distinct_rows(columns: Sequence[NDArray[Any]], n_rows: int, limit: float) -> Ints | None:
    """Number the distinct rows, or give up as soon as there are more than `limit`."""
    key, size = np.zeros(n_rows, dtype=np.int64), 1
    for column in columns:
        codes, levels = pd.factorize(column)
        if len(levels) > limit:
            return None
        key *= len(levels)
        key += codes
        size *= len(levels)
        if size > limit:
            key, distinct = pd.factorize(key)
            size = len(distinct)
            if size > limit:
                return None
    return np.asarray(pd.factorize(key)[0], dtype=np.int32)
