import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, ShuffleSplit, StratifiedKFold, TimeSeriesSplit

from superlearner import SuperLearnerRegressor, cross_fit, make_folds
from tests.superlearner.helpers import continuous

quick = settings(derandomize=True, deadline=None, max_examples=60)
labels = st.lists(st.integers(0, 11), min_size=8, max_size=80).map(np.array)


@quick
@given(labels, st.integers(2, 8), st.integers(0, 99))
def test_folds_and_strata_are_even_whatever_the_labels(strata, n_folds, seed):
    folds = make_folds(len(strata), n_folds, strata=strata, random_state=seed)
    for rows in [folds, *(folds[strata == each] for each in set(strata))]:
        assert np.ptp(np.bincount(rows, minlength=n_folds)) <= 1
    renamed = [f"s{-each}" for each in strata]
    np.testing.assert_array_equal(make_folds(len(strata), n_folds, strata=renamed, random_state=seed), folds)


@quick
@given(labels.filter(lambda groups: len(set(groups)) >= 4), st.integers(2, 4), st.integers(0, 99))
def test_groups_stay_whole_and_no_fold_is_empty(groups, n_folds, seed):
    folds = make_folds(len(groups), n_folds, groups=groups, strata=np.arange(len(groups)) % 3, random_state=seed)
    assert len(set(zip(groups, folds, strict=True))) == len(set(groups))
    assert set(folds) == set(range(n_folds))


@pytest.mark.parametrize("seed", range(5))
def test_rare_events_in_clusters_reach_every_fold(seed):
    groups = np.repeat(np.arange(40), 5)
    events = np.isin(groups, [3, 4, 17, 30, 31]) & (np.arange(200) % 5 < 2)
    folds = make_folds(200, 5, strata=events, groups=groups, random_state=seed)
    assert list(np.bincount(folds, events)) == [2] * 5
    assert list(np.bincount(folds)) == [40] * 5


def test_every_form_of_supplied_folds_gives_one_result():
    X, y = continuous(60)
    splitter = KFold(3, shuffle=True, random_state=1)
    named = np.empty(60, dtype=object)
    for name, (_, test) in zip("abc", splitter.split(X), strict=True):
        named[test] = name
    expected = cross_fit(X, y, folds=named, learners="linear", n_jobs=1)
    for folds in (splitter, splitter.split(X), list(splitter.split(X)), list(named), expected.folds * 10):
        found = cross_fit(X, y, folds=folds, learners="linear", n_jobs=1)
        np.testing.assert_array_equal(found.predictions, expected.predictions)


def test_splitters_get_the_target_and_the_groups():
    X, y = continuous(60, binary=True)
    groups = np.arange(60) // 4
    grouped = SuperLearnerRegressor("linear", GroupKFold(3), n_jobs=1).fit(X, y, groups=groups)
    assert (np.ptp(grouped.folds_.reshape(-1, 4), axis=1) == 0).all()
    stratified = cross_fit(X, y, folds=StratifiedKFold(4), learners="mean", n_jobs=1)
    assert np.ptp(np.bincount(stratified.folds, y)) <= 1


def test_leave_one_out_with_more_folds_than_a_byte_holds():
    X, y = continuous(130)
    fit = SuperLearnerRegressor("mean", LeaveOneOut(), n_jobs=1).fit(X, y)
    np.testing.assert_allclose(fit.oof_predictions_["mean"], (y.sum() - y) / 129)


def test_predictions_come_back_in_the_rows_order():
    x = np.arange(20.0)
    fit = SuperLearnerRegressor("linear", KFold(4, shuffle=True, random_state=0), n_jobs=1).fit(x[:, None], x)
    np.testing.assert_allclose(fit.oof_predictions_["linear"], x, atol=1e-6)
    np.testing.assert_allclose(cross_fit(x[:, None], x, learners="linear", n_jobs=1).predictions, x, atol=1e-6)


@pytest.mark.parametrize(
    ("folds", "groups", "message"),
    [
        (1, None, "whole number from 2"),
        (2.5, None, "whole number from 2"),
        (13, None, "Cannot make 13 folds"),
        (5, np.arange(12) // 4, "3 groups"),
        (np.zeros(12), None, "one fold"),
        (np.arange(11), None, "one value for each row"),
        ([0, 1, np.nan] * 4, None, "missing"),
        (np.arange(12) % 2, np.arange(12) // 4, "split a group"),
        (TimeSeriesSplit(3), None, "exactly the rows"),
        (ShuffleSplit(3, random_state=0), None, "exactly once"),
        ([(np.arange(12), np.arange(0)), *KFold(2).split(np.arange(12))], None, "tests no rows"),
        ([([0], [99])], None, "row positions"),
    ],
)
def test_bad_folds_are_refused(folds, groups, message):
    with pytest.raises(ValueError, match=message):
        make_folds(12, folds, groups=groups)
