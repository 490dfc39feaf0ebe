import pytest

import mqiv
from benchmarks.studies.outcomes import designs


@pytest.fixture(scope="session")
def estimate():
    """`mqiv.estimate` on the designs' columns, with a quick library."""

    def call(data, **options):
        quick = {"learners": ["mean", "linear"], "n_folds": 3, "n_jobs": 1}
        return mqiv.estimate(data, **designs.ROLES | quick | options)

    return call


@pytest.fixture
def gappy():
    return designs.missing(1500, 0)


@pytest.fixture
def cohort():
    return designs.censored(1500, 0)
