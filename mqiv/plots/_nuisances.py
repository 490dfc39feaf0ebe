"""Plots of the nuisances and of the learners behind them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mqiv._method.fit import Fit
from mqiv._method.scores import Vector
from mqiv._output.names import Names
from mqiv._output.summary import learner_table, stopped_shares
from mqiv.analysis._balance import NOTABLE, Balance
from mqiv.analysis._drawn_rows import DrawnRows, drawn_rows
from mqiv.plots._style import BLUE, GREY, ORANGE, axes, legend_above, literal, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
MOST_TERMS = 12


def _checked(result: Fit) -> Fit:
    if not isinstance(result, Fit):
        raise ValueError(f"Pass the result of mqiv.estimate, not a {type(result).__name__}.")
    return result


def _drawn(result: Fit) -> DrawnRows:
    return drawn_rows(_checked(result)._blocks("This plot")[0])


def _learner_table(result: Fit, field: str) -> pd.DataFrame:
    if not _checked(result)._rounds[0].reports:
        raise ValueError(f"This result was made from supplied predictions, so it has no learner {field} to plot.")
    return learner_table(result, field).reindex(columns=stopped_shares(result).columns)


def _grid(
    result: Fit, table: pd.DataFrame, shade: pd.DataFrame, text: Callable[[float], str], ax: "Axes | None"
) -> "Axes":
    """A table of learners by nuisances whose cells are shaded from 0 to 1."""
    shares = stopped_shares(result)
    stopped = ((shares > 1 - 1e-9) | ((shares > 0) & table.isna())).T
    table, shade = table.T, shade.T.mask(stopped)
    ax = axes(ax, 1.2 + 0.4 * len(table))
    ax.imshow(shade.to_numpy(), cmap="Blues", vmin=0, vmax=1.15, aspect="auto")
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        colour = "white" if shade.iloc[row, column] > 0.65 else "black"
        if stopped.iloc[row, column]:
            ax.text(column, row, "stopped", ha="center", va="center", color=GREY, fontsize="small")
        else:
            ax.text(column, row, text(value) if np.isfinite(value) else "-", ha="center", va="center", color=colour)
    ax.set_xticks(range(table.shape[1]), list(table.columns))
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def learner_weights(result: Fit, ax: "Axes | None" = None) -> "Axes":
    """Each learner's weight in each nuisance, averaged over folds and splits.

    Parameters
    ----------
    result : mqiv.Result
        From `mqiv.estimate`: supplied predictions have no learners.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = _learner_table(result, "weights")
    ax = _grid(result, table, table, "{:.2f}".format, ax)
    ax.set_xlabel("Weight of each learner in each nuisance")
    return ax


def learner_risks(result: Fit, ax: "Axes | None" = None) -> "Axes":
    """Each learner's cross-validated risk, as a percentage above that of the nuisance's best learner.

    Parameters
    ----------
    result : mqiv.Result
        From `mqiv.estimate`: supplied predictions have no learners.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    risks = _learner_table(result, "risks").mask(stopped_shares(result) > 1 - 1e-9)
    best = risks.min(axis=1)
    excess = 100 * risks.sub(best, axis=0).div(best, axis=0).mask(risks.eq(best, axis=0), 0)
    ax = _grid(
        result, excess, 1 - 1 / (1 + excess), lambda value: f"{value:.2f}" if value < 10 else f"{value:,.0f}", ax
    )
    ax.set_xlabel("Cross-validated risk, in % above the best (darker is worse)")
    return ax


def _shares(values: Vector, weights: Vector | None, edges: Vector) -> Vector:
    counts = np.histogram(values, _BINS, (edges[0], edges[-1]), weights=weights)[0]
    return counts / counts.sum()


def first_stage(result: Fit, ax: "Axes | None" = None) -> "Axes":
    """The distribution of the predicted first stage over the rows, beside 0. With repeats, in the first split.

    Parameters
    ----------
    result : mqiv.Result
        The estimate to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    drawn = _drawn(result)
    ax, g, mean = axes(ax), drawn["g"], result.first_stage
    low, high = min(drawn.extents["g"].low, 0), max(drawn.extents["g"].high, 0)
    edges = np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), _BINS + 1)
    ax.stairs(_shares(g, drawn.weights, edges), edges, fill=True, color=BLUE, alpha=0.7, label="predicted")
    ax.axvspan(*mean.interval(), color=ORANGE, alpha=0.2, linewidth=0, label="95% interval of the mean")
    ax.axvline(mean.estimate, color=ORANGE, linewidth=1, label=f"mean {mean.estimate:.3g}")
    ax.axvline(0, color=GREY, linewidth=0.8)
    names = Names(result.facts)
    effect = f"effect of {names.role('instrument')}"
    if result.facts.instruments:
        effect = f"twice the standard deviation that {names.role('instrument')} causes"
    chance = f"the chance that {names.role('treatment')} is {names.level('treatment', 1)}"
    ax.set_xlabel(wrapped(f"First stage: {effect} {'in' if result.facts.instruments else 'on'} {chance}", 60))
    ax.set_ylabel("Share of rows")
    legend_above(ax)
    return ax


def overlap(result: Fit, ax: "Axes | None" = None) -> "Axes":
    """The distribution of P(Z=1 | X) in each arm of the instrument. With repeats, in the first split.

    For an instrument with many values it is that of P(A=1 | Z, X), among the treated and the untreated.

    Parameters
    ----------
    result : mqiv.Result
        The estimate to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    drawn = _drawn(result)
    ax, names, edges = axes(ax), Names(result.facts), np.linspace(0, 1, _BINS + 1)
    role, chance, side = ("treatment", "p", "a") if result.facts.instruments else ("instrument", "pi", "z")
    chances, sides, weights = drawn[chance], drawn[side], drawn.weights
    for value, colour, style in ((0, ORANGE, "--"), (1, BLUE, "-")):
        rows = sides == value
        shares = _shares(chances[rows], None if weights is None else weights[rows], edges)
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.2)
        label = wrapped(f"rows where it is {names.level(role, value)}")
        ax.stairs(shares, edges, color=colour, linestyle=style, linewidth=1.5, label=label)
    label = wrapped(f"Predicted chance that {names.role(role)} is {names.level(role, 1)}", 60)
    ax.set(xlim=(0, 1), xlabel=label, ylabel="Share of those rows")
    legend_above(ax)
    return ax


def balance(analysis: Balance, ax: "Axes | None" = None) -> "Axes":
    """The differences between the arms of the instrument before and after adjustment, for the 12 largest.

    Parameters
    ----------
    analysis : mqiv.analysis.Balance
        From `Result.balance`, for an estimate with covariates.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(analysis, Balance):
        raise ValueError(f"Pass result.balance(), not a {type(analysis).__name__}.")
    if analysis.table.empty:
        raise ValueError("This estimate has no covariates, other than any fixed effects, so there is nothing to plot.")
    table = analysis.table[["before", "after"]]
    table = table.iloc[np.argsort(-table.abs().max(axis=1).to_numpy(), kind="stable")[:MOST_TERMS]]
    ax, rows, (before, after) = axes(ax, 1.3 + 0.35 * len(table)), np.arange(len(table)), table.to_numpy().T
    ax.axvspan(-NOTABLE, NOTABLE, color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, before, after, color=GREY, linewidth=0.8)
    ax.plot(before, rows, "o", color=ORANGE, markerfacecolor="white", label="before")
    ax.plot(after, rows, "o", color=BLUE, label="after adjustment")
    ax.set_yticks(rows, [wrapped(label, lines=2) for label in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="Difference, in standard deviations")
    legend_above(ax)
    return ax
