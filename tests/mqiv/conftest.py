import warnings

import pytest

import mqiv

ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}


@pytest.fixture
def data():
    return mqiv.datasets.simulate(1000, random_state=0)


@pytest.fixture
def overlap_may_be_poor():
    warnings.simplefilter("ignore", mqiv.OverlapWarning)


@pytest.fixture
def estimate_may_be_wild():
    warnings.filterwarnings("ignore", "Impossible estimate|One (row|cluster) holds most")


@pytest.fixture
def cell_may_be_thin():
    warnings.filterwarnings("ignore", "Thin cell")


@pytest.fixture
def truth(data):
    return mqiv.datasets.true_nuisances(data)


@pytest.fixture(scope="session")
def fit():
    """`mqiv.estimate` on the simulated columns, with a quick library."""

    def call(data, **options):
        quick = {"covariates": ["x1", "x2"], "learners": ["mean", "linear"], "n_folds": 3, "n_jobs": 1}
        return mqiv.estimate(data, **ROLES | quick | options)

    return call


@pytest.fixture(scope="session")
def score():
    """`mqiv.estimate_from_predictions` on the simulated columns."""

    def call(data, nuisances, **options):
        return mqiv.estimate_from_predictions(data, nuisances, **ROLES | options)

    return call


@pytest.fixture(scope="session")
def baseline(fit):
    """The estimate on `data` with no further option."""
    return fit(mqiv.datasets.simulate(1000, random_state=0))
