"""Plots of an instrument with many values, arm by arm."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from mqiv._method.inference import critical_value
from mqiv._output.tables import figure, in_words, percent
from mqiv._wording import p_value_text
from mqiv.analysis import DirectEffects, Overidentification
from mqiv.plots._style import BLUE, GREY, ORANGE, SERIES, axes, legend_above, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_POINTS = 6
_MOST_TICKS = 12


def overidentification(analysis: Overidentification, ax: "Axes | None" = None) -> "Axes":
    """Each arm's adjusted outcome against its uptake, with the line on which the model puts them all.

    Parameters
    ----------
    analysis : mqiv.analysis.Overidentification
        From `Result.overidentification`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(analysis, Overidentification):
        raise ValueError(f"This plot takes result.overidentification(), not a {type(analysis).__name__}.")
    ax, table = axes(ax), analysis.table
    uptake, outcome = table["uptake"].to_numpy(), table["outcome"].to_numpy()
    margin, are_few = critical_value(0.95) * table["std_error"].to_numpy(), len(table) <= _MOST_TICKS
    ax.vlines(uptake, outcome - margin, outcome + margin, color=BLUE, linewidth=1.5 if are_few else 0.5, alpha=0.6)
    ax.plot(uptake, outcome, "o", color=BLUE, markersize=6 if are_few else 3, label="arm, with 95% interval")
    ends = np.array([uptake.min(), uptake.max()])
    label = f"{in_words(analysis.estimand)} {figure(analysis.slope, 3)}; test {p_value_text(analysis.p_value)}"
    ax.plot(ends, analysis.slope * ends, color=ORANGE, label=label)
    if len(table) <= _MOST_NAMED_POINTS:
        for arm, x, y in zip(table.index, uptake, outcome, strict=True):
            ax.annotate(wrapped(arm, 16), (x, y), xytext=(6, -10), textcoords="offset points", fontsize="small")
    ax.margins(x=0.12)
    ax.set_xlabel("Adjusted uptake, about its mean")
    ax.set_ylabel("Adjusted outcome" + (", net of the direct effect" if analysis.estimand == "att" else ""))
    legend_above(ax)
    return ax


def direct_effects(analysis: DirectEffects, ax: "Axes | None" = None) -> "Axes":
    """The direct effect of each arm against its reference; for a continuous instrument, a curve over its bins.

    Parameters
    ----------
    analysis : mqiv.analysis.DirectEffects
        From `Result.direct_effects`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(analysis, DirectEffects):
        raise ValueError(f"This plot takes result.direct_effects(), not a {type(analysis).__name__}.")
    ax, table = axes(ax), analysis.tidy()
    ax.axhline(0, color=GREY, linewidth=0.8)
    instruments = analysis.arms.groupby("instrument", sort=False).indices
    for (name, places), (colour, marker) in zip(instruments.items(), cycle(SERIES)):
        rows, is_curve = table.iloc[places], analysis.arms["kind"].iloc[places[0]] == "continuous"
        style, size = marker + ("-" if is_curve else ""), 5 if len(table) <= _MOST_TICKS else 2
        ax.plot(places, rows["estimate"].to_numpy(), style, color=colour, markersize=size, label=wrapped(name))
        if is_curve:
            ax.fill_between(places, rows["ci_lower"], rows["ci_upper"], color=colour, alpha=0.2, linewidth=0)
        else:
            ax.vlines(places, rows["ci_lower"], rows["ci_upper"], color=colour, linewidth=1)
    ticks = np.arange(0, len(table), -(-len(table) // _MOST_TICKS))
    ax.set_xticks(ticks, [wrapped(arm, 24, lines=2) for arm in table.index[ticks]], rotation=45, ha="right")
    ax.set_ylabel(f"Direct effect, with {percent(analysis.level)} interval")
    legend_above(ax)
    return ax
