"""Getting sample weights to every model inside a user's estimator."""

from collections.abc import Iterable, Iterator
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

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
