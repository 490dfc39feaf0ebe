"""What the plots share."""

import re
from textwrap import TextWrapper
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Distinct in colour-blind vision and in grey.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"
SERIES = ((BLUE, "o"), (ORANGE, "s"), ("#009E73", "D"), ("#CC79A7", "^"), ("black", "v"), ("#E69F00", "P"))


def axes(ax: "Axes | None", height: float = 3.8) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object) -> str:
    """A user's name, kept from being read as mathematics."""
    return str(name).replace("$", r"\$")


def wrapped(name: object, width: int = 28, lines: int | None = None) -> str:
    """A user's words, on short enough lines to leave room for the plot. A long code name breaks at its underscores."""
    wrapper = TextWrapper(width, max_lines=lines, placeholder=" …")
    wrapper.wordsep_re = re.compile(r"(\s+|(?<=[_=-])(?=[^\W\d_]))")
    return literal(wrapper.fill(str(name)))


def legend_above(ax: "Axes", columns: int = 3) -> None:
    """Outside the axes, where it hides no data."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small", borderaxespad=0.2
    )
