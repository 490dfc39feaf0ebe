"""The data, folds and prediction targets that all contenders share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit
from sklearn.model_selection import StratifiedKFold

from mqiv import datasets

N_FOLDS = 5
SEED = 0
FERTILITY_ROWS = 209_133
NOISE_COVARIATES = 8


@dataclass(frozen=True)
class Target:
    """One thing to predict: trained and scored on `subset`, predicted for every row."""

    y: NDArray[Any]
    subset: NDArray[np.bool_]
    binary: bool


@dataclass(frozen=True)
class Study:
    """The input of one estimate."""

    data: pd.DataFrame
    roles: dict[str, Any]  # the outcome, treatment, instrument and covariates arguments of mqiv.estimate
    folds: NDArray[np.int8]

    @property
    def covariates(self) -> pd.DataFrame:
        return self.data[list(self.roles["covariates"])]

    def targets(self) -> dict[str, Target]:
        y, a, z = (self.data[self.roles[role]].to_numpy() for role in ("outcome", "treatment", "instrument"))
        return {
            "pi": Target(z, np.ones(len(z), dtype=bool), True),
            **{f"p{arm}": Target(a, z == arm, True) for arm in (0, 1)},
            **{f"e{arm}": Target(y, z == arm, False) for arm in (0, 1)},
            **{f"e1{arm}": Target(y, (a == 1) & (z == arm), False) for arm in (0, 1)},
        }


@dataclass(frozen=True)
class Run:
    """What a contender hands back."""

    figures: dict[str, Any]  # seconds, peak_gb and other plain values, to be stored
    predictions: dict[str, NDArray[np.float64]] = field(repr=False)  # out of fold, by target


def draw_folds(strata: NDArray[Any]) -> NDArray[np.int8]:
    """Fold labels from scikit-learn, so that no contender chooses its own."""
    labels = np.empty(len(strata), dtype=np.int8)
    for fold, (_, rows) in enumerate(StratifiedKFold(N_FOLDS, shuffle=True, random_state=SEED).split(strata, strata)):
        labels[rows] = fold
    return labels


def study_of(data: pd.DataFrame, roles: dict[str, Any]) -> Study:
    """`data` with folds stratified on the treatment and the instrument."""
    return Study(data, roles, draw_folds((2 * data[roles["treatment"]] + data[roles["instrument"]]).to_numpy()))


def simulated(design: str, n_rows: int, noise_covariates: int = 0) -> tuple[Study, pd.DataFrame]:
    """A draw of one of mqiv's designs, and its true nuisances."""
    data = datasets.simulate(n_rows, random_state=SEED, design=design, noise_covariates=noise_covariates)
    return study_of(data, dict(data.attrs["roles"])), datasets.true_nuisances(data, design=design)


def correlated(n_rows: int, n_columns: int = 100) -> tuple[Study, pd.DataFrame]:
    """Covariates with a correlation of 0.5 between neighbours, and linear effects that decay along them."""
    rng, place = np.random.default_rng(SEED), np.arange(n_columns)
    X = rng.normal(size=(n_rows, n_columns)) @ np.linalg.cholesky(0.5 ** np.abs(place[:, None] - place)).T
    index = X @ (1 / (1 + place))
    index /= index.std()
    pi, p1 = expit(0.5 * index), expit(0.5 + 0.5 * index)
    p0, z = 0.4 * p1, rng.random(n_rows) < pi
    a = rng.random(n_rows) < np.where(z, p1, p0)
    names = [f"x{number}" for number in place]
    data = pd.DataFrame(X, columns=names).assign(y=index + a + 0.5 * z + rng.normal(size=n_rows), a=a * 1, z=z * 1)
    means = {"e0": index + p0, "e1": index + p1 + 0.5, "e10": index + 1, "e11": index + 1.5}
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": names}
    return study_of(data, roles), pd.DataFrame({"pi": pi, "p0": p0, "p1": p1, **means})
