"""Accuracy against the scikit-learn stack where trees carry the ensemble, and on small real data sets."""

from argparse import Namespace

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from benchmarks.kit.command import finish, parser, run_rival
from benchmarks.kit.losses import paired_loss
from benchmarks.kit.measure import isolated
from benchmarks.kit.tables import Results, cost_cells, pair_cells, table
from benchmarks.kit.workloads import N_FOLDS, Target, draw_folds, simulated
from benchmarks.studies import contest

TREES = ("random_forest", "xgboost", "lightgbm", "extra_boosting", "boosted_gam")


def real_data() -> dict[str, tuple[pd.DataFrame, pd.Series]]:
    wine = load_wine(as_frame=True).data
    return {
        "diabetes": load_diabetes(return_X_y=True, as_frame=True),
        "breast cancer": load_breast_cancer(return_X_y=True, as_frame=True),
        "wine (alcohol)": (wine.drop(columns="alcohol"), wine["alcohol"]),
    }


def engine_contest(X: pd.DataFrame, target: pd.Series, args: Namespace) -> Results:
    from benchmarks.kit import ours
    from benchmarks.rivals import sklearn_stack

    y, binary = target.to_numpy(), target.nunique() == 2
    folds = draw_folds(y if binary else np.zeros(len(y)))
    targets = {"y": Target(y, np.ones(len(y), dtype=bool), binary)}
    run = isolated(ours.engine, X, y, folds, binary=binary, device=args.device)
    baseline = run_rival(args, "baseline", sklearn_stack.run, X, targets, folds, N_FOLDS)
    loss = paired_loss(y, run.predictions["y"], baseline.predictions["y"])
    return {"ours": run.figures, "baseline": baseline.figures, "loss": loss}


def tables(results: Results) -> str:
    weights = results["interactions"]["ours"]["weights"]
    shares = ", ".join(f"{name} {sum(each.get(tree, 0) for tree in TREES):.2f}" for name, each in weights.items())
    header = ["engine alone", "rows", "mqiv's loss", "against the baseline", "mqiv's cost", "baseline's cost"]
    rows = [
        [name, str(each["loss"]["rows"]), *pair_cells(each["loss"])]
        + [", ".join(cost_cells(each[side])) for side in ("ours", "baseline")]
        for name, each in results["real"].items()
    ]
    parts = contest.tables(results["interactions"]), f"Weight on the tree learners: {shares}.", table(header, rows)
    return "\n\n".join(parts)


def main() -> None:
    args = parser(__doc__, baseline_folds=1).parse_args()
    data_sets = list(real_data().items())[: 1 if args.quick else None]
    results = {
        "interactions": contest.against_rivals(*simulated("interactions", 1_000 if args.quick else 20_000), args),
        "real": {name: engine_contest(X, y, args) for name, (X, y) in data_sets},
    }
    finish("accuracy", results, args, tables)


if __name__ == "__main__":
    main()
