"""The first pass: all that the rules for a table in memory need to know of the rows of every partition."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.columns import MAX_LEVELS, as_binary, as_codes, as_numbers, is_number, unusable
from mqiv._inputs.data import CLUSTER_ROLES
from mqiv._inputs.dates import in_days, is_time
from mqiv._inputs.gaps import Gaps
from mqiv._inputs.instruments import MAX_ARMS
from mqiv._inputs.labels import Blanks
from mqiv._inputs.outcomes import Loss, as_seen
from mqiv._partitioned.formulas import Columns, Formulas
from mqiv._partitioned.keys import label_keys
from mqiv._partitioned.layout import Layout
from mqiv._partitioned.tally import Tally, is_quantity, too_many_labels

# The role, and the name of the column. One column may be a cluster and a covariate, or the input of an expression too.
Entry = tuple[str, Any]


@dataclass(frozen=True, eq=False)
class Census:
    """Of one partition, or of several. Tallies are of the usable rows, whatever their weight."""

    sizes: list[int]  # the rows of each partition
    gaps: Gaps
    blanks: dict[Any, Blanks]  # by column, in all rows
    tallies: dict[Entry, Tally]
    kept_missing: Counter[str]
    pairs: Counter[tuple[int, int]]  # the rows of positive weight, by the keys of their treatment and instrument
    weight: float
    n_cluster_pieces: int
    lost: dict[str, tuple[int, Columns]]  # by expression, how many rows it makes missing, and the first of them
    loss: Loss

    @classmethod
    def of(cls, layout: Layout, partition: pd.DataFrame, number: int) -> "Census":
        stored = layout.as_stored(partition)
        columns = layout.without_blanks(stored)
        given, computed = layout.given(columns)
        given, origin = given.counted_out()
        kept, gaps = given.usable(layout.missing)
        given, loss = given.rows(kept), given.loss(layout.missing)

        entries = {(role, column.name): column for role, column in given.named.items()}
        for role, listed in (("covariate", given.features), ("fixed effect", given.fixed), ("placebo", given.placebos)):
            entries |= {(role, column.name): column for column in listed}
        for name in layout.formulas.inputs:
            column = columns[name] if origin is None else columns[name].iloc[origin]
            entries["input", name] = column if kept is None else column[kept]
        tallies = {entry: _tally(layout, entry, column) for entry, column in entries.items()}

        weights = np.ones(gaps.n_read - gaps.n_dropped)
        if "weights" in given.named:
            weights = as_numbers(given.named["weights"], "weights column")
        counted = {role: column[weights > 0] for role, column in given.named.items()}
        pairs: Counter[tuple[int, int]] = Counter()
        n_treatments, n_arms = (len(tallies[role, counted[role].name].values) for role in ("treatment", "instrument"))
        if n_treatments <= 2:
            # Of an instrument that is not binary only the treatments count, so any one value will do.
            pairs = _pairs(counted["treatment"], counted["instrument" if n_arms <= 2 else "treatment"])
        return cls(
            sizes=[len(partition)],
            gaps=gaps,
            blanks={name: Blanks.of(column) for name, column in stored.items()},
            tallies=tallies,
            kept_missing=Counter({str(each.name): int(each.isna().sum()) for each in given.adjusted if each.hasnans}),
            pairs=pairs,
            weight=float(weights.sum()),
            n_cluster_pieces=_n_pieces([counted[role] for role in CLUSTER_ROLES if role in counted]),
            lost=_lost_rows(layout.formulas, columns, computed),
            loss=loss,
        )

    @classmethod
    def added(cls, layout: Layout, parts: list["Census"]) -> "Census":
        tallies = {}
        for entry in parts[0].tallies:
            stack = Tally.stacked([part.tallies[entry] for part in parts])
            tallies[entry] = _tally(layout, entry, stack.values, stack.counts)
        lost: dict[str, tuple[int, Columns]] = {}
        for part in parts:
            for text, (n_rows, row) in part.lost.items():
                n_before, first = lost.get(text, (0, row))
                lost[text] = n_before + n_rows, first
        return cls(
            sizes=[size for part in parts for size in part.sizes],
            gaps=Gaps.added([part.gaps for part in parts]),
            blanks={name: Blanks.added([part.blanks[name] for part in parts]) for name in parts[0].blanks},
            tallies=tallies,
            kept_missing=sum((part.kept_missing for part in parts), Counter()),
            pairs=sum((part.pairs for part in parts), Counter()),
            weight=sum(part.weight for part in parts),
            n_cluster_pieces=sum(part.n_cluster_pieces for part in parts),
            lost=lost,
            loss=Loss.added([part.loss for part in parts]),
        )


def _tally(layout: Layout, entry: Entry, column: pd.Series, counts: NDArray[np.intp] | None = None) -> Tally:
    """As much of the column as its role's rules look at."""
    role, name = entry
    codes = layout.source.value_labels.get(str(name), {})
    if role in ("outcome", "weights"):
        numbers = as_seen(column) if role == "outcome" else as_numbers(column, "weights column")
        return Tally.of_ends(pd.Series(numbers, column.index, name=name), codes, counts)
    if role == "placebo" and is_time(column):
        column = pd.Series(in_days(column), column.index, name=name)
    if role in ("placebo", "input") and is_number(column):
        return Tally.of_ends(column, codes, counts)
    if role == "covariate" and name in layout.long_integers:
        tally = Tally.of(column, counts)
        if len(tally.values) > MAX_LEVELS + 2:  # enough to show that they are no codes, even if one is missing
            return Tally(tally.values.iloc[: MAX_LEVELS + 2], tally.counts[: MAX_LEVELS + 2])
        return tally
    if role in ("input", *CLUSTER_ROLES) or (role == "covariate" and is_quantity(column)):
        return Tally.of_type(column, with_range=role in CLUSTER_ROLES or column.dtype.kind in "iu")
    tally = Tally.of(column, counts)
    if role.startswith("instrument") and is_quantity(column):
        return tally.thinned(2 * MAX_ARMS)  # still too many to pass for arms
    if tally.values.count() > MAX_LEVELS:
        if role == "treatment":
            as_binary(tally.values, role, None, codes)  # which refuses it
        raise too_many_labels(name)
    return tally


def _pairs(treatment: pd.Series, instrument: pd.Series) -> Counter[tuple[int, int]]:
    """Each column has at most two values."""
    (a, a_values), (z, z_values) = pd.factorize(treatment), pd.factorize(instrument)
    counts = np.bincount(2 * a + z, minlength=4).reshape(2, 2)
    pairs: Counter[tuple[int, int]] = Counter()
    for row, a_key in enumerate(label_keys(pd.Series(a_values)).tolist()):
        for column, z_key in enumerate(label_keys(pd.Series(z_values)).tolist()):
            pairs[a_key, z_key] = int(counts[row, column])
    return pairs


def _n_pieces(clusters: list[pd.Series]) -> int:
    """The distinct clusters, or pairs of them if there are two ways."""
    if not clusters:
        return 0
    codes = as_codes(clusters[0])
    n_first = int(codes.max(initial=-1)) + 1
    if len(clusters) == 1:
        return n_first
    return len(pd.unique(codes + n_first * as_codes(clusters[1])))


def _lost_rows(formulas: Formulas, columns: Columns, computed: Columns) -> dict[str, tuple[int, Columns]]:
    found = {}
    for text, node in formulas.nodes.items():
        lost = unusable(computed[text])
        for name in node.columns:
            lost = lost & columns[name].notna().to_numpy()
        if lost.any():
            found[text] = int(lost.sum()), {name: columns[name].iloc[[lost.argmax()]] for name in formulas.inputs}
    return found
