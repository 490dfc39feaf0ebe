"""The engine's presets beside CatBoost, on one thread: one split of each of the ten tables, and dense directions."""

import numpy as np
import pandas as pd

from benchmarks.kit.command import finish, parser
from benchmarks.kit.measure import preload
from benchmarks.kit.real_tables import MOST_ROWS, TABLES, Split
from benchmarks.kit.tables import Results, duration, table
from benchmarks.studies.ten_tables import geometric_mean

# On tables of this size the default affords every learner, so "best" is the same.
PRESETS = "fast", "default"
SIDES = {**{name: f'`"{name}"`' for name in PRESETS}, "catboost": "CatBoost"}
_DENSE_ROWS, _DENSE_COLUMNS = 3500, 20


def dense_directions(n_rows: int) -> Split:
    """y = sin(1.5u) + uv/2 + standard normal noise, where u and v combine all columns. The test rows have no noise."""
    rng = np.random.default_rng(2024)
    X = pd.DataFrame(rng.normal(size=(2 * n_rows, _DENSE_COLUMNS))).add_prefix("x")
    u, v = (X.to_numpy() @ np.linalg.qr(rng.normal(size=(_DENSE_COLUMNS, 2)))[0]).T
    mean = np.sin(1.5 * u) + u * v / 2
    return Split(X[:n_rows], mean[:n_rows] + rng.normal(size=n_rows), X[n_rows:], mean[n_rows:], False)


def overall(results: Results, side: str) -> tuple[float, float]:
    """Over CatBoost's on the ten tables: the geometric mean of the loss, and the total time."""
    runs = results["tables"].values()
    time, catboost_time = (sum(run[each]["cpu_seconds"] for run in runs) for each in (side, "catboost"))
    return geometric_mean([run[side]["loss"] / run["catboost"]["loss"] for run in runs]), time / catboost_time


def summary(results: Results) -> str:
    rows = []
    for side, label in SIDES.items():
        loss, time = overall(results, side)
        rows.append([label, f"{loss:.3f}", f"{time:.2f}", f"{results['dense'][side]['loss']:.3f}"])
    return table(["", "loss over CatBoost's", "time over CatBoost's", "error on dense directions"], rows)


def tables(results: Results) -> str:
    rows = []
    for name, run in results["tables"].items():
        losses = [f"{run[side]['loss'] / run['catboost']['loss']:.3f}" for side in PRESETS]
        rows.append([name, *losses, *(duration(run[side]["cpu_seconds"]) for side in SIDES)])
    losses = [f"{SIDES[side]}: loss over CatBoost's" for side in PRESETS]
    header = ["table", *losses, *(f"{label}: time" for label in SIDES.values())]
    return f"{table(header, rows)}\n\n{summary(results)}"


def _contest(split: Split, device: str) -> Results:
    from benchmarks.kit import ours
    from benchmarks.rivals import catboost_alone

    runs = {name: ours.estimator(split, learners=name, n_jobs=1, device=device) for name in PRESETS}
    runs["catboost"] = catboost_alone.run(split, n_threads=1)
    losses = {side: float(np.mean((run.predictions["y"] - split.y_test) ** 2)) for side, run in runs.items()}
    return {side: {"cpu_seconds": run.figures["cpu_seconds"], "loss": losses[side]} for side, run in runs.items()}


def main() -> None:
    args = parser(__doc__).parse_args()
    preload()
    names, most_rows = (["concrete"], 300) if args.quick else (TABLES, MOST_ROWS)
    found = {name: _contest(TABLES[name].split(name, 0, most_rows), args.device) for name in names}
    dense = _contest(dense_directions(300 if args.quick else _DENSE_ROWS), args.device)
    finish("presets", {"tables": found, "dense": dense}, args, tables)


if __name__ == "__main__":
    main()
