"""Tuning a learner with Optuna, within each training set."""

import logging
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from superlearner._data.sample import Sample
from superlearner._devices.base import DeviceError
from superlearner._extras import MissingExtraError, require
from superlearner.learners._base import Learner, Model, Problem, TrainingSet, fit_sets
from superlearner.learners._library import as_learner, named_learners
from superlearner.learners._sklearn import Sklearn, fresh

_ROUNDS = 3
_STUDY_NAME = "superlearner-tuning"


def _is_not_about_our_study(record: logging.LogRecord) -> bool:
    return _STUDY_NAME not in record.getMessage()


@dataclass(frozen=True)
class Tuned(Learner):
    """A learner whose settings Optuna chooses afresh in every fit, from that fit's training rows alone.

    Each trial is validated on three held-out shares of those rows, and pruned if it trails after one or two. The
    learner's own settings are tried first, and stay unless a trial beats them. It needs the `tune` extra.

    Parameters
    ----------
    learner : str, Learner or estimator
        A built-in name, a learner object or a scikit-learn estimator.
    space : dict or callable, optional
        A dict from setting to a list of choices, (low, high), (low, high, "log") or an Optuna distribution; or a
        function from an Optuna trial to a dict of settings. By default, the learner's `search_space()`.
    n_trials : int or None, default 20
        The budget of each fit, in trials.
    timeout : float, optional
        The budget of each fit, in seconds. Only a budget in trials is reproducible.
    prune : bool, default True
        Whether to abandon poor trials early.

    Examples
    --------
    >>> from superlearner import SuperLearnerRegressor, Tuned
    >>> model = SuperLearnerRegressor(["mean", Tuned("xgboost", {"max_depth": (1, 6)}, n_trials=10)])
    """

    learner: Any
    space: Any = None
    n_trials: int | None = 20
    timeout: float | None = None
    prune: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "learner", as_learner(self.learner))
        for inherited in ("name", "uses_device", "needs_rows", "needs_frame"):
            object.__setattr__(self, inherited, getattr(self.learner, inherited))

    @property
    def relative_cost(self) -> float:  # type: ignore[override]
        """That of all its trials; a budget in seconds counts as 20 of them."""
        return float(self.learner.relative_cost * (self.n_trials or 20))

    def library_versions(self) -> list[str]:
        """The versions of the wrapped learner's packages, and of Optuna."""
        return [*self.learner.library_versions(), require("optuna", "tune").__version__]

    def _space(self) -> Any:
        return self.learner.search_space() if self.space is None else self.space

    def check(self, *, binary: bool, weighted: bool) -> None:
        require("optuna", "tune")
        self.learner.check(binary=binary, weighted=weighted)
        self._check_ranges(n_trials=(1, np.inf), timeout=(1e-9, np.inf))
        if self.n_trials is None and self.timeout is None:
            raise ValueError("it has no tuning budget. Set n_trials or timeout.")
        if not (space := self._space()):
            raise ValueError("it has nothing to tune. Give Tuned a search space.")
        if isinstance(space, Mapping):
            is_users = isinstance(self.learner, Sklearn)
            known = list(self.learner.estimator.get_params()) if is_users else [f.name for f in fields(self.learner)]
            for setting, values in space.items():
                if setting not in known:
                    raise ValueError(f"it has no setting {setting!r} to tune. Its settings are {', '.join(known)}.")
                _distribution(setting, values)

    def _with(self, settings: Mapping[str, Any]) -> Learner:
        if not isinstance(self.learner, Sklearn):
            changed: Learner = replace(self.learner, **settings)
            return changed
        return replace(self.learner, estimator=fresh(self.learner.estimator).set_params(**settings))

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        sample = problem.sample.within(training.parts)
        # Slice 0 is never held out here, so that boosting can still stop early on it.
        share = np.where(sample.slice == 0, _ROUNDS, (sample.slice - 1) % _ROUNDS)
        inner = replace(problem, sample=replace(sample, part=share, n_parts=_ROUNDS + 1))
        settings, counts = self._search(inner, int(problem.rng(training.parts).integers(2**31)))
        # The inner fits' hints belong to other settings.
        (model,) = fit_sets(self._with(settings), problem, [replace(training, hints=())])
        model.parameters = model.parameters | {key: _plain(value) for key, value in settings.items()} | counts
        return model

    def _search(self, problem: Problem, seed: int) -> tuple[dict[str, Any], dict[str, int]]:
        optuna = require("optuna", "tune")
        logging.getLogger("optuna.storages._in_memory").addFilter(_is_not_about_our_study)
        study = optuna.create_study(
            study_name=_STUDY_NAME,
            sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=5),
            pruner=optuna.pruners.MedianPruner(n_startup_trials=3) if self.prune else optuna.pruners.NopPruner(),
        )
        deadline = time.monotonic() + (self.timeout or np.inf)
        best: dict[str, Any] = {}
        best_loss, counts = _validate(self.learner, problem, None), {"trials": 0, "pruned": 0, "failed": 0}
        while counts["trials"] != self.n_trials and time.monotonic() < deadline:
            trial = study.ask()
            counts["trials"] += 1
            settings = _suggest(self._space(), trial)
            try:
                candidate = self._with(settings)
                candidate.check(binary=problem.sample.binary, weighted=False)
                loss = _validate(candidate, problem, trial)
            except (ValueError, ArithmeticError) as error:
                counts["failed"] += 1
                is_the_machine = isinstance(error, DeviceError | MissingExtraError)
                if is_the_machine or problem.device.is_out_of_memory(error) or counts["failed"] == self.n_trials:
                    raise
                warnings.warn(f"A tuning trial of {self.name} failed and was skipped: {error}", stacklevel=2)
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
                continue
            if not np.isfinite(loss):
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                counts["pruned"] += 1
                continue
            study.tell(trial, loss)
            if loss < best_loss:
                best, best_loss = settings, loss
        return best, counts


def _plain(value: Any) -> Any:
    """A setting as a JSON value."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str | None) else repr(value)


def _validate(learner: Learner, problem: Problem, trial: Any) -> float:
    """The held-out squared error, or infinity if the trial is pruned or predicts NaN."""
    sample, total = problem.sample, 0.0
    for share in range(_ROUNDS):
        problem.check_stop()
        held: Sample = sample.within((share,))
        if len(held) in (0, len(sample)):
            continue
        (model,) = fit_sets(learner, problem, [TrainingSet(tuple(p for p in range(sample.n_parts) if p != share))])
        predictions = problem.device.get(model.predict(problem.design, held.unit, problem.device))
        total += held.squared_error(predictions) * held.weight.sum()
        if not np.isfinite(total):
            return np.inf
        if trial is not None and share < _ROUNDS - 1:
            trial.report(total, share)
            if trial.should_prune():
                return np.inf
    return total


def _distribution(setting: str, values: Any) -> Any:
    kinds = require("optuna", "tune").distributions
    if isinstance(values, kinds.BaseDistribution):
        return values
    if isinstance(values, list) and values:
        return kinds.CategoricalDistribution(range(len(values)))  # by position, so that choices may be any objects
    is_range = isinstance(values, tuple) and len(values) >= 2 and values[2:] in ((), ("log",))
    if is_range and all(isinstance(bound, Real) for bound in values[:2]):
        is_whole = all(isinstance(bound, Integral) for bound in values[:2])
        return (kinds.IntDistribution if is_whole else kinds.FloatDistribution)(*values[:2], log=len(values) == 3)
    raise ValueError(f'the space of {setting!r} must be a list, (low, high) or (low, high, "log"), not {values!r}.')


def _suggest(space: Any, trial: Any) -> dict[str, Any]:
    if callable(space):
        return dict(space(trial))
    settings = {}
    for setting, values in space.items():
        law = _distribution(setting, values)
        if hasattr(law, "choices"):
            drawn = trial.suggest_categorical(setting, law.choices)
        else:
            suggest = trial.suggest_int if isinstance(law.low, int) else trial.suggest_float
            drawn = suggest(setting, law.low, law.high, step=law.step, log=law.log)
        settings[setting] = values[drawn] if isinstance(values, list) else drawn
    return settings


def tuned_library(learners: Any = "default", *, n_trials: int | None = 20, timeout: float | None = None) -> list[Any]:
    """The library with each learner that has a default search space wrapped in `Tuned`.

    Parameters
    ----------
    learners : str, list or Library, default "default"
        "fast", "default", "best" or "paper"; a `Library`; or a list, whose items may be names of built-in learners,
        learner objects, scikit-learn estimators or (name, learner) pairs.
    n_trials : int or None, default 20
        The budget of each fit, in trials.
    timeout : float, optional
        The budget of each fit, in seconds. Only a budget in trials is reproducible.

    Returns
    -------
    list of (str, Learner)
        A value for `learners`.

    Examples
    --------
    >>> from superlearner import tuned_library
    >>> [(name, type(learner).__name__) for name, learner in tuned_library(["mean", "gam"])]
    [('mean', 'Mean'), ('gam', 'Tuned')]
    """
    return [
        (name, Tuned(learner, n_trials=n_trials, timeout=timeout) if learner.search_space() else learner)
        for name, learner in named_learners(learners).items()
    ]
