"""The estimate from nuisance predictions that the user made."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mqiv import _scores
from mqiv._bounds import NUMERICALLY_ZERO, PROBABILITIES, Bounds, first_stage_floor
from mqiv._data import Data, column_names, prepare
from mqiv._errors import DataError
from mqiv._identification import choose_estimands, needed_nuisances, warn_if_fragile
from mqiv._inference import evaluate, ratio
from mqiv._records import Adjustments, Split
from mqiv._result import Result
from mqiv._scores import NUISANCES, Vector


def estimate_from_predictions(
    data: Any = None,
    nuisances: Any = None,
    *,
    outcome: Any = None,
    treatment: Any = None,
    instrument: Any = None,
    covariates: Any = None,
    weights: Any = None,
    cluster: Any = None,
    estimands: str | Sequence[str] | None = None,
    missing: str = "raise",
    treatment_level: Any = None,
    instrument_level: Any = None,
    clip: float = 0.01,
) -> Result:
    """Estimate from your own predictions of the nuisances; nothing is fitted.

    `nuisances` is a frame or dict with those of pi, p0, p1, e0, e1, e10 and e11 that the estimands need, in the rows'
    order, or a list of such frames, one for each repeated split. They are used as given, except that probabilities
    near 0 or 1 are clipped and a first stage of exactly 0 is floored; the result counts both. `covariates` serve only
    later analyses, such as subgroups. The other arguments are those of `estimate`.
    """
    rows = prepare(
        data,
        outcome=outcome,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        weights=weights,
        cluster=cluster,
        treatment_level=treatment_level,
        instrument_level=instrument_level,
        missing=missing,
    )
    chosen = choose_estimands(estimands)
    needed = needed_nuisances(rows, chosen)
    bounds = Bounds.of(rows, clip)
    tables = nuisances if isinstance(nuisances, list | tuple) else [nuisances]
    if nuisances is None or not tables:
        raise DataError(f"No nuisances are given. Pass a frame with the columns {', '.join(needed)}.")
    splits = []
    for table in tables:
        frame, adjustments = make_safe({name: _predictions(table, name, rows) for name in needed}, rows, bounds)
        splits.append(Split(frame, None, {}, adjustments))
    settings = {"learners": "supplied predictions", "n_repeats": len(splits), "clip": clip, "missing": missing}
    return finish(rows, splits, chosen, settings)


def finish(data: Data, splits: Sequence[Split], estimands: tuple[str, ...], settings: dict[str, Any]) -> Result:
    result = Result(data, tuple(splits), estimands, settings)
    warn_if_fragile(result)
    return result


def _predictions(table: Any, name: str, data: Data) -> Vector:
    if isinstance(table, np.ndarray):
        raise DataError(f"The nuisances need names. Pass a frame or a dict with the columns {', '.join(NUISANCES)}.")
    if name not in column_names(table):
        raise DataError(f"The nuisances have no column {name!r}. Add it, or choose estimands that do not need it.")
    return checked_predictions(table[name], name, data)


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
