"""Time and memory of the whole estimate from 600 to ten million rows."""

from typing import NamedTuple

from benchmarks import _solo
from benchmarks._command import finish, parser
from benchmarks._record import environment, read_results
from benchmarks._tables import Goal, Results, duration, memory_goal, table
from benchmarks._workloads import FERTILITY_ROWS, NOISE_COVARIATES, simulated


class Case(NamedTuple):
    """Sizes that are run together, so that the ratio of the last two comes from one invocation."""

    label: str
    design: str
    noise_covariates: int
    learners: str
    sizes: tuple[int, ...]
    most_growth: float | None = None
    most_gb: float | None = None
    most_seconds: float | None = None


CASES = {
    "small": Case("the paper's design", "paper", 0, "default", (600,), most_seconds=3),
    "fertility_like": Case("fertility-like", "fertility_like", 0, "default", (FERTILITY_ROWS, 10_000_000), 10, 3),
    "continuous": Case(
        "continuous", "paper", NOISE_COVARIATES, "default", (20_913, FERTILITY_ROWS, 10 * FERTILITY_ROWS), 11, 4
    ),
    "fast": Case('continuous, "fast"', "paper", NOISE_COVARIATES, "fast", (FERTILITY_ROWS, 10_000_000), most_gb=8),
}


def series(results: Results) -> list[tuple[Case, list[Results]]]:
    """Each case that has been run, with its runs from the smallest to the largest."""
    return [(case, results["cases"][name]["runs"]) for name, case in CASES.items() if name in results["cases"]]


def tables(results: Results) -> str:
    rows = [[case.label, *_solo.cells(run)] for case, runs in series(results) for run in runs]
    return table(["data", *_solo.HEADER], rows)


def goals(results: Results) -> list[Goal]:
    found = []
    for case, runs in series(results):
        largest = runs[-1]
        work, seconds = f"{case.label}, {largest['rows']:,} rows", largest["seconds"]
        if limit := case.most_seconds:
            found.append(Goal(f"{work}: time", duration(seconds), f"at most {limit:g} s", seconds <= limit))
        if limit := case.most_growth:
            growth, against = seconds / runs[-2]["seconds"], f"time over that of {runs[-2]['rows']:,}"
            found.append(Goal(f"{work}: {against}", f"{growth:.1f}×", f"at most {limit:g}×", growth <= limit))
        if limit := case.most_gb:
            found.append(memory_goal(work, largest, limit))
    return found


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), help="the others' results are kept")
    args = flags.parse_args()
    cases = {} if args.quick else (read_results("scaling") or {}).get("cases", {})
    for name in args.cases:
        case = CASES[name]
        sizes = [1_000 * (1 + step) for step in range(len(case.sizes))] if args.quick else case.sizes
        runs = [
            _solo.solo(*simulated(case.design, size, case.noise_covariates), learners=case.learners, device=args.device)
            for size in sizes
        ]
        cases[name] = {"runs": runs, "device": args.device, "environment": environment()}
        # Stored after every case, so that an interrupted run loses one at most.
        finish("scaling", {"cases": cases}, args, tables, goals({"cases": cases}))


if __name__ == "__main__":
    main()
