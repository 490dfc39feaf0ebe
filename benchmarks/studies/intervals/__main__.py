"""Coverage on stress designs; thin cells; memory against partitions; steadiness over seeds; and the placebo tests."""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from benchmarks.kit.record import environment, read_results, write_results
from benchmarks.kit.tables import Results
from benchmarks.kit.trials import trials
from benchmarks.studies.intervals import measures, tables
from benchmarks.studies.intervals.designs import DESIGNS

_HARDEST = {"confounded": 100, "sites_with_direct_effects": 50}
# For each part, the trials of each case with each library.
COUNTS = {
    "coverage": {(name, library): count for name, count in _HARDEST.items() for library in ("default", "fast")}
    | {(name, "linear"): 50 for name in DESIGNS if name not in _HARDEST},
    "thin_cells": {("3-20", "linear"): 400, ("21-100", "linear"): 400},
    "sources": {("sites_with_direct_effects", "linear"): 30},
    "seeds": {(name, "default"): 6 for name in measures.FIXED_SAMPLES},
    "placebos": {("multiplicative", "linear"): 300, ("threshold", "linear"): 50},
}
# For each part: a trial, the summary of its trials, and their table.
_PARTS: dict[str, tuple[Callable[[str, str, int], Any], Callable[[Any], Any], Callable[[Results], str]]] = {
    "coverage": (measures.coverage_trial, measures.coverage, tables.coverage),
    "thin_cells": (measures.thin_cell_trial, measures.false_rejections, tables.thin_cells),
    "sources": (measures.sources_trial, measures.mean_errors, tables.sources),
    "seeds": (measures.seed_trial, measures.steadiness, tables.seeds),
    "placebos": (measures.placebo_trial, measures.rejections, tables.placebos),
}


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.studies.intervals", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two trials of each part's last case, not stored")
    parser.add_argument(
        "--raw",
        type=Path,
        default=user_cache_path("mqiv") / "intervals",
        help="folder of finished trials, from which a rerun resumes; empty it after changing the code",
    )
    parser.add_argument("--times", type=float, default=1, help="multiplies the numbers of trials")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    parser.add_argument("--cases", nargs="+", help="run only these designs or samples, and keep the others' figures")
    args = parser.parse_args()
    results: Results = {"environment": environment()}
    for part, counts in COUNTS.items():
        trial, summarise, _ = _PARTS[part]
        results[part] = {}
        for (case, library), count in ({(list(counts)[-1][0], "linear"): 2} if args.quick else counts).items():
            if args.cases and case not in args.cases and not args.quick:
                if earlier := (read_results("intervals") or {}).get(part, {}).get(f"{case}, {library}"):
                    results[part][f"{case}, {library}"] = earlier
                continue
            record = None if args.quick else args.raw / f"{part}-{case}-{library}.jsonl"
            outcomes = trials(partial(trial, case, library), max(round(count * args.times), 2), record, args.jobs)
            results[part][f"{case}, {library}"] = summarise(outcomes)
    if not args.quick:
        write_results("intervals", results)
    print(*(table(results) for _, _, table in _PARTS.values()), sep="\n\n")


if __name__ == "__main__":
    main()
