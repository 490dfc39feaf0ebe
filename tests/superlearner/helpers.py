"""Data and small estimators that the engine's tests share."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin


def continuous(n=300, binary=False, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    signal = X[:, 0] + np.sin(2 * X[:, 1])
    return X, outcome(signal, binary, rng)


def discrete(n=1500, binary=False, seed=0):
    """A frame with 36 distinct rows."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.integers(6, size=n), "town": rng.choice(list("abc"), n), "wed": rng.random(n) < 0.4})
    signal = np.sin(X["age"]) + (X["town"] == "b") * X["wed"] - 0.5 * (X["town"] == "c")
    return X, outcome(signal.to_numpy(), binary, rng)


def outcome(signal, binary, rng):
    if binary:
        return (rng.random(len(signal)) < 1 / (1 + np.exp(-signal))).astype(float)
    return signal + 0.5 * rng.normal(size=len(signal))


def spy(log):
    """Least squares on the first column, which appends the (X, y, sample_weight) of each fit to `log`."""

    class Spy(RegressorMixin, BaseEstimator):
        def fit(self, X, y, sample_weight=None):
            log.append((X, y, sample_weight))
            self.line_ = np.polyfit(X[:, 0], y, 1)
            return self

        def predict(self, X):
            return np.polyval(self.line_, X[:, 0])

    return Spy()
