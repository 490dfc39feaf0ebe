"""A whole estimate on the CPU and on a GPU, for `mqiv doctor`."""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mqiv._estimate import estimate
from mqiv.datasets import simulate
from superlearner import LearnerFailedWarning

# Trees differ between the devices as they do between seeds, which moves an estimate by part of a standard error.
_LOSS_TOLERANCE, _ESTIMATE_TOLERANCE = 0.02, 1.0
_NOISE_COVARIATES, _VALUES, _WARM_UP_ROWS = 6, 30, 1000


@dataclass(frozen=True)
class Trial:
    """One estimate, made on both sides.

    gap: the device's ATT less the CPU's, in standard errors.
    loss_ratios: for each nuisance, the device's held-out loss over the CPU's.
    """

    columns: str
    cpu_seconds: float
    device_seconds: float = np.nan
    gap: float = np.nan
    loss_ratios: dict[str, float] = field(default_factory=dict)
    failure: str | None = None

    @property
    def loss_ratio(self) -> float:
        """The one furthest from 1."""
        ratios = np.array([*self.loss_ratios.values()] or [np.nan])
        return float(ratios[np.argmax(np.abs(ratios - 1))])

    @property
    def agrees(self) -> bool:
        return abs(self.gap) <= _ESTIMATE_TOLERANCE and abs(self.loss_ratio - 1) <= _LOSS_TOLERANCE

    @property
    def speed_up(self) -> float:
        return self.cpu_seconds / self.device_seconds


def trials(device: str, n_rows: int, **options: Any) -> list[Trial]:
    """On continuous columns, and on the same cut into a few values each, which shows other faults."""
    data = simulate(n_rows, noise_covariates=_NOISE_COVARIATES)
    options |= data.attrs["roles"] | {"n_repeats": 1, "progress": False}
    cut = {name: pd.qcut(data[name], _VALUES, labels=False) for name in options["covariates"]}
    discrete = data.assign(**cut).astype({"noise1": "category"})
    return [_trial("continuous", data, device, options), _trial("discrete", discrete, device, options)]


def _timed(data: pd.DataFrame, device: str, options: dict[str, Any]) -> tuple[Any, float]:
    # Warnings about simulated data would tell nothing of the machine.
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", LearnerFailedWarning)
        estimate(data[:_WARM_UP_ROWS], device=device, n_folds=3, **options)  # imports, and compiles kernels
        start = time.perf_counter()
        return estimate(data, device=device, **options), time.perf_counter() - start


def _trial(columns: str, data: pd.DataFrame, device: str, options: dict[str, Any]) -> Trial:
    expected, cpu_seconds = _timed(data, "cpu", options)
    try:
        found, device_seconds = _timed(data, device, options)
    except Exception as error:  # the CPU has just done the same, so whatever it is belongs in the report
        return Trial(columns, cpu_seconds, failure=f"{type(error).__name__}: {error}")
    reports = found.splits[0].reports
    ratios = {name: reports[name].loss / each.loss for name, each in expected.splits[0].reports.items()}
    return Trial(columns, cpu_seconds, device_seconds, float((found.coef - expected.coef) / expected.se), ratios)
