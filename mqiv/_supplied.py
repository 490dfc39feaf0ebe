"""The estimate from nuisance predictions that the user made."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mqiv._bounds import Bounds
from mqiv._data import Data
from mqiv._errors import DataError
from mqiv._gathering import column_names
from mqiv._identification import choose_estimands, needed_nuisances
from mqiv._predictions import checked_predictions, make_safe
from mqiv._prepare import prepare
from mqiv._records import Split
from mqiv._result import Result, finish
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


def _predictions(table: Any, name: str, data: Data) -> Vector:
    if isinstance(table, np.ndarray):
        raise DataError(f"The nuisances need names. Pass a frame or a dict with the columns {', '.join(NUISANCES)}.")
    if name not in column_names(table):
        raise DataError(f"The nuisances have no column {name!r}. Add it, or choose estimands that do not need it.")
    return checked_predictions(table[name], name, data)
