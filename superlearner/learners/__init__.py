"""The built-in learners, and the contract for writing one. A learner is a frozen record of settings."""

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import Device
from superlearner.learners._base import Learner, Mean, Model, Problem, TrainingSet
from superlearner.learners._boosting import XGBoost
from superlearner.learners._forest import RandomForest
from superlearner.learners._gam import GAM
from superlearner.learners._kernel import Kernel
from superlearner.learners._library import BUILT_IN
from superlearner.learners._lightgbm import LightGBM
from superlearner.learners._linear import ElasticNet, Linear
from superlearner.learners._poisson import Poisson
from superlearner.learners._pygam import PyGAM
from superlearner.learners._sklearn import Sklearn

__all__ = [
    "BUILT_IN",
    "GAM",
    "Design",
    "Device",
    "ElasticNet",
    "Kernel",
    "Learner",
    "LightGBM",
    "Linear",
    "Mean",
    "Model",
    "Poisson",
    "Problem",
    "PyGAM",
    "RandomForest",
    "Sample",
    "Sklearn",
    "TrainingSet",
    "XGBoost",
]
