"""From a user's features to numbers and category codes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from scipy import sparse

from superlearner._data.columns import CATEGORY, NUMBER, Column
from superlearner._devices.base import to_host
from superlearner._types import Floats, Ints

FRAME, ARRAY, SPARSE = "frame", "array", "sparse"
_FROM_ARRAY = "superlearner.from_array"
_MOST_DENSE_VALUES = 1 << 28
# A pandas frame, or a sparse matrix by rows.
Table = Any


def as_table(X: Any) -> Table:
    """Any two-dimensional input as a table, without copying where it can."""
    X = to_host(X)
    if sparse.issparse(X) and X.ndim == 2:
        return _by_rows(X)
    if hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if isinstance(X, dict) or (isinstance(X, np.ndarray) and X.dtype.names):
        X = pd.DataFrame(X)
    if not isinstance(X, pd.DataFrame):
        matrix = X if isinstance(X, np.ma.MaskedArray) else np.asarray(X)
        if matrix.dtype.kind == "U" and matrix is not X:  # NumPy turns the numbers in a list of mixed rows into text
            matrix = np.asarray(X, dtype=object)
        if matrix.ndim != 2:
            raise ValueError(f"X must have rows and columns, but its shape is {matrix.shape}. Reshape your data.")
        X = pd.DataFrame(matrix, copy=False)
        X.attrs[_FROM_ARRAY] = True
    return X.infer_objects() if any(types.is_object_dtype(dtype) for dtype in X.dtypes) else X


def _by_rows(X: Any) -> Table:
    rows = sparse.csr_matrix(X)
    if max(*rows.shape, rows.nnz) < 2**31:  # many estimators refuse wider indices
        rows.indices, rows.indptr = (each.astype(np.int32, copy=False) for each in (rows.indices, rows.indptr))
    return rows


def container_of(table: Table) -> str:
    return SPARSE if sparse.issparse(table) else ARRAY if table.attrs.get(_FROM_ARRAY) else FRAME


def take_rows(table: Table, rows: Ints) -> Table:
    return table[rows] if sparse.issparse(table) else table.iloc[rows]


def dense_frame(table: Table) -> pd.DataFrame:
    if not sparse.issparse(table):
        return table
    if (size := table.shape[0] * table.shape[1]) > _MOST_DENSE_VALUES:
        raise ValueError(
            f"A learner needs the sparse X as a dense matrix, which would take {8 * size / 1e9:.1f} GB. Use only "
            "estimators that take sparse input, or pass categories as columns of a frame, not one-hot."
        )
    return pd.DataFrame(table.toarray(), copy=False)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns each column into what the learners read: finite numbers, and codes of categories.

    A missing quantity is filled with a typical value, and flagged in a further column if training had any. So every
    learner uses every row, and can learn from the fact that a value is missing.
    """

    columns: tuple[Column, ...]
    names: pd.Index | None = None
    container: str | None = FRAME

    @classmethod
    def fit(cls, table: Table, weight: Floats | None, dense: bool = True) -> "Encoder":
        """Rows without weight leave no trace. Unless `dense`, a sparse table is not read, and cannot be encoded."""
        if not dense:
            return cls((Column(NUMBER),) * table.shape[1], pd.RangeIndex(table.shape[1]), SPARSE)
        frame = dense_frame(table)
        return cls(tuple(Column.fit(column, weight) for _, column in frame.items()), frame.columns, container_of(table))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "levels" in state:  # as version 0.1 stored it, without the values that stand in for missing ones
            kinds = (
                Column(NUMBER, fill=np.nan) if each is None else Column(CATEGORY, each) for each in state["levels"]
            )
            state = {"columns": tuple(kinds), "container": None}
        vars(self).update(state)

    @property
    def n_levels(self) -> list[int]:
        return [column.n_levels for column in self.columns if column.n_levels]

    @property
    def column_names(self) -> pd.Index:
        return pd.RangeIndex(len(self.columns)) if self.names is None else self.names

    @property
    def sources(self) -> tuple[Ints, Ints]:
        """The column of X that each column of the numbers, and of the codes, comes from."""
        quantities = [place for place, column in enumerate(self.columns) if column.is_quantity]
        flags = [place for place in quantities if self.columns[place].has_missing]
        codes = [place for place, column in enumerate(self.columns) if column.n_levels]
        return np.array(quantities + flags, dtype=int), np.array(codes, dtype=int)

    def in_order(self, table: Table) -> Table:
        """New rows, with columns whose names are not text matched to training's. scikit-learn checks text alone."""
        if self.names is None or container_of(table) != FRAME or table.columns.equals(self.names):
            return table
        known, given = ([str(name) for name in names] for names in (self.names, table.columns))
        are_text = [all(isinstance(name, str) for name in names) for names in (self.names, table.columns)]
        if all(are_text) or len(known) != len(given):
            return table
        if sorted(known) == sorted(given) and len(set(known)) == len(known):
            return table.iloc[:, pd.Index(given).get_indexer(known)].set_axis(self.names, axis=1)
        positions = [str(place) for place in range(len(known))]
        # Columns that are numbered in order have no names to go by. Against text, scikit-learn warns of that.
        if known == given or self.container != FRAME or (positions in (known, given) and any(are_text)):
            return table
        raise ValueError(f"X has the columns {list(table.columns)}, but training had {list(self.names)}. Rename them.")

    def check_new(self, table: Table) -> None:
        if not sparse.issparse(table):
            for (_, given), column in zip(table.items(), self.columns, strict=True):
                column.check_new(given)

    def as_in_training(self, table: Table) -> Table:
        """New rows in the container, names and types that training had, for an estimator that reads them."""
        if self.container == SPARSE:
            return table if sparse.issparse(table) else _by_rows(table.to_numpy(dtype=float, na_value=np.nan))
        frame = dense_frame(table)
        if self.names is None:
            return frame
        pairs = zip(self.columns, frame.reset_index(drop=True).items(), strict=True)
        columns = [column.as_in_training(given) for column, (_, given) in pairs]
        return pd.concat(columns, axis=1).set_axis(self.names, axis=1) if columns else frame

    def encode(self, frame: pd.DataFrame) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
        """The quantities followed by their flags, and the codes. An unseen level has the code after the last level."""
        numbers, flags, codes = [], [], []
        for (name, given), column in zip(frame.items(), self.columns, strict=True):
            if column.n_levels:
                codes.append(column.codes(given))
            if not column.is_quantity:
                continue
            values = column.quantities(given)
            missing = np.isnan(values)
            if missing.any():
                if np.isnan(column.fill):
                    raise ValueError(f"The column {name!r} has missing values. Fit this stored model again for those.")
                values = np.where(missing, column.fill, values)
            numbers.append(values)
            if column.has_missing:
                flags.append(missing)
        return numbers + flags, codes
