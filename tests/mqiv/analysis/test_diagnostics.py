import json

import numpy as np
import pandas as pd
import pytest

import mqiv


def test_an_influential_row_is_found_by_its_label(fit, frame, predictions, sampling):
    label = frame.index[frame.a == 0][7]
    spoiled = frame.assign(y=frame.y.mask(frame.index == label, 500))
    result = fit(spoiled, **sampling)
    found = result.diagnostics(n_influential=3)
    assert found.influential.index[0] == label
    assert len(found.influential) == 3
    assert 0.9 < found.measures["largest_variance_share"] < 1
    for row, change in found.influential.change.items():
        without = fit(spoiled.drop(row), predictions[0].drop(row), **sampling)
        assert without.coef - result.coef == pytest.approx(change)


def test_the_spread_counts_rows_by_weight(fit, frame, predictions):
    counts = 1 + 2 * (frame.x1 > 0.6)
    g = np.repeat(predictions[0].p1 - predictions[0].p0, counts)
    found = fit(weights=counts).diagnostics().spread.loc["g"]
    assert found[["min", "median", "max"]].tolist() == pytest.approx([g.min(), g.median(), g.max()], abs=2e-4)


def test_calibration_tells_true_predictions_from_distorted_ones():
    data = mqiv.datasets.simulate(40_000)
    truth = mqiv.datasets.true_nuisances(data)
    stretched = truth.assign(e0=2 * truth.e0 - truth.e0[data.z == 0].mean(), p1=truth.p1 + 0.2 * (data.x1 - 0.5))
    good, bad = (
        mqiv.estimate_from_predictions(data, each, outcome="y", treatment="a", instrument="z").diagnostics()
        for each in (truth, stretched)
    )
    for found, off in ((good, []), (bad, ["p1", "e0"])):
        table, bins = found.calibration, found.first_stage
        assert list(table.index[table.largest_gap > 4 * table.std_error]) == off
        assert ((bins.observed - bins.predicted).abs() > 4 * bins.std_error).any() == bool(off)
    assert good.calibration.observed["e10"] == pytest.approx(data.query("a == 1 and z == 0").y.mean())


def test_the_spread_over_splits(fit, predictions):
    each = [fit(nuisances=one).coef for one in predictions]
    found = fit(nuisances=predictions).diagnostics()
    assert found.splits.att.tolist() == pytest.approx(each)
    assert found.tidy().value["split_std"] == pytest.approx(np.std(each, ddof=1))
    assert fit().diagnostics().to_dict()["measures"]["split_std"] is None


def test_constant_nuisances_without_the_att(fit):
    values = {"pi": 0.5, "p0": 0.2, "p1": 0.6, "e0": 2, "e1": 3}
    found = fit(nuisances=values, estimands="wald", covariates=None).diagnostics()
    assert found.estimand == "wald"
    assert list(found.calibration.index) == list(values)
    assert found.first_stage.predicted.tolist() == pytest.approx([0.4])


@pytest.mark.parametrize(
    "index", [pd.date_range("2020", periods=1500), pd.MultiIndex.from_product([range(750), ["a", "b"]]), [7] * 1500]
)
def test_any_index_goes_into_json(fit, frame, predictions, index):
    found = fit(frame.set_axis(index), predictions[0].set_axis(index)).diagnostics()
    rows = json.loads(json.dumps(found.to_dict(), allow_nan=False))["influential"]
    assert [row["change"] for row in rows] == pytest.approx(fit().diagnostics().influential.change.tolist())


def test_a_bad_count_is_refused(fit):
    with pytest.raises(ValueError, match="n_influential"):
        fit().diagnostics(n_influential=0)
