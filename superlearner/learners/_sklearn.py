"""Any scikit-learn estimator as a learner."""

from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import Device, DeviceError
from superlearner._extras import MissingExtraError
from superlearner._types import Array, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet
from superlearner.learners._inputs import (
    GIVEN,
    MATRIX,
    forms,
    inputs,
    is_users_own,
    package,
    parts,
    settings,
    with_codes_as_words,
    with_dense_last,
)

_THREAD_SETTINGS = {"n_jobs", "nthread", "num_threads", "n_threads", "thread_count"}
_SEED_SETTINGS = ("random_state", "random_seed", "seed")
_PROBED_ROWS = 200


@dataclass(eq=False)
class _Fitted(Model):
    estimator: Any
    form: str
    binary: bool
    column: int = -1  # of a classifier's probabilities

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "raw" in state:  # as version 0.1 stored it
            state["form"] = GIVEN if state.pop("raw") else MATRIX
        vars(self).update(state)

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        X, last = inputs(design, units, self.form, self.estimator), self.estimator
        while hasattr(last, "steps"):
            last = last.steps[-1][1]
        # CatBoost predicts on every core, whatever its settings.
        options = {"thread_count": 1} if type(last).__module__.startswith("catboost.") else {}
        if self.binary and hasattr(self.estimator, "predict_proba"):
            values = np.asarray(self.estimator.predict_proba(X, **options))
            values = values[:, self.column] if values.ndim == 2 else values
        else:
            values = self.estimator.predict(X, **options)
        values = np.asarray(values, dtype=float).reshape(len(units))
        return np.where(np.isfinite(values), np.clip(values, 0, 1), np.nan) if self.binary else values


@dataclass(frozen=True)
class Sklearn(Learner):
    """A user's estimator. Each fit clones it, keeps it to one thread, seeds it if need be, and gives it plain rows.

    Parameters
    ----------
    estimator : estimator
        Anything with scikit-learn's `fit` and `predict`. A classifier also needs `predict_proba`.
    raw : bool, optional
        True gives it X as you passed it. False gives it a numeric matrix: the quantities, then one-hot categories
        (sparse past 256 levels, if it can read that). By default it gets X as you passed it, and the matrix if it
        cannot read that. Missing values reach it either way.
    relative_cost : float, default 1.0
        The time of a fit over that of `XGBoost`, for a `Library` of limited effort. With 0 it is always fitted.

    Notes
    -----
    By default, an estimator gets X as you passed it if it holds a ColumnTransformer, a FunctionTransformer, an encoder
    or a transformer from outside scikit-learn. LightGBM, histogram boosting, XGBoost with `enable_categorical` and
    CatBoost with `cat_features` get the frame, with text as categories and times as days. Others from those libraries
    get the matrix unless X holds only numbers, as does a class of your own that would take codes for numbers. One that
    fails on a form is offered the others, and `parameters_` then names its `input`. One with a setting by column, such
    as `monotone_constraints`, never gets a matrix in which quantities have moved. A sparse X stays sparse.

    Weights reach it as given, whatever `weight_kind`, also inside pipelines, searches and meta-estimators; a
    ColumnTransformer does not pass them on, and a search scores with them from scikit-learn 1.7 on. Groups reach every
    splitter in it that uses them, and a `fit` that takes them. For a binary target, a regressor's predictions are
    clipped to [0, 1]. CatBoost prints and writes nothing unless you ask.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from superlearner.learners import Sklearn
    >>> learner = Sklearn(Ridge(), raw=True)
    >>> learner.name, learner.needs_frame
    ('Ridge', True)
    """

    estimator: Any
    raw: bool | None = None
    relative_cost: float = field(default=1.0, kw_only=True, repr=False)

    needs_rows = needs_frame = True

    @property
    def name(self) -> str:  # type: ignore[override]
        """The name of the estimator's class."""
        return type(self.estimator).__name__

    def check(self, *, binary: bool, weighted: bool) -> None:
        from sklearn.base import is_classifier

        from superlearner.learners._weights import unweighted_model

        if hasattr(self.estimator, "__sklearn_tags__") and is_classifier(self.estimator):
            if not binary:
                raise ValueError("it is a classifier, but the target is continuous. Give that target a regressor.")
            if not hasattr(self.estimator, "predict_proba"):
                raise ValueError("it has no predict_proba. Wrap it in CalibratedClassifierCV.")
        if weighted and (model := unweighted_model(self.estimator)) is not None:
            raise ValueError(
                f"the fit of {type(model).__name__} takes no sample_weight, and weights are never dropped. "
                "Use an estimator that takes them."
            )

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        sample, seed = problem.sample.within(training.parts), int(problem.rng(training.parts).integers(2**31))
        if sample.label is None or not hasattr(self.estimator, "predict_proba"):
            return self._model(problem, training, sample, seed)
        # The targets of all classes share one fit. The entry holds the estimator, so that its id is not reused.
        key = "all classes", id(self.estimator), self.raw, seed, hash((sample.unit.tobytes(), sample.label.tobytes()))
        lock, models, _ = problem.design.cached(key, lambda: (Lock(), list[_Fitted](), self.estimator))
        present, labels = np.unique(sample.label, return_inverse=True)
        with lock:
            if not models:
                models.append(self._model(problem, training, replace(sample, y=labels.astype(float)), seed))
        return replace(models[0], column=int(np.searchsorted(present, sample.own_class)))

    def _model(self, problem: Problem, training: TrainingSet, sample: Sample, seed: int) -> _Fitted:
        design, errors = problem.design, dict[str, Exception]()
        offered = with_dense_last(self._forms(design, sample, seed), design)
        for form in offered:
            try:
                estimator = self._fitted(inputs(design, sample.unit, form, self.estimator), sample, seed)
                model = _Fitted(estimator, form, sample.binary, parameters={"input": form} if errors else {})
                # A fit on every part has no held-out rows that would show it to be broken.
                if form != offered[-1] or len(training.parts) == sample.n_parts:
                    probe = model.predict(design, sample.unit[:_PROBED_ROWS], problem.device)
                    if not np.isfinite(probe).all():
                        raise FloatingPointError("it predicted missing (NaN) or infinite values")
                return model
            except (MemoryError, DeviceError, MissingExtraError):
                raise
            except Exception as error:
                errors[form] = error
        raise _one_error(errors)

    def _forms(self, design: Design, sample: Sample, seed: int) -> list[str]:
        if self.raw is not None:
            return [GIVEN if self.raw else MATRIX]
        offered = forms(self.estimator, design)
        if MATRIX in offered[1:] and design.encoder.n_levels and is_users_own(self.estimator):
            # An estimator that cannot read words would take a category's codes for quantities, and not complain.
            few = sample.take(slice(None, None, max(1, len(sample) // _PROBED_ROWS)))
            if (words := with_codes_as_words(inputs(design, few.unit, GIVEN, self.estimator), design)) is not None:
                try:
                    self._fitted(words, few, seed)
                except Exception:
                    return [MATRIX, *offered[:-1]]
        return offered

    def _fitted(self, X: Any, sample: Sample, seed: int) -> Any:
        from sklearn import config_context

        from superlearner.learners._weights import pass_groups, pass_weights_through

        estimator = fresh(self.estimator)
        _seed_and_confine(estimator, seed)
        options = {} if sample.group is None else pass_groups(estimator, sample.group)
        if sample.given_weight is not None:
            pass_weights_through(parts(estimator))
            options["sample_weight"] = sample.given_weight
        # scikit-learn's configuration belongs to a thread, so following the caller's would make n_jobs matter.
        with config_context(enable_metadata_routing=False):
            estimator.fit(X, sample.y.astype(int) if sample.binary else sample.y, **options)
        return estimator


def _one_error(errors: dict[str, Exception]) -> Exception:
    """The first error; with the matrix's beside it, where that may be the one that matters."""
    (form, first), *_ = errors.items()
    said = [f"{type(e).__name__}: {str(e).strip()}".partition("\n")[0] for e in (first, errors.get(MATRIX, first))]
    return first if said[0] == said[1] else ValueError(f"on {form}, {said[0][:130]}; on {MATRIX}, {said[1]}")


def fresh(value: Any) -> Any:
    """An unfitted copy. scikit-learn cannot clone a CatBoost model that has a list among its settings."""
    from sklearn.base import clone

    try:
        return clone(value, safe=False)
    except RuntimeError:
        if isinstance(value, list | tuple):
            return type(value)(map(fresh, value))
        return type(value)(**{name: fresh(each) for name, each in settings(value, deep=False).items()})


def _seed_and_confine(estimator: Any, seed: int) -> None:
    """Seed whatever in the estimator has no seed, and keep it to one thread."""
    for part in parts(estimator):
        own, changes = settings(part, deep=False), dict[str, Any]()
        if package(part) == "catboost":  # it lists only the settings that were given
            own = {"random_seed": None, "thread_count": None} | own
            # Otherwise every fit would write to one folder, and print a line a tree.
            if not own.keys() & {"allow_writing_files", "train_dir"}:
                changes["allow_writing_files"] = False
            if not own.keys() & {"verbose", "silent", "logging_level"}:
                changes["verbose"] = False
        seeds = [name for name in _SEED_SETTINGS if name in own]
        if seeds and all(own[name] is None for name in seeds):
            changes[seeds[0]] = seed
        for name, value in own.items():
            # None already means one thread in scikit-learn itself, but every core in the boosting libraries.
            if name in _THREAD_SETTINGS and (value is not None or not type(part).__module__.startswith("sklearn.")):
                changes[name] = 1
            elif hasattr(value, "get_n_splits") and getattr(value, "random_state", seed) is None:
                value.random_state = seed  # a splitter has no set_params
        if changes:
            part.set_params(**changes)
