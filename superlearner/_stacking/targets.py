"""What to predict, and with which learners."""

from dataclasses import dataclass
from typing import Any

from superlearner._stacking.meta import check_meta
from superlearner.learners import Learner
from superlearner.learners._library import named_learners


@dataclass(frozen=True, eq=False)
class Target:
    """Something to predict from the features.

    subset: a mask of the rows to train on. Every row is predicted, and `y` may be anything outside it.
    binary: whether to predict a probability; by default, if `y` holds only 0 and 1.
    fit_all: also do the final fits of learners with no weight, to get every learner's held-out predictions.
    """

    y: Any
    subset: Any = None
    learners: Any = "default"
    binary: bool | None = None
    meta: str = "convex"
    fit_all: bool = False


def resolve_library(learners: Any, *, binary: bool, weighted: bool, meta: str = "convex") -> dict[str, Learner]:
    """The named learners, after refusing any that cannot do this job."""
    check_meta(meta, binary)
    library = named_learners(learners)
    for name, learner in library.items():
        try:
            learner.check(binary=binary, weighted=weighted)
        except ValueError as error:
            raise ValueError(f"The learner {name!r} cannot be used: {error}") from error
    return library
