"""Hashes of labels and of rows, on which all partitions agree without speaking to one another."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Keys = NDArray[np.uint64]
_MISSING_KEY = np.uint64(2**63)


def label_keys(column: pd.Series) -> Keys:
    """A hash of each label that does not depend on how a partition stores it: 7 is 7.0, and a category its value."""
    codes, labels = pd.factorize(column)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        labels = pd.Index(labels.as_unit("us").asi8)
    values = np.asarray(labels.infer_objects())
    if values.dtype.kind == "f":
        values = values.astype(float)
        is_whole = (values == np.round(values)) & (np.abs(values) < 2**63)
        values = np.where(is_whole, np.where(is_whole, values, 0).astype(np.int64), values.view(np.int64))
    values = values.astype(np.int64 if values.dtype.kind in "biu" else object)
    return np.append(pd.util.hash_array(values, categorize=False), _MISSING_KEY)[codes]


def mixed(keys: Keys, *salts: int) -> Keys:
    """Other hashes of the same things, unrelated to `keys` and to those of other salts."""
    return np.asarray(pd.util.hash_array(keys ^ np.random.SeedSequence(salts).generate_state(1, np.uint64)))


def row_keys(columns: list[NDArray[Any]], tie_breakers: list[NDArray[np.float64]], number: int) -> Keys:
    """A hash for each row of partition `number`, whatever the rows' order.

    Rows that are alike in all `columns` are still dealt one by one, in the order of the `tie_breakers`. Those are the
    placebos and the outcome, so that several outcomes have the same sample and folds, and can share fits.
    """
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for values in columns:
        bits = values if values.dtype == np.uint64 else values.astype(float, copy=False).view(np.uint64)
        keys = pd.util.hash_array(keys ^ bits)
    if (np.diff(np.sort(keys)) == 0).any():
        order = np.lexsort(tie_breakers) if tie_breakers else slice(None)
        keys[order] += pd.Series(keys[order]).groupby(keys[order], sort=False).cumcount().to_numpy(dtype=np.uint64)
    return mixed(keys, number)
