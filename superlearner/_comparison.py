"""An outer cross-validation of the ensemble against each of its learners."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner._cross_fit import CrossFitter
from superlearner._data.checks import checked_weights, label_codes, one_per_row, refuse_misaligned
from superlearner._data.folds import split_if_splitter
from superlearner._stacking.meta import log_loss
from superlearner._stacking.targets import Target
from superlearner._types import Floats


def compare_learners(
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    learners: Any = "default",
    binary: bool | None = None,
    meta: str = "convex",
    sample_weight: Any = None,
    groups: Any = None,
    device: str = "auto",
    n_jobs: int | None = -1,
    client: Any = None,
    random_state: Any = 0,
    weight_kind: str = "auto",
) -> pd.DataFrame:
    """The held-out risk of the Super Learner, of picking the best learner, and of each learner (R's CV.SuperLearner).

    Risk is the mean squared error, or the log loss with meta="logloss". Standard errors honour weights and groups, and
    treat the fitted models as fixed.

    Parameters
    ----------
    X : frame or array
        The features, rows by columns. A frame may hold categories.
    y : array
        The target, a value for each row.
    folds : int, array, list of pairs or splitter, default 5
        A number of folds, a label for each row, (train, test) pairs, or a scikit-learn splitter.
    learners : str or list, default "default"
        "default", "fast" or "paper"; or a list, whose items may be names of built-in learners, learner objects,
        scikit-learn estimators or (name, learner) pairs.
    binary : bool, optional
        Whether to predict a probability; by default, if `y` holds only 0 and 1.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled), "best", or for a binary target "logloss".
    sample_weight : array, optional
        Each row's weight. It reaches every learner and the meta step.
    groups : array, optional
        A label for each row. Each group stays within one fold.
    device : str, default "auto"
        "auto", "cpu", "cuda" or "cuda:N".
    n_jobs : int or None, default -1
        The most threads to keep busy; -1 for all cores. It never changes the result.
    client : dask.distributed.Client, optional
        A cluster to run the fits on.
    random_state : int, NumPy generator or None, default 0
        Fixes the folds and every learner, also a user's estimator that has no seed of its own. None draws a fresh seed.
    weight_kind : str, default "auto"
        "counts" if a weight stands for so many repeated rows; "relative" for survey weights, whose scale does not
        matter. "auto" takes whole numbers as counts, and warns if they are large.

    Returns
    -------
    pandas.DataFrame
        `risk` and `std_error`; and `difference`, a row's risk less the Super Learner's, with `difference_std_error`,
        the standard error of the paired difference.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import compare_learners
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> list(compare_learners(X, X.sum(axis=1), learners=["mean", "linear"]).index)
    ['super_learner', 'best_learner', 'mean', 'linear']
    """
    refuse_misaligned(X=X, y=y, sample_weight=sample_weight, groups=groups, folds=folds)
    fitter = CrossFitter(
        X,
        sample_weight=sample_weight,
        groups=groups,
        device=device,
        n_jobs=n_jobs,
        client=client,
        weight_kind=weight_kind,
    )
    folds = split_if_splitter(folds, X, y, groups)
    target = Target(y, None, learners, binary, meta, fit_all=True)
    fit = fitter.fit({"y": target}, folds, random_state=random_state)["y"]
    by_fold = [fit.held_out_predictions(fold) for fold in fit.risks.index]
    best = fit.risks[fit.learners].to_numpy().argmin(axis=1)
    candidates = [
        ("super_learner", fit.cell_predictions),
        ("best_learner", np.concatenate([held_out[chosen] for held_out, chosen in zip(by_fold, best, strict=True)])),
        *zip(fit.learners, np.hstack(by_fold), strict=True),
    ]
    n_rows = len(fit.folds)
    weight = checked_weights(sample_weight, n_rows)
    share = np.full(n_rows, 1 / n_rows) if weight is None else weight / weight.sum()
    outcome = np.where(share > 0, one_per_row(y, n_rows, "y", float), 0)
    unit = np.arange(n_rows) if groups is None else label_codes(groups, n_rows, "groups")

    def loss(by_cell: Floats) -> Floats:
        predicted = by_cell[fit.cells.of_row]
        return np.asarray(log_loss(outcome, predicted, np) if meta == "logloss" else (outcome - predicted) ** 2)

    def mean_and_error(values: Floats) -> tuple[float, float]:
        mean = float(share @ values)
        if weight is not None and weight_kind == "counts" and groups is None:
            return mean, float(np.sqrt(share @ (values - mean) ** 2 / weight.sum()))
        return mean, float(np.linalg.norm(np.bincount(unit, share * (values - mean))))

    reference = loss(fit.cell_predictions)
    losses = (loss(by_cell) for _, by_cell in candidates)
    return pd.DataFrame(
        [(*mean_and_error(each), *mean_and_error(each - reference)) for each in losses],
        index=[name for name, _ in candidates],
        columns=["risk", "std_error", "difference", "difference_std_error"],
    )
