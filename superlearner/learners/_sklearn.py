"""Any scikit-learn estimator as a learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.encoding import as_given
from superlearner._devices.base import Device
from superlearner._types import Array, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet

_THREAD_SETTINGS = {"n_jobs", "nthread", "num_threads", "n_threads", "thread_count"}
_READS_COLUMNS = {
    "ColumnTransformer",
    "FunctionTransformer",
    "OneHotEncoder",
    "OrdinalEncoder",
    "TargetEncoder",
    "_SuperLearner",
}
_MOST_DENSE_DUMMIES = 256
_PROBED_ROWS = 200


def _inputs(design: Design, units: Ints, raw: bool) -> Any:
    if raw and design.frame is not None:
        return as_given(design.frame.iloc[units])
    numbers, n_levels = design.numbers[units], design.encoder.n_levels
    if not n_levels:
        return numbers
    from scipy import sparse

    dummies = [sparse.eye_array(n + 1, n, format="csr")[design.codes[units, j]] for j, n in enumerate(n_levels)]
    named = [column for column in design.encoder.columns if column.n_levels]
    dummies = [each[:, _alphabetical(column)] for each, column in zip(dummies, named, strict=True)]
    if sum(n_levels) <= _MOST_DENSE_DUMMIES:
        return np.hstack([numbers, *(each.toarray() for each in dummies)])
    return sparse.csr_matrix(sparse.hstack([sparse.csr_array(numbers), *dummies]))


def _alphabetical(column: Any) -> list[int]:
    return [
        *sorted(range(len(column.levels)), key=lambda n: str(column.levels[n])),
        *range(len(column.levels), column.n_levels),
    ]


def _is_scikit_learn(estimator: Any) -> bool:
    return type(estimator).__module__.startswith("sklearn.")


def _reads_columns(estimator: Any) -> bool:
    if any(kind.__name__ in _READS_COLUMNS for kind in type(estimator).__mro__):
        return True
    # A transformer from elsewhere may well pick its columns by name.
    return hasattr(estimator, "transform") and not hasattr(estimator, "predict") and not _is_scikit_learn(estimator)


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
    """A user's estimator. Each fit clones it, keeps it to one thread, seeds it if need be, and gives it plain rows.

    Parameters
    ----------
    estimator : estimator
        Anything with scikit-learn's `fit` and `predict`. A classifier also needs `predict_proba`.
    raw : bool, optional
        True gives it X as you passed it. False gives it a numeric matrix: the numeric columns, then one-hot categories
        (sparse past 256 levels). By default an estimator gets the frame if it holds a ColumnTransformer, a
        FunctionTransformer, an encoder, or a transformer from outside scikit-learn.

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

    needs_rows = True

    @property
    def name(self) -> str:  # type: ignore[override]
        """The name of the estimator's class."""
        return type(self.estimator).__name__

    @property
    def needs_frame(self) -> bool:  # type: ignore[override]
        """Whether the estimator gets X as it was passed; see `raw`."""
        if self.raw is not None:
            return self.raw
        return any(_reads_columns(each) for each in (self.estimator, *_settings(self.estimator).values()))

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
        from sklearn import config_context
        from sklearn.base import clone

        from superlearner.learners._weights import pass_weights_through

        sample, estimator = problem.sample.within(training.parts), clone(self.estimator, safe=False)
        _seed_and_confine(estimator, int(problem.rng(training.parts).integers(2**31)))
        weights = {}
        if sample.given_weight is not None:
            pass_weights_through([estimator, *_settings(estimator).values()])
            weights["sample_weight"] = sample.given_weight
        y = sample.y.astype(int) if sample.binary else sample.y
        # scikit-learn's configuration belongs to a thread, so following the caller's would make n_jobs matter.
        with config_context(enable_metadata_routing=False):
            estimator.fit(_inputs(problem.design, sample.unit, self.needs_frame), y, **weights)
        model = _Fitted(estimator, self.needs_frame, sample.binary)
        # A fit on every part has no held-out rows that would show it to be broken.
        if len(training.parts) == sample.n_parts:
            probe = model.predict(problem.design, sample.unit[:_PROBED_ROWS], problem.device)
            if not np.isfinite(probe).all():
                raise FloatingPointError("it predicted missing (NaN) or infinite values")
        return model


def _seed_and_confine(estimator: Any, seed: int) -> None:
    """Seed whatever in the estimator has no seed, and keep it to one thread."""
    settings, changes = _settings(estimator), {}
    for key, value in settings.items():
        owner, _, setting = key.rpartition("__")
        if setting == "random_state" and value is None:
            changes[key] = seed
        elif setting in _THREAD_SETTINGS:
            # None already means one thread in scikit-learn itself, but every core in the boosting libraries.
            if value is not None or not _is_scikit_learn(settings.get(owner, estimator)):
                changes[key] = 1
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", seed) is None:
            value.random_state = seed  # a splitter has no set_params
    if changes:
        estimator.set_params(**changes)
