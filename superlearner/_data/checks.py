"""Checks of the arguments that go with X."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from superlearner._devices.base import to_host
from superlearner._types import Floats, Ints

_LARGEST_LIKELY_COUNT = 5


def resolve_seed(random_state: Any) -> int:
    """One whole number that fixes everything, from a seed, a NumPy generator, or None for a fresh one.

    Parameters
    ----------
    random_state : int, NumPy generator or None
        A whole number from 0 is returned as it is. A Generator or RandomState is drawn from.

    Returns
    -------
    int
        The seed.
    """
    if isinstance(random_state, int | np.integer) and random_state >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    raise ValueError(f"random_state must be a whole number from 0, a NumPy generator or None, not {random_state!r}.")


def refuse_misaligned(**inputs: Any) -> None:
    """Rows are matched by position, so pandas inputs whose indexes differ are most likely a mistake."""
    indexed = [(name, value.index) for name, value in inputs.items() if isinstance(value, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise ValueError(
                f"The indexes of {indexed[0][0]} and {name} disagree. "
                "Align them, or pass plain arrays to match rows by position."
            )


def in_days(times: Any) -> Floats:
    """Durations, or dates counted from 1970 in UTC."""
    series = pd.Series(times)
    ticks = (series.dt.tz_convert(None) if getattr(series.dtype, "tz", None) else series).to_numpy()
    unit: Any = np.datetime_data(ticks.dtype)[0]
    per_day = np.timedelta64(1, "D") / np.timedelta64(1, unit)
    return np.where(np.isnat(ticks), np.nan, ticks.view(np.int64) / per_day)


def one_per_row(values: Any, n_rows: int, name: str, dtype: type | None = None) -> NDArray[Any]:
    try:
        values = to_host(values)
        is_time = dtype is float and getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M")
        array: NDArray[Any] = in_days(values) if is_time else np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers ({error}).") from error
    if array.shape != (n_rows,):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n_rows:,} rows. Give one value for each row.")
    return array


def checked_weights(sample_weight: Any, n_rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    weight = one_per_row(sample_weight, n_rows, "sample_weight", float)
    if not np.isfinite(weight).all() or weight.min() < 0:
        raise ValueError("sample_weight has negative, missing or infinite values. Give finite weights from 0 up.")
    if not weight.any():
        raise ValueError("Every sample weight is zero. At least some must be positive.")
    return weight


def are_counts(weight: Floats | None, kind: str) -> bool:
    """Whether a weight stands for so many repeated rows. By default whole numbers do, as in scikit-learn."""
    if kind not in ("auto", "counts", "relative"):
        raise ValueError(f'weight_kind must be "auto", "counts" or "relative", not {kind!r}.')
    if weight is None or kind != "auto":
        return kind == "counts"
    are_whole = bool((weight == np.round(weight)).all())
    if are_whole and weight[weight > 0].mean() > _LARGEST_LIKELY_COUNT:
        warnings.warn(
            f"The weights are whole numbers, so these {np.count_nonzero(weight):,} rows are fitted as if they were "
            f'{weight.sum():,.0f}. Survey weights overfit that way: for them, set weight_kind="relative". If they do '
            'count repeated rows, set weight_kind="counts".',
            stacklevel=4,
        )
    return are_whole


def as_row_counts(weight: Floats | None, counts: bool, rows: Ints | slice = slice(None)) -> Floats | None:
    """Weights on the scale that leaf sizes and penalties count in.

    Relative weights are scaled so that over `rows` they add up to the effective sample size, (Σw)² / Σw².
    """
    if weight is None or counts:
        return weight
    relative = weight / weight.max()
    within = relative[rows]
    return relative * (within.sum() / (within @ within)) if len(within) else relative


def label_codes(labels: Any, n_rows: int, name: str, sort: bool = False) -> Ints:
    """Codes from 0 for any labels, in order of first appearance unless sorted."""
    codes: Ints = pd.factorize(one_per_row(labels, n_rows, name), sort=sort)[0]
    if codes.min() < 0:
        raise ValueError(f"{name} has {np.count_nonzero(codes < 0):,} missing values. Give every row a label.")
    return codes
