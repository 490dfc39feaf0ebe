"""The default Super Learner against CatBoost and AutoGluon on ten public tables."""

from importlib import import_module

import numpy as np

from benchmarks.kit.command import finish, parser, run_rival
from benchmarks.kit.measure import isolated
from benchmarks.kit.real_tables import MOST_ROWS, TABLES
from benchmarks.kit.tables import Results, duration, table

N_SPLITS = 3
NAMES = {"ours": "mqiv", "catboost": "CatBoost", "autogluon": "AutoGluon"}
_ADAPTERS = {"catboost": "catboost_alone", "autogluon": "autogluon_stack"}


def loss_ratios(results: Results, side: str) -> dict[str, float]:
    """For each table, the geometric mean of the loss over CatBoost's, in the splits that this side ran."""
    return {
        name: geometric_mean([run[side]["loss"] / run["catboost"]["loss"] for run in runs if side in run])
        for name, runs in results["tables"].items()
    }


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def seconds(results: Results, side: str) -> dict[str, float]:
    tables = results["tables"].items()
    return {name: float(np.mean([run[side]["seconds"] for run in runs if side in run])) for name, runs in tables}


def tables(results: Results) -> str:
    runs = next(iter(results["tables"].values()))
    counts = {side: count for side in NAMES if (count := sum(side in run for run in runs))}
    ratios = [loss_ratios(results, side) for side in counts if side != "catboost"]
    times = [seconds(results, side) for side in counts]
    rows = [
        [name, f"{each[0]['rows']:,}", *(f"{r[name]:.3f}" for r in ratios), *(duration(t[name]) for t in times)]
        for name, each in results["tables"].items()
    ]
    overall = [f"**{geometric_mean(list(each.values())):.3f}**" for each in ratios]
    rows.append(["geometric mean, total", "", *overall, *(f"**{duration(sum(each.values()))}**" for each in times)])
    losses = [f"{NAMES[side]}'s loss over CatBoost's" for side in counts if side != "catboost"]
    splits = ", ".join(f"{count} for {NAMES[side]}" for side, count in counts.items())
    header = ["table", "training rows", *losses, *(f"{NAMES[side]}'s time" for side in counts)]
    note = f"Splits of each table: {splits}."
    if 0 < (shared := counts.get("autogluon", 0)) < counts["ours"]:
        alike = loss_ratios({"tables": {name: each[:shared] for name, each in results["tables"].items()}}, "ours")
        note += f" On AutoGluon's alone, mqiv's geometric mean is {geometric_mean(list(alike.values())):.3f}."
    return f"{table(header, rows)}\n\n{note}"


def main() -> None:
    from benchmarks.kit import ours

    flags = parser(__doc__, has_rivals=True)
    flags.add_argument("--splits", type=int, default=N_SPLITS, help="of each table (default: %(default)s)")
    flags.add_argument(
        "--autogluon-splits", type=int, help="fewer for AutoGluon, which takes a minute each; 0 for none"
    )
    args = flags.parse_args()
    found: Results = {}
    for name in ["concrete"] if args.quick else TABLES:
        for number in range(1 if args.quick else args.splits):
            split = TABLES[name].split(name, number, 300 if args.quick else MOST_ROWS)
            runs = {"ours": isolated(ours.estimator, split, device=args.device)}
            for side, adapter in _ADAPTERS.items():
                if side == "catboost" or args.autogluon_splits is None or number < args.autogluon_splits:
                    runs[side] = run_rival(args, side, import_module(f"benchmarks.rivals.{adapter}").run, split)
            losses = {side: float(np.mean((run.predictions["y"] - split.y_test) ** 2)) for side, run in runs.items()}
            figures = {side: run.figures | {"loss": losses[side]} for side, run in runs.items()}
            found.setdefault(name, []).append({"rows": len(split.y), **figures})
    finish("ten_tables", {"tables": found}, args, tables)


if __name__ == "__main__":
    main()
