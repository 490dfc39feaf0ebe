"""What must not change an estimate, and what the result promises."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.ensemble import RandomForestRegressor

pytestmark = pytest.mark.filterwarnings("error")
NUMBERS = ["estimate", "std_error"]
ALL = ["pi", "p0", "p1", "e0", "e1", "e10", "e11"]


@pytest.mark.usefixtures("overlap_may_be_poor")
@pytest.mark.parametrize(
    "options",
    [{}, {"stabilize": False}, {"n_folds": 2}, {"learners": ["gam", "lightgbm"]}, {"covariates": ["coarse"]}],
    ids=str,
)
@pytest.mark.usefixtures("estimate_may_be_wild")
def test_outcomes_cannot_reach_the_nuisances_of_their_own_fold(fit, data, options):
    options = options | {"folds": np.arange(len(data)) % options.get("n_folds", 3)}  # drawn ones may be drawn again
    data["coarse"] = (4 * data["x1"]).astype(int)
    before = fit(data, **options)
    own = before.splits[0].folds == 1
    after = fit(data.assign(y=data["y"].where(~own, 50 - 9 * data["y"])), **options)
    assert_array_equal(after.splits[0].folds, before.splits[0].folds)
    assert_allclose(after.nuisances[own], before.nuisances[own], rtol=1e-7)
    assert (after.nuisances - before.nuisances)[~own]["e0"].abs().mean() > 1


@pytest.mark.usefixtures("estimate_may_be_wild")
def test_over_several_draws_of_the_folds_no_outcome_reaches_its_own_clusters_nuisances(fit, data):
    data["home"] = np.arange(len(data)) // 4
    own = data["home"] == 7
    before, after = (fit(each, cluster="home") for each in (data, data.assign(y=data["y"] + 500 * own)))
    assert before.splits[0].adjustments.draws_of_folds > 1
    assert_allclose(after.nuisances[own], before.nuisances[own], rtol=1e-7)
    assert (after.nuisances - before.nuisances)[~own]["e0"].abs().mean() > 1


@pytest.mark.parametrize("stabilize", [True, False])
def test_swapping_the_instrument_flips_only_the_direct_effect(fit, data, stabilize):
    before = fit(data, stabilize=stabilize).tidy()
    after = fit(data.assign(z=1 - data["z"]), stabilize=stabilize).tidy()
    assert_allclose(after["estimate"], before["estimate"] * [1, 1, 1, -1], rtol=1e-6)
    assert_allclose(after["std_error"], before["std_error"], rtol=1e-6)


@pytest.mark.parametrize(("shift", "scale"), [(1e8, 1), (0, 1e-12), (-40, -1e9)])
def test_a_shift_of_the_outcome_cancels_and_a_scale_carries_through(fit, data, baseline, shift, scale):
    after = fit(data.assign(y=shift + scale * data["y"])).tidy()
    assert_allclose(after[NUMBERS] / [scale, abs(scale)], baseline.tidy()[NUMBERS], rtol=1e-5)


@pytest.mark.usefixtures("overlap_may_be_poor")
def test_the_default_library_does_not_depend_on_the_units_of_the_outcome(fit, data):
    data = data.assign(x1=data["x1"].round(1), x2=data["x2"].round(1))
    before, after = (fit(data.assign(y=y), learners="default").tidy() for y in (data["y"], 1e7 + 1000 * data["y"]))
    assert_allclose((after["estimate"] / 1000 - before["estimate"]) / before["std_error"], 0, atol=0.02)


@pytest.mark.parametrize("stabilize", [True, False])
def test_nuisances_fed_back_reproduce_every_estimate(fit, score, data, stabilize):
    sampling = {"weights": 1 + data["x1"].to_numpy(), "cluster": np.arange(len(data)) // 4}
    result = fit(data, stabilize=stabilize, n_repeats=3, **sampling)
    again = score(data, [split.nuisances for split in result.splits], **sampling)
    assert_allclose(again.tidy(), result.tidy(), rtol=1e-12)
    first = score(data, result.nuisances, **sampling)
    assert first.estimates == {name: each[0] for name, each in result.split_estimates.items()}
    assert len({each.estimate for each in result.split_estimates["att"]}) == 3


def test_without_stabilising_the_nuisances_are_plain_out_of_fold_fits(fit, data):
    weights = 1 + data["x1"].to_numpy()
    result = fit(data, learners=["mean"], stabilize=False, weights=weights)
    folds, y, a, z = result.splits[0].folds, data["y"], data["a"] == 1, data["z"] == 1
    sources = [(z, True), (a, ~z), (a, z), (y, ~z), (y, z), (y, a & ~z), (y, a & z)]
    for name, (target, rows) in zip(ALL, sources, strict=True):
        means = np.array([np.average(target, weights=weights * (rows & (folds != fold))) for fold in range(3)])
        assert_allclose(result.nuisances[name], means[folds])


def test_weights_are_scale_free(fit, data, baseline):
    weights = np.random.default_rng(9).integers(1, 4, len(data))
    weighted = fit(data, weights=weights)
    assert_allclose(fit(data, weights=weights * 0.037).tidy(), weighted.tidy(), rtol=1e-6)
    assert_allclose(fit(data, weights=np.full(len(data), 12)).tidy(), baseline.tidy(), rtol=1e-6)
    assert abs(weighted.coef - baseline.coef) > 1e-3


def test_rows_without_weight_leave_no_trace(fit, data):
    counts, folds = np.arange(len(data)) % 2 == 0, np.arange(len(data)) % 3
    options = {"learners": ["mean", "elastic_net", "gam"], "clip": 1e-4}
    with_them = fit(data.assign(y=data["y"].where(counts, -data["y"])), weights=counts, folds=folds, **options)
    assert_allclose(with_them.tidy(), fit(data[counts], folds=folds[counts], **options).tidy(), rtol=1e-6)


@pytest.mark.parametrize("index", [np.random.default_rng(9).permutation(1000), np.arange(1000) % 7])
def test_the_index_is_kept_and_changes_nothing(fit, data, baseline, index):
    result = fit(data.set_axis(index))
    assert_frame_equal(result.nuisances, baseline.nuisances.set_axis(index))
    assert_frame_equal(result.tidy(), baseline.tidy())


def test_the_order_of_the_rows_changes_nothing_given_the_folds(fit, data):
    data["fold"] = np.arange(len(data)) % 3
    shuffled = fit(data.sample(frac=1, random_state=0), folds="fold")
    assert_frame_equal(shuffled.nuisances.sort_index(), fit(data, folds="fold").nuisances, rtol=1e-7)


@pytest.mark.usefixtures("overlap_may_be_poor")
def test_one_seed_gives_one_result_with_an_unseeded_forest_and_any_workers(fit, data):
    learners = {"default": ["linear"], "e": [("forest", RandomForestRegressor(n_estimators=3, max_depth=3))]}
    first = fit(data, learners=learners, random_state=4)
    assert_frame_equal(fit(data, learners=learners, random_state=4, n_jobs=2).tidy(), first.tidy(), check_exact=True)
    assert fit(data, learners=learners, random_state=5).coef != first.coef


def test_a_fresh_seed_is_recorded_so_that_the_run_can_be_repeated(fit, data):
    first = fit(data, covariates=None, random_state=None)
    assert fit(data, covariates=None, random_state=first.settings["random_state"]).coef == first.coef


def test_the_input_is_untouched_and_later_changes_to_it_do_not_reach_the_result(fit, data, baseline):
    arrays = {name: data[name].to_numpy(copy=True) for name in data} | {"w": np.full(len(data), 2.0)}
    result = fit(arrays, weights="w")
    assert_frame_equal(pd.DataFrame(arrays), data.assign(w=2.0))
    for values in arrays.values():
        values[:] = 0
    assert result.plug_ins == pytest.approx(baseline.plug_ins)
    assert_frame_equal(result.data.covariates, data[["x1", "x2"]])


def test_the_result_is_frozen(fit, data, baseline):
    result = fit(data)
    for name in ("coef", "splits", "estimands", "anything"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, name, 0)
    for frame in (result.nuisances, result.tidy()):
        frame.iloc[:, :] = 0.5
    result.to_dict()["estimates"]["att"]["estimate"] = 0
    assert result.to_dict() == baseline.to_dict()
    assert_frame_equal(result.nuisances, baseline.nuisances)


def test_the_result_has_the_documented_shape(baseline):
    table = baseline.tidy()
    assert list(table.index) == ["att", "wald", "single_arm", "direct_effect"]
    assert list(table.columns) == ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
    assert list(baseline.nuisances.columns) == ALL
    assert {type(each) for each in (baseline.coef, baseline.se, baseline.pvalue, *baseline.confint())} == {float}
    assert json.loads(json.dumps(baseline.to_dict(), allow_nan=False)) == baseline.to_dict()
    assert pickle.loads(pickle.dumps(baseline)).to_dict() == baseline.to_dict()
    for part in (*table.index, *ALL, "First stage", "loss", "linear", "clipped", "floored"):
        assert part in baseline.summary()
