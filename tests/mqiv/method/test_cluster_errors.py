"""Small-sample and multi-way errors: against literal computations, and by simulation."""

import json
import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mqiv
from benchmarks.studies.clusters import DESIGNS, TRUTH, Design, equal, estimate, rates, unequal
from mqiv._inputs.data import Data
from mqiv._method.blocks import in_memory
from mqiv._method.inference import Joint
from mqiv._method.moments import Grouping, Moment, by_place, totals
from mqiv.analysis._effects import joint_critical_value, wald_test
from mqiv.analysis._sets import ratio_set

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.FewClustersWarning")
quick = settings(derandomize=True, deadline=None, max_examples=30)


def joint_of_values(values, denominators, data, grouping=None):
    moments = {
        str(j): Moment(by_place(v), by_place(d)) for j, (v, d) in enumerate(zip(values, denominators, strict=True))
    }
    return totals(in_memory(data), moments, grouping).joint()


def ratio(values, denominator, data):
    return joint_of_values([values], [np.full(len(data), denominator)], data).estimates[0]


def group_ratios(values, denominator, groups, data):
    return joint_of_values([values], [denominator], data, Grouping(groups.max() + 1, by_place(groups)))


def rows(*groupings, z=None, weights=None):
    n = len(groupings[0])
    z = np.zeros(n, dtype=bool) if z is None else z
    table = pd.DataFrame(index=range(n))
    return Data(np.zeros(n), np.ones(n, dtype=bool), z, table, weights, groupings[0], {}, None, groupings=groupings)


def result_of(design, seed=0, **columns):
    return estimate(design, design.draw(np.random.default_rng(seed)).assign(**columns), False, seed)


def test_equal_clusters_give_the_t_test_of_their_means():
    values, codes = np.random.default_rng(0).normal(size=80), np.arange(80) // 10
    found, expected = ratio(values, 1.0, rows(codes)), stats.ttest_1samp(values.reshape(8, 10).mean(axis=1), 0)
    assert (found.statistic, found.df, found.p_value) == pytest.approx((expected.statistic, 7, expected.pvalue))
    assert found.interval(0.9) == pytest.approx(tuple(expected.confidence_interval(0.9)))


def test_equal_clusters_give_hotellings_test():
    values, codes = np.random.default_rng(0).normal(size=(3, 80)), np.arange(80) // 10
    means = values.reshape(3, 8, 10).mean(axis=2)
    squared = 8 * means.mean(axis=1) @ np.linalg.solve(np.cov(means), means.mean(axis=1))
    found = wald_test(joint_of_values(values, [np.ones(80)] * 3, rows(codes)))
    assert found.p_value == pytest.approx(stats.f.sf(squared * 5 / 21, 3, 5))


def test_unequal_clusters_get_bell_and_mccaffreys_degrees_of_freedom():
    codes = np.repeat(np.arange(7), [1, 2, 3, 5, 8, 13, 40])
    rest = np.eye(72) - 1 / 72
    columns = np.array([rest[:, codes == g].sum(axis=1) / np.sqrt(1 - np.mean(codes == g)) for g in range(7)])
    spectrum = np.linalg.eigvalsh(columns @ columns.T)
    found = ratio(np.random.default_rng(0).normal(size=72), 1.0, rows(codes))
    assert found.df == pytest.approx(spectrum.sum() ** 2 / np.square(spectrum).sum())


def test_an_arm_that_holds_the_variance_sets_the_degrees_of_freedom():
    codes = np.arange(400) // 10
    values = np.where(codes < 4, np.resize([1.0, -1.0], 400), 0)
    assert ratio(values, 1.0, rows(codes, z=codes < 4)).df == pytest.approx(3)


def test_groups_in_separate_clusters_get_welchs_test():
    codes, rng = np.arange(150) // 10, np.random.default_rng(0)
    values = rng.normal(size=150) * np.where(codes < 5, 3, 1)
    means = values.reshape(15, 10).mean(axis=1)
    joint = group_ratios(values, np.ones(150), (codes >= 5).astype(np.intp), rows(codes))
    expected = stats.ttest_ind(means[:5], means[5:], equal_var=False).pvalue
    assert joint.transform([[1, -1]]).estimates[0].p_value == pytest.approx(expected)
    assert wald_test(joint, np.array([[1.0, -1.0]])).p_value == pytest.approx(expected)


def test_independent_t_statistics_get_sidaks_critical_value():
    found = joint_critical_value(Joint(np.zeros(4), np.eye(4), np.full(4, 9.0)), 0.95, 100_000, 0)
    assert found == pytest.approx(stats.t.ppf((1 + 0.95**0.25) / 2, 9), abs=0.03)


@quick
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0, 2]))
def test_several_ways_match_leaving_clusters_out(seed, n_ways, shock):
    rng, n = np.random.default_rng(seed), 90
    groupings = [pd.factorize(rng.integers(0, count, n))[0] for count in (6, 9, 14, 60)[:n_ways]]
    weights = rng.exponential(size=n) * (groupings[0] != 2)
    values = rng.normal(size=(3, n)) + shock * sum(rng.normal(size=(3, n))[:, codes] for codes in groupings)
    denominator = rng.random(n)
    theta = values @ weights / (denominator @ weights)

    def jackknife(chosen):
        keys = np.unique(np.column_stack(chosen), axis=0, return_inverse=True)[1].ravel()
        others = [weights * (keys != key) for key in np.unique(keys[weights > 0])]
        changes = np.array([values @ w / (denominator @ w) - theta for w in others])
        return np.square(changes).sum(axis=0) * (1 - 1 / len(others))

    added = sum((-1) ** (k + 1) * jackknife(each) for k in range(1, 5) for each in combinations(groupings, k))
    found = joint_of_values(values, [denominator] * 3, rows(*groupings, weights=weights))
    assert_allclose(np.diag(found.covariance), np.max([added, *(jackknife([each]) for each in groupings)], axis=0))
    assert np.linalg.eigvalsh(found.covariance)[0] > -1e-12
    swapped = joint_of_values(values * [[1e6], [1], [1]], [denominator] * 3, rows(*groupings[::-1], weights=weights))
    assert_allclose(swapped.transform(np.diag([1e-6, 1, 1])).covariance, found.covariance, rtol=1e-6)
    assert_allclose(swapped.df, found.df)


@settings(quick, max_examples=100)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-0.95, 0.95), st.floats(3, 40), st.floats(3, 40))
def test_a_ratio_set_holds_what_its_test_accepts(top, bottom, r, df_top, df_bottom):
    pair = Joint(np.array([3 * top, bottom]), np.array([[9, 3 * r], [3 * r, 1]]), np.array([df_top, df_bottom]))
    found = ratio_set(pair, 0.95)
    for theta in (-1e4, -20, -3, -0.5, 0, 1, 4, 30, 1e4):
        p_value = pair.transform([[1, -theta]]).estimates[0].p_value
        assert abs(p_value - 0.05) < 1e-6 or (theta in found) == (p_value > 0.05)


@pytest.mark.parametrize("second", [0, 12])
def test_clusters_without_weight_do_not_count(second):
    design = Design(unequal(20), second=second, weighted=True)
    data = design.draw(np.random.default_rng(0))
    kept = data["first"] % 4 > 0
    zeroed, absent = (
        estimate(design, each, False, 0)
        for each in (data.assign(weights=data.weights * kept), data[kept].reset_index())
    )
    for analyse in (
        lambda r: r,
        lambda r: r.subgroups("x", bins=2, n_draws=100),
        lambda r: r.projection("x", n_draws=100),
    ):
        pd.testing.assert_frame_equal(analyse(zeroed).tidy(), analyse(absent).tidy())


@pytest.mark.parametrize("second", [0, 12])
def test_the_analyses_agree_with_the_estimate_and_with_each_other(second):
    result = result_of(Design(unequal(20), second=second, weighted=True))
    att, high = result.estimates["att"], result.data.covariates["x"] > 0.5
    for same in (result.sensitivity().at(0), result.subgroups(np.zeros(len(high))).joint.estimates[0]):
        assert same.to_dict() == pytest.approx(att.to_dict())
    groups, slopes = result.subgroups(high, n_draws=100), result.projection(high, n_draws=100)
    assert slopes.joint.estimates[0].to_dict() == pytest.approx(groups.joint.estimates[0].to_dict(), rel=0.01)
    assert groups.critical_value >= stats.t.ppf(0.975, groups.joint.df.min())
    assert "F(1, " in groups.summary()
    for each in (result, groups, slopes, result.exclusion_test(), result.robust_set(), result.sensitivity()):
        assert '"df": ' in json.dumps(each.to_dict(), allow_nan=False)


def test_a_projection_over_many_small_clusters_is_close_to_the_exact_jackknife(monkeypatch):
    result = result_of(Design(equal(1000), n_rows=4000))
    found = result.projection("x", n_draws=100).joint
    monkeypatch.setattr(mqiv.analysis._projection_variance, "_MOST_SOLVED", 10**9)
    exact = result.projection("x", n_draws=100).joint
    assert_allclose(found.covariance, exact.covariance, rtol=1e-6)
    assert_allclose(found.df, exact.df)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (Design(equal(40), encouraged=4), "the arm z=1 occurs in only 4 clusters of 'first'"),
        (Design(equal(40), second=6), "only 6 clusters of 'second'"),
        (Design((100, *equal(30))), "degrees of freedom"),
    ],
)
def test_few_clusters_are_warned_of(design, message):
    with pytest.warns(mqiv.FewClustersWarning, match=message) as caught:
        result_of(design)
    assert len([each for each in caught if each.category is mqiv.FewClustersWarning]) == 1


def test_few_clusters_with_treated_rows_are_warned_of():
    data = (design := Design(equal(30))).draw(np.random.default_rng(0))
    with pytest.warns(mqiv.FewClustersWarning, match="treated of the arm z=0.* only 3 cluster"):
        result_of(design, a=data.a & (data.z | (data["first"] < 3)))


def test_an_arm_that_is_one_cluster_is_refused():
    with pytest.raises(mqiv.DataError, match="All of the arm z=1 lies in one cluster"):
        result_of(Design(equal(12), encouraged=1))


def test_enough_clusters_give_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", mqiv.FewClustersWarning)
        result_of(Design(equal(10)))
        result_of(Design(unequal(30), encouraged=15))


@pytest.mark.parametrize("name", ["10 unequal", "20 equal, Z to 10", "two-way, 10 × 10"])
def test_intervals_cover(name):
    found = rates(replace(DESIGNS[name], n_rows=800), False, 300, with_analyses=False)
    assert all(0.91 <= found[estimand]["mean"] < 0.995 for estimand in TRUTH), found
    assert 0.935 < np.mean([found[estimand]["mean"] for estimand in TRUTH]) < 0.98
