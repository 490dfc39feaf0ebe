"""DoubleML's interactive IV model, with one LightGBM at its defaults for each of its five nuisances."""

import numpy as np
from doubleml import DoubleMLData, DoubleMLIIVM
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks.kit.measure import measured
from benchmarks.kit.workloads import N_FOLDS, Run, Study

_THEIR_NAMES = {"pi": "ml_m", "p0": "ml_r0", "p1": "ml_r1", "e0": "ml_g0", "e1": "ml_g1"}


def run(study: Study, n_jobs: int | None = None) -> Run:
    roles, folds = study.roles, study.folds
    pairs = [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(N_FOLDS)]
    with measured() as cost:
        data = DoubleMLData(
            study.data, roles["outcome"], roles["treatment"], x_cols=roles["covariates"], z_cols=roles["instrument"]
        )
        model = DoubleMLIIVM(
            data,
            ml_g=LGBMRegressor(verbose=-1, n_jobs=n_jobs),
            ml_m=LGBMClassifier(verbose=-1, n_jobs=n_jobs),
            ml_r=LGBMClassifier(verbose=-1, n_jobs=n_jobs),
            draw_sample_splitting=False,
        )
        model.set_sample_splitting(pairs).fit()
    late = {"estimate": float(model.coef[0]), "std_error": float(model.se[0])}
    return Run(
        cost | {"late": late}, {ours: model.predictions[theirs].ravel() for ours, theirs in _THEIR_NAMES.items()}
    )
