"""The estimate on the kinds of study that users have."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import mqiv
from mqiv.datasets import simulate

pytestmark = pytest.mark.filterwarnings("error")
WITHOUT_PHI = ["wald", "single_arm"]


def assert_near(result, truth):
    table = result.tidy()
    assert_allclose((table["estimate"] - truth) / table["std_error"], 0, atol=3)


def trial(n=3000):
    """An encouragement that only takers follow; the treatment adds 2, and takers have higher outcomes anyway."""
    rng = np.random.default_rng(9)
    x1, x2, u = rng.random((3, n))
    data = pd.DataFrame({"x1": x1, "x2": x2, "z": rng.integers(0, 2, n), "taker": u > 0.6 - 0.3 * x1})
    return data.assign(untreated=x1 + 3 * u + rng.normal(0, 0.5, n))


def treat(data, treated):
    return data.assign(a=treated, y=data["untreated"] + 2 * treated)


@pytest.mark.parametrize("exclusion", [False, True])
def test_the_papers_design(fit, exclusion):
    result = fit(simulate(7200, exclusion, random_state=2), learners=["mean", "linear", "gam"])
    assert_near(result, [0.67761] * 3 + [0] if exclusion else [0.67761, 3.73853, 2.78953, 1.27116])
    assert result.se == pytest.approx(0.079, rel=0.15)


@pytest.mark.parametrize("covariates", [None, []])
def test_no_covariates_gives_the_ratios_of_plain_means(fit, data, covariates):
    by_arm, treated = data.groupby("z").mean().diff().iloc[1], data[data["a"] == 1].groupby("z")["y"].mean()
    phi = treated[1] - treated[0]
    table = fit(data, covariates=covariates, learners="default", n_folds=5).tidy().drop("single_arm")
    expected = [(by_arm["y"] - phi) / by_arm["a"], by_arm["y"] / by_arm["a"], phi]
    assert_allclose((table["estimate"] - expected) / table["std_error"], 0, atol=0.1)


@pytest.mark.parametrize("stabilize", [True, False])
@pytest.mark.parametrize("arm", [0, 1])
def test_one_sided_noncompliance(fit, score, arm, stabilize):
    data = trial()
    data = treat(data, data["taker"] & (data["z"] == arm))
    with pytest.raises(mqiv.DataError, match=rf"\(A=1, Z={1 - arm}\).*empty.*att or direct_effect.*wald"):
        fit(data)
    result = fit(data, estimands=WITHOUT_PHI, stabilize=stabilize)
    assert_near(result, 2)
    assert (result.nuisances[f"p{1 - arm}"] == 0).all()
    assert f"e1{1 - arm}" not in result.nuisances
    assert_allclose(score(data, result.nuisances, estimands=WITHOUT_PHI).tidy(), result.tidy())


def test_one_sided_noncompliance_with_everyone_treated_in_one_arm(fit):
    data = trial()
    result = fit(treat(data, data["taker"] | (data["z"] == 1)), estimands="wald")
    assert_near(result, 2)
    assert (result.nuisances["p1"] == 1).all()


@pytest.mark.parametrize("stabilize", [True, False])
def test_perfect_compliance(fit, stabilize):
    data = trial()
    result = fit(treat(data, data["z"]), estimands=WITHOUT_PHI, stabilize=stabilize)
    assert_near(result, 2)
    assert (result.first_stage.estimate, result.first_stage.std_error) == (1, 0)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["first_stage"]["estimate"] == 1


@pytest.mark.parametrize("value", [0, 1, 5.3])
def test_a_constant_outcome_has_no_effect_and_no_significance(fit, data, value):
    with pytest.warns(UserWarning, match="in every row"):
        result = fit(data.assign(y=value))
    assert result.tidy().to_numpy().tolist() == [[0, 0, 0, 0, 1]] * 4


def test_an_outcome_that_is_constant_among_the_treated(fit, data):
    table = fit(data.assign(y=data["y"].where(data["a"] == 0, 7.1))).tidy()
    assert table.loc["direct_effect"].tolist() == [0, 0, 0, 0, 1]
    assert abs(table.loc["att", "estimate"] - table.loc["wald", "estimate"]) < 0.1 * table.loc["att", "std_error"]


def test_an_outcome_that_is_constant_in_one_arm(fit, data):
    result = fit(data.assign(y=data["y"].where(data["z"] == 1, 4.0)), stabilize=False, learners=["linear", "lightgbm"])
    assert_allclose(result.nuisances[["e0", "e10"]], 4)


@pytest.mark.parametrize("learners", [["mean", "linear"], [("logit", LogisticRegression())]], ids=["built-in", "own"])
def test_a_binary_outcome(fit, learners):
    data = simulate(4000, random_state=3)
    chance = 0.1 + 0.2 * data["x1"] + 0.3 * data["a"] + 0.2 * data["z"]
    result = fit(data.assign(y=np.random.default_rng(9).random(len(data)) < chance), learners=learners)
    table = result.tidy().loc[["att", "direct_effect"]]
    assert_allclose((table["estimate"] - [0.3, 0.2]) / table["std_error"], 0, atol=3)
    assert result.se < 0.1


def test_recoding_a_binary_outcome_only_rescales_the_estimate(fit, data):
    high = data["y"] > 2.5
    assert fit(data.assign(y=1 + 100 * high)).coef == pytest.approx(100 * fit(data.assign(y=high)).coef)


def test_an_instrument_that_moves_two_groups_in_opposite_directions_is_not_weak(fit):
    data = trial(6000).assign(x2=lambda frame: frame["x2"] > 0.5)
    encouraged = data["z"] == data["x2"]
    result = fit(treat(data, data["taker"] & (encouraged | (np.random.default_rng(1).random(len(data)) < 0.3))))
    g = result.nuisances["p1"] - result.nuisances["p0"]
    assert (np.sign(g) == np.where(data["x2"], 1, -1)).all()
    assert abs(result.first_stage.estimate) < 0.05 < 0.3 < result.first_stage_strength.estimate
    assert_near(result, [2, 2, 2, 0])


def test_folds_are_stratified_on_treatment_and_instrument(data, baseline):
    counts = pd.crosstab([data["a"], data["z"]], baseline.splits[0].folds)
    assert counts.shape == (4, 3)
    assert (counts.max(axis=1) - counts.min(axis=1) <= 1).all()


@pytest.mark.usefixtures("overlap_may_be_poor", "cell_may_be_thin")
def test_folds_keep_clusters_whole_and_spread_a_rare_cell(fit):
    data = simulate(200, random_state=0).assign(school=np.arange(200) // 5)
    rare = (data["school"] % 8 == 0) & (data.index % 5 == 0)
    data = data.assign(a=(data["a"] * data["z"]).where(~rare, 1), z=data["z"].where(~rare, 0))
    folds = pd.Series(fit(data, cluster="school", n_folds=5).splits[0].folds)
    assert (folds.groupby(data["school"]).nunique() == 1).all()
    assert sorted(folds[rare]) == [0, 1, 2, 3, 4]


def test_copies_of_a_row_add_no_information_when_clustered(fit, data, baseline):
    copies = data.loc[data.index.repeat(4)]
    assert fit(copies, cluster=copies.index).se == pytest.approx(baseline.se, rel=0.15)
    assert fit(copies).se == pytest.approx(baseline.se / 2, rel=0.15)


def test_a_category_that_occurs_once_is_predicted_like_any_other(fit, data):
    data["region"] = ["only"] + ["north", "south", "west"] * 333
    result = fit(data, covariates=["x1", "x2", "region"], learners=["mean", "elastic_net"])
    first, others = result.nuisances.iloc[0], result.nuisances.iloc[1:]
    assert ((others.min() <= first) & (first <= others.max())).all()


@pytest.mark.usefixtures("estimate_may_be_wild")
def test_an_instrument_that_a_covariate_decides_gives_finite_numbers_and_few_warnings(fit, data):
    with pytest.warns((mqiv.OverlapWarning, mqiv.WeakFirstStageWarning)) as caught:
        result = fit(data.assign(z=data["x1"] > 0.5))
    assert [each.category for each in caught].count(mqiv.OverlapWarning) == 1
    assert len(caught) == len({each.topic for each in result.warnings}) <= 3
    assert np.isfinite(result.tidy()).all(axis=None)
