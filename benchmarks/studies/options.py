"""What short-stacking saves, and what Optuna tuning gains."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.kit.command import finish, parser
from benchmarks.kit.losses import compare, paired_loss
from benchmarks.kit.measure import isolated
from benchmarks.kit.tables import Results, cost_cells, excess_cell, pair_cells, table
from benchmarks.kit.workloads import NOISE_COVARIATES, SEED, draw_folds, simulated

TUNED_LEARNER = "xgboost"


def short_stacking(n_rows: int, device: str) -> Results:
    from benchmarks.kit import ours

    study, truth = simulated("paper", n_rows, NOISE_COVARIATES)
    short, nested = (
        isolated(ours.whole_estimate, study, stacking=stacking, device=device) for stacking in ("short", "nested")
    )
    pairs = compare(study.targets(), short.predictions, nested.predictions, np.ones(n_rows, dtype=bool), truth)
    return {"short": short.figures, "nested": nested.figures, **pairs}


def deep_interaction(n_rows: int) -> tuple[pd.DataFrame, Any]:
    """An outcome that moves only where eight conditions hold at once, which the default trees cannot express."""
    rng = np.random.default_rng(SEED)
    X = rng.random((n_rows, 8))
    y = 3.0 * (X > 0.12).all(axis=1) + rng.normal(0, 0.3, n_rows)
    return pd.DataFrame(X).add_prefix("x"), y


def tuning(n_rows: int, n_trials: int, device: str) -> Results:
    from benchmarks.kit import ours
    from superlearner import Tuned

    X, y = deep_interaction(n_rows)
    folds = draw_folds(np.zeros(n_rows))
    # A lone learner has weight 1, so short-stacking only skips inner fits that could change nothing.
    tuned, untuned = (
        isolated(ours.engine, X, y, folds, learners=[learner], stacking="short", device=device)
        for learner in (Tuned(TUNED_LEARNER, n_trials=n_trials), TUNED_LEARNER)
    )
    loss = paired_loss(y, tuned.predictions["y"], untuned.predictions["y"])
    return {"trials": n_trials, "tuned": tuned.figures, "untuned": untuned.figures, "loss": loss}


def tables(results: Results) -> str:
    stacking, tuned = results["stacking"], results["tuning"]
    costs = [
        [kind, *cost_cells(stacking[kind]), "{estimate:.3f} ({std_error:.3f})".format(**stacking[kind]["att"])]
        for kind in ("nested", "short")
    ]
    losses = [
        [name, *pair_cells(pair), *pair_cells(stacking["error"][name])] for name, pair in stacking["loss"].items()
    ]
    loss = tuned["loss"]
    trials = [
        ["defaults", *cost_cells(tuned["untuned"]), f"{loss['rival']:.4g}", ""],
        [f"{tuned['trials']} trials", *cost_cells(tuned["tuned"]), f"{loss['ours']:.4g}", excess_cell(loss)],
    ]
    sides = ["loss, short", "against nested", "error, short", "against nested"]
    parts = [
        table([f"stacking, {stacking['short']['rows']:,} rows", "time", "peak memory", "ATT (standard error)"], costs),
        table(["stabilised nuisance", *sides], losses),
        table(
            [f"{TUNED_LEARNER}, {loss['rows']:,} rows", "time", "peak memory", "held-out loss", "difference"], trials
        ),
    ]
    return "\n\n".join(parts)


def main() -> None:
    args = parser(__doc__).parse_args()
    results = {
        "stacking": short_stacking(1_000 if args.quick else 10_000, args.device),
        "tuning": tuning(500, 2, args.device) if args.quick else tuning(3_000, 10, args.device),
    }
    finish("options", results, args, tables)


if __name__ == "__main__":
    main()
