"""Parquet as a Dask frame whose columns have the types that they have when the file is read whole.

Numbers are typed a partition at a time. The type of text depends on all of it, so a first pass gathers each column's
distinct texts; those are typed once, and every partition looks its own up.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import MAX_LEVELS
from mqiv._inputs.doubts import quietly
from mqiv._inputs.source import VALUE_LABELS
from mqiv._partitioned.passes import reduced, task
from mqiv._partitioned.tally import Tally
from mqiv.files._column_types import Typed
from mqiv.files._container import is_parquet
from mqiv.files._loaded_file import LoadedFile
from mqiv.files._missing import Missing
from mqiv.files._options import ReadOptions
from mqiv.files._parquet import RowGroup, Schema, read_footers
from mqiv.files._read_table import explained, warn_of_unused
from mqiv.files._text_to_numbers import Role
from mqiv.files._untyped_columns import Cells, Raw, RawTable, Request, data_row
from superlearner import compute_on, require

# Row groups are gathered into partitions up to this size, from as many files as it takes: a task for each of many small
# files would cost more than its rows do. The size is that of all columns, so that every job has the same partitions.
_PARTITION_BYTES, _PARTITION_ROWS = 32_000_000, 500_000


class _Partition(NamedTuple):
    groups: list[RowGroup]
    start: int  # how many rows come before it

    @property
    def n_rows(self) -> int:
        return sum(group.n_rows for group in self.groups)


@dataclass(frozen=True, eq=False)
class _Texts:
    """The distinct values of a column, as stored, with how many rows hold each and the first that does."""

    values: pa.ChunkedArray
    counts: NDArray[np.intp]
    rows: NDArray[np.intp]
    is_cut: bool = False  # there are more, as of identifiers or times

    def distinct(self) -> "_Texts":
        values = self.values.unify_dictionaries()
        codes = pc.index_in(_decoded(values), pc.unique(_decoded(values)))
        tally = Tally.of(pd.Series(codes.to_numpy()), self.counts)
        first = tally.values.index.to_numpy()[:MAX_LEVELS]
        is_cut = self.is_cut or len(first) < len(tally.values)
        return _Texts(values.take(first), tally.counts[:MAX_LEVELS], self.rows[first], is_cut)

    @classmethod
    def added(cls, parts: list["_Texts"]) -> "_Texts":
        values = pa.chunked_array([chunk for part in parts for chunk in part.values.chunks], parts[0].values.type)
        counts, rows = np.concatenate([part.counts for part in parts]), np.concatenate([part.rows for part in parts])
        return cls(values, counts, rows, any(part.is_cut for part in parts)).distinct()


def _decoded(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


@dataclass(frozen=True, eq=False)
class _Columns:
    """What a worker needs to read some columns of a partition."""

    path: Path
    schema: Schema
    options: ReadOptions
    stored: dict[str, str]  # each column's name in the file
    roles: Mapping[str, Role]
    coded: Collection[str]
    lookups: dict[str, tuple[pa.Array, Any]]  # a text column's distinct values, and what they were typed as

    def __dask_tokenize__(self) -> str:
        return uuid4().hex  # the files may have changed since another frame was made of them

    def __call__(self, partition: _Partition, columns: Sequence[str] | None = None) -> pd.DataFrame:
        names = list(self.roles if columns is None else columns)
        with _naming(self.path), quietly():
            stored = self._read(names, partition)
            file = self.loaded({name: stored[name] for name in names if name not in self.lookups}, partition.start)
            values = {
                name: self._looked_up(name, stored[name]) if name in self.lookups else self._typed(file, name)
                for name in names
            }
        # Rows are numbered from 1, as in the file.
        index = pd.RangeIndex(partition.start + 1, partition.start + partition.n_rows + 1)
        return pd.DataFrame(values, index, copy=False)

    def _read(self, names: Sequence[str], partition: _Partition) -> dict[str, pa.ChunkedArray]:
        found = self.schema.read([self.stored[name] for name in names], partition.groups)
        return {name: found[self.stored[name]] for name in names}

    def untyped(self, name: str, values: pa.ChunkedArray) -> Raw:
        return self.schema.untyped(self.stored[name], values)

    def loaded(self, stored: Mapping[str, pa.ChunkedArray], start: int) -> LoadedFile:
        columns = {name: self.untyped(name, values) for name, values in stored.items()}
        table = RawTable(columns, self.schema.header, lambda place: data_row(start + place), is_whole=False)
        return LoadedFile(table, self.options)

    def _typed(self, file: LoadedFile, name: str) -> Any:
        role = self.roles[name]
        if role == "identifier" and isinstance(file.table.columns[name], Cells):
            # Too many to look up. They stay text, though all of one partition's may be figures.
            return pd.Series(file.column(name, "categorical").values).astype("string").array
        return file.column(name, role, name in self.coded).values

    def _looked_up(self, name: str, values: pa.ChunkedArray) -> Any:
        texts, typed = self.lookups[name]
        places = pc.index_in(_decoded(values), texts)
        if places.null_count:
            raise DataError(f"column {name!r} changed while it was being read. Let the writing finish first.")
        return typed.take(places.to_numpy())

    def survey(self, texts: list[str], numbers: list[str], partition: _Partition) -> "_Survey":
        with _naming(self.path), quietly():
            stored = self._read([*texts, *numbers], partition)
            file = self.loaded({name: stored[name] for name in numbers}, partition.start)
            for name in numbers:
                self._typed(file, name)
            rows = partition.start + np.arange(partition.n_rows)
            found = {name: _Texts(stored[name], np.ones_like(rows), rows).distinct() for name in texts}
        return _Survey(found, file.missing)


class _Survey(NamedTuple):
    texts: dict[str, _Texts]
    missing: Missing  # where the values of --na-values were met

    @classmethod
    def added(cls, parts: list["_Survey"]) -> "_Survey":
        texts = {name: _Texts.added([part.texts[name] for part in parts]) for name in parts[0].texts}
        missing = Missing(parts[0].missing.options, parts[0].missing.header)
        for part in parts:
            missing.include(part.missing)
        return cls(texts, missing)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        with explained("parquet"):
            yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__


class PartitionedFile:
    """A Parquet file or folder of which only the footers have been read."""

    def __init__(self, path: Path, request: Request) -> None:
        self.path, self.options = path, request.options
        place = path.expanduser().absolute()  # a worker may have started in another folder
        with _naming(path):
            if not is_parquet(place, self.options):
                raise DataError(
                    "--partitioned takes a Parquet file or a folder of them. Convert it, or leave that out."
                )
            warn_of_unused(self.options, "parquet")
            self.schema, groups = read_footers(place)
            self.stored = {name: self.schema.header[at] for name, at in request.positions(self.schema.header).items()}
            self.partitions = _gathered(groups)
            if not self.partitions:
                raise DataError("it has no rows of data.")

    @property
    def n_rows(self) -> int:
        return sum(partition.n_rows for partition in self.partitions)

    def without_rows(self) -> LoadedFile:
        """The columns that were asked for. Refuses those on which the parts disagree."""
        with _naming(self.path):
            empty = self.schema.read(list(self.stored.values()), [])
            columns = {name: self.schema.untyped(stored, empty[stored]) for name, stored in self.stored.items()}
            return LoadedFile(RawTable(columns, self.schema.header, is_whole=False), self.options)

    def frame(self, roles: Mapping[str, Role], coded: Collection[str] = (), client: Any = None) -> Any:
        """As `LoadedFile.frame`, but of Dask. A column on which the parts disagree is refused when it is read."""
        dask, dataframe = require("dask", "dask"), require("dask.dataframe", "dask")
        columns = _Columns(self.path, self.schema, self.options, self.stored, dict(roles), set(coded), {})
        readable = [name for name in roles if self.stored[name] not in self.schema.conflicts]
        with _naming(self.path):
            empty = self.schema.read([self.stored[name] for name in readable], [])
            no_rows = columns.loaded({name: empty[self.stored[name]] for name in readable}, 0)
        texts = [name for name, raw in no_rows.table.columns.items() if isinstance(raw, Cells)]
        numbers = [name for name in readable if name not in texts]

        # Numbers need the first pass only to tell whether a value that was declared missing occurs.
        surveyed = numbers if self.options.na_values else []
        survey = _Survey({}, no_rows.missing)
        if texts or surveyed:
            tasks = [task(partial(columns.survey, texts, surveyed, partition)) for partition in self.partitions]
            survey = compute_on(client, reduced(tasks, _Survey.added))
        with _naming(self.path):
            typed = {name: no_rows.column(name, roles[name], name in coded) for name in numbers}
            typed |= {
                name: self._typed_texts(columns, name, each, survey.missing) for name, each in survey.texts.items()
            }
            survey.missing.report()

        lookups = {
            name: (_decoded(each.values).combine_chunks(), typed[name].values)
            for name, each in survey.texts.items()
            if not each.is_cut
        }
        meta = pd.DataFrame({name: typed[name].values[:0] if name in typed else np.empty(0) for name in roles})
        meta.attrs = {VALUE_LABELS[0]: {name: each.labels for name, each in typed.items() if each.labels}}
        with dask.config.set({"dataframe.convert-string": False}):
            return dataframe.from_map(
                replace(columns, lookups=lookups), self.partitions, meta=meta, enforce_metadata=False
            )

    def _typed_texts(self, columns: _Columns, name: str, texts: _Texts, missing: Missing) -> Typed:
        cells = columns.untyped(name, texts.values)
        if isinstance(cells, Cells):  # and not bytes that are no text
            cells = replace(cells, counts=texts.counts)
        table = RawTable(
            {name: cells},
            self.schema.header,
            lambda place: data_row(int(texts.rows[place])),
            is_whole=False,
        )
        file = LoadedFile(table, self.options)
        typed = file.column(name, columns.roles[name], name in columns.coded)
        missing.include(file.missing)
        return typed


def _gathered(groups: list[RowGroup]) -> list[_Partition]:
    partitions: list[_Partition] = []
    start = n_rows = n_bytes = 0
    for group in (group for group in groups if group.n_rows):
        n_rows, n_bytes = n_rows + group.n_rows, n_bytes + group.n_bytes
        if not partitions or n_rows > _PARTITION_ROWS or n_bytes > _PARTITION_BYTES:
            partitions.append(_Partition([], start))
            n_rows, n_bytes = group.n_rows, group.n_bytes
        partitions[-1].groups.append(group)
        start += group.n_rows
    return partitions
