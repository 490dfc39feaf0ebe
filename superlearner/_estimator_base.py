"""What the scikit-learn estimators share: their arguments, the checks of X, and what a fit leaves behind."""

import datetime
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from superlearner._data.checks import one_per_row, resolve_seed
from superlearner._data.encoding import Table, as_table
from superlearner._devices.base import CPU, is_on_gpu, to_host
from superlearner._execution.resources import choose_device
from superlearner._stacking.targets import Target
from superlearner._stacking.whole_sample import WholeFit, WholeSampleEngine, predict_members
from superlearner._types import Floats
from superlearner.learners._library import Library
from superlearner.learners._settings import library_settings, with_settings

_LIBRARY_SETTINGS = {f"learners__{setting}": setting for setting in ("effort", "calibrate", "log_link")}


def _is_more_than_numbers(X: Any) -> bool:
    """Whether X holds what scikit-learn's check of an array would refuse or lose: names, text, times or a mask."""
    if hasattr(X, "columns") or (isinstance(X, dict | np.ma.MaskedArray) and not issparse(X)):
        return True
    array = np.asarray(X) if isinstance(X, np.ndarray | list | tuple) else np.empty(0)
    kinds = str, datetime.date, datetime.time, datetime.timedelta, type(pd.NA)
    return array.dtype.kind in "UMmV" or (array.dtype.kind == "O" and any(isinstance(v, kinds) for v in array.flat))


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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The estimator's arguments.

        Parameters
        ----------
        deep : bool, default True
            Also each learner of a list by its name, and its settings as ``name__setting``.

        Returns
        -------
        dict
            By name.
        """
        own: dict[str, Any] = super().get_params(deep)
        if deep and isinstance(self.learners, Library):
            own |= {key: getattr(self.learners, setting) for key, setting in _LIBRARY_SETTINGS.items()}
        is_listed = isinstance(self.learners, list | tuple | Library)
        return library_settings(self.learners) | own if deep and is_listed else own

    def set_params(self, **params: Any) -> Self:
        """Change arguments, learners or their settings. The learners that were passed in are left as they are.

        Parameters
        ----------
        **params : dict
            An argument; a learner's name, to replace it; ``name__setting``; or a setting of the
            `Library`, such as ``learners__effort``. A preset becomes its `Library`, and keeps its other settings.

        Returns
        -------
        self
            The estimator.
        """
        own = self.get_params(deep=False)
        of_library = {setting: params.pop(key) for key, setting in _LIBRARY_SETTINGS.items() if key in params}
        super().set_params(**{key: value for key, value in params.items() if key.partition("__")[0] in own})
        if nested := {key: value for key, value in params.items() if key.partition("__")[0] not in own}:
            self.learners = with_settings(self.learners, nested)
        if of_library:
            self.learners = replace(Library.of(self.learners), **of_library)
        return self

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

    def _fit(
        self, X: Any, y: NDArray[Any], targets: Mapping[str, Target], sample_weight: Any, groups: Any
    ) -> list[WholeFit]:
        """Fit one target, or one for each class. Figures by learner are then means over the classes."""
        table = self._features(X, reset=True)
        # Their indexes were checked against X as given; the frame made from an array has one of its own.
        sample_weight, groups = (np.asarray(v) if isinstance(v, pd.Series) else v for v in (sample_weight, groups))
        engine = WholeSampleEngine(
            table,
            sample_weight=sample_weight,
            groups=groups,
            device=self.device,
            n_jobs=self.n_jobs,
            client=self.client,
            collapse=self.collapse,
            progress=self.progress,
            weight_kind=self.weight_kind,
        )
        y, seed = one_per_row(y, table.shape[0], "y"), resolve_seed(self.random_state)
        strata = y if any(target.binary for target in targets.values()) else None
        fits, self.folds_, self._encoder = engine.fit(targets, self.cv, y, strata, seed)
        for fit in () if issparse(table) else fits:
            fit.out_of_fold.index = table.index
        self.oof_predictions_, self.parameters_ = fits[0].out_of_fold, fits[0].parameters
        self.weights_ = pd.DataFrame([fit.weights for fit in fits]).mean().rename("weight")
        self.cv_risk_ = pd.DataFrame([fit.risks for fit in fits]).mean(skipna=False).rename("cv_risk")
        self.ensemble_risk_ = float(np.mean([fit.ensemble_risk for fit in fits]))
        self.devices_ = {name: device for fit in fits for name, device in fit.devices.items()}
        self.failures_ = {name: why for fit in fits for name, why in fit.failures.items()}
        self._stopped = tuple(name for name in fits[0].stopped if all(name in fit.stopped for fit in fits))
        self._members = [member for number, fit in enumerate(fits) for member in fit.members(number)]
        return fits

    def _predict(self, X: Any) -> Floats:
        """Rows by targets."""
        check_is_fitted(self, "_encoder")
        table = self._features(X, reset=False)
        # Input on the host is predicted on the host, so a model fitted on a GPU works on any machine.
        on_gpu = is_on_gpu(X) and self.device != "cpu"
        device = choose_device(f"cuda:{X.device.id}") if on_gpu else CPU
        return predict_members(self._members, self._encoder, table, device)

    def summary(self) -> pd.DataFrame:
        """Each learner's cross-validated risk, weight and device, what it chose from the data, and any failure."""
        check_is_fitted(self, "_encoder")
        notes = {
            name: ", ".join(f"{k}={_short(v)}" for k, v in chosen.items()) for name, chosen in self.parameters_.items()
        }
        notes |= dict.fromkeys(self._stopped, "stopped: its trial fit added too little, or the effort was spent")
        notes |= {name: f"failed: {why}" for name, why in self.failures_.items()}
        columns = {"cv_risk": self.cv_risk_, "weight": self.weights_, "device": self.devices_, "notes": notes}
        return pd.DataFrame(columns, index=self.weights_.index).fillna({"notes": ""})


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return "/".join(map(_short, value.values()))
    return f"{value:.3g}" if isinstance(value, float) else str(value)
