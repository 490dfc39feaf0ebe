"""The cross-fitted estimate."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mqiv._bounds import Bounds
from mqiv._data import Data
from mqiv._errors import DataError
from mqiv._gathering import column_values
from mqiv._identification import choose_estimands, needed_nuisances, refuse_small_cells
from mqiv._nuisances import describe_libraries, nuisance_targets, report
from mqiv._predictions import checked_predictions, make_safe
from mqiv._prepare import prepare
from mqiv._records import Split
from mqiv._result import Result, finish
from mqiv._scores import Vector
from mqiv._stabilize import least_selection_share, stabilized
from superlearner import CrossFitter, Target, check_resources, make_folds, resolve_seed


def estimate(
    data: Any = None,
    *,
    outcome: Any = None,
    treatment: Any = None,
    instrument: Any = None,
    covariates: Any = None,
    learners: Any = "default",
    n_folds: int = 5,
    n_repeats: int = 1,
    weights: Any = None,
    cluster: Any = None,
    stabilize: bool = True,
    estimands: str | Sequence[str] | None = None,
    missing: str = "raise",
    device: str = "auto",
    n_jobs: int | None = -1,
    client: Any = None,
    checkpoint: Any = None,
    random_state: Any = 0,
    treatment_level: Any = None,
    instrument_level: Any = None,
    instrument_probability: Any = None,
    folds: Any = None,
    meta: str = "convex",
    stacking: str = "nested",
    clip: float = 0.01,
    progress: bool | None = None,
) -> Result:
    """Estimate the effect of treatment on the treated, with an instrument that may affect the outcome directly.

    data: a pandas or Polars frame, an Arrow table or a dict of arrays. Without it, the roles take arrays.
    outcome, treatment, instrument, covariates, weights, cluster: column names or arrays.
    learners: a preset ("default", "fast", "paper") or a list of learners; or a dict of these by nuisance (pi, p0, p1,
        e0, e1, e10, e11), by pair ("p", "e", "e1z"), and "default" for the rest.
    n_folds, n_repeats: folds in a split, and splits to take the median over.
    stabilize: False gives the paper's recipe, which divides by the raw difference of two ensembles.
    estimands: any of "att", "wald", "single_arm", "direct_effect". Only the nuisances that they need are fitted.
    missing: "raise", or "drop" to drop and count rows with missing or infinite values.
    device: "auto", "cpu", "cuda" or "cuda:N".
    n_jobs: the most threads to keep busy; -1 for all cores. It never changes the result.
    client: a dask.distributed Client to run the fits on.
    checkpoint: a folder, or a superlearner.Checkpoint, that keeps finished fits for a rerun.
    treatment_level, instrument_level: which of two values counts as 1, unless the column is 0/1 or boolean.
    instrument_probability: the known P(Z=1 | X) of a randomised design, as a number, column name or array.
    folds: your own, in place of n_folds: a column name, a label for each row, or (train, test) pairs.
    meta: "convex", "nnls", "best", or "logloss" (for pi, p0 and p1; the outcome's nuisances then use "convex").
    stacking: "nested", or "short" to choose the weights once, for all folds together.
    clip: how far probabilities are kept from 0 and 1.
    progress: whether to show a progress bar; by default, on a terminal.
    """
    job = _checked_job(locals())
    fitter = CrossFitter(
        job.features(),
        sample_weight=job.data.weights,
        groups=job.data.clusters,
        device=device,
        n_jobs=n_jobs,
        client=client,
        checkpoint=checkpoint,
        progress=progress,
    )
    seeds = np.random.SeedSequence(job.settings["random_state"]).generate_state(n_repeats)
    splits = [job.fit_split(fitter, int(seed)) for seed in seeds]
    return finish(job.data, splits, job.estimands, job.settings)


def check(data: Any = None, **arguments: Any) -> None:
    """Raise what `estimate` would raise about these arguments before it fits anything."""
    bound = inspect.signature(estimate).bind(data, **arguments)
    bound.apply_defaults()
    _checked_job(bound.arguments)


@dataclass(frozen=True)
class _Job:
    data: Data
    estimands: tuple[str, ...]
    targets: dict[str, Target]
    known_pi: Vector | None
    folds: Any
    bounds: Bounds
    settings: dict[str, Any]

    def features(self) -> pd.DataFrame:
        """The covariates. A known P(Z=1 | X) that varies is itself one, and must be adjusted for."""
        frame = self.data.covariates.reset_index(drop=True)
        if self.known_pi is not None and np.ptp(self.known_pi) > 0:
            frame.insert(frame.shape[1], "instrument_probability", self.known_pi, allow_duplicates=True)
        return frame

    def fit_split(self, fitter: CrossFitter, seed: int) -> Split:
        data, settings = self.data, self.settings
        folds = settings["n_folds"] if self.folds is None else self.folds
        fits = fitter.fit(
            self.targets,
            folds,
            strata=data.cells,
            stacking=settings["stacking"],
            least_selection_share=least_selection_share(data),
            random_state=seed,
        )
        if settings["stabilize"]:
            nuisances, adjustments = stabilized(fits, self.known_pi, data, self.bounds)
        else:
            known = {} if self.known_pi is None else {"pi": self.known_pi}
            predictions = known | {name: fit.predictions for name, fit in fits.items()}
            nuisances, adjustments = make_safe(predictions, data, self.bounds)
        return Split(nuisances, fits["p0"].folds, {name: report(fit) for name, fit in fits.items()}, adjustments)


_ROLES = ("outcome", "treatment", "instrument", "covariates", "weights", "cluster")
_RECORDED = ("stabilize", "missing", "device", "meta", "stacking", "clip")


def _checked_job(given: dict[str, Any]) -> _Job:
    for name, least in (("n_folds", 2), ("n_repeats", 1)):
        if not isinstance(given[name], int | np.integer) or given[name] < least:
            raise ValueError(f"{name} must be a whole number from {least}, not {given[name]!r}.")
    if given["stabilize"] not in (True, False):
        raise ValueError(f"stabilize must be True or False, not {given['stabilize']!r}.")
    if given["stacking"] not in ("nested", "short"):
        raise ValueError(f'stacking must be "nested" or "short", not {given["stacking"]!r}.')
    check_resources(given["device"], given["n_jobs"], given["client"])
    estimands = choose_estimands(given["estimands"])
    reading = (*_ROLES, "treatment_level", "instrument_level", "missing")
    data = prepare(given["data"], **{name: given[name] for name in reading})
    names = needed_nuisances(data, estimands)

    folds, n_folds = None, int(given["n_folds"])
    if given["folds"] is not None:
        if given["n_repeats"] > 1:
            raise ValueError(
                "Supplied folds would make every repeat the same. Set n_repeats=1 (--n-repeats 1), or leave out folds."
            )
        folds = _supplied_folds(column_values(given["data"], given["folds"], "folds"), data)
        n_folds = int(folds.max()) + 1
    if n_folds > (n_units := data.n_clusters or len(data)):
        units = "clusters" if data.n_clusters else "rows"
        raise DataError(f"{n_folds} folds need as many {units}, but there are {n_units}. Lower n_folds (--n-folds).")
    refuse_small_cells(data, names, n_folds)

    known_pi = None
    if given["instrument_probability"] is not None:
        known = column_values(given["data"], given["instrument_probability"], "instrument probability")
        known_pi, names = checked_predictions(known, "pi", data), names[1:]
    targets = nuisance_targets(data, names, given["learners"], given["meta"], given["stabilize"])
    settings = {name: np.asarray(given[name]).item() for name in _RECORDED} | {
        "learners": describe_libraries(targets, data.weights is not None),
        "n_folds": n_folds,
        "n_repeats": int(given["n_repeats"]),
        "random_state": resolve_seed(given["random_state"]),
        "supplied_folds": folds is not None,
        "known_instrument_probability": known_pi is not None,
        **{name: None if given[name] is None else str(given[name]) for name in ("treatment_level", "instrument_level")},
    }
    return _Job(data, estimands, targets, known_pi, folds, Bounds.of(data, given["clip"]), settings)


def _supplied_folds(folds: Any, data: Data) -> Any:
    if np.isscalar(folds):
        raise ValueError(f"folds takes a label for each row, not {folds!r}. For a number of folds, use n_folds.")
    if hasattr(folds, "__array__") or (isinstance(folds, list) and folds and np.isscalar(folds[0])):
        folds = np.asarray(data.align(folds, "folds"))
    return make_folds(len(data), folds, strata=data.cells, groups=data.clusters)
