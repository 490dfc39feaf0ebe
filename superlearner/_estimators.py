"""The Super Learner as scikit-learn estimators."""

import datetime
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from superlearner._data.checks import one_per_row, refuse_misaligned, resolve_seed
from superlearner._data.design import build_design
from superlearner._data.encoding import Encoder, Table, as_table
from superlearner._data.folds import make_folds, split_if_splitter
from superlearner._devices.base import CPU, is_on_gpu, to_host
from superlearner._execution.resources import choose_device
from superlearner._execution.threads import single_threaded
from superlearner._stacking.engine import Engine
from superlearner._stacking.ensemble import Ensemble
from superlearner._stacking.plan import whole_sample_plan
from superlearner._stacking.targets import Target
from superlearner._types import Floats, Ints
from superlearner.learners._base import Learner, Model
from superlearner.learners._library import reads_numbers


@dataclass(frozen=True)
class _Member:
    weight: float
    learner: Learner
    model: Model


def _is_more_than_numbers(X: Any) -> bool:
    """Whether X holds what scikit-learn's check of an array would refuse or lose: names, text, times or a mask."""
    if hasattr(X, "columns") or (isinstance(X, dict | np.ma.MaskedArray) and not issparse(X)):
        return True
    array = np.asarray(X) if isinstance(X, np.ndarray | list | tuple) else np.empty(0)
    kinds = str, datetime.date, datetime.time, datetime.timedelta, type(pd.NA)
    return array.dtype.kind in "UMmV" or (array.dtype.kind == "O" and any(isinstance(v, kinds) for v in array.flat))


class _WholeSampleEngine(Engine):
    def fit(self, target: Target, cv: Any, strata: Any, seed: int, collect: Any) -> Encoder:
        cv = split_if_splitter(cv, self._frame, one_per_row(target.y, self._n_rows, "y"), self._groups)
        folds = make_folds(self._n_rows, cv, strata=strata, groups=self._groups, random_state=seed)
        self._run({"y": target}, whole_sample_plan(int(folds.max()) + 1), folds, seed, collect)
        return self._design.encoder


class _SuperLearner(BaseEstimator):
    # For a pickle from before these existed.
    weight_kind = "auto"
    _stopped: tuple[str, ...] = ()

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
    ) -> None:
        self.learners = learners
        self.cv = cv
        self.meta = meta
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.client = client
        self.collapse = collapse
        self.progress = progress
        self.weight_kind = weight_kind

    def __sklearn_clone__(self) -> Self:
        """A Dask client is a live connection: a clone shares it, and a pickle leaves it behind."""
        twin: Self = BaseEstimator.__sklearn_clone__(copy(self))
        twin.client = self.client
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _features(self, X: Any, reset: bool) -> Table:
        X = to_host(X)
        if not _is_more_than_numbers(X):
            X = check_array(X, accept_sparse="csr", ensure_all_finite="allow-nan", estimator=self)
        table = as_table(X) if reset else self._encoder.in_order(as_table(X))
        # scikit-learn refuses names of mixed types.
        is_mixed = not issparse(table) and len({isinstance(name, str) for name in table.columns}) > 1
        validate_data(self, table.rename(columns=str) if is_mixed else table, reset=reset, skip_check_array=True)
        return table

    def _outcome(self, y: Any) -> NDArray[Any]:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        outcome: NDArray[Any] = column_or_1d(to_host(y), warn=True)
        return outcome

    def _fit(self, X: Any, y: NDArray[Any], binary: bool, sample_weight: Any, groups: Any) -> Self:
        frame = self._features(X, reset=True)
        # Their indexes were checked against X as given; the frame made from an array has one of its own.
        sample_weight, groups = (np.asarray(v) if isinstance(v, pd.Series) else v for v in (sample_weight, groups))
        engine = _WholeSampleEngine(
            frame,
            sample_weight=sample_weight,
            groups=groups,
            device=self.device,
            n_jobs=self.n_jobs,
            client=self.client,
            collapse=self.collapse,
            progress=self.progress,
            weight_kind=self.weight_kind,
        )
        target = Target(y, learners=self.learners, binary=binary, meta=self.meta)

        def collect(ensemble: Ensemble) -> None:
            self._keep(ensemble, None if issparse(frame) else frame.index)

        self._encoder = engine.fit(target, self.cv, y if binary else None, resolve_seed(self.random_state), collect)
        return self

    def _keep(self, ensemble: Ensemble, index: pd.Index | None) -> None:
        names, (stage,), weights = list(ensemble.library), ensemble.plan.stages, ensemble.weights[0]
        running, get = ensemble.running(0), ensemble.device.get
        by_cell = np.hstack([get(ensemble.stacked(parts, part, running)) for part, parts in stage.inner.items()])
        by_row = pd.DataFrame(by_cell.T[ensemble.cells.of_row], index=index, columns=running, copy=False)
        self.oof_predictions_ = by_row.reindex(columns=names)
        self.weights_ = pd.Series(weights, index=names, name="weight")
        self.cv_risk_ = pd.Series(ensemble.risks[0], index=names, name="cv_risk")
        self.ensemble_risk_ = ensemble.ensemble_risks[0]
        self.folds_: Ints = ensemble.cells.folds
        self.devices_, self.failures_ = ensemble.devices, ensemble.failures
        self._stopped = tuple(ensemble.stopped_shares())
        self.parameters_ = {
            name: chosen[stage.final] for name, chosen in ensemble.parameters.items() if stage.final in chosen
        }
        self._members = [
            _Member(float(weight), ensemble.library[name], ensemble.models[name])
            for name, weight in zip(names, weights, strict=True)
            if weight > 0
        ]

    def _predict(self, X: Any) -> Floats:
        check_is_fitted(self, "_encoder")
        frame = self._features(X, reset=False)
        keep_frame = any(member.learner.needs_frame for member in self._members)
        # Unseen levels share one code, but a learner that reads the frame may tell them apart.
        collapse: bool | str = False if keep_frame else "auto"
        self._encoder.check_new(frame)
        dense = not issparse(frame) or any(reads_numbers(member.learner) for member in self._members)
        design, unit_of_row = build_design(
            frame, encoder=self._encoder, collapse=collapse, keep_frame=keep_frame, dense=dense
        )
        # Input on the host is predicted on the host, so a model fitted on a GPU works on any machine.
        device = choose_device(f"cuda:{X.device.id}", len(design)) if is_on_gpu(X) and self.device != "cpu" else CPU
        units, total = np.arange(len(design)), np.zeros(len(design))
        with single_threaded(), device.active():
            for member in self._members if len(design) else ():
                where = device if member.learner.uses_device else CPU
                total += member.weight * where.get(member.model.predict(design, units, where))
        if not np.isfinite(total).all():
            raise ValueError(
                "A learner predicted NaN or infinite values. Check X for values far outside the training range."
            )
        return total if unit_of_row is None else total[unit_of_row]

    def summary(self) -> pd.DataFrame:
        """Each learner's cross-validated risk, weight and device, what it chose from the data, and any failure."""
        check_is_fitted(self, "_encoder")
        notes = {
            name: ", ".join(f"{k}={_short(v)}" for k, v in chosen.items()) for name, chosen in self.parameters_.items()
        }
        notes |= dict.fromkeys(self._stopped, "stopped early: a trial fit added too little")
        notes |= {name: f"failed: {why}" for name, why in self.failures_.items()}
        columns = {"cv_risk": self.cv_risk_, "weight": self.weights_, "device": self.devices_, "notes": notes}
        return pd.DataFrame(columns, index=self.weights_.index).fillna({"notes": ""})


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


class SuperLearnerRegressor(RegressorMixin, _SuperLearner):
    """A weighted average of learners, with weights chosen by cross-validation.

    Parameters
    ----------
    learners : str or list, default "default"
        "default", "fast" or "paper"; or a list, whose items may be names of built-in learners, learner objects,
        scikit-learn estimators or (name, learner) pairs.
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

    Attributes
    ----------
    weights_, cv_risk_ : pandas.Series
        Each learner's weight and cross-validated risk.
    oof_predictions_ : pandas.DataFrame
        The out-of-fold predictions, rows by learners.
    ensemble_risk_ : float
        The risk of their weighted average.
    folds_ : numpy.ndarray
        Each row's fold.
    devices_, parameters_, failures_ : dict
        By learner: where it ran, what it chose from the data, and why it was dropped.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import SuperLearnerRegressor
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> model = SuperLearnerRegressor(["mean", "linear"]).fit(X, X[:, 0] - X[:, 1])
    >>> model.weights_.idxmax(), model.predict(X[:3]).shape
    ('linear', (3,))
    """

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
        return self._fit(X, self._outcome(y), False, sample_weight, groups)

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
        """
        return self._predict(X)


class SuperLearnerClassifier(ClassifierMixin, _SuperLearner):
    """The Super Learner for a binary target, on stratified folds.

    Learners predict the probability of `classes_[1]`. Risks are Brier scores, or log losses with meta="logloss".

    Parameters
    ----------
    learners : str or list, default "default"
        "default", "fast" or "paper"; or a list, whose items may be names of built-in learners, learner objects,
        scikit-learn estimators or (name, learner) pairs.
    cv : int, array, list of pairs or splitter, default 5
        A number of folds, a label for each row, (train, test) pairs, or a scikit-learn splitter.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled), "best", or for a binary target "logloss".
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
        The labels, sorted. Fitting also sets the attributes of `SuperLearnerRegressor`.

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the weights by cross-validation, and fit the learners on all rows.

        Parameters
        ----------
        X : frame or array
            The features, rows by columns. A frame may hold categories.
        y : array
            A label for each row, of at most two classes.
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
        if len(classes) > 2:
            raise ValueError(f"Only binary classification is supported, but y has {len(classes)} classes. Recode it.")
        if len(classes) == 1 and classes.dtype.kind in "biuf" and classes[0] in (0, 1):
            # A 0/1 target may be constant in one arm of a study; the caller still needs both columns.
            classes, codes = np.array([0, 1], dtype=classes.dtype), labels.astype(int)
        self.classes_ = classes
        return self._fit(X, codes, True, sample_weight, groups)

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
        return np.column_stack([1 - probability, probability])[:, : len(self.classes_)]

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict the likelier class.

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
