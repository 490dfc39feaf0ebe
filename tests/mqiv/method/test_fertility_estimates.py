"""The 209,133-row fertility sample against its reference values."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

import mqiv

pytestmark = pytest.mark.filterwarnings("error")
ROLES = {"outcome": "hours", "treatment": "morekids", "instrument": "samesex"}
COVARIATES = ["yob", "black", "hisp", "other"]
# Estimate and standard error of att, wald, single_arm and direct_effect, from whole-sample fits.
FROM_MEANS = np.array([(-4.4478, 1.9111), (-3.5176, 1.3547), (-3.8232, 1.1239), (0.0548, 0.1355)])
FROM_LINEAR_FITS = np.array([(-4.8476, 1.9521), (-3.0527, 1.3875), (-3.7973, 1.1400), (0.1396, 0.1336)])


@pytest.fixture(scope="module")
def fertility():
    folder = os.environ.get("MQIV_DATA_DIR")
    if not folder or not Path(folder, "AE.rda").is_file():
        pytest.skip("no fertility data: set MQIV_DATA_DIR to the folder that holds AE.rda")
    return mqiv.datasets.load_fertility(folder)


def mean(X, target, rows):
    return target[rows].mean()


def linear(X, target, rows):
    if target.dtype == bool:
        model = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)
        return model.fit(X[rows], target[rows]).predict_proba(X)[:, 1]
    return LinearRegression().fit(X[rows], target[rows]).predict(X)


def test_the_sample_is_the_papers(fertility):
    assert pd.crosstab(fertility["morekids"], fertility["samesex"]).to_numpy().tolist() == [
        [72_048, 67_663],
        [31_194, 38_228],
    ]
    assert len(fertility[COVARIATES].drop_duplicates()) == 57


@pytest.mark.parametrize(("predict", "reference"), [(mean, FROM_MEANS), (linear, FROM_LINEAR_FITS)])
def test_whole_sample_fits_give_the_reference_values(fertility, predict, reference):
    X = (fertility[COVARIATES] - fertility[COVARIATES].mean()).to_numpy()
    y, a, z = fertility["hours"].to_numpy(float), *(fertility[["morekids", "samesex"]].to_numpy().T == 1)
    sources = {"pi": (z, z | ~z), "p0": (a, ~z), "p1": (a, z), "e0": (y, ~z), "e1": (y, z)}
    sources |= {"e10": (y, a & ~z), "e11": (y, a & z)}
    result = mqiv.estimate_from_predictions(fertility, {n: predict(X, *each) for n, each in sources.items()}, **ROLES)
    assert_allclose(result.tidy()[["estimate", "std_error"]], reference, rtol=0, atol=5e-5)
    adjustments = result.splits[0].adjustments
    assert (adjustments.clipped, adjustments.floored) == ({"pi": 0, "p0": 0, "p1": 0}, 0)


def test_the_default_estimate_is_stable_over_seeds(fertility):
    tables = [mqiv.estimate(fertility, **ROLES, covariates=COVARIATES, random_state=seed).tidy() for seed in range(12)]
    estimates, errors = (np.array([table[column] for table in tables]) for column in ("estimate", "std_error"))
    reference, reference_error = FROM_LINEAR_FITS.T
    # The bounds on att, in units of its reference standard error, hold for the other estimands too.
    units = reference_error / reference_error[0]
    assert_allclose((estimates - reference) / errors, 0, atol=0.6)
    assert_allclose(estimates.std(axis=0, ddof=1) / units, 0, atol=0.3)
    assert_allclose(errors / units, 1.95, rtol=0, atol=0.15)
