"""Rows with missing or infinite values: which they are, and what `missing` says to do about them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import unusable
from mqiv._inputs.doubts import warn

_MOST_COLUMNS_NAMED = 10


class _Found(NamedTuple):
    n_rows: int
    first: Any  # the label of the first such row

    @classmethod
    def among(cls, flags: NDArray[np.bool_], index: pd.Index) -> Self:
        at = int(flags.argmax())
        return cls(int(flags.sum()), index[at : at + 1].tolist()[0])


@dataclass(frozen=True)
class Gaps:
    """The counts of rows that cannot be used, for a table or for some of its partitions."""

    n_read: int
    n_dropped: int
    by_column: dict[Any, _Found]
    infinite: dict[Any, _Found]  # covariates that may be missing, but not infinite
    in_covariates: bool
    in_outcome: bool = False

    @property
    def counts(self) -> dict[str, int]:
        return {str(name): found.n_rows for name, found in self.by_column.items()}

    @classmethod
    def added(cls, parts: list[Self]) -> Self:
        return cls(
            n_read=sum(part.n_read for part in parts),
            n_dropped=sum(part.n_dropped for part in parts),
            by_column=_added([part.by_column for part in parts]),
            infinite=_added([part.infinite for part in parts]),
            in_covariates=any(part.in_covariates for part in parts),
            in_outcome=any(part.in_outcome for part in parts),
        )

    def tell(self, missing: str) -> None:
        """Refuse the rows, or warn of them, unless the user asked to drop them."""
        for name, found in self.infinite.items():
            raise DataError(
                f"The covariate {name!r} is infinite in {found.n_rows:,} row(s), first in row {found.first!r}. Correct "
                "those values, or make them missing."
            )
        columns = [f"{name!r}: {each.n_rows:,}, first in row {each.first!r}" for name, each in self.by_column.items()]
        problem = (
            f"{self.n_dropped:,} of {self.n_read:,} rows have missing or infinite values "
            f"({'; '.join(columns[:_MOST_COLUMNS_NAMED])})."
        )
        if self.n_dropped and missing == "raise":
            remedy = 'Fill them in, or drop those rows with missing="drop" (--missing drop on the command line).'
            if self.in_outcome:
                remedy += ' To keep the rows that lack the outcome, use missing_outcome="weight" (--missing-outcome).'
            if self.in_covariates:
                remedy += ' To keep the rows that lack only covariates, use missing="keep" (--missing keep).'
            raise DataError(f"{problem} {remedy}")
        if self.n_dropped and missing == "keep":
            warn(f"{problem} They were dropped: only covariates and fixed effects may be missing.")
        if self.n_dropped == self.n_read:
            raise DataError("No rows are left to analyse. Check the data and its missing values.")


def _added(parts: list[dict[Any, _Found]]) -> dict[Any, _Found]:
    total: dict[Any, _Found] = {}
    for part in parts:
        for name, found in part.items():
            before = total.get(name, _Found(0, found.first))
            total[name] = _Found(before.n_rows + found.n_rows, before.first)
    return total


def usable_rows(
    needed: list[pd.Series], adjusted: list[pd.Series], index: pd.Index, missing: str
) -> tuple[NDArray[np.bool_] | None, Gaps]:
    """Which rows stay, unless all do. Only `adjusted` columns may keep a gap."""
    bad = np.zeros(len(index), dtype=bool)
    by_column, infinite = {}, {}
    for column in needed if missing == "keep" else [*needed, *adjusted]:
        if (flags := unusable(column)).any():
            bad |= flags
            by_column[column.name] = _Found.among(flags, index)
    for column in adjusted if missing == "keep" else ():
        if (flags := unusable(column) & column.notna().to_numpy() & ~bad).any():
            infinite[column.name] = _Found.among(flags, index)
    in_covariates = any(column.name in by_column and column.hasnans for column in adjusted)
    return ~bad if by_column else None, Gaps(len(index), int(bad.sum()), by_column, infinite, in_covariates)
