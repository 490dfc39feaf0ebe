"""The device learners and the meta step, away from NumPy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mqiv
from superlearner import CrossFitter, SuperLearnerRegressor, Target, Tuned, cross_fit
from superlearner._stacking.whole_sample import WholeFit
from superlearner.learners import Kernel, _xgboost
from tests.superlearner.devices.strict_device import DEVICE_LEARNERS, StrictDevice, mixed_data

SMALL = {"kernel": Kernel(n_landmarks=40, n_steps=3)}
QUICK = [SMALL.get(name, name) for name in DEVICE_LEARNERS]


def assert_agrees(X, y, device=None, **options):
    options = {"folds": 3, "n_jobs": 1} | options
    found = cross_fit(X, y, device=device or StrictDevice(), **options)
    expected = cross_fit(X, y, device="cpu", **options)
    assert not found.failures
    np.testing.assert_allclose(found.predictions, expected.predictions, atol=1e-7)
    np.testing.assert_allclose(found.risks, expected.risks, rtol=1e-7)
    return found


def test_the_strict_device_refuses_stray_transfers():
    array = StrictDevice().put(np.ones(3))
    with pytest.raises((RuntimeError, BufferError, ValueError)):
        np.asarray(array)
    with pytest.raises(TypeError):
        array + np.ones(3)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("learner", QUICK, ids=DEVICE_LEARNERS)
def test_each_learner_agrees_with_numpy(learner, binary):
    X, y = mixed_data(700, binary)
    fit = assert_agrees(X, y, learners=[learner], sample_weight=np.random.default_rng(1).random(700))
    assert set(fit.devices.values()) == {"strict"}
    assert fit.predictions.std() > 0.02


@pytest.mark.parametrize("meta", ["convex", "nnls", "logloss", "best"])
def test_the_meta_step_mixes_device_and_host_learners(meta):
    X, y = mixed_data(400, binary=True)
    fit = assert_agrees(X[["u", "few"]], y, learners=["mean", "linear", "gam", "lightgbm"], meta=meta, n_jobs=2)
    assert fit.devices == {"mean": "cpu", "linear": "strict", "gam": "strict", "lightgbm": "cpu"}


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(
    columns=st.lists(st.sampled_from(["u", "k", "c", "few", "most"]), unique=True, min_size=1, max_size=2),
    n_rows=st.sampled_from([30, 300]),
    binary=st.booleans(),
    folds=st.sampled_from([2, 3]),
    stacking=st.sampled_from(["nested", "short"]),
)
def test_collapsed_small_and_odd_designs_agree(columns, n_rows, binary, folds, stacking):
    X, y = mixed_data(n_rows, binary)
    assert_agrees(X[columns], y, learners=QUICK, folds=folds, stacking=stacking, subset=np.arange(n_rows) % 4 > 0)


def test_a_fold_without_training_rows_gives_empty_arrays():
    X, y = mixed_data(400, binary=True)
    folds = np.arange(400) % 4
    assert_agrees(X[["u", "few"]], y, learners=QUICK, folds=folds, subset=folds > 0)


def test_blocks_do_not_change_the_result(monkeypatch):
    X, y = mixed_data(7000, binary=True)
    options = {"learners": ["gam", "xgboost"], "folds": 3, "stacking": "short", "n_jobs": 1}
    expected = cross_fit(X[["u", "v"]], y, device="cpu", **options)
    monkeypatch.setattr(_xgboost, "_MOST_PREDICTED_ROWS", 1000)
    found = cross_fit(X[["u", "v"]], y, device=StrictDevice(block_elements=1), **options)
    np.testing.assert_allclose(found.risks, expected.risks, rtol=1e-9)
    np.testing.assert_allclose(found.predictions, expected.predictions, atol=1e-8)


def test_tuning_runs_on_the_device():
    pytest.importorskip("optuna")
    X, y = mixed_data(300, binary=False)
    assert_agrees(X[["u", "v"]], y, learners=[Tuned("xgboost", n_trials=2)], stacking="short")


def test_x_is_sent_once_for_all_learners_targets_and_splits():
    rng, device = np.random.default_rng(0), StrictDevice()
    X = rng.normal(size=(900, 3))
    targets = {"y": Target(X[:, 0] + rng.normal(size=900), learners=QUICK), "a": Target(X[:, 1] > 0, learners=QUICK)}
    fitter = CrossFitter(X, device=device, n_jobs=2)
    for seed in range(2):
        assert not any(fit.failures for fit in fitter.fit(targets, 3, random_state=seed).values())
    matrices = [array for array in device.sent if array.ndim == 2 and array.size and len(array) >= 300]
    assert [array.shape for array in matrices if np.isin(array, X).any()] == [X.shape]
    assert not [array.shape for array in matrices if array.dtype.kind in "iu"]  # the bins are made on the device
    assert not [array.shape for array in device.fetched if array.ndim == 2 and max(array.shape) >= 300]


def test_predictions_stay_on_the_device_until_they_are_collected(monkeypatch):
    device, seen = StrictDevice(), []
    X = np.random.default_rng(0).normal(size=(900, 2))
    keep = WholeFit.__init__

    def note_and_keep(*arguments):
        seen.extend(array.size for array in device.fetched if max(array.shape, default=0) >= 300)
        seen.append("collected")
        keep(*arguments)

    monkeypatch.setattr(WholeFit, "__init__", note_and_keep)
    assert not SuperLearnerRegressor(QUICK, cv=3, device=device, n_jobs=1).fit(X, np.sin(X[:, 0])).failures_
    assert seen == ["collected"]


def test_a_model_fitted_on_a_device_predicts_on_the_host_after_pickling():
    X, y = mixed_data(500, binary=False)
    found, expected = (
        SuperLearnerRegressor(QUICK, cv=3, device=device, n_jobs=1).fit(X, y) for device in (StrictDevice(), "cpu")
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(found)).predict(X), expected.predict(X), atol=1e-7)


def test_the_estimate_agrees_and_records_where_each_learner_ran():
    data = mqiv.datasets.simulate(800, random_state=0)
    options = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"], "n_folds": 3}
    found, expected = (
        mqiv.estimate(data, learners=["mean", "gam"], device=device, n_jobs=1, **options)
        for device in (StrictDevice(), "cpu")
    )
    np.testing.assert_allclose(found.tidy(), expected.tidy(), atol=1e-7)
    assert found.splits[0].reports["p0"].devices == {"mean": "cpu", "gam": "strict"}
