"""What to predict, and with which learners."""

from dataclasses import dataclass
from math import inf
from typing import Any

from superlearner._stacking.meta import check_meta
from superlearner.learners import Learner
from superlearner.learners._library import named_learners


@dataclass(frozen=True, eq=False)
class Target:
    """Something to predict from the features.

    Parameters
    ----------
    y : array
        The target, a value for each row.
    subset : array of bool, optional
        A mask of the rows to train on. Every row is predicted, and `y` may be anything outside it.
    learners : str, list or Library, default "default"
        "fast", "default", "best" or "paper"; a `Library`; or a list, whose items may be names of built-in learners,
        learner objects, scikit-learn estimators or (name, learner) pairs.
    binary : bool, optional
        Whether to predict a probability; by default, if `y` holds only 0 and 1.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled), "best", or for classes "logloss" or "auc".
    fit_all : bool, default False
        Also do the final fits of learners with no weight, to get every learner's held-out predictions.
    pool_over : list of arrays, optional
        Up to three 0/1 columns, whose combinations are the arms of one pooled fit: the arms share what is common and
        keep what differs, and `CrossFit.arm` predicts every row in any of them. Boosting may then start from an
        additive model, also with an empty list. A learner that is not built in is fitted twice: on all rows with
        an offset for each arm, and, under its name and " (by arm)", on each arm alone.
    nonnegative : bool, optional
        Whether predictions stop at 0, and at 1 if `y` does, and the presets but "paper" get the learner "poisson"; by
        default, if `y` is never negative.
    keep_models : bool, default False
        Keep each fold's ensemble as `CrossFit.models`, to predict other rows. A checkpoint does not hold those fits.
    """

    y: Any
    subset: Any = None
    learners: Any = "default"
    binary: bool | None = None
    meta: str = "convex"
    fit_all: bool = False
    pool_over: Any = None
    nonnegative: bool | None = None
    keep_models: bool = False


@dataclass(frozen=True, eq=False)
class ClassTarget(Target):
    """One of several classes against the rest. A user's classifier is fitted on `labels`, to all classes at once."""

    labels: Any = None
    own_class: int = 0


def resolve_library(learners: Any, *, binary: bool, weighted: bool, meta: str = "convex") -> dict[str, Learner]:
    """The named learners, after refusing any that cannot do this job.

    Parameters
    ----------
    learners : str, list or Library
        "fast", "default", "best" or "paper"; a `Library`; or a list, whose items may be names of built-in learners,
        learner objects, scikit-learn estimators or (name, learner) pairs.
    binary : bool
        Whether the target is a probability.
    weighted : bool
        Whether the rows have weights.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled), "best", or for classes "logloss" or "auc".

    Returns
    -------
    dict of str to Learner
        In the order given. An unnamed learner that comes twice is numbered.

    Examples
    --------
    >>> from superlearner import resolve_library
    >>> list(resolve_library(["mean", "gam", "gam"], binary=False, weighted=False))
    ['mean', 'gam', 'gam_2']
    """
    check_meta(meta, binary)
    library = named_learners(learners)
    for name, learner in library.items():
        try:
            learner._check_ranges(relative_cost=(0.0, inf))
            learner.check(binary=binary, weighted=weighted)
        except ValueError as error:
            raise ValueError(f"The learner {name!r} cannot be used: {error}") from error
    return library
