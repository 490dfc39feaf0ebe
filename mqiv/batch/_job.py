"""One estimate from its settings."""

import sys
import warnings
from contextlib import redirect_stdout
from typing import Any

import pandas as pd

import mqiv
import superlearner
from mqiv._estimate import check as check_estimate
from mqiv._outcomes.results import Results
from mqiv._partitioned.passes import Partitions
from mqiv._result import Result
from mqiv.batch._analyses import check_analyses
from mqiv.batch._cluster import readers_for
from mqiv.batch._input import load, nuisance_columns, roles
from mqiv.batch._options import ESTIMATOR, FITTING, OPTIONS, Settings, given
from mqiv.batch._partitions import load_partitions

_PASSED_ON = ("n_folds", "n_repeats", "folds", "meta", "stacking", "stabilize", "instrument_probability", "measure")
_NEEDING_FITS = ("event", "missing_outcome", "weight_kind")


def table_for(settings: Settings, shares_options: bool = True) -> Any:
    """The job's rows, as a pandas frame or, if they stay in partitions, a Dask frame."""
    if not settings.get("partitioned"):
        return load(settings, shares_options)
    with readers_for(settings) as client:
        return load_partitions(settings, client, shares_options)


def digest(table: Any, settings: Settings) -> int:
    """Of the values and not of the file, which may be saved again with no change."""
    if not settings.get("partitioned"):
        return hash((*table.columns, _hash_of(table)))
    with readers_for(settings) as client:
        return hash((*table.columns, Partitions(table, table.columns, client).reduce(_hash_of, sum)))


def _hash_of(rows: pd.DataFrame, number: int = 0) -> int:
    return int(pd.util.hash_pandas_object(rows).sum())


def check(table: Any, settings: Settings) -> None:
    """Raise what the estimate or its analyses would raise, without fitting."""
    if settings.get("nuisances"):
        _from_columns(table, settings)
    elif settings.get("partitioned"):
        with readers_for(settings) as client:
            check_estimate(table, **_keywords(table, settings), **given(settings, "checkpoint"), client=client)
    else:
        check_estimate(table, **_keywords(table, settings))
    check_analyses(table, settings)


def fit(table: Any, settings: Settings, client: Any = None, checkpoint: Any = None) -> Result | Results:
    """The estimate. `checkpoint`, if given, takes the place of the folder that the settings name."""
    if settings.get("nuisances"):
        result: Result | Results = _from_columns(table, settings)
    else:
        checkpoint = settings.get("checkpoint") if checkpoint is None else checkpoint
        # Some learners print their complaints, and standard output is for results alone.
        with redirect_stdout(sys.stderr):
            result = mqiv.estimate(table, **_keywords(table, settings), client=client, checkpoint=checkpoint)
    if settings.get("subset"):
        for each in result.values() if isinstance(result, Results) else [result]:
            each.settings.update(given(settings, "subset"))
    return result


def _from_columns(table: pd.DataFrame, settings: Settings) -> Result:
    # An empty list takes back a default.
    columns = {name: value for name, value in roles(table, settings).items() if value != []}
    fitting = given(settings, *FITTING, "folds") | given(columns, "fixed_effects", "placebos", *_NEEDING_FITS)
    if isinstance(columns["outcome"], list):
        raise ValueError("With --nuisances the predictions are those of one outcome. Give one.")
    if unused := [OPTIONS[name].flag for name in fitting]:
        raise ValueError(f"With --nuisances nothing is fitted, so {', '.join(unused)} cannot apply. Leave one out.")
    splits = [{name: table[column] for name, column in split.items()} for split in nuisance_columns(settings)]
    return mqiv.estimate_from_predictions(table, splits, **columns, **given(settings, *ESTIMATOR))


def _keywords(table: Any, settings: Settings) -> dict[str, Any]:
    sample = given(settings, "sample_rows") if settings.get("partitioned") else {}
    return roles(table, settings) | keywords(settings) | sample


def keywords(settings: Settings) -> dict[str, Any]:
    """The arguments of `mqiv.estimate` that say what to fit."""
    keywords = given(settings, *ESTIMATOR, *_PASSED_ON, "device", "n_jobs", "progress")
    if horizons := settings.get("horizon"):
        keywords["horizon"] = horizons if len(horizons) > 1 else horizons[0]
    if "seed" in settings:
        keywords["random_state"] = settings["seed"]
    libraries = {"default": settings.get("learners", ["default"]), **settings.get("learners_for", {})}
    libraries = {nuisance: library_from(names, settings) for nuisance, names in libraries.items()}
    return keywords | {"learners": libraries if len(libraries) > 1 else libraries["default"]}


def library_from(names: list[str], settings: Settings) -> Any:
    library = names[0] if len(names) == 1 else names  # a preset stands alone, outside any list
    spelling = {"tune_trials": "n_trials", "tune_seconds": "timeout"}
    budget = {spelling[name]: value for name, value in given(settings, *spelling).items()}
    if not budget:
        return library
    tuned = superlearner.tuned_library(library, **budget)
    if not any(isinstance(learner, superlearner.Tuned) for _, learner in tuned):
        warnings.warn(f"Tuning has no effect on {', '.join(names)}, where there is nothing to tune.", stacklevel=2)
    return tuned
