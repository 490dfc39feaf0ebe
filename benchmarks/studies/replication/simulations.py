"""The paper's simulation and the harder designs, each a call of `mqiv.montecarlo.run`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mqiv
from mqiv import montecarlo
from mqiv.datasets import simulate, true_nuisances

SMOOTH = ("mean", "elastic_net", "gam")
_ROWS_FOR_BOUND = 2_000_000


@dataclass(frozen=True)
class Plan:
    """One study. Those with the same `section` share that table of benchmarks/grids/replication.md."""

    section: str
    design: str
    learners: str | tuple[str, ...]
    replications: dict[int, int]  # by size
    exclusion: tuple[bool, ...] = (False,)


PLANS = {
    "table1": Plan("table1", "paper", SMOOTH, dict.fromkeys((600, 1200, 2400, 3600, 7200), 150), (False, True)),
    "paper_library": Plan("paper_library", "paper", "paper", {600: 200, 2400: 200, 7200: 100}, (False, True)),
    "fertility_like": Plan("harder", "fertility_like", (*SMOOTH, "lightgbm"), {200_000: 100}),
    "opposite_signs": Plan("harder", "opposite_signs", SMOOTH, {4000: 200}),
    "clustered": Plan("harder", "clustered", SMOOTH, {6000: 200}),
    "small_first_stage": Plan("harder", "small_first_stage", SMOOTH, {200_000: 100}),
    "interactions": Plan("harder", "interactions", ("mean", "linear", "lightgbm"), {4000: 150}),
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
