"""The whole estimate on four workloads with continuous covariates, against DoubleML with LightGBM."""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.kit.command import finish, parser
from benchmarks.kit.tables import Results, duration, excess, table
from benchmarks.kit.workloads import FERTILITY_ROWS, NOISE_COVARIATES, Study, correlated, simulated
from benchmarks.studies import contest

WORKLOADS: dict[str, tuple[Callable[[int], tuple[Study, Any]], int]] = {
    "the paper's design, 10 covariates": (
        partial(simulated, "paper", noise_covariates=NOISE_COVARIATES),
        FERTILITY_ROWS,
    ),
    "steps and interactions, 10 covariates": (partial(simulated, "interactions", noise_covariates=6), FERTILITY_ROWS),
    "100 correlated covariates, few rows": (correlated, 1_500),
    "100 correlated covariates": (correlated, 30_000),
}


def _range(values: list[float], form: str) -> str:
    return f"{min(values):{form}} to {max(values):{form}}"


def tables(results: Results) -> str:
    rows = []
    for label, each in results["workloads"].items():
        ours, rival = each["ours"], each["doubleml"]
        times = [duration(ours["seconds"]), duration(rival["seconds"]), f"**{ours['seconds'] / rival['seconds']:.2f}**"]
        losses = _range([excess(pair) for pair in rival["loss"].values()], "+.1%")
        errors = _range([pair["ours"] / pair["rival"] for pair in rival["error"].values()], ".2f")
        rows.append([label, f"{ours['rows']:,}", *times, losses, errors])
    against = ["held-out loss against DoubleML", "error against the truth, over DoubleML's"]
    return table(["work", "rows", "mqiv", "DoubleML", "ratio", *against], rows)


def main() -> None:
    args = parser(__doc__, baseline_folds=0).parse_args()
    chosen = list(WORKLOADS.items())[: 1 if args.quick else None]
    runs = {label: contest.against_rivals(*draw(1_000 if args.quick else rows), args) for label, (draw, rows) in chosen}
    finish("continuous", {"workloads": runs}, args, tables)


if __name__ == "__main__":
    main()
