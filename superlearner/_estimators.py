"""The Super Learner as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array

from superlearner._data.checks import refuse_misaligned
from superlearner._estimator_base import _SuperLearner
from superlearner._stacking.corrections import Calibration
from superlearner._stacking.targets import ClassTarget, Target
from superlearner._stacking.whole_sample import Member
from superlearner._types import Floats
from superlearner.learners._settings import with_coded_classes

_Member = Member  # as released pickles name it


class SuperLearnerRegressor(RegressorMixin, _SuperLearner):
    """A weighted average of learners, with weights chosen by cross-validation.

    Parameters
    ----------
    learners : str, list or Library, default "default"
        "fast", "default", "best" or "paper"; a `Library`; or a list, whose items may be names of built-in learners,
        learner objects, scikit-learn estimators or (name, learner) pairs.
    cv : int, array, list of pairs or splitter, default 5
        A number of folds, a label for each row, (train, test) pairs, or a scikit-learn splitter.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled) or "best".
    device : str, default "auto"
        "auto", "cpu", "cuda" or "cuda:N".
    n_jobs : int or None, default -1
        The most threads to keep busy; -1 for all cores. It never changes the result.
    random_state : int, NumPy generator or None, default 0
        Fixes the folds and every learner, also a user's estimator that has no seed of its own. None draws a fresh seed.
    client : dask.distributed.Client, optional
        A cluster to run the fits on.
    collapse : bool or str, default "auto"
        Whether to fit repeated rows of X as one; "auto" does so where it pays.
    progress : bool, optional
        Whether to show a progress bar; by default, on a terminal.
    weight_kind : str, default "auto"
        "counts" if a weight stands for so many repeated rows; "relative" for survey weights, whose scale does not
        matter. "auto" takes whole numbers as counts, and warns if they are large.
    nonnegative : bool, optional
        Whether predictions stop at 0, and at 1 if `y` does, and the presets but "paper" get the learner "poisson"; by
        default, if `y` is never negative.

    Attributes
    ----------
    weights_, cv_risk_ : pandas.Series
        Each learner's weight and cross-validated risk.
    oof_predictions_ : pandas.DataFrame
        The out-of-fold predictions, rows by learners.
    ensemble_risk_ : float
        The risk of their weighted average.
    folds_ : numpy.ndarray
        Each row's fold; -1 for one that time-ordered folds never hold out, whose `oof_predictions_` are NaN.
    devices_, parameters_, failures_ : dict
        By learner: where it ran, what it chose from the data, and why it was dropped.
    bounds_ : tuple of float
        The limits on each learner's predictions: the range of `y` if a `Library` that calibrates finds that
        predictions beyond it do harm, and otherwise infinite.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import SuperLearnerRegressor
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> model = SuperLearnerRegressor(["mean", "linear"]).fit(X, X[:, 0] - X[:, 1])
    >>> model.weights_.idxmax(), model.predict(X[:3]).shape
    ('linear', (3,))
    """

    nonnegative: bool | None = None  # for a pickle from before there was a choice

    def __init__(
        self,
        learners: Any = "default",
        cv: Any = 5,
        meta: str = "convex",
        device: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = 0,
        *,
        client: Any = None,
        collapse: bool | str = "auto",
        progress: bool | None = None,
        weight_kind: str = "auto",
        nonnegative: bool | None = None,
    ) -> None:
        options: dict[str, Any] = {"collapse": collapse, "progress": progress, "weight_kind": weight_kind}
        super().__init__(learners, cv, meta, device, n_jobs, random_state, client=client, **options)
        self.nonnegative = nonnegative

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the weights by cross-validation, and fit the learners on all rows.

        Parameters
        ----------
        X : frame or array
            The features, rows by columns. A frame may hold categories.
        y : array
            The target, a value for each row.
        sample_weight : array, optional
            Each row's weight. It reaches every learner and the meta step.
        groups : array, optional
            A label for each row. Each group stays within one fold.

        Returns
        -------
        self
            The fitted estimator.
        """
        refuse_misaligned(X=X, y=y, sample_weight=sample_weight, groups=groups, cv=self.cv)
        y = self._outcome(y)
        target = Target(y, learners=self.learners, binary=False, meta=self.meta, nonnegative=self.nonnegative)
        self.bounds_ = self._fit(X, y, {"y": target}, sample_weight, groups)[0].bounds
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the mean of the target.

        Parameters
        ----------
        X : frame or array
            The features, with the columns given to `fit`.

        Returns
        -------
        numpy.ndarray
            One prediction for each row.

        Notes
        -----
        Columns named by text must have the same names and order; those named by numbers are matched by name. An array
        for a frame, or the reverse, is matched by position, with a warning if the names are text. Levels are matched
        across types, such as "007" read back as 7, and numbers or ISO 8601 dates may come as text. These are refused:
        codes for labels or the reverse, a value that fits two levels, and a time zone on only one side.

        An unseen level has no effect of its own, and a value that is first missing here counts as the mean. There is a
        warning if over a fifth of the rows have an unseen level, or if a column is now missing in most rows.
        """
        return self._predict(X)[:, 0]


class SuperLearnerClassifier(ClassifierMixin, _SuperLearner):
    """The Super Learner for two or more classes, on stratified folds.

    Learners predict the probability of `classes_[1]`. Risks are Brier scores, log losses with meta="logloss", or
    1 − AUC with meta="auc". With more than two classes, each has its own ensemble against the rest, and their
    probabilities are scaled to add up to 1. A classifier of your own is fitted to all classes at once.

    Parameters
    ----------
    learners : str, list or Library, default "default"
        "fast", "default", "best" or "paper"; a `Library`; or a list, whose items may be names of built-in learners,
        learner objects, scikit-learn estimators or (name, learner) pairs.
    cv : int, array, list of pairs or splitter, default 5
        A number of folds, a label for each row, (train, test) pairs, or a scikit-learn splitter.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled), "best", or for classes "logloss" or "auc".
    device : str, default "auto"
        "auto", "cpu", "cuda" or "cuda:N".
    n_jobs : int or None, default -1
        The most threads to keep busy; -1 for all cores. It never changes the result.
    random_state : int, NumPy generator or None, default 0
        Fixes the folds and every learner, also a user's estimator that has no seed of its own. None draws a fresh seed.
    client : dask.distributed.Client, optional
        A cluster to run the fits on.
    collapse : bool or str, default "auto"
        Whether to fit repeated rows of X as one; "auto" does so where it pays.
    progress : bool, optional
        Whether to show a progress bar; by default, on a terminal.
    weight_kind : str, default "auto"
        "counts" if a weight stands for so many repeated rows; "relative" for survey weights, whose scale does not
        matter. "auto" takes whole numbers as counts, and warns if they are large.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The labels, sorted. Fitting also sets the attributes of `SuperLearnerRegressor`. With more than two classes,
        weights and risks are means over the classes, `oof_predictions_` has a column for each learner and class, and
        each of `parameters_` is a dict by class.
    class_weights_ : pandas.DataFrame
        The ensembles' weights, learners by classes.
    calibration_ : pandas.DataFrame
        By class (of two, the second), the intercept and slope that are applied to the ensemble's log odds. They are 0
        and 1 unless a `Library` that calibrates finds others better. `ensemble_risk_` is from before them.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import SuperLearnerClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 2))
    >>> y = np.where(X[:, 0] + rng.normal(size=200) > 0, "yes", "no")
    >>> model = SuperLearnerClassifier(["mean", "linear"]).fit(X, y)
    >>> model.predict([[-3, 0], [3, 0]]).tolist()
    ['no', 'yes']
    """

    _calibrations: tuple[Calibration, ...] = ()  # for a pickle from before there were any

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the weights by cross-validation, and fit the learners on all rows.

        Parameters
        ----------
        X : frame or array
            The features, rows by columns. A frame may hold categories.
        y : array
            A label for each row.
        sample_weight : array, optional
            Each row's weight. It reaches every learner and the meta step.
        groups : array, optional
            A label for each row. Each group stays within one fold.

        Returns
        -------
        self
            The fitted estimator.
        """
        refuse_misaligned(X=X, y=y, sample_weight=sample_weight, groups=groups, cv=self.cv)
        labels = check_array(self._outcome(y), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) == 1 and classes.dtype.kind in "biuf" and classes[0] in (0, 1):
            # A 0/1 target may be constant in one arm of a study; the caller still needs both columns.
            classes, codes = np.array([0, 1], dtype=classes.dtype), labels.astype(int)
        self.classes_ = classes
        names = classes.tolist()
        shared: dict[str, Any] = {
            "learners": with_coded_classes(self.learners, names),
            "binary": True,
            "meta": self.meta,
        }
        if len(classes) <= 2:
            fits = self._fit(X, codes, {"y": Target(codes, **shared)}, sample_weight, groups) * len(classes)
        else:
            targets = {
                f"class {name}": ClassTarget(codes == n, labels=codes, own_class=n, **shared)
                for n, name in enumerate(names)
            }
            fits = self._fit(X, codes, targets, sample_weight, groups)
            by_class = pd.concat([fit.out_of_fold for fit in fits], axis=1, keys=names, names=["class", "learner"])
            self.oof_predictions_ = by_class.swaplevel(axis=1)[list(self.weights_.index)]
            self.parameters_ = {}
            for name, fit in zip(names, fits, strict=True):
                for learner, chosen in fit.parameters.items():
                    for setting, value in chosen.items():
                        self.parameters_.setdefault(learner, {}).setdefault(setting, {})[name] = value
        self.class_weights_ = pd.concat([fit.weights for fit in fits], axis=1, keys=names)
        fitted = slice(-1 if len(classes) <= 2 else 0, None)
        self._calibrations = tuple(fit.calibration for fit in fits[fitted])
        self.calibration_ = pd.DataFrame(list(self._calibrations), index=names[fitted])
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each class.

        Parameters
        ----------
        X : frame or array
            The features, with the columns given to `fit`.

        Returns
        -------
        numpy.ndarray
            Rows by `classes_`.
        """
        probability = np.clip(self._predict(X), 0, 1)
        for column, calibrated in enumerate(self._calibrations):
            probability[:, column] = calibrated(probability[:, column])
        if len(self.classes_) <= 2:
            return np.hstack([1 - probability, probability])[:, : len(self.classes_)]
        probability[~probability.any(axis=1)] = 1
        return probability / probability.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict the likeliest class.

        Parameters
        ----------
        X : frame or array
            The features, with the columns given to `fit`.

        Returns
        -------
        numpy.ndarray
            One of `classes_` for each row.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        labels: NDArray[Any] = self.classes_[likeliest]
        return labels
