"""The data, folds and prediction targets that all contenders share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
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
