"""Markdown tables, and the cells that several studies show."""

from collections.abc import Iterable, Sequence
from typing import Any

Results = dict[str, Any]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def duration(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.1f} s" if seconds >= 10 else f"{seconds:.2f} s"


def cost_cells(figures: Results) -> list[str]:
    """The time and the peak memory of one run."""
    time = duration(figures["seconds"])
    if figures.get("extrapolated"):
        time += f" (extrapolated from {figures['stacks_timed']} of {figures['stacks']} stacks)"
    if dropped := figures.get("stacks_without_pygam"):
        time += f" (pyGAM diverged and was left out of {dropped} stacks)"
    return [time, f"{figures['peak_gb']:.2f} GB"]


def excess(pair: Results) -> float:
    """How far our loss lies above the rival's, as a share of the rival's."""
    return pair["difference"] / pair["rival"]


def excess_cell(pair: Results) -> str:
    return f"{excess(pair):+.3%} ± {pair['std_error'] / pair['rival']:.3%}"


def pair_cells(pair: Results) -> list[str]:
    """Our loss, and its excess over the rival's."""
    return [f"{pair['ours']:.6g}", excess_cell(pair)]


def provenance(*studies: Results) -> str:
    """The versions and processors behind these stored summaries."""
    runs = (
        "mqiv {versions[mqiv]} and Python {versions[python]} on {hardware[processor]}".format(**each["environment"])
        for each in studies
    )
    return f"Run with {'; '.join(dict.fromkeys(runs))}."
