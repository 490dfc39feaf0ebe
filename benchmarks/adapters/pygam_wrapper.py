"""pyGAM as a scikit-learn estimator. `clone` drops a pyGAM model's terms, so the model is built inside `fit`."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pygam import LinearGAM, LogisticGAM, l, s
from pygam.terms import TermList
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

N_SPLINES = 10


def _terms(X: NDArray[np.float64]) -> TermList:
    """A spline for each column, but a slope for a binary one, where a spline would only cost time."""
    levels = [len(np.unique(column)) for column in X.T]
    return TermList(*(s(j, n_splines=N_SPLINES) if count > 2 else l(j) for j, count in enumerate(levels) if count > 1))


class _Gam(BaseEstimator):
    def _fit(self, family: Any, X: Any, y: Any) -> Self:
        X = np.asarray(X, dtype=float)
        self.range_ = X.min(axis=0), X.max(axis=0)
        self.model_ = family(_terms(X)).fit(X, y)
        return self

    def _mean(self, X: Any) -> NDArray[np.float64]:
        # A distant extrapolation comes back from pyGAM as NaN.
        return self.model_.predict_mu(np.clip(np.asarray(X, dtype=float), *self.range_))


class GamRegressor(RegressorMixin, _Gam):
    def fit(self, X: Any, y: Any) -> Self:
        return self._fit(LinearGAM, X, y)

    def predict(self, X: Any) -> NDArray[np.float64]:
        return self._mean(X)


class GamClassifier(ClassifierMixin, _Gam):
    def fit(self, X: Any, y: Any) -> Self:
        self.classes_, coded = np.unique(y, return_inverse=True)
        return self._fit(LogisticGAM, X, coded)

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        probability = self._mean(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> NDArray[Any]:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
