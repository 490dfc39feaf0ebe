import pytest

import mqiv
from benchmarks.studies.instruments.designs import DESIGNS, VIOLATIONS, roles, sample


@pytest.fixture(scope="session")
def draw():
    """Some rows of a design of the study."""
    return lambda name, rows=3000, seed=0: sample((DESIGNS | VIOLATIONS)[name], seed, rows)


@pytest.fixture(scope="session")
def run():
    """`mqiv.estimate` with the roles of a design, and a quick library."""

    def call(data, design="arms", **options):
        quick = {"learners": "linear", "n_folds": 3, "n_jobs": 1}
        return mqiv.estimate(data, **roles(DESIGNS[design]) | quick | options)

    return call


@pytest.fixture(scope="session")
def arms_result(draw, run):
    return run(draw("arms"))
