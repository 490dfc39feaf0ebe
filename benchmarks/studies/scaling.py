"""Time and memory of the whole estimate from 600 to ten million rows."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.kit.command import finish, parser
from benchmarks.kit.record import environment, read_results
from benchmarks.kit.tables import Results, table
from benchmarks.kit.workloads import FERTILITY_ROWS, NOISE_COVARIATES, SEED, Study, simulated, study_of
from benchmarks.studies import contest
from benchmarks.studies.intervals.designs import Law


class Case(NamedTuple):
    """Sizes that are run together, so that their ratios come from one invocation."""

    label: str
    draw: Callable[[int], tuple[Study, Any]]
    sizes: tuple[int, ...]


def weak_instrument(n_rows: int) -> tuple[Study, Any]:
    """Ten continuous covariates, and a first stage whose F statistic is about 50, whatever the rows."""
    rng = np.random.default_rng(SEED)
    x = rng.normal(size=(10, n_rows))
    law = Law(0.5, 0.3, 0.3 + 6.5 / n_rows**0.5, x[0] + np.sin(x[1]), direct=0.5)
    sample = law.draw(rng, {f"x{number}": each for number, each in enumerate(x)})
    return study_of(sample.data, sample.roles), sample.nuisances


_CONTINUOUS = partial(simulated, "paper", noise_covariates=NOISE_COVARIATES)
CASES = {
    "small": Case("the paper's design", partial(simulated, "paper"), (600,)),
    "fertility_like": Case("fertility-like", partial(simulated, "fertility_like"), (FERTILITY_ROWS, 10_000_000)),
    "continuous": Case("continuous", _CONTINUOUS, (20_913, FERTILITY_ROWS, 10 * FERTILITY_ROWS, 10_000_000)),
    "weak": Case("continuous, weak instrument", weak_instrument, (10_000_000,)),
}


def series(results: Results) -> list[tuple[Case, list[Results]]]:
    """Each case that has been run, with its runs from the smallest to the largest."""
    return [(case, results["cases"][name]["runs"]) for name, case in CASES.items() if name in results["cases"]]


def tables(results: Results) -> str:
    rows = [[case.label, *contest.solo_cells(run)] for case, runs in series(results) for run in runs]
    growth = [
        f"{case.label}, {large['seconds'] / small['seconds']:.1f}× the time for "
        f"{large['rows'] / small['rows']:.0f}× the rows"
        for case, runs in series(results)
        for small, large in pairwise(runs)
    ]
    note = f"\n\nFrom each size to the next: {'; '.join(growth)}." if growth else ""
    return table(["data", *contest.SOLO_HEADER], rows) + note


def draw(results: Results, path: Path) -> None:
    """Plot time against rows."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = figure.subplots()
    for case, runs in series(results):
        ax.plot([run["rows"] for run in runs], [run["seconds"] for run in runs], "o-", label=case.label)
    ax.set(xscale="log", yscale="log", xlabel="rows", ylabel="seconds for one estimate")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.grid(color="0.9")
    figure.legend(fontsize="small", loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), help="the others' results are kept")
    args = flags.parse_args()
    cases = {} if args.quick else (read_results("scaling") or {}).get("cases", {})
    for name in args.cases:
        case = CASES[name]
        sizes = [1_000 * (1 + step) for step in range(len(case.sizes))] if args.quick else case.sizes
        runs = [contest.solo(*case.draw(size), device=args.device) for size in sizes]
        cases[name] = {"runs": runs, "device": args.device, "environment": environment()}
        # Stored after every case, so that an interrupted run loses one at most.
        finish("scaling", {"cases": cases}, args, tables)


if __name__ == "__main__":
    main()
