"""An estimator's performance over replications, each figure with its Monte Carlo standard error."""

import numpy as np

from mqiv._method.inference import critical_value
from mqiv._method.scores import Vector

METRICS = ("bias", "mean_se", "empirical_se", "rmse", "coverage")


def _mean(values: Vector) -> tuple[float, float]:
    if len(values) < 2:
        return (float(values[0]) if len(values) else np.nan), np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _root_mean(squares: Vector) -> tuple[float, float]:
    """By the delta method, which unlike the formula for normal draws holds with heavy tails too."""
    mean, error = _mean(squares)
    return float(np.sqrt(mean)), float(error / (2 * np.sqrt(mean))) if mean else error


def performance(errors: Vector, std_errors: Vector, level: float) -> dict[str, float]:
    """`errors` are estimates less the truth. `std_errors` are NaN for an estimator that has none."""
    count = len(errors)
    covered = np.where(np.isnan(std_errors), np.nan, np.abs(errors) <= critical_value(level) * std_errors)
    deviations = (errors - errors.mean()) ** 2 * count / (count - 1) if count > 1 else errors[:0]
    pairs = (_mean(errors), _mean(std_errors), _root_mean(deviations), _root_mean(errors**2), _mean(covered))
    figures: dict[str, float] = {}
    for name, (value, error) in zip(METRICS, pairs, strict=True):
        figures |= {name: value, f"{name}_mcse": error}
    return figures | {"max_abs_error": float(np.abs(errors).max()) if count else np.nan}
