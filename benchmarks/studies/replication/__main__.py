"""Replicate the paper's simulation and application, and run the harder designs."""

import sys
import time
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from benchmarks.kit.record import write_results
from benchmarks.studies.replication import fertility
from benchmarks.studies.replication.simulations import PLANS, simulation


def _rounded(value: Any) -> Any:
    """Six decimals, which keeps the committed summaries short."""
    if isinstance(value, dict):
        return {name: _rounded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return round(value, 6) if isinstance(value, float) else value


def main() -> None:
    names = [*PLANS, "fertility"]
    parser = ArgumentParser(prog="python -m benchmarks.studies.replication", description=__doc__)
    parser.add_argument("studies", nargs="+", metavar="STUDY", help=f"all, or some of: {', '.join(names)}")
    parser.add_argument(
        "--raw",
        type=Path,
        default=user_cache_path("mqiv") / "replication",
        help="folder of finished replications, from which a rerun resumes; empty it after changing the code",
    )
    parser.add_argument("--replications", type=int, help="this many at each size (for fertility: seeds)")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    args = parser.parse_args()
    chosen = names if args.studies == ["all"] else args.studies
    if set(chosen) - set(names):
        parser.error(f"give all, or some of: {', '.join(names)}")
    args.raw.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        start = time.perf_counter()
        if name == "fertility":
            payload = fertility.run(args.raw, args.replications or 12, args.jobs)
        else:
            payload = simulation(PLANS[name], args.raw / f"{name}.jsonl", args.replications, n_jobs=args.jobs)
            if name != "table1":
                del payload["boxes"]
        path = write_results(f"replication_{name}", _rounded(payload))
        print(f"{name}: {time.perf_counter() - start:.0f} s, written to {path}", file=sys.stderr)


if __name__ == "__main__":
    main()
