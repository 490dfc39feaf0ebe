"""Several outcomes, or several horizons of one: each estimated as it would be alone, with the fits that they share."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.codes import typed_number
from mqiv._inputs.roles import NamedValues, column_names, is_dask_frame
from mqiv._outcomes import partitioned
from mqiv._outcomes.attrition import seen_spread
from mqiv._outcomes.covariance import joint_estimates
from mqiv._outcomes.estimation import Call, InMemory
from mqiv._outcomes.results import Results
from mqiv._outcomes.shared_fits import SharingResources
from mqiv._partitioned.layout import Layout
from mqiv._result import Result, finish


def each_outcome(call: Call, outcomes: Mapping[str, Any] | None) -> list[Call]:
    """The call for each outcome. No wildcard among the covariates may take another's column."""
    if outcomes is None:
        return [call]
    if call.horizons:
        raise ValueError(
            "An event (--event) belongs to one time, so the outcome cannot be a list. Estimate each censored outcome "
            "alone; it may have several horizons."
        )
    others = (*call.roles.other_outcomes, *outcomes)
    return [replace(call, roles=replace(call.roles, outcome=each, other_outcomes=others)) for each in outcomes.values()]


def estimate_several(call: Call, outcomes: Mapping[str, Any] | None) -> Results:
    """Of the `outcomes`, or else of the call's horizons."""
    resources = SharingResources(**vars(call.resources))
    calls = each_outcome(replace(call, resources=resources), outcomes)
    results: list[Result] = []
    given: set[tuple[type[Warning], str]] = set()
    with _each_warning_once(given):
        if is_dask_frame(call.table):
            for each in calls:
                Layout.of(call.table, each.roles)  # so that a misspelt name is refused before any fit
            pending: Iterator[Result] = map(partitioned.result, calls)
        else:
            checked = [InMemory.checked(each) for each in calls]
            pending = (result for each in checked for result in each.results())
    for _ in outcomes or call.horizons:
        with _each_warning_once(given):
            results.append(finish(next(pending)))
        resources.recent.next_outcome()
    names: list[Any] = list(outcomes or call.horizons)
    return Results(
        dict(zip(names, results, strict=True)), joint_estimates(results, calls[0]), list(map(seen_spread, results))
    )


def listed_outcomes(outcome: Any, table: Any) -> dict[str, Any] | None:
    """Each outcome by its name, if `outcome` is a list of names or of columns, a dict or a frame. Otherwise None."""
    if isinstance(outcome, Mapping) or (hasattr(outcome, "columns") and not is_dask_frame(outcome)):
        pairs = [(name, _named(outcome[name], name)) for name in column_names(outcome)]
    elif not isinstance(outcome, list | tuple | pd.Index):
        return None
    elif all(isinstance(each, str) for each in outcome):
        if len(outcome) and not is_dask_frame(table) and _are_values(outcome, table):
            return None
        pairs = [(each, each) for each in outcome]
    elif all(isinstance(each, str) or np.ndim(each) == 1 for each in outcome):
        pairs = []
        for number, each in enumerate(outcome, 1):
            name = each if isinstance(each, str) else getattr(each, "name", None) or f"outcome{number}"
            pairs.append((name, _named(each, name)))
    else:
        return None
    found = {str(name): each for name, each in pairs}
    if not found:
        raise DataError("The list of outcomes is empty. Name at least one.")
    if len(found) < len(pairs):
        raise DataError("An outcome is listed twice. Give each once, under a name of its own.")
    return found


def _are_values(texts: Any, table: Any) -> bool:
    """Whether these are one outcome's values as text, and not the names of several."""
    if table is not None and texts[0] in column_names(table):
        return False
    return typed_number(texts[0]) is not None or len(set(texts)) < len(texts)


def _named(values: Any, name: Any) -> Any:
    return values if isinstance(values, str) else NamedValues(name, values)


@contextmanager
def _each_warning_once(given: set[tuple[type[Warning], str]]) -> Iterator[None]:
    """Hold back the warnings that are in `given`, and add the others to it. Most concern every outcome alike."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for each in caught:
            if (key := (each.category, str(each.message))) not in given:
                given.add(key)
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
