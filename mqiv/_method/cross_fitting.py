"""From checked rows and options to cross-fitted nuisances."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.data import Data, prepare
from mqiv._inputs.roles import Roles, column_values
from mqiv._method.bounds import Bounds, bounded
from mqiv._method.fit import Split
from mqiv._method.identification import choose_estimands, needed_nuisances, refuse_small_cells
from mqiv._method.nuisances import describe_libraries, nuisance_targets, report
from mqiv._method.scores import Vector
from mqiv._method.stabilize import least_selection_share, stabilized
from mqiv._method.supplied import checked_predictions
from superlearner import CrossFitter, Target, check_resources, make_folds, resolve_seed


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `mqiv.estimate` that say what to fit."""

    learners: Any
    n_folds: int
    n_repeats: int
    stabilize: bool
    estimands: Any
    random_state: Any
    instrument_probability: Any
    folds: Any
    meta: str
    stacking: str
    clip: float

    def __post_init__(self) -> None:
        for name, value, least in (("n_folds", self.n_folds, 2), ("n_repeats", self.n_repeats, 1)):
            if not isinstance(value, int | np.integer) or value < least:
                raise ValueError(f"{name} must be a whole number from {least}, not {value!r}.")
        if self.stabilize not in (True, False):
            raise ValueError(f"stabilize must be True or False, not {self.stabilize!r}.")
        CrossFitter.check_stacking(self.stacking)


@dataclass(frozen=True, eq=False)
class Resources:
    """The arguments of `mqiv.estimate` that say where to fit."""

    device: str
    n_jobs: int | None
    client: Any
    checkpoint: Any
    progress: bool | None

    def __post_init__(self) -> None:
        check_resources(self.device, self.n_jobs, self.client)


@dataclass(frozen=True, eq=False)
class CrossFitting:
    """An estimate that has passed every check, and is ready to fit."""

    data: Data
    estimands: tuple[str, ...]
    targets: dict[str, Target]
    known_pi: Vector | None
    folds: Any  # their number, or a label for each row
    bounds: Bounds
    options: Options
    resources: Resources
    settings: dict[str, Any]  # as the result records them

    @classmethod
    def checked(cls, table: Any, roles: Roles, options: Options, resources: Resources) -> "CrossFitting":
        estimands = choose_estimands(options.estimands)
        data = prepare(table, roles)
        names = needed_nuisances(data, estimands)

        folds, n_folds = None, int(options.n_folds)
        if options.folds is not None:
            if options.n_repeats > 1:
                raise ValueError(
                    "Supplied folds would make every repeat the same. Set n_repeats=1 (--n-repeats 1), or leave out "
                    "folds."
                )
            folds = _supplied_folds(column_values(table, options.folds, "folds"), data)
            n_folds = int(folds.max()) + 1
        if n_folds > (n_units := data.n_clusters or len(data)):
            units = "clusters" if data.n_clusters else "rows"
            raise DataError(
                f"{n_folds} folds need as many {units}, but there are {n_units}. Lower n_folds (--n-folds)."
            )
        refuse_small_cells(data, names, n_folds)

        known_pi = None
        if options.instrument_probability is not None:
            known = column_values(table, options.instrument_probability, "instrument probability")
            known_pi, names = checked_predictions(known, "pi", data), names[1:]
        targets = nuisance_targets(data, names, options.learners, options.meta, options.stabilize)
        bounds = Bounds.of(data, options.clip)
        levels = {"treatment_level": roles.treatment_level, "instrument_level": roles.instrument_level}
        settings = {
            "stabilize": bool(options.stabilize),
            "missing": roles.missing,
            "device": resources.device,
            "meta": options.meta,
            "stacking": options.stacking,
            "clip": float(options.clip),
            "learners": describe_libraries(targets, data.weights is not None),
            "n_folds": n_folds,
            "n_repeats": int(options.n_repeats),
            "random_state": resolve_seed(options.random_state),
            "supplied_folds": folds is not None,
            "known_instrument_probability": known_pi is not None,
            **{name: None if level is None else str(level) for name, level in levels.items()},
        }
        chosen = n_folds if folds is None else folds
        return cls(data, estimands, targets, known_pi, chosen, bounds, options, resources, settings)

    def splits(self) -> list[Split]:
        data = self.data
        fitter = CrossFitter(self._features(), sample_weight=data.weights, groups=data.clusters, **vars(self.resources))
        seeds = np.random.SeedSequence(self.settings["random_state"]).generate_state(self.options.n_repeats)
        share = least_selection_share(data)
        return [self._split(fitter, share, int(seed)) for seed in seeds]

    def _features(self) -> pd.DataFrame:
        """The covariates. A known P(Z=1 | X) that varies is itself one, and must be adjusted for."""
        frame = self.data.covariates.reset_index(drop=True)
        if self.known_pi is not None and np.ptp(self.known_pi) > 0:
            frame.insert(frame.shape[1], "instrument_probability", self.known_pi, allow_duplicates=True)
        return frame

    def _split(self, fitter: CrossFitter, selection_share: float, seed: int) -> Split:
        data = self.data
        fits = fitter.fit(
            self.targets,
            self.folds,
            strata=data.cells,
            stacking=self.options.stacking,
            least_selection_share=selection_share,
            random_state=seed,
        )
        if self.options.stabilize:
            nuisances, adjustments = stabilized(fits, self.known_pi, data, self.bounds)
        else:
            known = {} if self.known_pi is None else {"pi": self.known_pi}
            predictions = known | {name: fit.predictions for name, fit in fits.items()}
            nuisances, adjustments = bounded(predictions, data, self.bounds)
        return Split(nuisances, fits["p0"].folds, {name: report(fit) for name, fit in fits.items()}, adjustments)


def _supplied_folds(folds: Any, data: Data) -> Any:
    if np.isscalar(folds):
        raise ValueError(f"folds takes a label for each row, not {folds!r}. For a number of folds, use n_folds.")
    if hasattr(folds, "__array__") or (isinstance(folds, list) and folds and np.isscalar(folds[0])):
        folds = np.asarray(data.align(folds, "folds"))
    return make_folds(len(data), folds, strata=data.cells, groups=data.clusters)
