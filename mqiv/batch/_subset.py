"""Choosing rows by conditions such as `age >= 30 and region in north,south`."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mqiv._errors import DataError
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
    if (undecided := np.isnan(holds)).any():
        problem = (
            f"The subset cannot be decided for {undecided.sum():,} row(s) with a missing value, "
            f"first in row {scope.index[undecided][:1].tolist()[0]!r}."
        )
        if missing == "raise":
            raise DataError(
                f'{problem} Fill them in, or drop them with --missing drop (missing = "drop" in a job file).'
            )
        warnings.warn(f"{problem} They were dropped.", stacklevel=2)
    if not (holds == 1).any():
        raise DataError(f"None of the {len(holds):,} rows is in the subset. Check its conditions.")
    return holds == 1, int(undecided.sum())
