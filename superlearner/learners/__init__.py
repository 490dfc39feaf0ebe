"""The built-in learners. Each is a frozen record of settings; None means chosen from the data."""

from superlearner.learners._base import Learner, Mean
from superlearner.learners._boosting import XGBoost
from superlearner.learners._forest import RandomForest
from superlearner.learners._gam import GAM
from superlearner.learners._lightgbm import LightGBM
from superlearner.learners._linear import ElasticNet, Linear
from superlearner.learners._pygam import PyGAM
from superlearner.learners._sklearn import Sklearn

BUILT_IN: dict[str, type[Learner]] = {
    kind.name: kind for kind in (Mean, Linear, ElasticNet, GAM, RandomForest, XGBoost, LightGBM, PyGAM)
}

__all__ = ["GAM", "ElasticNet", "LightGBM", "Linear", "Mean", "PyGAM", "RandomForest", "Sklearn", "XGBoost"]
