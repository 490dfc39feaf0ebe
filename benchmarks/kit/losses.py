"""Held-out losses and their paired differences."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.kit.workloads import Target

Predictions = Mapping[str, NDArray[np.float64]]


def paired_loss(y: NDArray[Any], ours: NDArray[Any], rival: NDArray[Any]) -> dict[str, float]:
    """Both mean squared errors, ours minus the rival's, and that difference's standard error over the rows."""
    our_errors, rival_errors = (ours - y) ** 2, (rival - y) ** 2
    difference = our_errors - rival_errors
    return {
        "rows": len(y),
        "ours": float(our_errors.mean()),
        "rival": float(rival_errors.mean()),
        "difference": float(difference.mean()),
        "std_error": float(difference.std(ddof=1) / np.sqrt(len(y))),
    }


def compare(
    targets: Mapping[str, Target], ours: Predictions, rival: Predictions, rows: NDArray[np.bool_], truth: Any = None
) -> dict[str, dict[str, dict[str, float]]]:
    """Paired losses on the held-out `rows`, for each target that the rival predicts.

    "loss" is against the observed values in the target's subset. "error" is against `truth` on all of `rows`,
    because the scores use each nuisance outside its subset too.
    """
    found: dict[str, dict[str, dict[str, float]]] = {"loss": {}}
    for name in rival:
        scored = rows & targets[name].subset
        found["loss"][name] = paired_loss(targets[name].y[scored], ours[name][scored], rival[name][scored])
    if truth is not None:
        found["error"] = {
            name: paired_loss(np.asarray(truth[name])[rows], ours[name][rows], rival[name][rows]) for name in rival
        }
    return found


def errors_against(truth: Any, predictions: Predictions) -> dict[str, float]:
    """Each nuisance's mean squared distance from its true values."""
    return {
        name: float(np.mean((predictions[name] - np.asarray(truth[name])) ** 2))
        for name in truth
        if name in predictions
    }
