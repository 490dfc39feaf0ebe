"""Coverage with missing and censored outcomes; false findings and time with several; and the manual's example."""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from platformdirs import user_cache_path

from benchmarks.kit.record import write_results
from benchmarks.kit.tables import Results
from benchmarks.kit.trials import trials
from benchmarks.studies.outcomes import measures, tables

_FAMILY_SAMPLES = 200
_TIMED_LIBRARIES = {"default": "default", "mean, linear": measures.LIBRARY}


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.studies.outcomes", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two trials of each case of coverage, not stored")
    parser.add_argument(
        "--raw",
        type=Path,
        default=user_cache_path("mqiv") / "outcomes",
        help="folder of finished trials, from which a rerun resumes; empty it after changing the code",
    )
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    args = parser.parse_args()

    def run(name: str, trial: Callable[[int], Any], count: int) -> list[Any]:
        if args.quick:
            return trials(trial, 2, None)
        return trials(trial, count, args.raw / f"{name}.jsonl", args.jobs if count > 1 else 1)

    results: Results = {"coverage": {}}
    for name, case in measures.CASES.items():
        found = run(name, partial(measures.coverage_trial, name), case.n_samples)
        results["coverage"][name] = measures.coverage(name, found)
    print(tables.coverage(results))
    if args.quick:
        return
    rejected = pd.DataFrame(run("family", measures.family_trial, _FAMILY_SAMPLES)).mean()
    results["family"] = {"n_samples": _FAMILY_SAMPLES, "rejected": rejected.to_dict()}
    results["sharing"] = {
        name: run(f"sharing-{number}", partial(measures.sharing_trial, library), 1)[0]
        for number, (name, library) in enumerate(_TIMED_LIBRARIES.items())
    }
    (results["rotterdam"],) = run("rotterdam", measures.rotterdam_trial, 1)
    write_results("outcomes", results)
    print(tables.family(results), tables.sharing(results), tables.rotterdam(results), sep="\n\n")


if __name__ == "__main__":
    main()
