"""The ensembles that `Target(keep_models=True)` keeps."""

import pickle

import numpy as np
import pandas as pd
import pytest

from superlearner import CrossFitter, Target


@pytest.mark.parametrize(("learners", "stacking"), [("default", "nested"), (["mean", "gam", "lightgbm"], "short")])
def test_a_kept_model_gives_its_fold_the_held_out_predictions_in_every_arm(learners, stacking):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"u": rng.normal(size=600), "v": rng.normal(size=600), "k": rng.choice(list("abc"), 600)})
    z = rng.random(600) < 0.5
    y = np.sign(X.u * X.v) + z * (X.k == "a") + rng.normal(size=600) / 4
    target = Target(y, learners=learners, pool_over=[z], keep_models=True)
    fit = CrossFitter(X, n_jobs=1).fit({"y": target}, folds=3, stacking=stacking)["y"]
    expected = np.column_stack([fit.arm(arm).predictions for arm in (0, 1)])
    assert len(fit.models) == 3
    for fold, model in enumerate(pickle.loads(pickle.dumps(fit.models))):
        np.testing.assert_allclose(model.predict(X[fit.folds == fold]), expected[fit.folds == fold], atol=1e-6)
