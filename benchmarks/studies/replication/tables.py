"""The tables of benchmarks/grids/replication.md, made from the stored summaries."""

from collections import Counter
from collections.abc import Iterator
from math import hypot, sqrt
from statistics import stdev

from benchmarks.kit.tables import Results, provenance, table
from benchmarks.studies.replication import published

_SYMBOLS = {"att": "IF1", "wald": "IF2", "single_arm": "IF3", "direct_effect": "φ"}
Cell = dict[str, Results]  # the figures of each estimator, at one size and in one regime


def _cells(stored: Results) -> Iterator[tuple[bool, int, Cell]]:
    """Whether exclusion holds, the number of rows, and the figures there."""
    cells: dict[tuple[bool, int], Cell] = {}
    for row in stored["table"]:
        cells.setdefault((row["exclusion"], row["n"]), {})[row["estimator"]] = row
    return ((*key, cell) for key, cell in cells.items())


def _regime(exclusion: bool) -> str:
    return "holds" if exclusion else "violated"


def _number(value: float | None) -> str:
    return "–" if value is None else f"{value:.3f}"


def _with_error(row: Results, metric: str) -> str:
    error = row.get(f"{metric}_mcse")
    return _number(row[metric]) + ("" if error is None else f" ({error:.3f})")


def _table_of(rows: list[dict[str, str]]) -> str:
    header = list(dict.fromkeys(name for row in rows for name in row))
    return table(header, ([row.get(name, "–") for name in header] for row in rows))


def _att_row(stored: Results, exclusion: bool, n: int, cell: Cell) -> dict[str, str]:
    ours, bound, design = cell["att"], stored["root_n_bound"] / sqrt(n), stored["settings"]["design"]
    row = {"Exclusion": _regime(exclusion)} if design == "paper" else {"Design": f"`{design}`"}
    row |= {"N": f"{n:,}", "Replications": f"{ours['replications']:,}"}
    if not ours["replications"]:
        return row
    row |= {
        "Bias": _with_error(ours, "bias"),
        "RMSE": _with_error(ours, "rmse"),
        "Oracle's RMSE": _number(cell["oracle_att"]["rmse"]),
        "RMSE ÷ bound": f"{ours['rmse'] / bound:.3f}",
        "Largest error ÷ bound": f"{ours['max_abs_error'] / bound:.1f}",
        "Coverage": _with_error(ours, "coverage"),
    }
    if design == "paper" and (exclusion, n) in published.ATT:
        bias, spread, coverage = published.ATT[exclusion, n]
        row["Paper's RMSE, coverage"] = f"{hypot(bias, spread):.3f}, {coverage:.3f}"
    return row


def _library(stored: Results) -> str:
    learners = stored["settings"]["options"]["learners"]
    return f'the `"{learners}"` preset' if isinstance(learners, str) else ", ".join(f"`{x}`" for x in learners)


def _notes(studies: tuple[Results, ...]) -> str:
    designs: dict[str, list[str]] = {}
    for stored in studies:
        designs.setdefault(_library(stored), []).append(f"`{stored['settings']['design']}`")
    libraries = [name + (f" for {', '.join(users)}" if len(designs) > 1 else "") for name, users in designs.items()]
    failed = sum(len(stored["failures"]) for stored in studies)
    warned = sum((Counter(stored["warnings"]) for stored in studies), Counter[str]())
    warnings = ", ".join(f"`{name}` in {count:,}" for name, count in warned.items()) or "none"
    return (
        f"Learners: {'; '.join(libraries)}. Failed replications: {failed:,}. Warnings: {warnings}. "
        f"{provenance(*studies)}"
    )


def att(*studies: Results) -> str:
    """One row for each cell of the studies, and a note on how they ran."""
    rows = [_att_row(stored, *cell) for stored in studies for cell in _cells(stored)]
    return f"{_table_of(rows)}\n\n{_notes(studies)}"


def other_estimators(*studies: Results) -> str:
    """What the other estimators do at each study's largest size."""
    rows = []
    for stored in studies:
        largest = max(row["n"] for row in stored["table"])
        for exclusion, n, cell in _cells(stored):
            if n == largest:
                row = {"Design": f"`{stored['settings']['design']}`", "Exclusion": _regime(exclusion)}
                row["W1 bias"] = _number(cell["att_plug_in"]["bias"])
                for name in ("wald", "single_arm", "direct_effect"):
                    figures = (_number(cell[name][metric]) for metric in ("bias", "rmse", "coverage"))
                    row[_SYMBOLS[name]] = ", ".join(figures)
                rows.append(row)
    return _table_of(rows)


def fertility_sample(stored: Results) -> str:
    header = ["", "All", "Two, mixed sex", "Two, same sex", "More, mixed sex", "More, same sex"]
    rows, same, total = [], 0, 0
    for label, ours in stored["description"].items():
        pairs = list(zip(ours, published.DESCRIPTION[label], strict=True))
        rows.append([label, *(mine if mine == theirs else f"{mine}; paper: {theirs}" for mine, theirs in pairs)])
        same, total = same + sum(mine == theirs for mine, theirs in pairs), total + len(pairs)
    return f"{table(header, rows)}\n\n{same} of these {total} entries equal the paper's to every printed digit."


def fertility_estimates(stored: Results) -> str:
    def shown(estimate: float, low: float, high: float) -> str:
        return f"{estimate:.3f} ({low:.3f}, {high:.3f})"

    rows = []
    for name, theirs in published.FERTILITY.items():
        ours = (stored["seeds"][0]["stabilized"][name], stored["reference"][name])
        intervals = [shown(each["estimate"], each["ci_lower"], each["ci_upper"]) for each in ours]
        rows.append([f"`{name}` ({_SYMBOLS[name]})", shown(*theirs), *intervals])
    return table(["Estimate (95% interval)", "Paper", "mqiv, seed 0", "Linear reference"], rows)


def fertility_seeds(stored: Results) -> str:
    rows = []
    for recipe, label in (("stabilized", "default"), ("unstabilized", "`stabilize=False`")):
        for name, reference in stored["reference"].items():
            values, errors = ([seed[recipe][name][x] for seed in stored["seeds"]] for x in ("estimate", "std_error"))
            spread = stdev(values) if len(values) > 1 else float("nan")
            furthest = max(abs(value - reference["estimate"]) for value in values) / reference["std_error"]
            texts = [f"{furthest:,.2f}", f"{spread:,.3f}", f"{min(errors):,.3f} to {max(errors):,.3f}"]
            rows.append([label, f"`{name}`", f"{min(values):,.3f} to {max(values):,.3f}", *texts])
    header = ["Recipe", "Estimand", "Estimates", "Furthest from the reference", "Standard deviation", "Standard errors"]
    return f"{table(header, rows)}\n\nSeeds 0 to {len(stored['seeds']) - 1}. {provenance(stored)}"
