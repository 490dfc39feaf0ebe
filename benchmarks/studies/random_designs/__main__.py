"""Coverage, and the distance from the estimate with true nuisances, on random designs with the default library."""

import warnings
from argparse import ArgumentParser
from pathlib import Path

from platformdirs import user_cache_path

import mqiv
from benchmarks.kit.record import environment, write_results
from benchmarks.kit.tables import Results
from benchmarks.kit.trials import trials
from benchmarks.studies.intervals.measures import judged, with_true_nuisances
from benchmarks.studies.random_designs import tables
from benchmarks.studies.random_designs.designs import draw

# The designs from number 1,000 on are for tuning. Those that are reported must stay below it.
DESIGNS = 300


def trial(number: int) -> Results:
    design = draw(number)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = mqiv.estimate(design.sample.data, **design.sample.roles, n_jobs=1, random_state=number, progress=False)
    found = judged(result, with_true_nuisances(design.sample, result), design.truth)
    return {"estimands": found, "features": design.features, "warnings": [each.topic for each in result.warnings]}


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.studies.random_designs", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two designs, not stored")
    parser.add_argument(
        "--raw",
        type=Path,
        default=user_cache_path("mqiv") / "random_designs.jsonl",
        help="file of finished designs, from which a rerun resumes; remove it after changing the code",
    )
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    args = parser.parse_args()
    outcomes = trials(trial, 2 if args.quick else DESIGNS, None if args.quick else args.raw, args.jobs)
    results = {"environment": environment(), **tables.summary(outcomes)}
    if not args.quick:
        write_results("random_designs", results)
    print(tables.by_feature(results))


if __name__ == "__main__":
    main()
