"""A whole estimate, timed against its rivals or alone: the runs and their tables."""

from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks.kit.command import run_rival
from benchmarks.kit.losses import compare, errors_against
from benchmarks.kit.measure import isolated
from benchmarks.kit.tables import Results, cost_cells, excess_cell, table
from benchmarks.kit.workloads import Study

RIVALS = {"doubleml": "DoubleML with LightGBM", "baseline": "scikit-learn stack"}
_MEASURES = {"loss": "held-out loss", "error": "error against the truth"}
SOLO_HEADER = ["rows", "time", "peak memory", "loss of e1", "over the truth's", "ATT (standard error)"]


def against_rivals(study: Study, truth: Any, args: Namespace) -> Results:
    """Time every contender on `study`, and pair our losses with each rival's on the rows that it held out."""
    from benchmarks.kit import ours
    from benchmarks.rivals import doubleml_iivm, sklearn_stack

    timed, targets = isolated(ours.whole_estimate, study, device=args.device), study.targets()
    rivals = {"doubleml": (run_rival(args, "doubleml", doubleml_iivm.run, study), np.ones(len(study.data), dtype=bool))}
    if n_timed := min(args.baseline_folds, 1) if args.quick else args.baseline_folds:
        baseline = run_rival(args, "baseline", sklearn_stack.run, study.covariates, targets, study.folds, n_timed)
        rivals["baseline"] = baseline, study.folds < n_timed
    return {"ours": timed.figures} | {
        name: rival.figures | compare(targets, timed.predictions, rival.predictions, rows, truth)
        for name, (rival, rows) in rivals.items()
    }


def speed_up(results: Results, rival: str = "doubleml") -> float:
    return results[rival]["seconds"] / results["ours"]["seconds"]


def tables(results: Results) -> str:
    """The costs side by side, then one table for each measure of accuracy."""
    rivals = [name for name in RIVALS if name in results]
    costs = [["mqiv", *cost_cells(results["ours"]), "1×"]]
    costs += [[RIVALS[name], *cost_cells(results[name]), f"{speed_up(results, name):.1f}×"] for name in rivals]
    parts = [table([f"{results['ours']['rows']:,} rows", "time", "peak memory", "time over mqiv's"], costs)]
    for measure, title in _MEASURES.items():
        if by_rival := [results[name][measure] for name in rivals if measure in results[name]]:
            rows = [
                [name, *(excess_cell(each[name]) if name in each else "" for each in by_rival)] for name in by_rival[-1]
            ]
            parts.append(table([title, *(f"against {RIVALS[name]}" for name in rivals)], rows))
    return "\n\n".join(parts)


def solo(study: Study, truth: Any, **options: Any) -> Results:
    """The estimate's figures, the loss that the true nuisances have, and the stabilised ones' distance from them."""
    from benchmarks.kit import ours

    run = isolated(ours.whole_estimate, study, **options)
    true_loss = {
        name: float(np.mean((np.asarray(truth[name]) - target.y)[target.subset] ** 2))
        for name, target in study.targets().items()
    }
    return run.figures | {"true_loss": true_loss, "stabilised_error": errors_against(truth, run.predictions)}


def solo_cells(figures: Results) -> list[str]:
    loss, att = figures["loss"]["e1"], figures["att"]
    return [
        f"{figures['rows']:,}",
        *cost_cells(figures),
        f"{loss:.5g}",
        f"{loss / figures['true_loss']['e1'] - 1:+.2%}",
        f"{att['estimate']:.3f} ({att['std_error']:.3f})",
    ]
