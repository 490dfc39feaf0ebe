"""What a user's own estimator is given."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

from superlearner import SuperLearnerRegressor, cross_fit
from superlearner.learners import Sklearn
from tests.superlearner.helpers import continuous, discrete, spy

WRAPPERS = {
    "bare": lambda model: model,
    "pipeline": lambda model: make_pipeline(StandardScaler(), PCA(), model),
    "nested pipeline": lambda model: make_pipeline(make_pipeline(StandardScaler(), PCA()), make_pipeline(model)),
    "search": lambda model: GridSearchCV(model, {}, cv=2),
    "search of a pipeline": lambda model: GridSearchCV(make_pipeline(StandardScaler(), model), {}, cv=2),
    "pipeline of a search": lambda model: make_pipeline(StandardScaler(), GridSearchCV(model, {}, cv=2)),
    "target": lambda model: TransformedTargetRegressor(make_pipeline(model)),
    "voting": lambda model: VotingRegressor([("a", make_pipeline(model)), ("b", Ridge())]),
    "stacking": lambda model: StackingRegressor([("a", make_pipeline(model))], Ridge(), cv=2),
    "super learner": lambda model: SuperLearnerRegressor([("a", model)], 2),
}


def fitted(learner, X, y, **options):
    return SuperLearnerRegressor([learner], 2, n_jobs=1).fit(X, y, **options)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_weights_reach_every_fit(wrap):
    X, y = continuous(80)
    log = []
    fitted(wrap(spy(log)), X, y, sample_weight=np.exp(y))
    assert len(log) >= 3
    for _, seen, weight in log:
        np.testing.assert_allclose(weight, np.exp(seen))


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_model_that_takes_no_weights_is_refused(wrap):
    with pytest.raises(ValueError, match="KNeighborsRegressor takes no sample_weight"):
        fitted(wrap(KNeighborsRegressor()), *continuous(80), sample_weight=np.full(80, 0.5))


def test_calibration_does_not_hide_a_model_that_takes_no_weights():
    learners = [CalibratedClassifierCV(KNeighborsClassifier())]
    with pytest.raises(ValueError, match="KNeighborsClassifier takes no sample_weight"):
        cross_fit(*continuous(80, binary=True), learners=learners, sample_weight=np.full(80, 0.5))


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_over_a_pipeline_scores_with_the_weights(routing):
    X, _ = continuous(200)
    y = 5.0 * (np.arange(200) % 5 == 0)
    pipeline = Pipeline([("model", DummyRegressor(strategy="constant"))])
    search = GridSearchCV(pipeline, {"model__constant": [0, 5]}, scoring="neg_mean_squared_error", cv=2)
    with config_context(enable_metadata_routing=routing):
        assert fitted(search, X, y, sample_weight=0.5 + 10 * y).predict(X[:1]) == 5
    assert fitted(search, X, y).predict(X[:1]) == 0
    assert type(search.estimator) is Pipeline and not hasattr(search, "best_params_")


class Pick(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X[["age"]]


@pytest.mark.parametrize(
    "selector",
    [
        make_column_transformer((OneHotEncoder(sparse_output=False), ["town"]), (StandardScaler(), ["age"])).set_output(
            transform="pandas"
        ),
        FunctionTransformer(lambda X: X[["age", "wed"]]),
        Pick(),
    ],
    ids=["column transformer", "function", "own transformer"],
)
def test_a_pipeline_may_select_columns_by_name(selector):
    X, y = discrete(300)
    pipeline = make_pipeline(selector, LinearRegression())
    np.testing.assert_allclose(fitted(pipeline, X, y).predict(X), pipeline.fit(X, y).predict(X), atol=1e-10)


def test_a_pipeline_gets_an_array_if_one_was_given():
    X, y = continuous(80)
    pipeline = make_pipeline(FunctionTransformer(lambda X: X[:, :1]), LinearRegression())
    np.testing.assert_allclose(fitted(pipeline, X, y).predict(X), pipeline.fit(X, y).predict(X))


def test_a_pipeline_can_tell_unseen_levels_apart():
    X = pd.DataFrame({"word": ["a", "bb", "ccc"] * 10})
    pipeline = make_pipeline(FunctionTransformer(lambda X: X.map(len)), LinearRegression())
    fit = fitted(pipeline, X, X["word"].str.len())
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"word": ["dddd", "eeeee"] * 5})), [4, 5] * 5)


def test_it_gets_plain_rows_with_dummies_unless_told_otherwise():
    X, y = discrete(300)
    log = []
    fitted(spy(log), X, y)
    np.testing.assert_array_equal(log[-1][0], pd.get_dummies(X).to_numpy(float))
    numeric = X[["age", "wed"]]
    estimator = fitted(Sklearn(LinearRegression(), raw=True), numeric, y)
    np.testing.assert_allclose(estimator.predict(numeric), LinearRegression().fit(numeric, y).predict(numeric))


def test_an_unseeded_splitter_inside_a_search_is_seeded():
    X, y = continuous(60)
    search = GridSearchCV(Ridge(), {"alpha": np.geomspace(0.1, 100, 6)}, cv=ShuffleSplit(1))
    first, second = (cross_fit(X, y, learners=[search], stacking="short", n_jobs=n).predictions for n in (1, 2))
    np.testing.assert_array_equal(first, second)
    assert search.cv.random_state is None


def test_a_classifier_gives_probabilities_and_must_suit_the_target():
    X, y = continuous(100, binary=True)
    fit = cross_fit(X, y, folds=2, learners=[LogisticRegression()], n_jobs=1)
    held = fit.folds == 0
    expected = LogisticRegression().fit(X[~held], y[~held]).predict_proba(X[held])[:, 1]
    np.testing.assert_allclose(fit.predictions[held], expected)
    with pytest.raises(ValueError, match="no predict_proba"):
        cross_fit(X, y, learners=[LinearSVC()])
    with pytest.raises(ValueError, match="target is continuous"):
        cross_fit(X, X[:, 0], learners=[LogisticRegression()])


def test_a_warning_from_every_fit_is_shown_once():
    class Noisy(LinearRegression):
        def fit(self, X, y):
            warnings.warn(f"The gap is {y.mean()}", stacklevel=1)
            return super().fit(X, y)

    with pytest.warns(UserWarning, match="The gap") as caught:
        cross_fit(*continuous(), learners=[Noisy()], n_jobs=1)
    assert len(caught) == 1
