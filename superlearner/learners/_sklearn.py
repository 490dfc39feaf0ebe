"""Any scikit-learn estimator as a learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._design import Design
from superlearner._device import Device
from superlearner._types import Array, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet

_THREAD_SETTINGS = {"n_jobs", "nthread", "num_threads", "n_threads", "thread_count"}
_READS_COLUMNS = {
    "ColumnTransformer",
    "FunctionTransformer",
    "OneHotEncoder",
    "OrdinalEncoder",
    "TargetEncoder",
    "TableVectorizer",
}
_MOST_DENSE_DUMMIES = 256


def _inputs(design: Design, units: Ints, raw: bool) -> Any:
    if raw and design.frame is not None:
        return design.frame.iloc[units]
    numbers, n_levels = design.numbers[units], design.encoder.n_levels
    if not n_levels:
        return numbers
    from scipy import sparse

    dummies = [sparse.eye_array(n + 1, n, format="csr")[design.codes[units, j]] for j, n in enumerate(n_levels)]
    if sum(n_levels) <= _MOST_DENSE_DUMMIES:
        return np.hstack([numbers, *(each.toarray() for each in dummies)])
    return sparse.csr_matrix(sparse.hstack([sparse.csr_array(numbers), *dummies]))


def _weight_arguments(estimator: Any) -> list[str]:
    """The keywords of `fit` that carry sample weights to the final step, and to each earlier one that takes them."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(estimator, Pipeline):
        by_step = [
            [f"{name}__{key}" for key in _weight_arguments(step)]
            for name, step in estimator.steps
            if hasattr(step, "fit")
        ]
        return [key for keys in by_step for key in keys] if by_step[-1] else []
    if has_fit_parameter(estimator, "sample_weight"):
        return ["sample_weight"]
    # Searches and target transformers of scikit-learn hand their keywords on to the estimator inside.
    kinds = {kind.__name__ for kind in type(estimator).__mro__}
    if "BaseSearchCV" in kinds:
        return _weight_arguments(estimator.estimator)
    if "TransformedTargetRegressor" in kinds and estimator.regressor is not None:
        return _weight_arguments(estimator.regressor)
    if kinds & {"_BaseStacking", "_BaseVoting", "BaseBagging"}:
        return ["sample_weight"]
    return []


def _settings(estimator: Any) -> dict[str, Any]:
    return dict(estimator.get_params(deep=True)) if hasattr(estimator, "get_params") else {}


@dataclass(eq=False)
class _Fitted(Model):
    estimator: Any
    raw: bool
    binary: bool

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        inputs = _inputs(design, units, self.raw)
        if self.binary and hasattr(self.estimator, "predict_proba"):
            values = np.asarray(self.estimator.predict_proba(inputs))
            values = values[:, -1] if values.ndim == 2 else values
        else:
            values = self.estimator.predict(inputs)
        values = np.asarray(values, dtype=float).reshape(len(units))
        return np.where(np.isfinite(values), np.clip(values, 0, 1), np.nan) if self.binary else values


@dataclass(frozen=True)
class Sklearn(Learner):
    """A user's estimator. It is cloned for each fit, kept to one thread, seeded if it has no seed, and given plain rows.

    raw: True gives it the frame as you passed it. False gives it a numeric matrix: the numeric columns, then one-hot
        categories (sparse past 256 levels). By default an estimator gets the frame if it holds a ColumnTransformer,
        a FunctionTransformer or an encoder.
    """

    estimator: Any
    raw: bool | None = None

    needs_rows = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return type(self.estimator).__name__

    @property
    def needs_frame(self) -> bool:  # type: ignore[override]
        if self.raw is not None:
            return self.raw
        held = [self.estimator, *_settings(self.estimator).values()]
        return any(
            type(each).__name__ in _READS_COLUMNS or type(each).__name__.startswith("SuperLearner") for each in held
        )

    def check(self, *, binary: bool, weighted: bool) -> None:
        from sklearn.base import is_classifier

        if hasattr(self.estimator, "__sklearn_tags__") and is_classifier(self.estimator):
            if not binary:
                raise ValueError("it is a classifier, but the target is continuous. Give that target a regressor.")
            if not hasattr(self.estimator, "predict_proba"):
                raise ValueError("it has no predict_proba. Wrap it in CalibratedClassifierCV.")
        if weighted and not _weight_arguments(self.estimator):
            raise ValueError("its fit takes no sample_weight, and weights are never dropped. Use one that takes them.")

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        from sklearn import get_config
        from sklearn.base import clone

        sample, estimator = problem.sample.within(training.parts), clone(self.estimator, safe=False)
        seed = int(problem.rng(training.parts).integers(2**31))
        changes = {}
        for key, value in _settings(estimator).items():
            setting = key.rpartition("__")[2]
            if setting == "random_state" and value is None:
                changes[key] = seed
            # None already means one thread in scikit-learn itself, but every core in the boosting libraries.
            elif setting in _THREAD_SETTINGS and (value is not None or not _is_scikit_learn(estimator, key)):
                changes[key] = 1
        if changes:
            estimator.set_params(**changes)
        weights = {}
        if sample.given_weight is not None:
            keys = ["sample_weight"] if get_config()["enable_metadata_routing"] else _weight_arguments(estimator)
            weights = dict.fromkeys(keys, sample.given_weight)
        y = sample.y.astype(int) if sample.binary else sample.y
        estimator.fit(_inputs(problem.design, sample.unit, self.needs_frame), y, **weights)
        return _Fitted(estimator, self.needs_frame, sample.binary)


def _is_scikit_learn(estimator: Any, key: str) -> bool:
    owner = _settings(estimator).get(key.rpartition("__")[0], estimator)
    return type(owner).__module__.startswith("sklearn.")
