"""The cells of crossed labels, as in `site^wave`, and arithmetic that may have been meant as a formula."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.codes import level_text
from mqiv._inputs.syntax import OPERATORS, Node
from mqiv._inputs.values import EXACT_LIMIT


def crossed(columns: Sequence[pd.Series]) -> pd.Categorical:
    """Each row's cell, which is missing where any of its labels is.

    A cell is named by its labels alone, as in "north^3", so it is the same value in every partition of the rows.
    """
    cells = np.zeros(len(columns[0]), dtype=np.intp)
    names = [""]
    for column in columns:
        codes, labels = _coded(column)
        is_known = (cells >= 0) & (codes >= 0)
        # Only the pairs that occur are numbered, so the numbers stay below the count of rows.
        pairs, numbers = np.unique(cells[is_known] * len(labels) + codes[is_known], return_inverse=True)
        names = [f"{names[pair // len(labels)]}^{labels[pair % len(labels)]}" for pair in pairs.tolist()]
        cells = np.full(len(cells), -1)
        cells[is_known] = numbers
    return pd.Categorical.from_codes(cells, pd.Index([name[1:] for name in names], dtype=str))


def _coded(column: pd.Series) -> tuple[NDArray[np.intp], list[str]]:
    """Each row's place among the column's labels, or -1; and those labels as text, in the order of their values."""
    try:
        codes, values = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"The column {column.name!r} must hold one label in each row to be crossed.") from error
    texts = np.array([_text(value, column.name) for value in values.tolist()], dtype=object)
    places, labels = pd.factorize(texts)  # 7 and "7" are one label
    return np.append(places, -1)[codes], labels.tolist()


def _text(value: Any, column: Any) -> str | None:
    if isinstance(value, float) and not np.isfinite(value):
        return None
    if isinstance(value, float) and abs(value) >= EXACT_LIMIT:
        raise DataError(
            f"The column {column!r} holds labels of 16 or more digits as floating-point numbers, which may have merged "
            "some of them. Store it as integers or text."
        )
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        value = int(value)
    text = level_text(value)
    # Escaped, so that the cells ("a^b", "c") and ("a", "b^c") stay apart.
    return re.sub(r"([\\^])", r"\\\1", text) if text.strip() else None


def formula_doubts(nodes: Sequence[Node], cells_of: Callable[[Node], pd.DataFrame]) -> list[str]:
    """A sentence for each sum of covariates, and each code such as `100*state + county` that merges cells.

    `cells_of` gives the distinct values of a code and its operands, as `Scope.cells` does.
    """
    doubts = [meant_as_list(node) for node in nodes if node.operation == "sum"]
    for code in (node.parts[0] for node in nodes if node.operation == "code"):
        # A difference, such as the years since an event, is meant to bring cells together.
        if not any(each.operation in OPERATORS and len(each.columns) > 1 for each in code.operands(("-",))):
            continue
        cells = cells_of(code)
        n_codes, operands = cells[code.text].nunique(), cells.columns[1:]
        if len(operands) > 1 and n_codes < len(cells):
            doubts.append(
                f"{code.text!r} is taken as arithmetic, which merges the {len(cells):,} cells of its columns into "
                f"{n_codes:,} labels. For the cells write {'^'.join(operands)!r}, and for each column by itself "
                f"{' + '.join(operands)!r}."
            )
    return doubts


def summed_terms(node: Node) -> list[Node]:
    """What a formula would list. It may end in `- 1`, for no intercept."""
    if node.operation == "-" and not node.parts[1].columns:
        node = node.parts[0]
    return [term for term in node.operands(("+",)) if term.columns]


def meant_as_list(node: Node) -> str:
    terms = [term.text for term in summed_terms(node.parts[0])]
    return (
        f"{node.text!r} is taken as one column, the sum. To use each term, list them: {terms!r}, or "
        f"{','.join(terms)} on the command line. If the sum is meant, put it in brackets."
    )
