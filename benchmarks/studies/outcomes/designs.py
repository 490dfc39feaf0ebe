"""Designs in which the model holds for the whole outcome, and being seen depends on A, Z and X.

U is uniform on (−½, ½) and multiplies uptake by 1 + 0.8U, so its mean among the treated is 0.8/12 at every X.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

ROLES = {"treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
_U_OF_TREATED = 0.8 / 12
_END = 5.0  # by which every event has happened that ever will

MISSING_ATT = 1 + _U_OF_TREATED
NULL_OUTCOMES = [f"y{number}" for number in range(1, 9)]


def _people(n_rows: int, rng: np.random.Generator) -> tuple[pd.DataFrame, NDArray[np.float64]]:
    x1, x2, u = rng.normal(size=n_rows), rng.normal(size=n_rows), rng.uniform(-0.5, 0.5, n_rows)
    z = rng.random(n_rows) < expit(0.3 * x1)
    a = rng.random(n_rows) < np.where(z, 0.68, 0.25) * (1 + 0.8 * u)
    return pd.DataFrame({"a": a.astype(int), "z": z.astype(int), "x1": x1, "x2": x2}), u


def missing(n_rows: int, seed: int) -> pd.DataFrame:
    """A third of `y` is missing; `whole` is what it would have been."""
    rng = np.random.default_rng([1, seed])
    data, u = _people(n_rows, rng)
    a, z, x1, x2 = (data[name] for name in ("a", "z", "x1", "x2"))
    whole = x1 + 0.5 * x2 + 2 * u + a * (1 + u + x2) + 0.5 * z + rng.normal(size=n_rows)
    seen = rng.random(n_rows) < expit(1.2 - 0.8 * a + 0.4 * z - 0.3 * a * z + 0.3 * x1 + (0.9 * a - 0.2) * x2)
    return data.assign(y=whole.where(seen), whole=whole)


def censored(n_rows: int, seed: int) -> pd.DataFrame:
    """The risk of the event by time t is r·(t/5)^0.8, with r additive in A, Z and U; `whole` is the time uncensored."""
    rng = np.random.default_rng([2, seed])
    data, u = _people(n_rows, rng)
    a, z, x1, x2 = (data[name] for name in ("a", "z", "x1", "x2"))
    risk = 0.35 + 0.2 * np.tanh(x1) + 0.2 * u + a * (0.15 + 0.1 * u) + 0.08 * z
    quantile = rng.random(n_rows) / risk
    whole = np.where(quantile < 1, _END * quantile**1.25, 2 * _END)
    rate = np.exp(-2.6 + 1.0 * a - 0.5 * z + 0.3 * a * z + (0.7 * a + 0.1) * np.tanh(x1) + 0.2 * x2)
    lost = np.minimum(rng.exponential(1 / rate), rng.uniform(3.5, 9, n_rows))  # or the study ends
    return data.assign(time=np.minimum(whole, lost), event=(whole <= lost).astype(int), whole=whole)


def censored_att(horizon: float, measure: str) -> float:
    on_risk = (0.15 + 0.1 * _U_OF_TREATED) * (horizon / _END) ** 0.8
    return on_risk if measure == "risk" else -on_risk * horizon / 1.8


def null_outcomes(n_rows: int, seed: int) -> pd.DataFrame:
    """Eight confounded outcomes that the instrument moves and treatment does not, correlated by about 0.5."""
    rng = np.random.default_rng([3, seed])
    data, u = _people(n_rows, rng)
    common = rng.normal(size=n_rows)
    for number, name in enumerate(NULL_OUTCOMES):
        shift = 0.1 * number * (data["z"] + data["x2"])
        data[name] = 0.5 * data["x1"] + 2 * u + shift + 0.8 * common + rng.normal(size=n_rows)
    return data
