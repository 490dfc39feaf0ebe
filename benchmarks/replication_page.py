"""The tables and the plot of docs/replication.md, made from the stored summaries."""

from collections.abc import Sequence
from math import hypot, sqrt
from statistics import stdev
from typing import Any

from benchmarks import replication_published as published
from benchmarks._record import ROOT, read_results, replace_section
from benchmarks._tables import table
from mqiv.montecarlo import box_plots

PAGE = ROOT / "docs" / "replication.md"
PLOT = ROOT / "docs" / "img" / "replication.png"
Stored = dict[str, Any]

_SYMBOLS = {
    "att_plug_in": "W1",
    "att": "IF1",
    "wald_plug_in": "W2",
    "wald": "IF2",
    "single_arm_plug_in": "W3",
    "single_arm": "IF3",
    "direct_effect": "φ",
    "oracle_att": "Oracle",
}
_METRICS = {
    "bias": "Bias",
    "mean_se": "Mean SE",
    "empirical_se": "Empirical SE",
    "rmse": "RMSE",
    "coverage": "Coverage",
}
_SIZES_TO_BEAT_THE_PAPER = (600, 1200, 3600)
_WILD = 5  # bounds; normal draws go this far once in 1.7 million


def _figure(row: Stored, metric: str) -> str:
    value, error = row[metric], row.get(f"{metric}_mcse")
    return "–" if value is None else f"{value:.3f}" + ("" if error is None else f" ({error:.3f})")


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _cells(stored: Stored) -> dict[tuple[bool, int], dict[str, Stored]]:
    cells: dict[tuple[bool, int], dict[str, Stored]] = {}
    for row in stored["table"]:
        cells.setdefault((row["exclusion"], row["n"]), {})[row["estimator"]] = row
    return cells


def _regime(exclusion: bool) -> str:
    return "holds" if exclusion else "violated"


def _provenance(stored: Stored) -> str:
    versions, hardware = stored["environment"]["versions"], stored["environment"]["hardware"]
    return f"Run with mqiv {versions['mqiv']} and Python {versions['python']} on {hardware['processor']}."


def _notes(stored: Stored) -> str:
    learners = stored["settings"]["options"]["learners"]
    library = f'the `"{learners}"` preset' if isinstance(learners, str) else ", ".join(f"`{x}`" for x in learners)
    warned = ", ".join(f"`{name}` in {count:,}" for name, count in stored["warnings"].items()) or "none"
    failed = len(stored["failures"])
    return f"Learners: {library}. Failed replications: {failed:,}. Warnings: {warned}. {_provenance(stored)}"


def att_against_targets(stored: Stored, exclusion: bool, n: int) -> dict[str, str]:
    """The figures for `att` in one cell of a study, and whether they meet each target."""
    cell = _cells(stored)[exclusion, n]
    att, bound = cell["att"], stored["root_n_bound"] / sqrt(n)
    count = att["replications"]
    if not count:
        return {"Replications": "0", "No wild draw": _verdict(False)}
    slack = 2 * sqrt(0.95 * 0.05 / count)
    ratio, largest = att["rmse"] / bound, att["max_abs_error"] / bound
    row = {
        "Replications": f"{count:,}",
        "Bias": _figure(att, "bias"),
        "RMSE": _figure(att, "rmse"),
        "Oracle's RMSE": f"{cell['oracle_att']['rmse']:.3f}",
        "Bound": f"{bound:.3f}",
        "Near the bound": f"{ratio:.3f}×, {_verdict(ratio <= 1.1)}",
        "Coverage": f"{_figure(att, 'coverage')}, {_verdict(0.93 - slack <= att['coverage'] <= 0.97 + slack)}",
        "No wild draw": f"{largest:.1f}, {_verdict(largest <= _WILD and not att['failed'])}",
    }
    if stored["settings"]["design"] == "paper" and (exclusion, n) in published.ATT:
        bias, spread, coverage = published.ATT[exclusion, n]
        theirs = hypot(bias, spread)
        judged = not exclusion and n in _SIZES_TO_BEAT_THE_PAPER
        row["Paper's RMSE"] = f"{theirs:.3f}" + (f", {_verdict(att['rmse'] < theirs)}" if judged else "")
        row["Paper's coverage"] = f"{coverage:.3f}"
    return row


def _targets(stored: Stored) -> str:
    rows = [
        {"Exclusion": _regime(exclusion), "N": f"{n:,}"} | att_against_targets(stored, exclusion, n)
        for exclusion, n in _cells(stored)
    ]
    header = max((list(row) for row in rows), key=len)
    return table(header, ([row.get(name, "–") for name in header] for row in rows))


def _all_estimators(stored: Stored) -> str:
    rows = []
    for (exclusion, n), cell in _cells(stored).items():
        for number, (metric, label) in enumerate((_METRICS | {"max_abs_error": "Largest error"}).items()):
            place = ["", ""] if number else [_regime(exclusion), f"{n:,}"]
            rows.append([*place, label, *(_figure(cell[name], metric) for name in _SYMBOLS)])
    return table(["Exclusion", "N", "", *_SYMBOLS.values()], rows)


def simulation_section(stored: Stored) -> str:
    details = f"<details><summary>All estimators</summary>\n\n{_all_estimators(stored)}\n\n</details>"
    return f"{_targets(stored)}\n\n{_notes(stored)}\n\n{details}"


def _description(stored: Stored) -> str:
    header = ["", "All", "Two, mixed sex", "Two, same sex", "More, mixed sex", "More, same sex"]
    rows, same, total = [], 0, 0
    for label, ours in stored["description"].items():
        pairs = list(zip(ours, published.DESCRIPTION[label], strict=True))
        rows.append([label, *(mine if mine == theirs else f"{mine}; paper: {theirs}" for mine, theirs in pairs)])
        same, total = same + sum(mine == theirs for mine, theirs in pairs), total + len(pairs)
    return f"{table(header, rows)}\n\n{same} of these {total} entries equal the paper's to every printed digit."


def _estimates(stored: Stored) -> str:
    def shown(estimate: float, low: float, high: float) -> str:
        return f"{estimate:.3f} ({low:.3f}, {high:.3f})"

    rows = []
    for name, theirs in published.FERTILITY.items():
        ours = (stored["seeds"][0]["stabilized"][name], stored["reference"][name])
        intervals = [shown(each["estimate"], each["ci_lower"], each["ci_upper"]) for each in ours]
        rows.append([f"`{name}` ({_SYMBOLS[name]})", shown(*theirs), *intervals])
    return table(["Estimate (95% interval)", "Paper", "mqiv, seed 0", "Linear reference"], rows)


def _stability(stored: Stored) -> str:
    rows = []
    for recipe, label in (("stabilized", "default"), ("unstabilized", "`stabilize=False`")):
        for name, reference in stored["reference"].items():
            values, errors = ([seed[recipe][name][x] for seed in stored["seeds"]] for x in ("estimate", "std_error"))
            spread = stdev(values) if len(values) > 1 else float("nan")
            furthest = max(abs(value - reference["estimate"]) for value in values) / reference["std_error"]
            texts = [f"{furthest:,.2f}", f"{spread:,.3f}", f"{min(errors):,.3f} to {max(errors):,.3f}"]
            if recipe == "stabilized":
                texts[0] += f", {_verdict(furthest <= 0.6)}"
                if name == "att":
                    texts[1] += f", {_verdict(spread <= 0.3)}"
                    texts[2] += f", {_verdict(min(errors) >= 1.8 and max(errors) <= 2.1)}"
            rows.append([label, f"`{name}`", f"{min(values):,.3f} to {max(values):,.3f}", *texts])
    header = ["Recipe", "Estimand", "Estimates", "Furthest from the reference", "Standard deviation", "Standard errors"]
    return f"{table(header, rows)}\n\nSeeds 0 to {len(stored['seeds']) - 1}. {_provenance(stored)}"


def render(names: Sequence[str]) -> None:
    fertility = {"fertility-sample": _description, "fertility-estimates": _estimates, "fertility-seeds": _stability}
    for name in names:
        stored = read_results(f"replication_{name}")
        for marker, write in (fertility if name == "fertility" else {name: simulation_section}).items():
            replace_section(PAGE, marker, "This study has not been run." if stored is None else write(stored))
        if stored is not None and "boxes" in stored:
            PLOT.parent.mkdir(exist_ok=True)
            box_plots(stored["boxes"]).savefig(PLOT, dpi=110)
