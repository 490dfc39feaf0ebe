"""Coverage, the test of the model, and time, with instruments that have many values."""

from argparse import ArgumentParser
from functools import partial
from pathlib import Path

from platformdirs import user_cache_path

from benchmarks.kit.record import write_results
from benchmarks.kit.tables import Results
from benchmarks.kit.trials import trials
from benchmarks.studies.instruments import measures, tables
from benchmarks.studies.instruments.designs import DESIGNS, VIOLATIONS

_MAIN = [f"{kind}{variant}" for variant in ("", "_with_x") for kind in ("arms", "score", "judges")]
# The samples of each design with each library.
COUNTS = {
    **{(name, "smooth"): 400 if name in _MAIN else 100 for name in DESIGNS},
    **{(name, "smooth"): 50 for name in VIOLATIONS},
    **{(name, "default"): 4 for name in _MAIN},
}
_TIMED_SAMPLES = 1


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.studies.instruments", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two samples of one design, not stored")
    parser.add_argument(
        "--raw",
        type=Path,
        default=user_cache_path("mqiv") / "instruments",
        help="folder of finished trials, from which a rerun resumes; empty it after changing the code",
    )
    parser.add_argument("--times", type=float, default=1, help="multiplies the numbers of samples")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    args = parser.parse_args()
    results: Results = {"coverage": {}}
    for (name, library), count in ({("arms", "smooth"): 2} if args.quick else COUNTS).items():
        record = None if args.quick else args.raw / f"{name}-{library}.jsonl"
        trial = partial(measures.coverage_trial, name, library)
        outcomes = trials(trial, max(round(count * args.times), 2), record, args.jobs)
        results["coverage"][f"{name}, {library}"] = measures.coverage(name, outcomes)
    if not args.quick:
        results["times"] = {
            name: measures.times(trials(partial(measures.time_trial, name), _TIMED_SAMPLES, args.raw / f"{name}.jsonl"))
            for name in measures.TIMED
        }
        (results["example"],) = trials(lambda _: measures.example(), 1, args.raw / "example.jsonl")
        write_results("instruments", results)
    print(tables.grid(results))


if __name__ == "__main__":
    main()
