"""Getting sample weights and groups to every model inside a user's estimator."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from superlearner._types import Ints
from superlearner.learners._inputs import parts, settings

# These name no sample_weight in `fit`, but hand their keywords on to the estimators inside.
_PASS_KEYWORDS_ON = {"BaseSearchCV", "TransformedTargetRegressor", "_BaseStacking", "_BaseVoting", "BaseBagging"}


class WeightedPipeline(Pipeline):
    """A pipeline with a plain `sample_weight`, the only form that searches score by and meta-estimators pass on."""

    def _by_step(self, weight: Any) -> dict[str, Any]:
        return {f"{name}__sample_weight": weight for name, step in self.steps if _accepts_weights(step)}

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        return super().fit(X, y, **self._by_step(sample_weight), **params)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        return super().fit_transform(X, y, **self._by_step(sample_weight), **params)


def pass_weights_through(estimators: Iterable[Any]) -> None:
    """Turn each plain pipeline among these, in place, into a weighted one."""
    for estimator in estimators:
        if type(estimator) is Pipeline:
            estimator.__class__ = WeightedPipeline


def _accepts_weights(estimator: Any) -> bool:
    kinds = {kind.__name__ for kind in type(estimator).__mro__}
    return (
        type(estimator) is Pipeline or bool(kinds & _PASS_KEYWORDS_ON) or has_fit_parameter(estimator, "sample_weight")
    )


def _models_in(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _models_in(item)
    elif hasattr(value, "fit") and hasattr(value, "predict"):
        yield value


def unweighted_model(estimator: Any) -> Any | None:
    """The first model in `estimator`, itself included, that weights cannot reach. A transformer is not a model."""
    if not _accepts_weights(estimator):
        return estimator
    if isinstance(estimator, Pipeline):
        inside = [estimator.steps[-1][1]]
    else:
        inside = list(_models_in(estimator.get_params(deep=False))) if hasattr(estimator, "get_params") else []
    return next((found for model in inside if (found := unweighted_model(model)) is not None), None)


@dataclass(frozen=True, eq=False)
class GroupedSplitter:
    """A splitter that holds the groups, and so has them wherever it sits in an estimator."""

    splitter: Any
    groups: Ints

    def _groups(self, X: Any, given: Any) -> Any:
        if given is not None:
            return given
        if X is None or X.shape[0] == len(self.groups):
            return self.groups
        if hasattr(X, "iloc"):  # an outer search took some rows, and the frame's index says which
            return self.groups[X.index]
        raise ValueError("groups cannot reach a splitter within another search, unless X is a frame all the way there")

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        return self.splitter.split(X, y, self._groups(X, groups))

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> Any:
        return self.splitter.get_n_splits(X, y, self._groups(X, groups))


def pass_groups(estimator: Any, groups: Ints) -> dict[str, Any]:
    """Give the groups to the estimator's splitters, in place, and return the arguments of `fit` that take them."""
    for part in parts(estimator):
        for name, value in settings(part, deep=False).items():
            ignores_groups = type(value).__module__.startswith("sklearn.") and "Group" not in type(value).__name__
            if hasattr(value, "get_n_splits") and not ignores_groups:
                part.set_params(**{name: GroupedSplitter(value, groups)})
    return dict.fromkeys(_group_arguments(estimator), groups)


def _group_arguments(estimator: Any) -> list[str]:
    if isinstance(estimator, Pipeline):
        return [f"{name}__{each}" for name, step in estimator.steps for each in _group_arguments(step)]
    is_foreign = hasattr(estimator, "fit") and not type(estimator).__module__.startswith("sklearn.")
    return ["groups"] if is_foreign and has_fit_parameter(estimator, "groups") else []
