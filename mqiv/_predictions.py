"""Predictions that are used without stabilising: their checks, and the least change that makes them safe."""

from typing import Any

import numpy as np
import pandas as pd

from mqiv import _scores
from mqiv._bounds import NUMERICALLY_ZERO, PROBABILITIES, Bounds, first_stage_floor
from mqiv._data import Data
from mqiv._errors import DataError
from mqiv._inference import evaluate, ratio
from mqiv._records import Adjustments
from mqiv._scores import Vector


def checked_predictions(given: Any, name: str, data: Data) -> Vector:
    """One nuisance's values for every row, from one number or one a row."""
    aligned = np.full(len(data), given) if np.ndim(given) == 0 else data.align(given, f"the nuisance {name!r}")
    try:
        values = np.array(aligned, dtype=float).reshape(len(data))
    except (TypeError, ValueError) as error:
        raise DataError(f"The nuisance {name!r} must hold one number for each row ({error}).") from error
    if count := np.count_nonzero(~np.isfinite(values)):
        raise DataError(f"The nuisance {name!r} has {count:,} missing or infinite values. Predict it for every row.")
    if name in PROBABILITIES and not 0 <= values.min() <= values.max() <= 1:
        raise DataError(
            f"The nuisance {name!r} is a probability, but runs from {values.min():.4g} to {values.max():.4g}. "
            "Give values between 0 and 1."
        )
    return values


def make_safe(predictions: dict[str, Vector], data: Data, bounds: Bounds) -> tuple[pd.DataFrame, Adjustments]:
    """The least change that keeps the scores finite."""
    clipped = {name: int(bounds.outside(name, predictions[name]).sum()) for name in PROBABILITIES}
    values = predictions | {name: bounds.clip(name, predictions[name]) for name in PROBABILITIES}
    pi, p0, p1 = (values[name] for name in PROBABILITIES)
    flat = np.abs(p1 - p0) < NUMERICALLY_ZERO
    floor = 0.0
    if flat.any():
        overall = ratio(evaluate(_scores.first_stage, data, pd.DataFrame(values, copy=False)), 1.0, data)
        floor = first_stage_floor(data.mean(np.abs(p1 - p0)), overall.std_error)
        g = np.full(flat.sum(), np.copysign(floor, overall.estimate))
        p0[flat], p1[flat] = bounds.uptake(pi[flat], p0[flat], g)
    return pd.DataFrame(values, index=data.covariates.index, copy=False), Adjustments(clipped, int(flat.sum()), floor)
