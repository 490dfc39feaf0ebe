"""Choosing rows by conditions such as `age >= 30 and region in north,south`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.doubts import warn
from mqiv._inputs.expressions import Scope
from mqiv._inputs.syntax import Names, Node, parse


def conditions(subset: Sequence[str], names: Names) -> list[Node]:
    found = []
    for text in subset:
        try:
            found.append(Node("column", name) if (name := names.find(text)) else parse(text, names))
        except DataError as error:
            raise DataError(f"The subset {text!r} is not understood. {error}") from None
    return found


def select(scope: Scope, nodes: Sequence[Node], missing: str) -> tuple[NDArray[np.bool_], int]:
    """The rows for which every condition holds, and the number for which that cannot be decided."""
    holds = scope.truth(Node("and", "", tuple(nodes)))
    undecided = scope.index[np.isnan(holds)]
    tell(len(holds), int((holds == 1).sum()), len(undecided), next(iter(undecided), None), missing)
    return holds == 1, len(undecided)


def tell(n_rows: int, n_inside: int, n_undecided: int, first_undecided: Any, missing: str) -> None:
    """Refuse an empty subset, and tell of the rows that a missing value leaves undecided."""
    if n_undecided:
        problem = (
            f"The subset cannot be decided for {n_undecided:,} row(s) with a missing value, first in row "
            f"{first_undecided!r}."
        )
        if missing == "raise":
            raise DataError(
                f'{problem} Fill them in, or drop them with --missing drop (missing = "drop" in a job file).'
            )
        warn(f"{problem} They were dropped.")
    if not n_inside:
        raise DataError(f"None of the {n_rows:,} rows is in the subset. Check its conditions.")
