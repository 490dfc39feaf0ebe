"""Coverage with fixed effects, confounding and a thin arm; steadiness over seeds; and the placebo tests."""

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

# For each part, the trials of each case with each library.
COUNTS = {
    "coverage": {(name, "smooth"): {"sites": 600, "thin_arm": 100}.get(name, 300) for name in DESIGNS}
    | {("sites", "default"): 60, ("confounded", "default"): 50},
    "seeds": {(name, "default"): 10 for name in measures.FIXED_SAMPLES},
    "placebos": {("multiplicative", "smooth"): 600, ("threshold", "smooth"): 100},
}
_TRIALS: dict[str, Callable[[str, str, int], Any]] = {
    "coverage": measures.coverage_trial,
    "seeds": measures.seed_trial,
    "placebos": measures.placebo_trial,
}
_SUMMARIES: dict[str, Callable[[Any], Any]] = {"seeds": measures.steadiness, "placebos": measures.rejections}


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
        results[part] = {}
        for (case, library), count in ({(list(counts)[-1][0], "smooth"): 2} if args.quick else counts).items():
            if args.cases and case not in args.cases and not args.quick:
                results[part][f"{case}, {library}"] = (read_results("intervals") or {})[part][f"{case}, {library}"]
                continue
            record = None if args.quick else args.raw / f"{part}-{case}-{library}.jsonl"
            outcomes = trials(
                partial(_TRIALS[part], case, library), max(round(count * args.times), 2), record, args.jobs
            )
            summarise = _SUMMARIES.get(part, partial(measures.coverage, case))
            results[part][f"{case}, {library}"] = summarise(outcomes)
    if not args.quick:
        write_results("intervals", results)
    print(tables.coverage(results), tables.seeds(results), tables.placebos(results), sep="\n\n")


if __name__ == "__main__":
    main()
