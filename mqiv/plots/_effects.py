"""Plots of effects and their intervals."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mqiv._method.fit import Fit
from mqiv._method.inference import tidy_table
from mqiv._output.names import Names
from mqiv._output.tables import in_words, percent
from mqiv.analysis import Comparison, Effects, Sensitivity
from mqiv.plots._style import BLUE, GREY, ORANGE, SERIES, axes, legend_above, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _forest(table: pd.DataFrame, level: float, ax: "Axes | None") -> "Axes":
    ax, rows = axes(ax, 1.3 + 0.35 * len(table)), np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, table["ci_lower"], table["ci_upper"], color=BLUE, linewidth=3, label=f"{percent(level)} interval")
    ax.plot(table["estimate"].to_numpy(), rows, "o", color=BLUE, markerfacecolor="white", markeredgewidth=1.5, zorder=3)
    ax.set_yticks(rows, [wrapped(label) for label in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def _compared(comparison: Comparison, level: float, ax: "Axes | None") -> "Axes":
    """A row for each result, in which each estimand has a marker of its own."""
    columns, estimands = comparison.columns, comparison.estimands
    labels = [wrapped(name) for name in columns]
    lines = max(len(estimands), *(label.count("\n") + 1 for label in labels))
    ax = axes(ax, 1.5 + len(columns) * (0.15 + 0.2 * lines))
    ax.axvline(0, color=GREY, linewidth=0.8)
    for place, (estimand, (colour, marker)) in enumerate(zip(estimands, cycle(SERIES))):
        offset = (place - (len(estimands) - 1) / 2) / (len(estimands) + 1)
        held = {row: each.estimates.get(estimand) for row, each in enumerate(columns.values())}
        table = tidy_table({row: each for row, each in held.items() if each}, level)
        rows = table.index.to_numpy() + offset
        ax.hlines(rows, table["ci_lower"], table["ci_upper"], color=colour, linewidth=2)
        ax.plot(table["estimate"].to_numpy(), rows, marker, color=colour, label=in_words(estimand), zorder=3)
    ax.set_yticks(range(len(columns)), labels)
    ax.set_ylim(len(columns) - 0.5, -0.5)
    outcomes = {each.facts["outcome"] for each in columns.values()}
    outcome = outcomes.pop() if len(outcomes) == 1 else "each result's outcome"
    ax.set_xlabel(wrapped(f"Effect on {outcome}, with {percent(level)} interval", 60))
    legend_above(ax, 4)
    return ax


def with_joint_intervals(table: pd.DataFrame, level: float, ax: "Axes | None") -> "Axes":
    ax = _forest(table, level, ax)
    ends = table["joint_lower"], table["joint_upper"]
    ax.hlines(np.arange(len(table)), *ends, color=BLUE, linewidth=1, label="simultaneous")
    return ax


def estimates(result: Fit | Comparison, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
    """A forest plot of one result's estimands, or of several results, with their intervals.

    Parameters
    ----------
    result : mqiv.Result or mqiv.analysis.Comparison
        The estimate to show, or several from `mqiv.compare`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.
    level : float, default 0.95
        The confidence level. If it is left at 0.95, a comparison keeps its own.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import mqiv
    >>> from matplotlib.figure import Figure
    >>> data = mqiv.datasets.simulate(2000)
    >>> result = mqiv.estimate(data, **data.attrs["roles"], learners=["mean", "linear"])
    >>> ax = mqiv.plots.estimates(result, Figure().subplots())
    >>> ax.figure.savefig("estimates.png")
    >>> ax = mqiv.plots.estimates(mqiv.compare({"All": result}), Figure().subplots())
    """
    if isinstance(result, Comparison):
        return _compared(result, result.level if level == 0.95 else level, ax)
    if not isinstance(result, Fit):
        raise ValueError(
            f"Pass a result or mqiv.compare(...), not a {type(result).__name__}. Subgroups and projections are drawn "
            "by mqiv.plots.subgroups."
        )
    ax = _forest(tidy_table(result.estimates, level).rename(index=in_words), level, ax)
    ax.set_xlabel(wrapped(f"Effect on {Names(result.facts).role('outcome')}, with {percent(level)} interval", 60))
    return ax


def subgroups(analysis: Effects, ax: "Axes | None" = None) -> "Axes":
    """Subgroup effects, or a projection's coefficients, with pointwise and simultaneous intervals.

    Parameters
    ----------
    analysis : mqiv.analysis.Effects
        From `Result.subgroups` or `Result.projection`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(analysis, Effects):
        raise ValueError(f"Pass result.subgroups(...) or result.projection(...), not a {type(analysis).__name__}.")
    ax = with_joint_intervals(analysis.tidy(), analysis.level, ax)
    for label, _ in analysis.omitted:
        row = analysis.labels.index(label)
        ax.text(0.02, row, "too thin to estimate", transform=ax.get_yaxis_transform(), va="center", color=GREY)
    if analysis.overall:
        ax.axvline(analysis.overall.estimate, color=ORANGE, linestyle="--", linewidth=1, label="all rows")
    ax.set_xlabel(wrapped(analysis._table().heading, 50))
    legend_above(ax)
    return ax


def sensitivity(analysis: Sensitivity, ax: "Axes | None" = None) -> "Axes":
    """The ATT and its interval against the bias in the direct effect, with the tipping points that are in range.

    Each placebo has a mark on the curve, and the one that suggests the largest bias is named.

    Parameters
    ----------
    analysis : mqiv.analysis.Sensitivity
        From `Result.sensitivity`, with a bias other than 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(analysis, Sensitivity):
        raise ValueError(f"Pass result.sensitivity(), not a {type(analysis).__name__}.")
    ax = axes(ax)
    marks = sorted(analysis.marks, key=lambda mark: -abs(mark.bias))
    # A margin keeps a mark beyond the biases asked for off the edge.
    shown = [0.0, *analysis.bias, *(1.05 * mark.bias for mark in marks)]
    low, high = min(shown), max(shown)
    if low == high:
        raise ValueError("A sensitivity curve needs a bias other than 0. Pass more values, or leave bias out.")
    grid = np.linspace(low, high, 101)
    curve = tidy_table({bias: analysis.at(bias) for bias in grid}, analysis.level)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    label = f"{percent(analysis.level)} interval"
    ax.fill_between(grid, curve["ci_lower"], curve["ci_upper"], color=BLUE, alpha=0.2, linewidth=0, label=label)
    ax.plot(grid, curve["estimate"].to_numpy(), color=BLUE)
    points = [(analysis.tipping_interval, "D", "interval reaches 0"), (analysis.tipping_estimate, "o", "estimate is 0")]
    for bias, marker, meaning in points:
        if bias and low <= bias <= high:
            ax.plot([bias], [0], marker, color=ORANGE, label=f"{meaning} at {bias:.3g}")
    if marks:
        biases = [mark.bias for mark in marks]
        atts = [analysis.at(bias).estimate for bias in biases]
        label = wrapped(f"placebo {marks[0].variable} suggests {biases[0]:.3g}", 55)
        ax.plot(biases[:1], atts[:1], "s", color="black", label=label, zorder=4)
        if len(marks) > 1:
            ax.plot(biases[1:], atts[1:], "s", color="black", markerfacecolor="white", label="other placebos")
    ax.set(xlim=(low, high), xlabel="Bias: how far the direct effect was overestimated", ylabel="ATT")
    legend_above(ax, 1 if marks else 2)
    return ax
