"""Cross-fitting: ensemble predictions for each row that owe nothing to its own fold."""

from collections.abc import Mapping
from typing import Any

from superlearner._data.checks import one_per_row, refuse_misaligned, resolve_seed
from superlearner._data.folds import make_folds, split_if_splitter
from superlearner._stacking.engine import Engine
from superlearner._stacking.held_out import CrossFit
from superlearner._stacking.plan import check_stacking, cross_fit_plan
from superlearner._stacking.targets import Target


class CrossFitter(Engine):
    """Cross-fits several targets on the same features, preparing them once.

    Parameters
    ----------
    X : frame or array
        The features, rows by columns. A frame may hold categories.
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
    checkpoint : path or superlearner.Checkpoint, optional
        A folder that keeps finished fits for a rerun.
    collapse : bool or str, default "auto"
        Whether to fit repeated rows of X as one; "auto" does so where it pays.
    progress : bool, optional
        Whether to show a progress bar; by default, on a terminal.
    fixed_effects : frame or array, optional
        Rows by categories that are not in X. Continuous targets are fitted within their levels: each training set's
        unshrunk effects are taken from the target, and are left out of the predictions. `FixedEffects` gives them.
    weight_kind : str, default "auto"
        "counts" if a weight stands for so many repeated rows; "relative" for survey weights, whose scale does not
        matter. "auto" takes whole numbers as counts, and warns if they are large.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import CrossFitter, Target
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> targets = {"sum": Target(X.sum(axis=1), learners="linear"), "sign": Target(X[:, 0] > 0, learners="mean")}
    >>> fits = CrossFitter(X).fit(targets, folds=3)
    >>> np.array_equal(fits["sum"].folds, fits["sign"].folds)
    True
    """

    check_stacking = staticmethod(check_stacking)

    @property
    def n_rows(self) -> int:
        """The number of rows of X."""
        return self._n_rows

    def fit(
        self,
        targets: Mapping[str, Target],
        folds: Any = 5,
        *,
        strata: Any = None,
        stacking: str = "nested",
        least_selection_share: float = 0.0,
        random_state: Any = 0,
    ) -> dict[str, CrossFit]:
        """Fit all targets on shared folds, as one flat list of tasks.

        Parameters
        ----------
        targets : mapping of str to Target
            What to predict, by name.
        folds : int, array, list of pairs or splitter, default 5
            A number of folds, a label for each row, (train, test) pairs, or a scikit-learn splitter.
        strata : array, optional
            A label for each row, on which drawn folds are stratified.
        stacking : str, default "nested"
            "nested", or "short": one fit for each learner and fold, and one weight vector that has seen every row.
        least_selection_share : float, default 0.0
            On large data, inner predictions are made for a sample, of at least this share of the rows. They choose the
            nested weights; the default library takes 400,000 of them for that.
        random_state : int, NumPy generator or None, default 0
            Fixes the folds and every learner, also a user's estimator that has no seed of its own. None draws a fresh
            seed.

        Returns
        -------
        dict of str to CrossFit
            The fit of each target.
        """
        seed = resolve_seed(random_state)
        refuse_misaligned(X=self._given, folds=folds, strata=strata)
        labels = make_folds(self._n_rows, folds, strata=strata, groups=self._groups, random_state=seed)
        plan = cross_fit_plan(int(labels.max()) + 1, stacking, least_selection_share)
        return self._run(targets, plan, labels, seed, CrossFit)


def cross_fit(
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    subset: Any = None,
    learners: Any = "default",
    binary: bool | None = None,
    meta: str = "convex",
    stacking: str = "nested",
    sample_weight: Any = None,
    groups: Any = None,
    device: str = "auto",
    n_jobs: int | None = -1,
    client: Any = None,
    checkpoint: Any = None,
    collapse: bool | str = "auto",
    progress: bool | None = None,
    random_state: Any = 0,
    weight_kind: str = "auto",
    nonnegative: bool | None = None,
) -> CrossFit:
    """Predict `y` for every row from a Super Learner that was fitted, weights and all, without that row's fold.

    Parameters
    ----------
    X : frame or array
        The features, rows by columns. A frame may hold categories.
    y : array
        The target, a value for each row.
    folds : int, array, list of pairs or splitter, default 5
        A number of folds, a label for each row, (train, test) pairs, or a scikit-learn splitter. Drawn folds keep
        `groups` whole and are stratified on `subset`, never on `y`.
    subset : array of bool, optional
        A mask of the rows to train on. Every row is predicted, and `y` may be anything outside it.
    learners : str, list or Library, default "default"
        "fast", "default", "best" or "paper"; a `Library`; or a list, whose items may be names of built-in learners,
        learner objects, scikit-learn estimators or (name, learner) pairs.
    binary : bool, optional
        Whether to predict a probability; by default, if `y` holds only 0 and 1.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled), "best", or for classes "logloss" or "auc".
    stacking : str, default "nested"
        "nested", or "short": one fit for each learner and fold, and one weight vector that has seen every row.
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
    checkpoint : path or superlearner.Checkpoint, optional
        A folder that keeps finished fits for a rerun.
    collapse : bool or str, default "auto"
        Whether to fit repeated rows of X as one; "auto" does so where it pays.
    progress : bool, optional
        Whether to show a progress bar; by default, on a terminal.
    random_state : int, NumPy generator or None, default 0
        Fixes the folds and every learner, also a user's estimator that has no seed of its own. None draws a fresh seed.
    weight_kind : str, default "auto"
        "counts" if a weight stands for so many repeated rows; "relative" for survey weights, whose scale does not
        matter. "auto" takes whole numbers as counts, and warns if they are large.
    nonnegative : bool, optional
        Whether predictions stop at 0, and at 1 if `y` does, and the presets but "paper" get the learner "poisson"; by
        default, if `y` is never negative.

    Returns
    -------
    CrossFit
        The predictions, with each fold's weights and risks.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import cross_fit
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> fit = cross_fit(X, X[:, 0] - X[:, 1], learners=["mean", "linear"])
    >>> fit.predictions.shape, fit.weights.shape
    ((200,), (5, 2))
    """
    refuse_misaligned(X=X, y=y, subset=subset, sample_weight=sample_weight, groups=groups, folds=folds)
    fitter = CrossFitter(
        X,
        sample_weight=sample_weight,
        groups=groups,
        device=device,
        n_jobs=n_jobs,
        client=client,
        checkpoint=checkpoint,
        collapse=collapse,
        progress=progress,
        weight_kind=weight_kind,
    )
    folds = split_if_splitter(folds, X, y, groups)
    targets = {"y": Target(y, subset, learners, binary, meta, nonnegative=nonnegative)}
    strata = None if subset is None else one_per_row(subset, fitter.n_rows, "subset")
    fit = fitter.fit(targets, folds, strata=strata, stacking=stacking, random_state=random_state)["y"]
    fitter._warn_of_copies(targets["y"], fit.folds)
    return fit
