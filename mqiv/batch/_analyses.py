"""The analyses that settings ask for."""

import warnings
from typing import Any

import pandas as pd

from mqiv._errors import DataError, suggestion
from mqiv._estimate import estimate_from_predictions
from mqiv._method.scores import NUISANCES
from mqiv._result import Result
from mqiv.batch._options import ESTIMATOR, ROLES, Settings, given

_KEYWORDS = {"analysis_estimand": "estimand", "bootstrap_seed": "random_state"}
_FAMILY = ("analysis_estimand", "level", "n_draws", "bootstrap_seed")
# Each method of Result, and the options that it takes.
_METHODS = {
    "subgroups": ("bins", *_FAMILY),
    "projection": _FAMILY,
    "exclusion_test": ("level",),
    "sensitivity": ("bias", "level"),
    "robust_set": ("analysis_estimand", "level"),
    "diagnostics": ("analysis_estimand", "n_influential"),
}
_PLACEHOLDERS = dict.fromkeys(NUISANCES, 0.5) | {"p0": 0.25, "p1": 0.75}


def _requested(settings: Settings) -> list[str]:
    return [name for name in _METHODS if settings.get(name) or (name == "sensitivity" and settings.get("bias"))]


def analyse(result: Result, settings: Settings) -> dict[str, Any]:
    """Each requested analysis, by the name of its option."""
    found = {}
    for name in _requested(settings):
        columns = [_covariates(settings[name], result, name)] if name in ("subgroups", "projection") else []
        keywords = {_KEYWORDS.get(key, key): value for key, value in given(settings, *_METHODS[name]).items()}
        found[name] = getattr(result, name)(*columns, **keywords)
    return found


def _covariates(names: list[str], result: Result, analysis: str) -> pd.DataFrame:
    """A flag holds only text, and a result saved from Python may have covariates named by numbers."""
    labels = {str(label): label for label in result.data.covariates}
    for name in names:
        if name not in labels:
            hint = suggestion(name, labels) if labels else "The estimate has none."
            raise DataError(f"--{analysis} takes covariates of the estimate, and {name!r} is not one. {hint}")
    return result.data.covariates[[labels[name] for name in names]]


def check_analyses(table: pd.DataFrame, settings: Settings) -> None:
    """Refuse before the fit what the analyses would refuse after it, such as a group that is too small.

    Their refusals depend on the rows and never on the predictions, so a rehearsal on constants meets them all.
    """
    if _requested(settings):
        with warnings.catch_warnings(action="ignore"):
            analyse(estimate_from_predictions(table, _PLACEHOLDERS, **given(settings, *ROLES, *ESTIMATOR)), settings)
