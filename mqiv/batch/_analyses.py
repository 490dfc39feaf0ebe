"""The analyses that settings ask for."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError, suggestion
from mqiv._estimate import estimate_from_predictions
from mqiv._inputs.columns import is_number
from mqiv._inputs.data import prepare
from mqiv._inputs.roles import Roles
from mqiv._method.scores import NUISANCES
from mqiv._partitioned.layout import Layout
from mqiv._partitioned.result import PartitionedResult, refuse_options
from mqiv._result import Result
from mqiv.analysis._variables import covariate_name
from mqiv.batch._input import roles
from mqiv.batch._messages import USER_ERRORS
from mqiv.batch._options import ESTIMATOR, OPTIONS, Settings, given

_KEYWORDS = {"analysis_estimand": "estimand", "bootstrap_seed": "random_state"}
_FAMILY = ("analysis_estimand", "level", "n_draws", "bootstrap_seed")
# Each method of Result, and the options that it takes.
_METHODS = {
    "subgroups": ("bins", *_FAMILY),
    "projection": _FAMILY,
    "comparators": ("level",),
    "exclusion_test": ("level",),
    "overidentification": ("analysis_estimand",),
    "direct_effects": ("reference", "level"),
    "placebo_test": ("level",),
    "effect_ratio": ("analysis_estimand", "level"),
    "sensitivity": ("bias", "level"),
    "robust_set": ("analysis_estimand", "level"),
    "balance": (),
    "diagnostics": ("analysis_estimand", "n_influential"),
}
_PLACEHOLDERS = dict.fromkeys(NUISANCES, 0.5) | {"p0": 0.25, "p1": 0.75}


def requested(settings: Settings) -> list[str]:
    return [name for name in _METHODS if settings.get(name) or (name == "sensitivity" and settings.get("bias"))]


def refuse_those_of_rows(settings: Settings) -> None:
    """Partitioned data give no export, which needs the rows in memory."""
    refuse_options({OPTIONS["export_nuisances"].flag: bool(settings.get("export_nuisances"))})


def analysis(name: str, result: Result, settings: Settings) -> Any:
    """The analysis that the option `name` asks for."""
    is_partitioned = isinstance(result, PartitionedResult)
    if "att" not in result.estimands:
        settings = {"analysis_estimand": result.estimands[0]} | settings
    columns = [settings[name]] if name in ("subgroups", "projection") else []
    if columns and not is_partitioned:
        columns = [frame := _covariates(settings[name], result, name)]
        if name == "subgroups" and "bins" in settings and not any(is_number(each) for _, each in frame.items()):
            warnings.warn("--bins has no effect: it cuts numbers, and --subgroups names only categories.", stacklevel=2)
    keywords = {_KEYWORDS.get(key, key): value for key, value in given(settings, *_METHODS[name]).items()}
    return getattr(result, name)(*columns, **keywords)


def _covariates(names: list[str], result: Result, analysis: str) -> pd.DataFrame:
    """A flag holds only text, and a result saved from Python may have covariates named by numbers."""
    labels = {str(label): label for label in result.data.covariates}
    for name in names:
        if name not in labels:
            hint = suggestion(name, labels) if labels else "The estimate has none."
            raise DataError(f"--{analysis} takes covariates of the estimate, and {name!r} is not one. {hint}")
    return result.data.covariates[[labels[name] for name in names]]


def check_analyses(table: Any, settings: Settings) -> None:
    """Refuse before the fit what the analyses would refuse after it, such as a group that is too small.

    Their refusals depend on the rows and never on the predictions, so a rehearsal on constants meets them all.
    Partitions would have to be read again for that, so there only the names are checked.
    """
    columns = roles(table, settings)
    if isinstance(columns["outcome"], list) and columns["outcome"]:
        columns["outcome"] = columns["outcome"][0]
    if settings.get("partitioned"):
        refuse_those_of_rows(settings)
        adjusted = Layout.of(table, Roles(**columns)).names.adjusted
        for name in (*settings.get("subgroups", ()), *settings.get("projection", ())):
            covariate_name(name, [column.name for column in adjusted])
        return
    if settings.get("placebos"):
        settings = settings | {"placebo_test": False}  # it refuses nothing but their absence
    if not requested(settings):
        return
    with warnings.catch_warnings(action="ignore"):
        # Supplied predictions take only some of the roles, so the rows are put in afterwards.
        data = prepare(table, Roles(**columns))
        if data.instruments:
            return  # constants cannot stand for its nuisances; an analysis that fails still leaves the estimate
        data = replace(data, y=np.nan_to_num(data.y))
        arrays: Settings = {"outcome": data.y, "treatment": data.a, "instrument": data.z, "weights": data.weights}
        result = estimate_from_predictions(None, _PLACEHOLDERS, **arrays, **given(settings, *ESTIMATOR))
        for name in requested(settings):
            try:
                analysis(name, replace(result, data=data), settings)
            except USER_ERRORS:
                raise
            except Exception:
                continue  # no refusal, but a fault, which constants alone may cause and which must not cost the fit
