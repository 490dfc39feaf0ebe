"""An estimate with no rival, on simulated data."""

from typing import Any

import numpy as np

from benchmarks._arithmetic import errors_against
from benchmarks._measure import isolated
from benchmarks._tables import Results, cost_cells
from benchmarks._workloads import Study

HEADER = ["rows", "time", "peak memory", "loss of e1", "over the truth's", "ATT (standard error)"]


def solo(study: Study, truth: Any, **options: Any) -> Results:
    """The estimate's figures, the loss that the true nuisances have, and the stabilised ones' distance from them."""
    from benchmarks.adapters import ours

    run = isolated(ours.whole_estimate, study, **options)
    true_loss = {
        name: float(np.mean((np.asarray(truth[name]) - target.y)[target.subset] ** 2))
        for name, target in study.targets().items()
    }
    return run.figures | {"true_loss": true_loss, "stabilised_error": errors_against(truth, run.predictions)}


def cells(figures: Results) -> list[str]:
    loss, att = figures["loss"]["e1"], figures["att"]
    return [
        f"{figures['rows']:,}",
        *cost_cells(figures),
        f"{loss:.5g}",
        f"{loss / figures['true_loss']['e1'] - 1:+.2%}",
        f"{att['estimate']:.3f} ({att['std_error']:.3f})",
    ]
