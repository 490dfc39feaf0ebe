"""From the `learners` argument to named learners."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from math import inf
from numbers import Real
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
# With those that suit only some targets.
_BY_NAME = BUILT_IN | {Poisson.name: Poisson}


@dataclass(frozen=True)
class Library:
    """Learners, and how much work they may take. It goes wherever a list of learners or a preset's name does.

    With a limited effort the learners are raced. Each fold gives the first ones a trial fit within its own training
    rows, and goes on with those that lower the ensemble's risk by enough for their `relative_cost`.

    Parameters
    ----------
    learners : list
        Names of built-in learners, learner objects, scikit-learn estimators or (name, learner) pairs, the most
        promising first.
    effort : float, default inf
        The summed `relative_cost` of the learners that are tried, where one boosting learner costs 1. On large data
        fewer go on. The estimators and short-stacking need fewer fits, and so afford four times as much. By default
        every learner is fitted, as those of a list are.
    calibrate : bool, default False
        Whether `SuperLearnerClassifier` may sharpen its probabilities, and `SuperLearnerRegressor` bound its learners,
        where cross-validation clearly calls for that.
    log_link : bool, default False
        Whether a target that is never negative also gets the learner "poisson", on top of the effort.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from superlearner import Library
    >>> Library(["mean", "gam", "xgboost", "kernel"], effort=2.5).effort
    2.5
    >>> thorough = replace(Library.of("default"), effort=8)
    """

    learners: Any
    effort: float = inf
    calibrate: bool = False
    log_link: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.effort, Real) and float(self.effort) > 0):
            raise ValueError(f"effort must be a positive number, or inf to fit every learner, not {self.effort!r}.")
        for setting in ("calibrate", "log_link"):
            if getattr(self, setting) not in (True, False):
                raise ValueError(f"{setting} must be True or False, not {getattr(self, setting)!r}.")
        if not isinstance(self.learners, list | tuple):
            object.__setattr__(self, "learners", Library.of(self.learners).learners)

    @classmethod
    def of(cls, learners: Any) -> "Library":
        """The library that a value of `learners` stands for.

        Parameters
        ----------
        learners : str, list or Library
            "fast", "default", "best" or "paper"; or learners, which are then all fitted.

        Returns
        -------
        Library
            Use `dataclasses.replace` for one with another setting.
        """
        if isinstance(learners, Library):
            return learners
        if isinstance(learners, str) and learners in PRESETS:
            return PRESETS[learners]
        listed = learners if isinstance(learners, list | tuple) else [learners]
        return cls(listed, log_link=isinstance(learners, ChangedPreset))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.learners)

    def __len__(self) -> int:
        return len(self.learners)

    def __getitem__(self, position: Any) -> Any:
        return self.learners[position]


class ChangedPreset(list[Any]):
    """How pickles of version 0.2.0 hold a preset with a log link after `set_params`."""


_DEEP = LightGBM(None, 2000, 3, l1=0, l2=1, feature_fraction=0.5, num_leaves=40, row_fraction=0.7, from_additive=False)
_ON_ADDITIVE = XGBoost(None, 2000, 3, l1=0.2, feature_fraction=0.5, max_depth=6, row_fraction=0.8, from_additive=True)
_EXTRA = replace(_DEEP, num_leaves=24, feature_fraction=1.0, row_fraction=1.0, extra_trees=True)
_SMOOTH = "mean", "elastic_net", "gam"
# The first three are all that cross-fitting tries: on simulated nuisances the others add 1% for twice the time.
_RACED = (
    XGBoost(0.25, max_depth=None, from_additive=False),
    "kernel",
    ("boosted_gam", _ON_ADDITIVE),
    ("extra_boosting", _EXTRA),
    "random_forest",
    _DEEP,
)
PRESETS = {
    "default": Library((*_SMOOTH, *_RACED), effort=3.5, calibrate=True, log_link=True),
    "fast": Library((*_SMOOTH, XGBoost(learning_rate=0.2)), log_link=True),
    # Slower and larger variants of these learners gained 0.2% on public tables, for six times the time.
    "best": Library((*_SMOOTH, *_RACED), effort=16, calibrate=True, log_link=True),
    "paper": Library(("elastic_net", "random_forest", "xgboost", "gam")),
}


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
    learners = Library.of(learners).learners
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
