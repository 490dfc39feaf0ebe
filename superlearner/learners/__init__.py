"""The built-in learners, and the contract for writing one. A learner is a frozen record of settings.

Every learner gives the mean where the target is constant or X has no columns, and the trees do so below 64 rows. Bins,
knots and standardisation come from X, and never from an outcome; past 250,000 rows, from a sample of it.

Features
--------
A missing quantity is filled with the value nearest to the column's mean, and flagged in a further column. In a
category, missing is a level. An ordered category gives its ranks, and is also a category if it has 40 rows a level or
more than 20 levels. A sparse X is made dense, which is refused past 2²⁸ values.

A category has one column a level: up to 256 levels (512 over all columns) in `Linear`, and in `ElasticNet` with a given
`alpha`; up to 64 (400 in all) otherwise in `ElasticNet`, `GAM` and `Poisson`. Beyond that, each level gets a shrunken
effect, fitted on the residuals. For the trees, a category of over 16 levels becomes one column, which ranks the levels
by their shrunken mean outcome in the training rows.

Repeated rows and weights
-------------------------
If at most half the rows of X are distinct, those that share their features and fold are fitted as one. Leaf sizes and
penalties still count rows, so only the forest's random draws and exact ties in boosting can differ. With relative
weights the rows count as (Σw)² / Σw². The trees draw rows at random, so for them a count of 3 equals three rows in
distribution, not digit for digit. A row of weight 0 is predicted, but not trained on.
"""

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
