"""Assigning rows to folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner._data.checks import label_codes, resolve_seed
from superlearner._devices.base import to_host
from superlearner._types import Ints, Mask, Parts


def make_folds(n_rows: int, folds: Any = 5, *, strata: Any = None, groups: Any = None, random_state: Any = 0) -> Ints:
    """Each row's fold, from 0.

    Parameters
    ----------
    n_rows : int
        The number of rows.
    folds : int, array, list of pairs or splitter, default 5
        A number of folds to draw. Groups then stay whole, each stratum is spread as evenly as they allow, and how
        either is labelled does not matter. Or folds to check: a label for each row, (train, test) pairs, or a
        scikit-learn splitter, which gets the strata as its target.
    strata : array, optional
        A label for each row, on which drawn folds are stratified.
    groups : array, optional
        A label for each row. Each group stays within one fold.
    random_state : int, NumPy generator or None, default 0
        Fixes drawn folds.

    Returns
    -------
    numpy.ndarray
        One whole number for each row.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import make_folds
    >>> np.bincount(make_folds(12, 3)).tolist()
    [4, 4, 4]
    """
    folds, group = to_host(folds), None if groups is None else label_codes(groups, n_rows, "groups")
    if folds is None or np.isscalar(folds):
        return _drawn(
            n_rows, 5 if folds is None else folds, strata, group, np.random.default_rng(resolve_seed(random_state))
        )
    return _supplied(split_if_splitter(folds, np.empty((n_rows, 0)), strata, groups), n_rows, group)


def split_if_splitter(folds: Any, X: Any, y: Any, groups: Any) -> Any:
    """The (train, test) pairs of a scikit-learn splitter; any other form of folds as it is."""
    return list(folds.split(X, y, groups)) if hasattr(folds, "split") and not isinstance(folds, str) else folds


def _drawn(n_rows: int, n_folds: Any, strata: Any, group: Ints | None, rng: np.random.Generator) -> Ints:
    if not isinstance(n_folds, int | np.integer) or n_folds < 2:
        raise ValueError(f"The number of folds must be a whole number from 2, not {n_folds!r}.")
    n_folds, n_units = int(n_folds), n_rows if group is None else int(group.max()) + 1
    if n_units < n_folds:
        found = f"n_samples={n_rows}" if group is None else f"{n_units} groups (clusters)"
        raise ValueError(f"Cannot make {n_folds} folds from {found}. Use fewer folds or more data.")
    stratum = np.zeros(n_rows, dtype=np.uint8) if strata is None else _by_rarity(label_codes(strata, n_rows, "strata"))
    dtype = np.min_scalar_type(-n_folds)
    fold = np.empty(n_units, dtype=dtype)
    if group is None:
        order = rng.permutation(n_rows)
        order = order[np.argsort(stratum[order], kind="stable")]
        fold[order] = np.tile(np.arange(n_folds, dtype=dtype), -(-n_rows // n_folds))[:n_rows]
        return fold
    # Each round deals similar groups to different folds, starting with those that hold the rarest stratum.
    rounds = rng.permuted(np.tile(np.arange(n_folds, dtype=dtype), (-(-n_units // n_folds), 1)), axis=1)
    fold[_dealing_order(group, stratum, n_folds, rng)] = rounds.ravel()[:n_units]
    return fold[group]


def _by_rarity(codes: Ints) -> Ints:
    counts = np.bincount(codes)
    rank = np.argsort(np.argsort(counts, kind="stable"))
    return rank.astype(np.min_scalar_type(len(counts)))[codes]


def _dealing_order(group: Ints, stratum: Ints, n_folds: int, rng: np.random.Generator) -> Ints:
    size = np.bincount(group)
    rarest = np.full(len(size), stratum.max())
    np.minimum.at(rarest, group, stratum)
    held = np.bincount(group, stratum == rarest[group])
    order: Ints = np.lexsort((rng.random(len(size)), -size, -held, rarest))
    return order


def _are_pairs(folds: Any) -> bool:
    return isinstance(folds, list | tuple) and len(folds) > 0 and not np.isscalar(folds[0])


def _listed(folds: Any) -> Any:
    return list(folds) if np.iterable(folds) and not hasattr(folds, "__len__") else folds


def _supplied(folds: Any, n_rows: int, group: Ints | None) -> Ints:
    folds = _listed(folds)
    labels = _labels_of_pairs(folds, n_rows) if _are_pairs(folds) else label_codes(folds, n_rows, "folds", sort=True)
    if labels.max() < 1:
        raise ValueError("The supplied folds put every row in one fold. Give at least two.")
    if group is not None:
        fold_of_group = np.empty(group.max() + 1, dtype=labels.dtype)
        fold_of_group[group] = labels
        if (fold_of_group[group] != labels).any():
            raise ValueError("The supplied folds split a group (cluster). Keep each one within a single fold.")
    return labels.astype(np.min_scalar_type(-int(labels.max()) - 1))


def _masks(pairs: Any, n_rows: int) -> list[tuple[Mask, Mask]]:
    masks = []
    for fold, pair in enumerate(pairs):
        try:
            sides = [np.arange(n_rows)[np.asarray(side)] if len(side) else np.arange(0) for side in pair]
            train, test = (np.bincount(side, minlength=n_rows) for side in sides)
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(f"Fold {fold} is not a (train, test) pair of row positions ({error}).") from error
        if (train + test > 1).any():
            raise ValueError(f"Fold {fold} lists a row twice, or trains on one that it tests. Use K-fold splits.")
        if not test.any():
            raise ValueError(f"Fold {fold} tests no rows. Leave it out.")
        masks.append((train > 0, test > 0))
    return masks


def _labels_of_pairs(pairs: Any, n_rows: int) -> Ints:
    masks = _masks(pairs, n_rows)
    for fold, (train, test) in enumerate(masks):
        if not (train | test).all():
            raise ValueError(
                f"Fold {fold} must train on exactly the rows that it does not test. Use K-fold splits; only "
                "SuperLearnerRegressor and SuperLearnerClassifier take time-ordered ones."
            )
    tested = np.array([test for _, test in masks])
    if (tested.sum(axis=0) != 1).any():
        raise ValueError("The supplied folds must test every row exactly once. Use K-fold splits.")
    return np.asarray(tested.argmax(axis=0))


@dataclass(frozen=True, eq=False)
class Splits:
    """Folds that need not test every row, nor train on all the rest. Rows that every fold treats alike are a part."""

    part_of_row: Ints
    fold_of_part: Ints  # that tests it, or -1
    training: dict[int, Parts]  # for each tested part

    @classmethod
    def of(cls, cv: Any, X: Any, y: Any, strata: Any, group: Ints | None, seed: int) -> "Splits":
        n_rows, is_in_time = X.shape[0], any(kind.__name__ == "TimeSeriesSplit" for kind in type(cv).__mro__)
        cv = _listed(split_if_splitter(cv, X, y, None if is_in_time else group))
        if _are_pairs(cv):
            masks = _masks(cv, n_rows)
            if (
                len(masks) == 1
                or sum(test.sum() for _, test in masks) < n_rows
                or not all((a | b).all() for a, b in masks)
            ):
                return cls._of_masks(_with_whole_groups(masks, group) if is_in_time else masks, group)
        folds = make_folds(n_rows, cv, strata=strata, groups=group, random_state=seed)
        every = range(int(folds.max()) + 1)
        return cls(folds, np.array(every), {fold: tuple(part for part in every if part != fold) for fold in every})

    @classmethod
    def _of_masks(cls, masks: list[tuple[Mask, Mask]], group: Ints | None) -> "Splits":
        part = np.zeros(len(masks[0][0]), dtype=np.intp)
        for fold, (train, test) in enumerate(masks):
            if not (train.any() and test.any()):
                raise ValueError(f"Fold {fold} has no rows to train on, or none to test. Use fewer folds.")
            if group is not None and np.isin(group[test], group[train]).any():
                raise ValueError(f"Fold {fold} splits a group (cluster). Keep each one on one side.")
            part = pd.factorize(3 * part + train + 2 * test)[0]
        first = np.unique(part, return_index=True)[1]
        trains, tests = (np.array([each[side][first] for each in masks]) for side in (0, 1))
        if tests.sum(axis=0).max() > 1:
            raise ValueError("The supplied folds test some rows more than once. Use K-fold or time-ordered splits.")
        folds = np.where(tests.any(axis=0), tests.argmax(axis=0), -1)
        training = {n: tuple(np.flatnonzero(trains[fold]).tolist()) for n, fold in enumerate(folds) if fold >= 0}
        return cls(part, folds, training)

    @property
    def folds(self) -> Ints:
        """The fold that tests each row, or -1."""
        return self.fold_of_part.astype(np.min_scalar_type(-len(self.fold_of_part)))[self.part_of_row]


def _with_whole_groups(masks: list[tuple[Mask, Mask]], group: Ints | None) -> list[tuple[Mask, Mask]]:
    """Time-ordered folds know no groups. One is tested with its first row, and trained on only if all its rows are."""
    if group is None:
        return masks
    if (np.diff(group) < 0).any():
        raise ValueError(
            "Time-ordered folds need the rows of each group to be adjacent, as those of one date are. "
            "Sort the rows by group, or leave out groups that recur over time."
        )
    first = np.unique(group, return_index=True)[1]
    return [((np.bincount(group, ~train) == 0)[group], test[first][group]) for train, test in masks]
