import numpy as np
import pandas as pd
import pytest

import mqiv


@pytest.fixture(scope="session")
def frame():
    """The paper's design with a category, weights, clusters and an index that is not the rows' order."""
    n, rng = 1500, np.random.default_rng(1)
    data = mqiv.datasets.simulate(n, random_state=1)
    data = data.assign(site=rng.choice(["b", "a", "c"], n), w=rng.uniform(0.2, 3, n), c=rng.integers(0, 120, n))
    return data.set_axis([f"id{number}" for number in rng.permutation(n)])


@pytest.fixture(scope="session")
def predictions(frame):
    """Three splits' worth of imperfect nuisances."""
    rng, truth = np.random.default_rng(2), mqiv.datasets.true_nuisances(frame)
    return [truth * rng.uniform(0.95, 1.05, truth.shape) for _ in range(3)]


@pytest.fixture(scope="session")
def fit(frame, predictions):
    def make(data=frame, nuisances=predictions[0], **options):
        roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2", "site"]}
        return mqiv.estimate_from_predictions(data, nuisances, **roles | options)

    return make


@pytest.fixture(
    params=[{}, {"weights": "w"}, {"cluster": "c"}, {"weights": "w", "cluster": "c"}],
    ids=lambda o: "+".join(o) or "iid",
)
def sampling(request):
    return request.param


@pytest.fixture(scope="session")
def scores(frame):
    """The scores written out from the formulas, sharing no code with the package."""

    def make(n):
        y, a, z = frame.y, frame.a, frame.z
        g, rho, phi, h = n.p1 - n.p0, n.pi * n.p1 + (1 - n.pi) * n.p0, n.e11 - n.e10, z / n.pi - (1 - z) / (1 - n.pi)
        p, e, e1 = (z * one + (1 - z) * zero for zero, one in ((n.p0, n.p1), (n.e0, n.e1), (n.e10, n.e11)))
        star, delta = (n.e1 - n.e0 - phi) / g, (n.e1 - n.e0) / g
        columns = {
            "att": a * star + rho / g * h * (y - e - (a - p) * star - a / p * (y - e1)),
            "wald": a * delta + rho / g * h * (y - e - (a - p) * delta),
            "kappa": a / g - rho / g**2 * h * (a - p),
            "numerator": n.e1 - n.e0 - phi + h * (y - e - a / p * (y - e1)),
            "denominator": g + h * (a - p),
        }
        return pd.DataFrame(columns)

    return make


@pytest.fixture(scope="session")
def solve(frame):
    """β and its covariance from Σw·b(γ − d·bᵀβ) = 0: the sandwich, or with clusters by leaving each out in turn."""

    def make(gamma, design=None, denominator=frame.a, weights=None, cluster=None):
        b = np.ones((len(frame), 1)) if design is None else np.asarray(design, dtype=float)
        w = frame[weights].to_numpy() if weights else np.ones(len(frame))
        gamma, d = np.asarray(gamma), np.asarray(denominator)
        bread = np.linalg.inv(b.T @ (b * (w * d)[:, None]))
        beta = bread @ b.T @ (w * gamma)
        terms = b * (w * (gamma - d * (b @ beta)))[:, None]
        if cluster:
            others = [w * (frame[cluster] != each).to_numpy() for each in frame[cluster].unique()]
            changes = np.array([np.linalg.solve(b.T * (v * d) @ b, b.T @ (v * gamma)) - beta for v in others])
            return beta, changes.T @ changes * (len(others) - 1) / len(others)
        return beta, bread @ terms.T @ terms @ bread

    return make
