"""Time and memory of the whole estimate from 600 to ten million rows."""

from pathlib import Path
from typing import NamedTuple

from benchmarks.kit.command import finish, parser
from benchmarks.kit.record import environment, read_results
from benchmarks.kit.tables import Results, table
from benchmarks.kit.workloads import FERTILITY_ROWS, NOISE_COVARIATES, simulated
from benchmarks.studies import contest


class Case(NamedTuple):
    """Sizes that are run together, so that the ratio of the last two comes from one invocation."""

    label: str
    design: str
    noise_covariates: int
    learners: str
    sizes: tuple[int, ...]


CASES = {
    "small": Case("the paper's design", "paper", 0, "default", (600,)),
    "fertility_like": Case("fertility-like", "fertility_like", 0, "default", (FERTILITY_ROWS, 10_000_000)),
    "continuous": Case(
        "continuous", "paper", NOISE_COVARIATES, "default", (20_913, FERTILITY_ROWS, 10 * FERTILITY_ROWS)
    ),
    "fast": Case('continuous, "fast"', "paper", NOISE_COVARIATES, "fast", (FERTILITY_ROWS, 10_000_000)),
}


def series(results: Results) -> list[tuple[Case, list[Results]]]:
    """Each case that has been run, with its runs from the smallest to the largest."""
    return [(case, results["cases"][name]["runs"]) for name, case in CASES.items() if name in results["cases"]]


def tables(results: Results) -> str:
    rows = [[case.label, *contest.solo_cells(run)] for case, runs in series(results) for run in runs]
    growth = [
        f"{case.label}, {runs[-1]['seconds'] / runs[-2]['seconds']:.1f}× the time for "
        f"{runs[-1]['rows'] / runs[-2]['rows']:.0f}× the rows"
        for case, runs in series(results)
        if len(runs) > 1
    ]
    note = f"\n\nBetween the two largest sizes: {'; '.join(growth)}." if growth else ""
    return table(["data", *contest.SOLO_HEADER], rows) + note


def draw(stored: dict[str, Results], path: Path) -> None:
    """Plot time against rows, with the baseline's times from the other studies in `stored`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = figure.subplots()
    for case, runs in series(stored["scaling"]):
        ax.plot([run["rows"] for run in runs], [run["seconds"] for run in runs], "o-", label=f"mqiv: {case.label}")
    for name, marker in (("continuous", "^"), ("fertility", "s")):
        if results := stored.get(name):
            baseline = results["baseline"]
            label = f"scikit-learn stack: {name}" + (" (extrapolated)" if baseline["extrapolated"] else "")
            ax.plot(results["ours"]["rows"], baseline["seconds"], marker, color="0.25", label=label)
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
        runs = [
            contest.solo(
                *simulated(case.design, size, case.noise_covariates), learners=case.learners, device=args.device
            )
            for size in sizes
        ]
        cases[name] = {"runs": runs, "device": args.device, "environment": environment()}
        # Stored after every case, so that an interrupted run loses one at most.
        finish("scaling", {"cases": cases}, args, tables)


if __name__ == "__main__":
    main()
