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


def _people(n_rows: int, rng: np.random.Generator, n_arms: int = 2) -> tuple[pd.DataFrame, NDArray[np.float64]]:
    """The instrument `z` takes `n_arms` even steps from 0 to 1."""
    x1, x2, u = rng.normal(size=n_rows), rng.normal(size=n_rows), rng.uniform(-0.5, 0.5, n_rows)
    steps = sum(rng.random(n_rows) < expit(0.3 * x1) for _ in range(n_arms - 1))
    z = steps if n_arms == 2 else steps / (n_arms - 1)
    a = rng.random(n_rows) < (0.25 + 0.43 * z) * (1 + 0.8 * u)
    return pd.DataFrame({"a": a.astype(int), "z": z, "x1": x1, "x2": x2}), u


def missing(n_rows: int, seed: int, n_arms: int = 2) -> pd.DataFrame:
    """A third of `y` is missing; `whole` is what it would have been."""
    rng = np.random.default_rng([1, seed])
    data, u = _people(n_rows, rng, n_arms)
    a, z, x1, x2 = (data[name] for name in ("a", "z", "x1", "x2"))
    whole = x1 + 0.5 * x2 + 2 * u + a * (1 + u + x2) + 0.5 * z + rng.normal(size=n_rows)
    seen = rng.random(n_rows) < expit(1.2 - 0.8 * a + 0.4 * z - 0.3 * a * z + 0.3 * x1 + (0.9 * a - 0.2) * x2)
    return data.assign(y=whole.where(seen), whole=whole)


def missing_in_sites(n_rows: int, seed: int) -> pd.DataFrame:
    """Sites of 40 rows differ in outcome and attrition, firms of 5 share a shock, and rows have sampling weights."""
    rng = np.random.default_rng([4, seed])
    data, row = missing(n_rows, seed), np.arange(n_rows)
    level, shock = rng.normal(size=n_rows)[row // 40], rng.normal(size=n_rows)[row // 5]
    lost = rng.random(n_rows) < expit(-2 + level * (0.3 + 0.7 * data["a"] * data["z"]))
    added = 2 * level + 0.5 * shock
    data = data.assign(y=(data["y"] + added).mask(lost), whole=data["whole"] + added)
    return data.assign(site=row // 40, firm=row // 5, weight=rng.uniform(0.5, 1.5, n_rows))


def censored(n_rows: int, seed: int, n_arms: int = 2) -> pd.DataFrame:
    """The risk of the event by time t is r·(t/5)^0.8, with r additive in A, Z and U; `whole` is the time uncensored."""
    rng = np.random.default_rng([2, seed])
    data, u = _people(n_rows, rng, n_arms)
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
