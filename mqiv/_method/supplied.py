"""Predictions that are used as they are: those that the user supplies, and those of the paper's separate fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._inputs.roles import column_names
from mqiv._method.blocks import in_memory
from mqiv._method.bounds import NUMERICALLY_ZERO, PROBABILITIES, Bounds, first_stage_floor
from mqiv._method.fit import Adjustments, Split
from mqiv._method.moments import Moment, estimate_of, everyone
from mqiv._method.scores import LEVEL_TERMS, NUISANCES, Vector, first_stage

# The column of a result's nuisances that is 1 in the rows of levels with one arm, if there are any.
SET_ASIDE = "level_set_aside"


def set_aside_column(data: Data) -> dict[str, Vector]:
    return {} if data.set_aside is None else {SET_ASIDE: (data.set_aside > 0).astype(float)}


def without_set_aside(data: Data, table: Any) -> Data:
    """A result's own nuisances leave out the rows that it did."""
    if isinstance(table, np.ndarray) or SET_ASIDE not in column_names(table):
        return data
    return data.setting_aside(checked_predictions(table[SET_ASIDE], SET_ASIDE, data) > 0)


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


def named_predictions(table: Any, needed: Sequence[str], data: Data) -> dict[str, Vector]:
    """The needed nuisances, and the terms of fixed effects that a result's own nuisances may come with."""
    if isinstance(table, np.ndarray):
        raise DataError(f"The nuisances need names. Pass a frame or a dict with the columns {', '.join(NUISANCES)}.")
    given = column_names(table)
    for name in needed:
        if name not in given:
            raise DataError(f"The nuisances have no column {name!r}. Add it, or choose estimands that do not need it.")
    # Together they are surely ours; a user's own table may hold a "scale" that means something else.
    terms = [name for name in LEVEL_TERMS if name in given] if "uptake_level" in given else []
    return {name: checked_predictions(table[name], name, data) for name in [*needed, *terms]}


def bounded(predictions: dict[str, Vector], data: Data, bounds: Bounds) -> Split:
    """The least change that keeps the scores finite."""
    clipped = {name: int(bounds.outside(name, predictions[name]).sum()) for name in PROBABILITIES}
    values = predictions | {name: bounds.clip(name, predictions[name]) for name in PROBABILITIES}
    pi, p0, p1 = (values[name] for name in PROBABILITIES)
    flat = np.abs(p1 - p0) < NUMERICALLY_ZERO
    floor = 0.0
    if flat.any():
        overall = estimate_of(in_memory(data, values), Moment.of(first_stage, everyone))
        floor = first_stage_floor(data.mean(np.abs(p1 - p0)), overall.std_error)
        g = np.full(flat.sum(), np.copysign(floor, overall.estimate))
        p0[flat], p1[flat] = bounds.uptake(pi[flat], p0[flat], g)
    frame = pd.DataFrame(values, index=data.covariates.index, copy=False)
    return Split(frame, None, {}, Adjustments(clipped, int(flat.sum()), floor), floored=flat)
