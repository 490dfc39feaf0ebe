import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import mqiv
from benchmarks.studies.intervals.designs import Law


def randomised(pi):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    return Law(pi(x), 0.25, 0.6, x).draw(rng, {"x": x}).data.assign(pi=pi(x))


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_number_that_the_data_contradict_is_warned_of(fit, partitioned):
    data = randomised(lambda x: np.full(len(x), 0.8))
    with dask.config.set(scheduler="synchronous"):
        data = dd.from_pandas(data, npartitions=2) if partitioned else data
        with pytest.warns(UserWarning, match=r"contradict instrument_probability.* is 0\.(29|30)\d above it"):
            fit(data, covariates=["x"], instrument_probability=0.5)
        with warnings.catch_warnings(action="error", category=UserWarning):
            fit(data, covariates=["x"], instrument_probability=0.8)


def test_a_column_for_the_other_arm_is_warned_of_though_its_mean_is_right(fit, tmp_path):
    data = randomised(lambda x: np.where(x > 0, 0.7, 0.3))
    with pytest.warns(UserWarning, match=r"where it is above its mean.* below it"):
        result = fit(data.assign(pi=1 - data["pi"]), covariates=["x"], instrument_probability="pi")
    mqiv.write_report(result, tmp_path / "report.html")
    assert "Contradicted instrument probability: cause for doubt" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit(data, covariates=["x"], instrument_probability="pi")
