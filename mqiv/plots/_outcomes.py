"""Plots of the effects on several outcomes, or at several horizons."""

from typing import TYPE_CHECKING

import pandas as pd

from mqiv._output.tables import percent
from mqiv.plots._effects import with_joint_intervals
from mqiv.plots._style import BLUE, GREY, axes, legend_above, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(table: pd.DataFrame, level: float, title: str, ax: "Axes | None") -> "Axes":
    ax = with_joint_intervals(table, level, ax)
    ax.set_xlabel(wrapped(title, 50))
    legend_above(ax)
    return ax


def curve(table: pd.DataFrame, level: float, time: str, title: str, ax: "Axes | None") -> "Axes":
    """The band holds at the horizons that were estimated. Between them it is only drawn on."""
    ax, horizons = axes(ax), table.index.to_numpy()
    ax.axhline(0, color=GREY, linewidth=0.8)
    ends = table["joint_lower"], table["joint_upper"]
    ax.fill_between(horizons, *ends, color=BLUE, alpha=0.2, linewidth=0, label="simultaneous band")
    ax.vlines(horizons, table["ci_lower"], table["ci_upper"], color=BLUE, label=f"{percent(level)} interval")
    ax.plot(horizons, table["estimate"].to_numpy(), "o-", color=BLUE, markerfacecolor="white", markeredgewidth=1.5)
    ax.set(xlabel=wrapped(f"Horizon ({time})", 60), ylabel=wrapped(title, 32))
    legend_above(ax)
    return ax
