"""The analyses that settings ask for."""

from typing import Any

import pandas as pd

from mqiv._errors import DataError, suggestion
from mqiv._result import Result
from mqiv.batch._options import Settings


def check_analyses(table: pd.DataFrame, settings: Settings) -> None:
    """Refuse, before the fit, an analysis that the result could not support."""
    covariates = settings.get("covariates", [])
    for analysis in ("subgroups", "projection"):
        for name in settings.get(analysis, ()):
            if name not in covariates:
                hint = suggestion(name, covariates) if covariates else "Add it to the covariates."
                raise DataError(f"The {analysis} can use only covariates, and {name!r} is not one. {hint}")


def analyse(result: Result, settings: Settings) -> dict[str, Any]:
    """Each requested analysis, by the name of its option."""
    found: dict[str, Any] = {}
    if settings.get("subgroups"):
        found["subgroups"] = result.subgroups(settings["subgroups"])
    if settings.get("projection"):
        found["projection"] = result.projection(settings["projection"])
    if settings.get("exclusion_test"):
        found["exclusion_test"] = result.exclusion_test()
    if settings.get("sensitivity") or settings.get("bias"):
        found["sensitivity"] = result.sensitivity(settings.get("bias"))
    if settings.get("robust_set"):
        found["robust_set"] = result.robust_set(settings.get("level", 0.95))
    if settings.get("diagnostics"):
        found["diagnostics"] = result.diagnostics()
    return found
