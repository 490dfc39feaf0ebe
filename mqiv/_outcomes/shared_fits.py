"""Fits that several outcomes share: those of the instrument, the treatment, the placebos and being seen.

Each outcome is estimated by the very steps that it would take alone. A fit that the one before made on the same rows,
folds and seed is taken as it is, so an outcome's numbers cannot depend on its company.
"""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, cast

import numpy as np
import pandas as pd

from mqiv._method.cross_fitting import Resources
from superlearner import CrossFit, CrossFitter, Target


class _Recent:
    """What the present outcome and the one before it have used. Older things are let go, to bound the memory."""

    def __init__(self) -> None:
        self.present: dict[Hashable, Any] = {}
        self._before: dict[Hashable, Any] = {}

    def get(self, key: Hashable) -> Any:
        if key in self._before:
            self.present[key] = self._before.pop(key)
        return self.present.get(key)

    def next_outcome(self) -> None:
        self._before, self.present = self.present, {}


@dataclass(frozen=True, eq=False)
class SharingResources(Resources):
    """Resources whose engines remember their fits."""

    recent: _Recent = field(default_factory=_Recent)

    def fitter(self, features: pd.DataFrame, **rows: Any) -> CrossFitter:
        key = _key([features, rows])
        if (engine := self.recent.get(key)) is None:
            engine = self.recent.present[key] = super().fitter(features, **rows)
        return cast(CrossFitter, _RememberingFitter(engine, key, self.recent))


@dataclass(frozen=True, eq=False)
class _RememberingFitter:
    engine: CrossFitter
    rows: Hashable
    recent: _Recent

    def fit(self, targets: Mapping[str, Target], folds: Any, **options: Any) -> dict[str, CrossFit]:
        setting = self.rows, _key([folds, options])
        keys = {name: (setting, _key_of_target(target)) for name, target in targets.items()}
        if new := {name: target for name, target in targets.items() if self.recent.get(keys[name]) is None}:
            for name, fit in self.engine.fit(new, folds, **options).items():
                # The target is kept too, so that no other library can take the identity of its learners.
                self.recent.present[keys[name]] = fit, new[name]
        return {name: self.recent.get(key)[0] for name, key in keys.items()}


def _key_of_target(target: Target) -> Hashable:
    """A user's estimators cannot be compared, but every outcome is given the same objects."""
    library = target.learners if isinstance(target.learners, str) else id(target.learners)
    return library, _key([getattr(target, each.name) for each in fields(target) if each.name != "learners"])


def _key(value: Any) -> Hashable:
    """Equal for arguments that hold the same values."""
    if isinstance(value, pd.DataFrame):
        return tuple((name, column.dtype, _key(column)) for name, column in value.items()), len(value)
    if isinstance(value, pd.Series):
        return _key(pd.util.hash_pandas_object(value, index=False).to_numpy())
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).data).digest()
    if isinstance(value, Mapping):
        return tuple((name, _key(each)) for name, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    return cast(Hashable, value)
