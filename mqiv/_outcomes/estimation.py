"""From the arguments of an estimate to its result, whatever the kind and the number of its outcomes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mqiv._inputs.data import Data, prepare
from mqiv._inputs.roles import Roles
from mqiv._method.cross_fitting import CrossFitting, Options, Resources
from mqiv._method.identification import choose_estimands
from mqiv._method.scores import Vector
from mqiv._outcomes import attrition, censored, horizons, missing
from mqiv._outcomes.regressions import IMPUTATION, SEEN, Regressions, model_of, without_own_keys
from mqiv._result import Result
from superlearner import Target

MISSING_REMEDY = "Leave those kinds out of the sample, or see result.attrition() for how much they matter."
_CENSORED_REMEDY = "Choose an earlier horizon, or leave those kinds out of the sample."
# The transforms draw their folds from a stream of their own.
_SALT = 20


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments of `mqiv.estimate`, for one outcome."""

    table: Any
    roles: Roles
    options: Options
    resources: Resources
    horizons: list[float]  # empty unless the outcome is censored
    measure: str
    sample_rows: int | None

    @property
    def own_options(self) -> Options:
        """Without the libraries of the transforms, if there may be any; otherwise those are refused as unknown."""
        if not (self.horizons or self.roles.missing_outcome):
            return self.options
        return replace(self.options, learners=without_own_keys(self.options.learners))

    def read(self) -> Data:
        choose_estimands(self.options.estimands)
        return prepare(self.table, self.roles, reserved=[self.options.folds, self.options.instrument_probability])

    def fitting(self, data: Data, table: Any) -> CrossFitting:
        """Checked and ready to fit. The markers of the unseen need no learner, as their error is of second order."""
        fitting = CrossFitting.of(data, table, self.roles, self.own_options, self.resources)
        for name, targets in zip(fitting.placebos(), fitting.targets[1:], strict=True):
            if name in attrition.MARKERS:
                targets |= {key: replace(each, learners="mean", binary=False) for key, each in targets.items()}
        return fitting

    def models(self, fitting: CrossFitting) -> tuple[Target, Target]:
        """The model of the outcome or of the event, and that of being seen or censored."""
        like = "p0" if self.horizons else "e0"
        learners = self.options.learners
        return model_of(IMPUTATION, like, learners, fitting), model_of(SEEN, "p0", learners, fitting)

    def settings(self, before: CrossFitting, after: CrossFitting) -> dict[str, Any]:
        """Those of the fit to Y*, with the libraries that `before` had for the transform."""
        own = {"measure": self.measure} if self.horizons else {"missing_outcome": self.roles.missing_outcome}
        return after.settings | own | {"learners": before.settings["learners"] | after.settings["learners"]}


@dataclass(frozen=True, eq=False)
class InMemory:
    """One outcome that has passed every check, and is ready to fit."""

    call: Call
    given: Data  # as it was read
    fitting: CrossFitting  # its `y` is NaN where the outcome, at the last horizon, is not seen
    follow_up: censored.FollowUp | None = None

    @classmethod
    def checked(cls, call: Call) -> "InMemory":
        if call.sample_rows is not None:
            raise ValueError("sample_rows is for a Dask frame. In memory the learners see every row, so leave it out.")
        given, follow_up = call.read(), None
        if given.event is not None:
            follow_up = censored.FollowUp(given.y, given.event)
            given = replace(given, y=follow_up.outcome(call.horizons[-1], call.measure), event=None)
        fitting = call.fitting(given, call.table)
        if follow_up:
            horizons.refuse_unborne(follow_up, call.horizons, fitting.data)
        if follow_up or call.roles.missing_outcome:
            call.models(fitting)  # for their refusals
        if call.roles.missing_outcome:
            attrition.refuse_unseen_cells(fitting.data, fitting.settings["n_folds"])
        return cls(call, given, fitting, follow_up)

    def results(self) -> Iterator[Result]:
        """One, or one for each horizon."""
        if self.follow_up:
            yield from self._censored(self.follow_up)
        elif np.isnan(self.given.y).any():
            yield self._missing()
        else:
            yield _fitted(self.fitting, self.fitting.settings)

    def _regressions(self) -> list[Regressions]:
        """For each repeated split. Y* is the mean over them, and serves them all."""
        seeds = np.random.SeedSequence([self.fitting.settings["random_state"], _SALT])
        return [Regressions.of(self.fitting, int(seed)) for seed in seeds.generate_state(self.call.options.n_repeats)]

    def _missing(self) -> Result:
        y, models, found = self.given.y, self.call.models(self.fitting), []
        for rows in self._regressions():
            _, mean, probability = missing.fit_models(y, rows, *models)
            found.append((missing.transform(y, mean, probability, self.call.options.clip), probability))
        y_star, probability = np.mean(found, axis=0)
        warnings = attrition.rarely_seen(self.fitting.data, probability, MISSING_REMEDY)
        return self._of_stand_in(self.given, y_star, "missing", warnings)

    def _censored(self, follow_up: censored.FollowUp) -> Iterator[Result]:
        call, weights, hazards = self.call, self.fitting.data.weights, []
        if np.isnan(self.given.y).any():
            models = call.models(self.fitting)
            hazards = [
                censored.fit_hazards(follow_up, call.horizons[-1], each, *models) for each in self._regressions()
            ]
        for horizon in call.horizons:
            y = follow_up.outcome(horizon, call.measure)
            data = replace(self.given, y=y, roles=horizons.roles_at(self.given, horizon, call.measure))
            y_star, warnings = y, []
            if np.isnan(y).any():
                clip = call.options.clip
                found = [censored.transform(follow_up, each, horizon, call.measure, weights, clip) for each in hazards]
                y_star, followed = np.mean(found, axis=0)
                warnings = attrition.rarely_seen(replace(self.fitting.data, y=y), followed, _CENSORED_REMEDY)
            result = self._of_stand_in(data, y_star, "censored", warnings)
            yield replace(result, settings=result.settings | {"horizon": horizon})

    def _of_stand_in(self, data: Data, y_star: Vector, cause: str, warnings: list[str]) -> Result:
        stand_in = attrition.with_stand_in(data, y_star, np.flatnonzero(attrition.count_unseen(data)))
        fitting = self.call.fitting(stand_in, self.call.table)
        whole = _fitted(fitting, self.call.settings(self.fitting, fitting))
        source = replace(whole.data.source, unseen=attrition.record(whole, data, cause, warnings))
        splits = [replace(each, placebos=attrition.without_markers(each.placebos) or None) for each in whole.splits]
        return replace(whole, data=replace(whole.data, placebos=data.placebos, source=source), splits=tuple(splits))


def _fitted(fitting: CrossFitting, settings: dict[str, Any]) -> Result:
    return Result(fitting.data, tuple(fitting.splits()), fitting.estimands, settings)
