"""Rows on their way through the steps, and their sums by cell: by the arms and levels that a row is in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data
from mqiv._method.scores import Columns, Vector
from superlearner import FixedEffects

Codes = NDArray[np.intp]
Flags = NDArray[np.bool_]


def level_labels(data: Data) -> list[NDArray[Any]]:
    """For each fixed effect a number for each row's level, the same in every block."""
    columns = (data.covariates[name] for name in data.fixed_effects)
    return [each.to_numpy(dtype=float) if is_number(each) else each.cat.codes.to_numpy(dtype=int) for each in columns]


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's cell."""

    labels: pd.DataFrame  # the arm of each instrument, then the level of each fixed effect
    keys: NDArray[np.uint64]  # one number for those, the same in every block of rows

    @classmethod
    def of(cls, arms: Codes, levels: Sequence[NDArray[Any]]) -> "Cells":
        """With no fixed effect, all rows share one level."""
        columns = [*arms.T, *(levels or [np.zeros(len(arms), dtype=np.intp)])]
        labels = pd.DataFrame(dict(enumerate(columns)), copy=False)
        return cls(labels, pd.util.hash_pandas_object(labels, index=False).to_numpy())

    def sums(self, columns: Mapping[str, NDArray[Any]], fold: Codes) -> pd.DataFrame:
        """The sums by fold and cell. Those of several blocks can be `added`."""
        group = pd.factorize(pd.factorize(self.keys)[0] * (fold.max(initial=0) + 1) + fold)[0]
        row = np.empty(group.max(initial=-1) + 1, dtype=np.intp)
        row[group] = np.arange(len(group))
        index = pd.MultiIndex.from_frame(self.labels.iloc[row].assign(fold=fold[row]))
        return pd.DataFrame({name: np.bincount(group, each) for name, each in columns.items()}, index, dtype=float)


@dataclass(frozen=True, eq=False)
class Stage:
    """Some rows, with what the steps so far have found for each from the other folds.

    Among `values`, "typical_uptake" is p_Z at typical values of Z, and so a function of X. The "index" s is p_Z less
    that, over its `logistic_slope`, so that it hardly depends on X where Z shifts the log odds. "usable" is 0 in rows
    that cannot be compared. Among `outcomes`, "base" is the mean of the untreated at a typical Z, and "gap" is what
    the treated have more.
    """

    a: Vector
    weight: Vector
    fold: Codes
    covariates: pd.DataFrame  # as the learners get them
    instruments: pd.DataFrame  # likewise; without those of many arms
    cells: Cells
    values: Columns
    outcomes: list[Columns]  # for the outcome and then each placebo; "y" is the variable itself

    def adding(self, values: Columns, outcomes: Sequence[Columns] | None = None) -> "Stage":
        added = outcomes or [{}] * len(self.outcomes)
        by_outcome = [old | new for old, new in zip(self.outcomes, added, strict=True)]
        return replace(self, values=self.values | values, outcomes=by_outcome)

    def outside(self, values: Vector) -> Vector:
        """For each fold, the weighted sum over the other folds of these rows."""
        sums = np.bincount(self.fold, self.weight * values)
        return np.array([np.delete(sums, fold).sum() for fold in range(len(sums))])

    def cell_sums(self, columns: Mapping[str, NDArray[Any] | float]) -> pd.DataFrame:
        """The weighted sums by fold and cell; and the weight itself."""
        weighted = {name: self.weight * values for name, values in columns.items()}
        return self.cells.sums({"weight": self.weight, **weighted}, self.fold)


class CellSums:
    """The sums of all rows. Whatever is found from them is an array with a value for each cell."""

    def __init__(self, table: pd.DataFrame, n_instruments: int, n_folds: int) -> None:
        labels = table.index.to_frame(index=False)
        fold = labels.pop("fold").to_numpy()
        cell, keys = pd.factorize(pd.util.hash_pandas_object(labels, index=False).to_numpy())
        labels = labels[~pd.Index(cell).duplicated()]
        self.keys, self.n_folds = pd.Index(keys), n_folds
        self.arms: Codes = labels.iloc[:, :n_instruments].to_numpy(dtype=np.intp)
        self.combinations: Codes = labels.groupby(list(labels)[:n_instruments], sort=False).ngroup().to_numpy()
        levels = labels.iloc[:, n_instruments:]
        self.levels: Codes = np.column_stack([pd.factorize(levels[name], use_na_sentinel=False)[0] for name in levels])
        self.by_fold = {name: np.zeros((n_folds, len(keys))) for name in table}
        for name, sums in self.by_fold.items():
            sums[fold, cell] = table[name].to_numpy()

    def outside(self, fold: int) -> Columns:
        """The sums of a fold's training rows."""
        others = np.arange(self.n_folds) != fold
        return {name: sums[others].sum(axis=0) for name, sums in self.by_fold.items()}

    def lookup(self, folds: Sequence[Columns]) -> "CellValues":
        return CellValues(self.keys, {name: np.array([each[name] for each in folds]) for name in folds[0]})


@dataclass(frozen=True, eq=False)
class CellValues:
    """Values that depend on a row's fold and cell alone."""

    keys: pd.Index
    values: Columns  # folds by cells

    def of(self, stage: Stage) -> Columns:
        cell = self.keys.get_indexer(stage.cells.keys)
        return {name: values[stage.fold, cell] for name, values in self.values.items()}


def quotient(numerator: Any, denominator: Any) -> Vector:
    """0 where there is nothing to divide by."""
    return np.divide(numerator, denominator, out=np.zeros(np.shape(numerator)), where=denominator > 0)


def by_group(codes: Codes, values: Vector) -> Vector:
    """For each cell, the sum over the cells that share its code."""
    return np.asarray(np.bincount(codes, values)[codes], dtype=float)


class UnshrunkMeans:
    """Additive effects of some labels, by least squares on the rows behind the cells' sums."""

    def __init__(self, labels: Codes, weight: Vector) -> None:
        self._weight, self._effects = weight, FixedEffects(labels, weight)
        self.known: Flags = self._effects.estimable()
        self.n_effects = sum(len(pd.unique(codes[weight > 0])) - 1 for codes in labels.T) + 1

    def __call__(self, sums: Vector) -> Vector:
        """Each cell's fitted mean. Where that is not `known`, the mean of all rows."""
        overall = sums.sum() / self._weight.sum() if self._weight.any() else 0.0
        return overall + self.known * self._effects.fitted(quotient(sums, self._weight) - overall)

    def of_columns(self, sums: Vector) -> Vector:
        """Cells by columns, of which only the cells with a weight mean anything."""
        return self._effects.fitted(quotient(sums, self._weight[:, None]))
