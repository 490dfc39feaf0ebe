"""A Dask frame, read by the rules of a table in memory.

Those rules look at whole columns. Here a census gathers each column's distinct values, the same functions judge and
convert those, and every partition then looks its own values up.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import (
    as_covariate,
    as_fixed_effect,
    as_placebo,
    as_weights,
    has_long_integers,
    label_doubts,
    refuse_row_numbers,
    spans_the_rows,
)
from mqiv._inputs.counts import hint_of_counts
from mqiv._inputs.crossing import formula_doubts
from mqiv._inputs.data import CLUSTER_ROLES, Averaged, Data, binary_roles, check_rows, coarsest, warn_of_codes
from mqiv._inputs.doubts import collected, quietly
from mqiv._inputs.instruments import Instrument, as_instruments, merging_doubts
from mqiv._inputs.roles import Roles, blank_doubts
from mqiv._inputs.source import Source
from mqiv._inputs.syntax import Node
from mqiv._inputs.values import standard
from mqiv._partitioned.census import Census
from mqiv._partitioned.keys import Keys, label_keys, mixed
from mqiv._partitioned.layout import Layout
from mqiv._partitioned.passes import Partitions, task
from mqiv._partitioned.reader import Cast, Lookup, Reader
from mqiv._partitioned.tally import is_quantity, joined

_SAMPLE_SALT = 1
# So few cost little however small they are. More are gathered into partitions of at most 4 MB of numbers.
_FEW_PARTITIONS, _GATHERED_VALUES = 16, 500_000
_OF_LABELS = (*CLUSTER_ROLES, "fixed effect")
_FLOATS = Cast(np.dtype(float))


@dataclass(frozen=True, eq=False)
class PartitionedTable:
    """The partitions of a frame that has passed every check, and how to read one."""

    partitions: Partitions
    reader: Reader
    n_rows: int  # that are usable, whatever their weight
    n_dropped: int
    cell_counts: NDArray[np.intp]  # the rows with a positive weight, by A and Z
    # A cluster has a piece in each partition that it reaches. With two ways, these are of pairs of clusters.
    n_cluster_pieces: int
    possible_row_numbers: tuple[Any, ...]  # covariates, which the sample settles

    @property
    def source(self) -> Source:
        return self.reader.source

    @property
    def roles(self) -> dict[str, str | None]:
        return self.reader.layout.names.roles

    @classmethod
    def open(cls, frame: Any, roles: Roles, client: Any) -> "PartitionedTable":
        """Take the census, and refuse or warn as `prepare` does. Comparisons cost a pass before it."""
        with collected() as doubts:
            table = cls._counted(frame, roles, client)
        return replace(table, reader=replace(table.reader, source=table.source.with_doubts(doubts)))

    @classmethod
    def _counted(cls, frame: Any, roles: Roles, client: Any) -> "PartitionedTable":
        layout = Layout.of(frame, roles)
        partitions = Partitions(frame, layout.columns, client)
        try:
            layout, census = _take_census(layout, partitions)
        except (KeyError, pa.ArrowInvalid, pa.ArrowTypeError) as error:
            # Dask takes the columns from the first file, and finds that another differs only on reading it.
            raise DataError(
                f"Dask cannot read a partition ({type(error).__name__}: {error}). If the frame comes from files, they "
                "may differ in their columns or types: write them again alike."
            ) from error
        _tell_of_expressions(layout, census)
        census.gaps.tell(roles.missing)
        n_rows = census.gaps.n_read - census.gaps.n_dropped

        names = layout.names
        source = layout.source.about(each.name for each in (*names.needed, *names.adjusted))
        conversions, dates = _covariate_conversions(layout, census)
        named = {role: tally.values for (role, _), tally in census.tallies.items() if role in names.named}
        flags, levels = binary_roles(named, roles, source)
        for role, each in flags.items():
            conversions[named[role].name] = Lookup.of(named[role], each)
        instruments: tuple[Instrument, ...] = ()
        if "instrument" not in flags:
            columns = [named[role] for role in names.instruments]
            counts = [census.tallies[role, column.name].counts for role, column in names.instruments.items()]
            instruments, numbers = as_instruments(columns, roles, source, counts)
            for column, instrument, values in zip(columns, instruments, numbers, strict=True):
                conversions[column.name] = Lookup.of(column, values) if instrument.kind == "arms" else _FLOATS
        if "weights" in named:
            as_weights(named["weights"])  # for its refusals

        doubts = blank_doubts(census.blanks, layout.formulas.nodes.values(), roles.missing)
        doubts += label_doubts([tally.values for (role, _), tally in census.tallies.items() if role in _OF_LABELS])
        doubts += _doubts_of_inputs(layout, census, partitions)
        doubts += census.loss.warnings(names.roles["outcome"])
        if "weights" in named and roles.weight_kind is None:
            doubts += hint_of_counts(named["weights"], [], n_rows, census.weight)
        if not instruments:
            # A comparison of numbers takes no witnesses, and then the tallies have values enough.
            inputs = {name: census.tallies["input", name].values for name in layout.formulas.inputs}
            inputs |= {name: each for name, each in layout.formulas.witnesses.items() if not is_quantity(each)}
            doubts += merging_doubts(named["instrument"].name, layout.formulas.nodes, inputs)
        averaged = []
        for (role, name), tally in census.tallies.items():
            if role == "placebo":
                values = as_placebo(tally.values)
                conversions[name] = _FLOATS if is_quantity(tally.values) else Lookup.of(tally.values, values)
                averaged.append(Averaged(role, str(name), values, tally.counts))
            elif role in ("outcome", "weights"):
                title = "outcome" if role == "outcome" else "weights column"
                averaged.append(Averaged(title, name, tally.values.to_numpy(), tally.counts))
        source = replace(
            source,
            dropped_missing=census.gaps.counts,
            kept_missing=dict(census.kept_missing),
            levels=levels,
            dates=dates,
        )
        warn_of_codes(averaged, source, doubts)

        cell_counts = np.zeros((2, 2), dtype=np.intp)
        is_one = {role: dict(zip(label_keys(named[role]).tolist(), flags[role], strict=True)) for role in flags}
        for (a_key, z_key), count in census.pairs.items():
            arm = 0 if instruments else int(is_one["instrument"][z_key])
            cell_counts[int(is_one["treatment"][a_key]), arm] += count
        extremes = [census.tallies["covariate", column.name].values for column in names.features]
        return cls(
            partitions=_gathered(partitions, census.sizes, len(names.needed) + len(names.adjusted)),
            reader=Reader(layout, conversions, census.weight / cell_counts.sum(), source, instruments),
            n_rows=n_rows,
            n_dropped=census.gaps.n_dropped,
            cell_counts=cell_counts,
            n_cluster_pieces=census.n_cluster_pieces,
            possible_row_numbers=tuple(each.name for each in extremes if spans_the_rows(each, n_rows)),
        )

    def sample(self, seed: int, share: float) -> tuple[Data, Keys, tuple[Keys, ...]]:
        """Each row of positive weight with the chance `share`, so that the order of the file does no harm.

        Returns the rows as `prepare` would, their hashes, and for each way of clustering the hashes of their clusters.
        """
        drawn = self.partitions.each(partial(_drawn, self.reader, seed, share))
        pieces = self.partitions.compute(task(list, drawn))
        keys = np.concatenate([piece_keys for _, piece_keys in pieces])
        if not len(keys):
            raise DataError("The sample for the learners has no rows. Raise sample_rows (--sample-rows).")
        order = np.argsort(keys)
        data = _taken([piece for piece, _ in pieces], order)

        hashes = [each for each in (data.clusters, data.second_clusters) if each is not None]
        codes = [pd.factorize(each)[0] for each in hashes]
        data = replace(
            data,
            weights=None if data.weights is None else data.weights / data.weights.mean(),
            clusters=codes[0] if codes else None,
            second_clusters=codes[1] if len(codes) > 1 else None,
            groupings=coarsest(codes),
        )
        for name in self.possible_row_numbers:
            refuse_row_numbers(data.covariates[name], self.n_rows)
        check_rows(data)
        return data, keys[order], tuple(each.view(np.uint64) for each in hashes)


def _take_census(layout: Layout, partitions: Partitions) -> tuple[Layout, Census]:
    """It is taken again in two rare cases: blanks that prove to be a value, and long integers that may be codes."""
    settled = layout.with_witnesses(partitions)
    census: Census = partitions.reduce(partial(Census.of, settled), partial(Census.added, settled))
    blanks = {name: census.blanks[name] for name in layout.blank_is_missing if census.blanks[name].counts[""]}
    are_missing = frozenset(name for name, each in blanks.items() if each.are_missing(layout.missing))
    covariates = [tally.values for (role, _), tally in census.tallies.items() if role == "covariate"]
    long_integers = layout.long_integers | {each.name for each in covariates if has_long_integers(each)}
    if len(are_missing) < len(blanks) or long_integers != layout.long_integers:
        return _take_census(replace(layout, blank_is_missing=are_missing, long_integers=long_integers), partitions)
    return replace(settled, blank_is_missing=are_missing), census


def _gathered(partitions: Partitions, sizes: list[int], n_columns: int) -> Partitions:
    """Many small partitions as fewer. Predicting one costs about the same for a hundred rows as for thousands."""
    if len(sizes) <= _FEW_PARTITIONS:
        return partitions
    groups: list[list[int]] = []
    n_rows = 0
    for number, size in enumerate(sizes):
        if not groups or (n_rows + size) * n_columns > _GATHERED_VALUES:
            groups.append([])
            n_rows = 0
        groups[-1].append(number)
        n_rows += size
    return partitions.gathered(groups, _stacked)


def _stacked(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """Not by `pandas.concat`, which would make floats of long codes where the pieces differ in type."""
    columns = {name: joined([standard(piece[name]) for piece in pieces]).array for name in pieces[0].columns}
    return pd.DataFrame(columns, pieces[0].index.append([piece.index for piece in pieces[1:]]), copy=False)


def _tell_of_expressions(layout: Layout, census: Census) -> None:
    """Give the warnings that the partitions held back, and refuse rows that are lost, as by log(0)."""
    formulas = layout.formulas
    no_rows = {name: column.iloc[:0] for name, column in formulas.witnesses.items()}
    for text, node in formulas.nodes.items():
        n_lost, row = census.lost.get(text, (0, no_rows))
        if row and census.gaps.n_read:
            counts = np.array([n_lost] if n_lost else [], dtype=np.intp)
            formulas.scope(row, counts).column(node, layout.missing)


def _cells_in(layout: Layout, code: Node, partition: pd.DataFrame, number: int) -> pd.DataFrame:
    with quietly():
        return layout.formulas.scope(layout.inputs(partition)).cells(code)


def _distinct(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).drop_duplicates()


def _doubts_of_inputs(layout: Layout, census: Census, partitions: Partitions) -> list[str]:
    nodes = list(layout.formulas.nodes.values())
    doubts = formula_doubts(nodes, lambda code: partitions.reduce(partial(_cells_in, layout, code), _distinct))
    tallies = {name: census.tallies["input", name] for name in layout.formulas.inputs}
    return doubts + layout.formulas.column_doubts(tallies)


def _covariate_conversions(layout: Layout, census: Census) -> tuple[dict[Any, Cast | Lookup], tuple[str, ...]]:
    """For the covariates and the fixed effects; and the names of the dates."""
    conversions: dict[Any, Cast | Lookup] = {}
    dates = []
    for (role, name), tally in census.tallies.items():
        if role == "fixed effect":
            conversions[name] = Lookup.of(tally.values, as_fixed_effect(tally.values).array)
        elif role == "covariate":
            column, is_date = as_covariate(tally.values, tally.counts)
            if isinstance(column.dtype, pd.CategoricalDtype):
                conversions[name] = Lookup.of(tally.values, column.array)
            elif is_quantity(tally.values):
                conversions[name] = Cast(column.to_numpy().dtype)
            else:  # dates as text
                conversions[name] = Lookup.of(tally.values, column.to_numpy())
            if is_date:
                dates.append(str(name))
    return conversions, tuple(dates)


def _drawn(reader: Reader, seed: int, share: float, partition: pd.DataFrame, number: int) -> tuple[Data, Keys]:
    data, keys = reader.read(partition, number)
    rows = np.flatnonzero(mixed(keys, seed, _SAMPLE_SALT) / 2.0**64 <= share)
    return _taken([data], rows), keys[rows]


def _taken(pieces: list[Data], rows: NDArray[np.intp]) -> Data:
    """Some rows of the pieces, counted through them all. Its `groupings` are left empty."""
    changes: dict[str, Any] = {"groupings": ()}
    for name, first in vars(pieces[0]).items():
        if isinstance(first, np.ndarray):
            changes[name] = np.concatenate([getattr(piece, name) for piece in pieces])[rows]
        elif isinstance(first, pd.DataFrame):
            whole = pd.concat([getattr(piece, name) for piece in pieces], ignore_index=True)
            changes[name] = whole.iloc[rows].reset_index(drop=True)
    return replace(pieces[0], **changes)
