"""The paper's box plots of six estimators' errors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mqiv.montecarlo._study import regime_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {
    "att_plug_in": "W1\natt\nplug-in",
    "att": "IF1\natt",
    "wald_plug_in": "W2\nwald\nplug-in",
    "wald": "IF2\nwald",
    "single_arm_plug_in": "W3\nsingle_arm\nplug-in",
    "single_arm": "IF3\nsingle_arm",
}


def box_plots(boxes: Sequence[Mapping[str, Any]], figure: "Figure | None" = None) -> "Figure":
    """Draw `Study.boxes()` on `figure` or a new one: a panel for each regime, a box for each estimator and size.

    Parameters
    ----------
    boxes : sequence of dict
        What `Study.boxes` returns.
    figure : matplotlib.figure.Figure, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure drawn on.
    """
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    if not boxes:
        raise ValueError("There is nothing to plot, as every replication failed. See the study's failures.")
    regimes, sizes = (sorted({box[name] for box in boxes}) for name in ("exclusion", "n"))
    if figure is None:
        figure = Figure(figsize=(6 * len(regimes) + 1, 4.8), layout="constrained")
    colours = colormaps["Blues"](np.linspace(0.2, 0.75, len(sizes)))
    width = 0.8 / len(sizes)
    for ax, exclusion in zip(figure.subplots(1, len(regimes), squeeze=False)[0], regimes, strict=True):
        ax.axhline(0, color="firebrick", linewidth=0.8, zorder=0)
        for box in boxes:
            if box["exclusion"] == exclusion and box["estimator"] in _LABELS:
                place = sizes.index(box["n"])
                ax.bxp(
                    [box],
                    [list(_LABELS).index(box["estimator"]) - 0.4 + (place + 0.5) * width],
                    widths=0.8 * width,
                    patch_artist=True,
                    manage_ticks=False,
                    boxprops={"facecolor": colours[place], "linewidth": 0.7},
                    whiskerprops={"linewidth": 0.7},
                    capprops={"linewidth": 0.7},
                    medianprops={"color": "black"},
                    flierprops={"marker": ".", "markersize": 3, "markerfacecolor": "0.4", "markeredgewidth": 0},
                )
        ax.set_xticks(range(len(_LABELS)), _LABELS.values())
        ax.set(title=regime_name(exclusion), ylabel="Estimate − true ATT", xlim=(-0.6, len(_LABELS) - 0.4))
        ax.spines[["top", "right"]].set_visible(False)
    keys = [
        Patch(facecolor=colour, edgecolor="black", linewidth=0.7, label=f"{n:,}")
        for colour, n in zip(colours, sizes, strict=True)
    ]
    figure.legend(handles=keys, title="Rows", loc="outside right upper", frameon=False)
    return figure
