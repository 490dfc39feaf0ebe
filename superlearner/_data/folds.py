"""Assigning rows to folds."""

from typing import Any

import numpy as np

from superlearner._data.checks import label_codes, resolve_seed
from superlearner._devices.base import to_host
from superlearner._types import Ints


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


def _supplied(folds: Any, n_rows: int, group: Ints | None) -> Ints:
    if not hasattr(folds, "__len__"):
        folds = list(folds)
    is_pairs = isinstance(folds, list | tuple) and len(folds) > 0 and not np.isscalar(folds[0])
    labels = _labels_of_pairs(folds, n_rows) if is_pairs else label_codes(folds, n_rows, "folds", sort=True)
    if labels.max() < 1:
        raise ValueError("The supplied folds put every row in one fold. Give at least two.")
    if group is not None:
        fold_of_group = np.empty(group.max() + 1, dtype=labels.dtype)
        fold_of_group[group] = labels
        if (fold_of_group[group] != labels).any():
            raise ValueError("The supplied folds split a group (cluster). Keep each one within a single fold.")
    return labels.astype(np.min_scalar_type(-int(labels.max()) - 1))


def _labels_of_pairs(pairs: Any, n_rows: int) -> Ints:
    rows = np.arange(n_rows)
    labels, times_tested = np.zeros(n_rows, dtype=np.intp), np.zeros(n_rows, dtype=np.intp)
    for fold, pair in enumerate(pairs):
        try:
            train, test = (rows[np.asarray(side)] for side in pair)
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(f"Fold {fold} is not a (train, test) pair of row positions ({error}).") from error
        if not np.array_equal(np.sort(np.concatenate([train, test])), rows):
            raise ValueError(f"Fold {fold} must train on exactly the rows that it does not test. Use K-fold splits.")
        if not len(test):
            raise ValueError(f"Fold {fold} tests no rows. Leave it out.")
        labels[test] = fold
        times_tested[test] += 1
    if (times_tested != 1).any():
        raise ValueError("The supplied folds must test every row exactly once. Use K-fold splits.")
    return labels
