"""A whole estimate against its rivals: the runs, their tables and their targets."""

from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks import _tables
from benchmarks._arithmetic import compare
from benchmarks._command import run_rival
from benchmarks._measure import isolated
from benchmarks._tables import Goal, Results, cost_cells, excess_cell, loss_goal, pair_cells, table
from benchmarks._workloads import Study

RIVALS = {"baseline": "scikit-learn stack", "doubleml": "DoubleML, one XGBoost a nuisance"}
_MEASURES = {"loss": "held-out loss", "error": "error against the truth"}


def contest(study: Study, truth: Any, args: Namespace, with_doubleml: bool = False) -> Results:
    """Time every contender on `study`, and pair our losses with each rival's on the rows that it held out."""
    from benchmarks.adapters import ours, sklearn_stack

    timed = isolated(ours.whole_estimate, study, device=args.device)
    # The same fits again, exported before stabilising or clipping, as the rivals' are.
    plain = isolated(ours.whole_estimate, study, device=args.device, stabilize=False, clip=1e-9)
    targets, n_timed = study.targets(), 1 if args.quick else args.baseline_folds
    baseline = run_rival(args, "baseline", sklearn_stack.run, study.covariates, targets, study.folds, n_timed)
    rivals = {"baseline": (baseline, study.folds < n_timed)}
    if with_doubleml:
        from benchmarks.adapters import doubleml_iivm

        rivals["doubleml"] = run_rival(args, "doubleml", doubleml_iivm.run, study), np.ones(len(study.data), dtype=bool)
    results = {"ours": timed.figures}
    for name, (rival, rows) in rivals.items():
        results[name] = rival.figures | {
            "ensembles": compare(targets, plain.predictions, rival.predictions, rows, truth),
            "stabilised": compare(targets, timed.predictions, rival.predictions, rows, truth),
        }
    return results


def speed_up(results: Results, rival: str = "baseline") -> float:
    return results[rival]["seconds"] / results["ours"]["seconds"]


def speed_goal(work: str, results: Results, rival: str, least: float) -> Goal:
    ratio = speed_up(results, rival)
    figure = f"{ratio:.1f}×" + (" (extrapolated)" if results[rival].get("extrapolated") else "")
    opponent = "the baseline" if rival == "baseline" else "DoubleML"
    return Goal(f"{work}: speed against {opponent}", figure, f"at least {least:g}×", ratio >= least)


def accuracy_goals(work: str, results: Results) -> list[Goal]:
    tolerances = {"loss": _tables.LOSS_TOLERANCE, "error": 0.0}
    return [
        loss_goal(f"{work}: {_MEASURES[measure]}, worst nuisance", pairs, tolerances[measure])
        for measure, pairs in results["baseline"]["ensembles"].items()
    ]


def tables(results: Results) -> str:
    """The costs side by side, then one table for each rival and measure of accuracy."""
    rivals = [name for name in RIVALS if name in results]
    costs = [["mqiv", *cost_cells(results["ours"]), "1×"]]
    costs += [[RIVALS[name], *cost_cells(results[name]), f"{speed_up(results, name):.1f}×"] for name in rivals]
    parts = [table([f"{results['ours']['rows']:,} rows", "time", "peak memory", "time over mqiv's"], costs)]
    for name in rivals:
        for measure, pairs in results[name]["ensembles"].items():
            stabilised = results[name]["stabilised"][measure]
            header = [_MEASURES[measure], "rows", "mqiv", RIVALS[name], "difference", "after stabilising"]
            rows = [
                [nuisance, f"{pair['rows']:,}", *pair_cells(pair), excess_cell(stabilised[nuisance])]
                for nuisance, pair in pairs.items()
            ]
            parts.append(table(header, rows))
    return "\n\n".join(parts)
