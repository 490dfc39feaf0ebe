"""Markdown tables, and figures set against their targets."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

Results = dict[str, Any]
LOSS_TOLERANCE = 0.002


class Goal(NamedTuple):
    work: str
    figure: str
    target: str
    met: bool


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def goal_table(goals: Iterable[Goal]) -> str:
    rows = [(goal.work, goal.figure, goal.target, "met" if goal.met else "**missed**") for goal in goals]
    return table(["work", "figure", "target", "verdict"], rows)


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


def memory_goal(work: str, figures: Results, limit_gb: float) -> Goal:
    peak = figures["peak_gb"]
    return Goal(f"{work}: peak memory", f"{peak:.2f} GB", f"under {limit_gb:g} GB", peak < limit_gb)


def excess(pair: Results) -> float:
    """How far our loss lies above the rival's, as a share of the rival's."""
    return pair["difference"] / pair["rival"]


def excess_cell(pair: Results) -> str:
    return f"{excess(pair):+.3%} ± {pair['std_error'] / pair['rival']:.3%}"


def pair_cells(pair: Results) -> list[str]:
    return [f"{pair['ours']:.6g}", f"{pair['rival']:.6g}", excess_cell(pair)]


def loss_goal(work: str, pairs: dict[str, Results], tolerance: float) -> Goal:
    """Met only if every one of `pairs` is within `tolerance` of the rival."""
    worst = max(pairs, key=lambda name: excess(pairs[name]))
    target = f"at most {tolerance:+.1%}" if tolerance else "no worse"
    met = all(excess(pair) <= tolerance for pair in pairs.values())
    return Goal(work, f"{excess_cell(pairs[worst])} ({worst})", target, met)
