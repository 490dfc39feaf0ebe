"""From the `learners` argument to named learners."""

from dataclasses import replace
from difflib import get_close_matches
from typing import Any

from superlearner.learners._base import Learner, Mean
from superlearner.learners._boosting import XGBoost
from superlearner.learners._forest import RandomForest
from superlearner.learners._gam import GAM
from superlearner.learners._kernel import Kernel
from superlearner.learners._lightgbm import LightGBM
from superlearner.learners._linear import ElasticNet, Linear
from superlearner.learners._poisson import Poisson
from superlearner.learners._pygam import PyGAM
from superlearner.learners._sklearn import Sklearn

BUILT_IN: dict[str, type[Learner]] = {
    kind.name: kind for kind in (Mean, Linear, ElasticNet, GAM, RandomForest, XGBoost, LightGBM, PyGAM, Kernel)
}
# The learner that gets a second heat, on all rows: it stops within a few rounds where the additive model is right.
SCOUT = "boosted_gam"
# The other costly learners earn their weight by variety, and so stay out of a race that has only one place.
MAINSTAYS = ("xgboost", SCOUT, "kernel", "poisson")
_DEEP = LightGBM(None, 2000, 3, l1=0, l2=1, feature_fraction=0.5, num_leaves=40, row_fraction=0.7, from_additive=False)
_ON_ADDITIVE = XGBoost(None, 2000, 3, l1=0.2, feature_fraction=0.5, max_depth=6, row_fraction=0.8, from_additive=True)
PRESETS: dict[str, tuple[Any, ...]] = {
    "default": (
        *("mean", "elastic_net", "gam", "random_forest"),
        XGBoost(0.25, max_depth=None, from_additive=False),
        _DEEP,
        ("extra_boosting", replace(_DEEP, num_leaves=24, feature_fraction=1.0, row_fraction=1.0, extra_trees=True)),
        (SCOUT, _ON_ADDITIVE),
        "kernel",
    ),
    "fast": ("mean", "elastic_net", "gam", XGBoost(learning_rate=0.2)),
    "paper": ("elastic_net", "random_forest", "xgboost", "gam"),
}


# With those that suit only some targets.
_BY_NAME = BUILT_IN | {Poisson.name: Poisson}


class ChangedPreset(list[Any]):
    """The learners of a preset that gets a log link, after some were given other settings. It still gets one."""


def gets_log_link(learners: Any) -> bool:
    return isinstance(learners, ChangedPreset) or (isinstance(learners, str) and learners in ("default", "fast"))


def reads_numbers(learner: Learner) -> bool:
    """Whether it needs a sparse X to be made dense."""
    inner = None if hasattr(learner, "screen") else getattr(learner, "learner", None)
    return reads_numbers(inner) if isinstance(inner, Learner) else type(learner) not in (Mean, Sklearn)


def as_learner(given: Any) -> Learner:
    """A learner from a built-in name, a learner object or a scikit-learn estimator."""
    if isinstance(given, Learner):
        return given
    if isinstance(given, str):
        if given not in _BY_NAME:
            close = get_close_matches(given.lower(), [*_BY_NAME, *PRESETS], n=1)
            hint = f" Did you mean {close[0]!r}?" if close and close[0] != given else ""
            raise ValueError(
                f"There is no learner {given!r}.{hint} The learners are {', '.join(_BY_NAME)}; "
                f"a preset ({', '.join(PRESETS)}) stands alone, in place of the list."
            )
        return _BY_NAME[given]()
    if isinstance(given, type):
        raise ValueError(f"{given.__name__} is a class. Pass an instance, such as {given.__name__}().")
    if hasattr(given, "fit") and hasattr(given, "predict"):
        return Sklearn(given)
    raise ValueError(f"{given!r} is not a learner. Give a built-in name, a learner object or a (name, estimator) pair.")


def named_learners(learners: Any) -> dict[str, Learner]:
    """The learners in the order given. An unnamed one that comes twice is numbered."""
    if isinstance(learners, str):
        learners = PRESETS.get(learners, [learners])
    elif not isinstance(learners, list | tuple):
        learners = [learners]
    if not learners:
        raise ValueError('learners is empty. Give at least one, or a preset such as "default".')
    library: dict[str, Learner] = {}
    for entry in learners:
        is_pair = isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)
        learner = as_learner(entry[1] if is_pair else entry)
        name = stem = entry[0] if is_pair else learner.name
        if is_pair and name in library:
            raise ValueError(f"Two learners are named {name!r}. Give each its own name.")
        copies = 1
        while name in library:
            copies += 1
            name = f"{stem}_{copies}"
        library[name] = learner
    return library
