"""From checked rows and options to cross-fitted nuisances."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.data import Data, prepare
from mqiv._inputs.roles import Roles, column_values
from mqiv._method.bounds import PROBABILITIES, Bounds
from mqiv._method.draws import Draw, Stabilizer, averaged, least_selection_share, wanted_draws
from mqiv._method.fit import NuisanceReport, Split
from mqiv._method.fixed_effects import Codes, Strata, fixed_codes, learners_features, whole_in_folds, with_fixed_effects
from mqiv._method.identification import choose_estimands, needed_nuisances, shortage
from mqiv._method.nuisances import (
    describe_libraries,
    held_out_loss,
    limited_effort,
    mean_report,
    pooled_targets,
    refuse_bare_mean,
    report,
    separate_targets,
    takes_any_columns,
)
from mqiv._method.scores import LEVEL_TERMS, NUISANCES, Columns, Vector
from mqiv._method.stabilizing.record import adjustments
from mqiv._method.supplied import bounded, checked_predictions, set_aside_column
from superlearner import CrossFit, CrossFitter, Target, check_resources, make_folds, resolve_seed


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

    def fitter(self, features: pd.DataFrame, **rows: Any) -> CrossFitter:
        """The engine for some rows. Every fit goes through here, so that several outcomes can share theirs."""
        return CrossFitter(features, **rows, **{each.name: getattr(self, each.name) for each in fields(Resources)})


@dataclass(frozen=True, eq=False)
class CrossFitting:
    """An estimate that has passed every check, and is ready to fit."""

    data: Data
    estimands: tuple[str, ...]
    needed: tuple[str, ...]  # the nuisances that the estimands need
    targets: list[dict[str, Target]]  # the separate ones: the outcome's with those of uptake, then each placebo's
    known_pi: Vector | None
    codes: Codes | None  # each row's levels of the fixed effects
    whole: Codes | None  # the clusters that folds keep whole
    folds: Any  # their number, or a label for each row
    bounds: Bounds
    options: Options
    resources: Resources
    settings: dict[str, Any]  # as the result records them

    @classmethod
    def checked(cls, table: Any, roles: Roles, options: Options, resources: Resources) -> "CrossFitting":
        choose_estimands(options.estimands)
        given = prepare(table, roles, reserved=[options.folds, options.instrument_probability])
        return cls.of(given, table, roles, options, resources)

    @classmethod
    def of(cls, given: Data, table: Any, roles: Roles, options: Options, resources: Resources) -> "CrossFitting":
        """From the checked rows. `table` has the columns that the options name."""
        if given.instruments:
            from mqiv._method.many_values.fitting import ManyValuedFitting

            return ManyValuedFitting.of(given, table, roles, options, resources)
        estimands = choose_estimands(options.estimands)
        needed_nuisances(given, estimands)  # its refusals come before those of the levels
        data = with_fixed_effects(given)
        needed = needed_nuisances(data, estimands)
        codes = fixed_codes(data)
        whole = whole_in_folds(data, codes)
        folds, n_folds = checked_folds(table, options, data, whole)
        if problem := shortage(data, needed, n_folds, whole):
            raise DataError(problem)

        known_pi = None
        if options.instrument_probability is not None:
            known = column_values(table, options.instrument_probability, "instrument probability")
            known_pi = checked_predictions(known, "pi", data)
        possible = {"e0", "e1"}
        if data.cell_counts[1].all() and not shortage(data, NUISANCES, n_folds, whole):
            possible |= {"e10", "e11"}
        # One pooled fit gives all the outcome's nuisances, so that no estimand depends on which others are asked for.
        names = [name for name in NUISANCES if name in needed or (options.stabilize and name in possible)]
        targets = [separate_targets(data, data.y, names[known_pi is not None :], options.learners, options.meta)]
        for _, values in () if data.placebos is None else data.placebos.items():
            targets.append(separate_targets(data, values.to_numpy(), sorted(possible), options.learners, options.meta))
        described, *_ = (describe_libraries(each, data.given_weights is not None) for each in targets)
        bounds = Bounds.of(data, options.clip)
        libraries = {name: described[name] for name in needed if name in described}
        settings = recorded_settings(roles, options, resources, libraries, n_folds)
        return cls(
            data, estimands, needed, targets, known_pi, codes, whole, folds, bounds, options, resources, settings
        )

    def features(self) -> pd.DataFrame:
        data, pools = self.data, self.options.stabilize
        features = learners_features(data, takes_any_columns(self.targets[0])) if pools else data.covariates
        features = features.reset_index(drop=True)
        if self.known_pi is not None and np.ptp(self.known_pi) > 0:  # it is then a covariate, and must be adjusted for
            features.insert(features.shape[1], "instrument_probability", self.known_pi, allow_duplicates=True)
        return features

    def fitter(self, features: pd.DataFrame) -> CrossFitter:
        return self.resources.fitter(
            features,
            sample_weight=None if self.data.given_weights is None else self.data.weights,
            groups=self.whole,
            fixed_effects=self.codes if self.options.stabilize else None,
        )

    def splits(self) -> list[Split]:
        fitter, pools = self.fitter(self.features()), self.options.stabilize
        seeds = np.random.SeedSequence(self.settings["random_state"]).generate_state(self.options.n_repeats)
        return [(self._pooled_split if pools else self._separate_split)(fitter, int(seed)) for seed in seeds]

    @cached_property
    def strata(self) -> Strata | None:
        return None if self.codes is None else Strata.of(self.codes)

    @cached_property
    def _stabilizer(self) -> Stabilizer:
        outcomes = [targets["e0"].y for targets in self.targets]
        return Stabilizer(self.data, outcomes, self.known_pi, self.strata, self.bounds)

    @cached_property
    def _selection_share(self) -> float:
        # A level's effect needs all its rows.
        return least_selection_share(self.data) if self.codes is None else 1.0

    def fits(self, fitter: CrossFitter, seed: int) -> list[dict[str, CrossFit]]:
        """For the outcome and each placebo, the fit behind each nuisance."""
        data = self.data
        served: dict[str, tuple[int, tuple[str, ...], Target]] = {}
        for number, (prefix, separate) in enumerate(zip(self._prefixes(), self.targets, strict=True)):
            shared = (
                pooled_targets(data, separate) if self.options.stabilize else {(k,): v for k, v in separate.items()}
            )
            served |= {prefix + ", ".join(names): (number, names, target) for names, target in shared.items()}
        fits = fitter.fit(
            {label: target for label, (_, _, target) in served.items()},
            self.folds,
            # Dealt level by level, a small level's rows each have the others to learn its effect from.
            strata=self.codes[:, 0] if self.codes is not None and self.options.stabilize else data.cells,
            stacking=self.options.stacking,
            least_selection_share=self._selection_share,
            random_state=seed,
        )
        found: list[dict[str, CrossFit]] = [{} for _ in self.targets]
        for label, (number, names, target) in served.items():
            refuse_bare_mean(label, target, fits[label])
            found[number] |= dict.fromkeys(names, fits[label])
        return found

    def placebos(self) -> list[str]:
        return [] if self.data.placebos is None else list(self.data.placebos)

    def _prefixes(self) -> list[str]:
        return ["", *(f"the placebo {name}'s " for name in self.placebos())]

    def _separate_split(self, fitter: CrossFitter, seed: int) -> Split:
        fits, *placebos = self.fits(fitter, seed)
        known = {} if self.known_pi is None else {"pi": self.known_pi}
        split = bounded(known | {name: fit.predictions for name, fit in fits.items()}, self.data, self.bounds)
        frames = {
            placebo: split.nuisances[list(PROBABILITIES)].assign(
                **{name: fit.predictions for name, fit in each.items()}
            )
            for placebo, each in zip(self.placebos(), placebos, strict=True)
        }
        reports = {name: report(fit) for name, fit in fits.items()}
        nuisances = split.nuisances.assign(**set_aside_column(self.data))
        return replace(split, nuisances=nuisances, folds=fits["p0"].folds, reports=reports, placebos=frames or None)

    def _pooled_split(self, fitter: CrossFitter, seed: int) -> Split:
        data = self.data
        first, first_reports, folds = self._draw(fitter, seed)
        draws, reports = [first], [first_reports]
        for further in np.random.SeedSequence(seed).generate_state(self._n_draws(first, first_reports) - 1).tolist():
            draw, its_reports, _ = self._draw(fitter, further)
            draws.append(draw)
            reports.append(its_reports)

        def frame(columns: Columns) -> pd.DataFrame:
            ordered = {name: columns[name] for name in (*NUISANCES, *LEVEL_TERMS) if name in columns}
            return pd.DataFrame(ordered | set_aside_column(data), data.covariates.index, copy=False)

        columns, *placebos = (averaged(each, data) for each in zip(*(draw.outcomes for draw in draws), strict=True))
        wanted = {*self.needed, "uptake_level", "scale"} | ({"treated_scale"} if "e10" in self.needed else set())
        n_flagged = Counter[str]()
        rules, corrections = [], []
        for draw in draws:
            n_flagged.update(draw.n_flagged)
            rules += draw.rules
            corrections += draw.corrections
        return Split(
            nuisances=frame({name: columns[name] for name in wanted & set(columns)}),
            folds=folds,
            reports={
                name: mean_report([each[name] for each in reports], held_out_loss(target, columns[name], data))
                for name, target in self.targets[0].items()
                if name in self.needed
            },
            adjustments=adjustments(rules, corrections, self._stabilizer.interactions(columns), n_flagged, len(draws)),
            placebos=dict(zip(self.placebos(), map(frame, placebos), strict=True)) or None,
            floored=np.mean([draw.floored for draw in draws], axis=0) >= 0.5,
        )

    def _n_draws(self, first: Draw, reports: dict[str, NuisanceReport]) -> int:
        """Folds are drawn again where that is needed, but not for the user's own estimators, which may be costly."""
        failed = set.intersection(*(set(each.failures) for each in reports.values()))
        if self.settings["supplied_folds"] or not takes_any_columns(self.targets[0], but=failed):
            return 1
        return wanted_draws(self.data, averaged(first.outcomes[:1], self.data), self.codes)

    def _draw(self, fitter: CrossFitter, seed: int) -> tuple[Draw, dict[str, NuisanceReport], NDArray[np.integer]]:
        """A draw of the folds, how the learners did in it, and each row's fold."""
        fits = self.fits(fitter, seed)
        draw = self._stabilizer.draw(fits)
        reports = {fit: report(fit) for fit in dict.fromkeys(fits[0].values())}
        return draw, {name: reports[fit] for name, fit in fits[0].items()}, fits[0]["p0"].folds


def recorded_settings(
    roles: Roles, options: Options, resources: Resources, libraries: dict[str, dict[str, str]], n_folds: int
) -> dict[str, Any]:
    """As the result keeps them."""
    levels = {"treatment_level": roles.treatment_level, "instrument_level": roles.instrument_level}
    return {
        "stabilize": bool(options.stabilize),
        "missing": roles.missing,
        "device": resources.device,
        "meta": options.meta,
        "stacking": options.stacking,
        "clip": float(options.clip),
        "learners": libraries,
        "effort": {name: limited_effort(name, options.learners) for name in libraries},
        "n_folds": n_folds,
        "n_repeats": int(options.n_repeats),
        "random_state": resolve_seed(options.random_state),
        "supplied_folds": options.folds is not None,
        "known_instrument_probability": options.instrument_probability is not None,
        **{name: None if level is None else str(level) for name, level in levels.items()},
    }


def checked_folds(table: Any, options: Options, data: Data, whole: Codes | None) -> tuple[Any, int]:
    """The folds to draw or the user's own, and their number."""
    n_folds = int(options.n_folds)
    if options.folds is not None:
        if options.n_repeats > 1:
            raise ValueError(
                "Supplied folds would make every repeat the same. Set n_repeats=1 (--n-repeats 1), or leave out folds."
            )
        given = column_values(table, options.folds, "folds")
        if np.isscalar(given):
            raise ValueError(f"folds takes a label for each row, not {given!r}. For a number of folds, use n_folds.")
        if hasattr(given, "__array__") or (isinstance(given, list) and given and np.isscalar(given[0])):
            given = np.asarray(data.align(given, "folds"))
        labels = make_folds(len(data), given, strata=data.cells, groups=whole)
        return labels, int(labels.max()) + 1
    if n_folds > (n_units := len(data) if whole is None else int(whole.max()) + 1):
        units = "rows" if whole is None else "clusters"
        raise DataError(f"{n_folds} folds need as many {units}, but there are {n_units}. Lower n_folds (--n-folds).")
    return n_folds, n_folds
