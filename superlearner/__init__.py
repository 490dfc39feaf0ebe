"""A stacking Super Learner with a cross-validated convex meta-learner, on CPU, GPU or a Dask cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from superlearner import _renamed  # noqa: F401 (lets released pickles load)
from superlearner._execution.atomic import atomic_write
from superlearner._extras import MissingExtraError, require
from superlearner._version import __version__

if TYPE_CHECKING:
    from superlearner import learners
    from superlearner._comparison import compare_learners, permutation_importance, plot_risks
    from superlearner._cross_fit import CrossFit, CrossFitter, cross_fit
    from superlearner._data.checks import resolve_seed
    from superlearner._data.fixed_effects import FixedEffects
    from superlearner._data.folds import make_folds
    from superlearner._devices.base import DeviceError
    from superlearner._estimators import SuperLearnerClassifier, SuperLearnerRegressor
    from superlearner._execution.checkpoint import Checkpoint
    from superlearner._execution.cluster import compute_on
    from superlearner._execution.resources import ResourceFallbackWarning, check_resources
    from superlearner._machine import examine_machine
    from superlearner._stacking.ensemble import LearnerFailedWarning
    from superlearner._stacking.fold_view import FoldView
    from superlearner._stacking.meta import convex_weights
    from superlearner._stacking.targets import Target, resolve_library
    from superlearner.learners._library import Library
    from superlearner.learners._screening import Screened
    from superlearner.learners._tuning import Tuned, tuned_library

__all__ = [
    "Checkpoint",
    "CrossFit",
    "CrossFitter",
    "DeviceError",
    "FixedEffects",
    "FoldView",
    "LearnerFailedWarning",
    "Library",
    "MissingExtraError",
    "ResourceFallbackWarning",
    "Screened",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "Target",
    "Tuned",
    "__version__",
    "atomic_write",
    "check_resources",
    "compare_learners",
    "compute_on",
    "convex_weights",
    "cross_fit",
    "examine_machine",
    "learners",
    "make_folds",
    "permutation_importance",
    "plot_risks",
    "require",
    "resolve_library",
    "resolve_seed",
    "tuned_library",
]

# Imported on first use, so that importing the package does not wait for pandas and scikit-learn.
_MODULES = {
    "_comparison": ("compare_learners", "permutation_importance", "plot_risks"),
    "_cross_fit": ("CrossFit", "CrossFitter", "cross_fit"),
    "_data.checks": ("resolve_seed",),
    "_data.fixed_effects": ("FixedEffects",),
    "_data.folds": ("make_folds",),
    "_devices.base": ("DeviceError",),
    "_estimators": ("SuperLearnerClassifier", "SuperLearnerRegressor"),
    "_execution.checkpoint": ("Checkpoint",),
    "_execution.cluster": ("compute_on",),
    "_execution.resources": ("ResourceFallbackWarning", "check_resources"),
    "_machine": ("examine_machine",),
    "_stacking.ensemble": ("LearnerFailedWarning",),
    "_stacking.fold_view": ("FoldView",),
    "_stacking.meta": ("convex_weights",),
    "_stacking.targets": ("Target", "resolve_library"),
    "learners._library": ("Library",),
    "learners._screening": ("Screened",),
    "learners._tuning": ("Tuned", "tuned_library"),
}


def __getattr__(name: str) -> Any:
    if name == "learners":
        return import_module("superlearner.learners")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"superlearner.{module}"), name)
    raise AttributeError(f"module 'superlearner' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
