"""The studies of docs/replication.md: python -m benchmarks.replication STUDY ... [--render]."""

import argparse
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

import mqiv
from benchmarks import replication_fertility, replication_page
from benchmarks._record import write_results
from mqiv import montecarlo
from mqiv.datasets import simulate, true_nuisances

SMOOTH = ("mean", "elastic_net", "gam")
_ROWS_FOR_BOUND = 2_000_000


@dataclass(frozen=True)
class Plan:
    design: str
    learners: str | tuple[str, ...]
    replications: dict[int, int]  # by size
    exclusion: tuple[bool, ...] = (False,)


PLANS = {
    "table1": Plan("paper", SMOOTH, dict.fromkeys((600, 1200, 2400, 3600, 7200), 1000), (False, True)),
    "paper_library": Plan("paper", "paper", {600: 200, 2400: 200, 7200: 100}, (False, True)),
    "fertility_like": Plan("fertility_like", (*SMOOTH, "lightgbm"), {200_000: 200}),
    "opposite_signs": Plan("opposite_signs", SMOOTH, {4000: 400}),
    "clustered": Plan("clustered", SMOOTH, {6000: 400}),
    "small_first_stage": Plan("small_first_stage", SMOOTH, {200_000: 400}),
    "interactions": Plan("interactions", ("mean", "linear", "lightgbm"), {4000: 200}),
}


def root_n_bound(design: str) -> float:
    """√N times the ATT's standard error with true nuisances, which is the same in both regimes."""
    data = simulate(_ROWS_FOR_BOUND, design=design)
    truth = true_nuisances(data, design=design)
    return mqiv.estimate_from_predictions(data, truth, **data.attrs["roles"], estimands="att").se * len(data) ** 0.5


def simulation(plan: Plan, record: Path, replications: int | None = None, **where: Any) -> dict[str, Any]:
    counts = {n: replications or count for n, count in plan.replications.items()}
    parts = [
        montecarlo.run(
            plan.design,
            [n for n in counts if counts[n] == count],
            count,
            exclusion=plan.exclusion,
            learners=plan.learners if isinstance(plan.learners, str) else list(plan.learners),
            record=record,
            **where,
        )
        for count in sorted(set(counts.values()))
    ]
    study = replace(parts[0], outcomes=tuple(each for part in parts for each in part.outcomes))
    print(study.summary())
    return study.to_dict() | {"root_n_bound": root_n_bound(plan.design), "boxes": study.boxes()}


def _rounded(value: Any) -> Any:
    """Six decimals, which keeps the committed summaries short."""
    if isinstance(value, dict):
        return {name: _rounded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return round(value, 6) if isinstance(value, float) else value


def main() -> None:
    names = [*PLANS, "fertility"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.replication", description="Replicate the paper.")
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"all, or some of: {', '.join(names)}")
    parser.add_argument("--render", action="store_true", help="rewrite the page's tables and plot from the summaries")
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
    if set(chosen) - set(names) or not (chosen or args.render):
        parser.error(f"give --render, all, or some of: {', '.join(names)}")
    for name in chosen:
        args.raw.mkdir(parents=True, exist_ok=True)
        start = time.perf_counter()
        if name == "fertility":
            payload = replication_fertility.run(args.raw, args.replications or 12, args.jobs)
        else:
            payload = simulation(PLANS[name], args.raw / f"{name}.jsonl", args.replications, n_jobs=args.jobs)
            if name != "table1":
                del payload["boxes"]
        path = write_results(f"replication_{name}", _rounded(payload))
        print(f"{name}: {time.perf_counter() - start:.0f} s, written to {path}", file=sys.stderr)
    if args.render:
        replication_page.render(names)


if __name__ == "__main__":
    main()
