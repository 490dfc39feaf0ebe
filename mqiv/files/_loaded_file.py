"""A file that has been loaded, and gives its columns in the types that their roles call for."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from mqiv._errors import DataError
from mqiv._inputs.codes import suspect_codes
from mqiv._inputs.dates import Clock
from mqiv._inputs.source import VALUE_LABELS, VARIABLE_LABELS
from mqiv.files._column_types import Typed, typed
from mqiv.files._missing import Missing
from mqiv.files._names import folded, match_columns
from mqiv.files._options import ReadOptions
from mqiv.files._text_to_numbers import Column, Role
from mqiv.files._untyped_columns import Cells, Raw, RawTable


class LoadedFile:
    def __init__(self, table: RawTable, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self.names = list(table.columns)
        self.missing = Missing(options, table.header)
        self.categorical, self.continuous, self.joined = map(
            self.loaded, (options.categorical, options.continuous, options.join_spellings)
        )
        self.clocks: dict[str, Clock] = {}

    def loaded(self, names: Sequence[str]) -> set[str]:
        """Those that are loaded, as they are spelt there. Jobs share options, so these may name any column."""
        header, found = self.table.header, set()
        for name in names:
            if name in self.names:
                found.add(name)
                continue
            (position,) = match_columns([name], header).values()
            alike = (each for each in self.names if folded(each) == folded(name))
            found.update(each for each in alike if match_columns([each], header)[each] == position)
        return found

    def column(self, name: str, role: Role = "other", coded: bool = False) -> Typed:
        is_measured = name in self.continuous
        if role == "instrument":
            has_many = name in self.categorical or _has_many_texts(self.table.columns[name])
            role = "other" if has_many else "binary"
        if role not in ("numeric", "binary"):  # an outcome stays a number whatever the options say
            role = "numeric" if is_measured else "categorical" if name in self.categorical else role
        column = Column(name, role, self.table, self.options, self.missing, coded, is_measured, name in self.joined)
        found = typed(self.table.columns[name], column)
        if found.clock:
            self.clocks[name] = found.clock
        if not is_measured or role == "binary" or not isinstance(found.values, np.ndarray):
            return found
        # As floats, whole numbers are not taken for an ID.
        values = found.values if found.values.dtype.kind == "f" else found.values.astype(float)
        return Typed(values, found.labels)

    def frame(self, roles: Mapping[str, Role], coded: Collection[str] = (), is_last: bool = True) -> pd.DataFrame:
        """These columns, with their labels in `attrs`. The last frame takes the raw columns' place in memory."""
        values, labels = {}, {}
        for name, role in roles.items():
            found = self.column(name, role, name in coded)
            is_frozen = isinstance(found.values, np.ndarray) and not found.values.flags.writeable
            values[name], labels[name] = found.values.copy() if is_frozen else found.values, found.labels
            if is_last:
                if name in self.continuous and role != "binary" and found.labels:
                    # The codes are the quantity, and only a label such as "refused" still matters.
                    suspects = suspect_codes(found.values, found.labels)
                    labels[name] = {code: label for code, label in found.labels.items() if code in suspects}
                del self.table.columns[name], found
                pa.default_memory_pool().release_unused()
        if len({len(each) for each in values.values()}) > 1:
            raise DataError("its columns differ in length, so it is damaged. Copy or export it again.")
        frame = pd.DataFrame(values, copy=False)
        if values and frame.empty:
            raise DataError("it has no rows of data.")
        described = {name: label for name, label in self.table.variable_labels.items() if name in roles}
        attrs = {VARIABLE_LABELS[0]: described, VALUE_LABELS[0]: {name: each for name, each in labels.items() if each}}
        frame.attrs = {key: each for key, each in attrs.items() if each}
        return frame


def _has_many_texts(raw: Raw) -> bool:
    """Whether more than two texts recur, or few do. A stray word in a binary column is still taken for a mistake."""
    if not isinstance(raw, Cells):
        return False
    counts = np.bincount(raw.codes)
    return bool(np.count_nonzero(counts > 1) > 2 or np.count_nonzero(counts == 1) > 2)
