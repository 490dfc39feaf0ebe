"""The options of `estimate` that choose what is fitted, and how."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mqiv
from superlearner import Checkpoint, LearnerFailedWarning, Library, Tuned

pytestmark = pytest.mark.filterwarnings("error")


class Broken(RegressorMixin, BaseEstimator):
    def __init__(self, raises=True):
        self.raises = raises

    def fit(self, X, y):
        if self.raises:
            raise RuntimeError("no luck")
        return self

    def predict(self, X):
        return np.full(len(X), np.nan)


def libraries(result):
    return {name: list(report.weights) for name, report in result.splits[0].reports.items()}


def on_outcomes(*learners):
    return {"default": ["mean", "linear"], "e": list(learners), "e1z": list(learners)}


@pytest.mark.parametrize(
    ("estimand", "outcome_nuisances"),
    [("wald", ["e0", "e1"]), ("direct_effect", ["e10", "e11"]), ("single_arm", ["e0", "e1", "e10", "e11"])],
)
def test_estimands_fit_only_what_they_need(fit, data, estimand, outcome_nuisances):
    result = fit(data, estimands=[estimand])
    assert list(libraries(result)) == list(result.nuisances) == ["pi", "p0", "p1", *outcome_nuisances]
    assert list(result.tidy().index) == [estimand]
    # Stabilising adjusts the nuisances jointly; without it the other estimands make no difference.
    alone, together = (fit(data, estimands=each, stabilize=False).estimates[estimand] for each in (estimand, None))
    assert alone == together
    with pytest.raises(ValueError, match="ATT is not among"):
        result.confint()


def test_a_library_for_each_nuisance(fit, data):
    learners = {"default": ["linear"], "p": ["mean", "linear"], "p1": ["elastic_net"], "e1z": ["mean"]}
    assert libraries(fit(data, learners=learners)) == {
        **{name: ["linear"] for name in ("pi", "e0", "e1")},
        "p0": ["mean", "linear"],
        "p1": ["elastic_net"],
        "e10": ["mean"],
        "e11": ["mean"],
    }


@pytest.mark.parametrize("stabilize", [True, False])
@pytest.mark.parametrize("form", ["number", "name", "array"])
def test_a_known_instrument_probability_is_used_and_not_fitted(fit, data, truth, form, stabilize):
    given = {"number": 0.5, "name": "chance", "array": truth["pi"].to_numpy()}[form]
    result = fit(data.assign(chance=truth["pi"]), instrument_probability=given, stabilize=stabilize)
    assert_array_equal(result.nuisances["pi"], 0.5 if form == "number" else truth["pi"])
    assert "pi" not in libraries(result)
    assert abs(result.coef - 0.678) < 3 * result.se


def test_a_known_probability_that_varies_is_adjusted_for_without_covariates(fit):
    rng = np.random.default_rng(9)
    chance = rng.choice([0.2, 0.8], 6000)
    z = rng.random(6000) < chance
    a = rng.random(6000) < 0.2 + 0.5 * z
    data = {"z": z, "a": a, "y": a + 10 * chance + rng.normal(size=6000)}
    result = fit(data, covariates=None, instrument_probability=chance)
    assert abs(result.coef - 1) < 3 * result.se < 0.4


def test_tuned_learners_report_what_they_chose(fit, data):
    pytest.importorskip("optuna")
    tuned = Tuned(Ridge(alpha=1e6), {"alpha": (0.01, 1.0, "log")}, n_trials=2)
    result = fit(data, learners={"default": ["linear"], "e0": [("ridge", tuned)]})
    chosen = result.splits[0].reports["e0"].parameters["ridge"]
    assert len(chosen) == 3
    assert all(0.01 <= each["alpha"] <= 1 for each in chosen)
    assert abs(result.coef - 0.678) < 3 * result.se


@pytest.mark.parametrize("options", [{"stacking": "short"}, {"meta": "nnls"}, {"meta": "best"}, {"meta": "logloss"}])
def test_other_ways_to_stack_give_nearly_the_same_estimate(fit, data, baseline, options):
    result = fit(data, **options)
    assert 0 < abs(result.coef - baseline.coef) < 0.5 * baseline.se
    assert options.items() <= result.settings.items()


def test_supplied_folds_in_every_form(fit, data):
    pairs = list(KFold(4).split(data))
    labels = np.arange(len(data)) // 250
    data["fold"] = np.array(list("abcd"))[labels]
    results = [fit(data, covariates=None, folds=form) for form in (labels, labels.tolist(), "fold", pairs, KFold(4))]
    for result in results:
        assert_array_equal(result.splits[0].folds, labels)
        assert (result.coef, result.settings["n_folds"]) == (results[0].coef, 4)


def test_two_outcomes_share_the_instrument_and_treatment_fits(fit, data, baseline):
    checkpoint = Checkpoint()
    fit(data.assign(y=data["y"] ** 2), checkpoint=checkpoint)
    saved = checkpoint.saved
    assert fit(data, checkpoint=checkpoint).coef == baseline.coef
    assert 0 < checkpoint.reused < saved


@pytest.mark.parametrize("raises", [True, False])
def test_a_failing_learner_is_named_once_and_changes_nothing(fit, data, raises):
    with pytest.warns(LearnerFailedWarning, match="'bad'") as caught:
        result = fit(data, learners=["mean", "linear", ("bad", Broken(raises))], n_repeats=2)
    assert len(caught) == 1
    assert_allclose(result.tidy(), fit(data, n_repeats=2).tidy(), rtol=1e-7)
    assert "Dropped bad from e11" in result.summary()


def test_no_learner_left_is_an_error(fit, data):
    with pytest.raises(ValueError, match=r"Every learner failed.*no luck"):
        fit(data, learners=on_outcomes(Broken()))


def test_the_same_learner_twice_changes_nothing(fit, data, baseline):
    assert_allclose(fit(data, learners=["mean", "linear", "linear"]).tidy(), baseline.tidy(), rtol=1e-6)


def test_weights_sum_to_one_for_an_outcome_of_pure_noise(fit, data):
    result = fit(data.assign(y=np.random.default_rng(9).normal(size=len(data))), meta="nnls")
    assert_allclose([sum(report.weights.values()) for report in result.splits[0].reports.values()], 1)
    assert result.nuisances["e0"].abs().min() > 0


def test_weights_reach_a_pipeline(fit, data):
    options = {"weights": 0.2 + data["x2"].to_numpy(), "stabilize": False}
    result = fit(data, learners=on_outcomes(make_pipeline(StandardScaler(), LinearRegression())), **options)
    train = (result.splits[0].folds != 0) & (data["z"] == 0)
    X = data[["x1", "x2"]]
    reference = LinearRegression().fit(X[train], data["y"][train], options["weights"][train]).predict(X)
    assert_allclose(result.nuisances["e0"][result.splits[0].folds == 0], reference[result.splits[0].folds == 0])


def test_a_learner_that_would_drop_the_weights_is_refused(fit, data):
    with pytest.raises(ValueError, match=r"nuisance e0.*weight"):
        fit(data, learners=on_outcomes(KNeighborsRegressor()), weights=1 + data["x1"].to_numpy())


@pytest.mark.usefixtures("estimate_may_be_wild")
def test_clip_bounds_the_probabilities_and_counts_the_rows(fit, data):
    data["z"] = np.random.default_rng(9).random(len(data)) < np.where(data["x1"] > 0.5, 0.995, 0.4)
    with pytest.warns((mqiv.OverlapWarning, mqiv.WeakFirstStageWarning)):
        result = fit(data.assign(x1=data["x1"] > 0.5), clip=0.025)
    pi = result.nuisances["pi"]
    assert pi.max() == 0.975
    assert result.splits[0].adjustments.clipped["pi"] == (pi == 0.975).sum() > 400


def test_the_result_records_each_librarys_effort():
    data = mqiv.datasets.simulate(400, random_state=0)
    learners = {"pi": Library(["mean", "linear"], effort=2), "default": ["linear"]}
    efforts = mqiv.estimate(data, **data.attrs["roles"], learners=learners, n_folds=2).settings["effort"]
    assert (efforts["pi"], efforts["e0"]) == (2, None)
