"""The horizons of a censored outcome: which the data bear, and what the outcome is called at each."""

from numbers import Real
from typing import Any

import numpy as np

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.variance import N_CELLS
from mqiv._outcomes.attrition import cell_name
from mqiv._outcomes.censored import MEASURES, FollowUp
from mqiv._wording import percentage

# Pocock, Clayton and Altman (2002, Lancet 359) end a survival curve where 10 to 20% are still followed.
_LEAST_SHARE_FOLLOWED = 0.1


def checked_horizons(event: Any, horizon: Any, measure: Any) -> list[float]:
    """The horizons in ascending order; none without an event."""
    if measure not in MEASURES:
        raise ValueError(f'measure must be "risk" or "restricted_mean", not {measure!r}.')
    if event is None:
        if horizon is not None or measure != "risk":
            raise ValueError(
                "horizon and measure are for a censored outcome. Give its time as the outcome, and as event (--event) "
                "the column that is 1 where the event happened and 0 where follow-up was censored."
            )
        return []
    horizons = list(horizon) if np.iterable(horizon) and not isinstance(horizon, str) else [horizon]
    if not horizons or not all(_is_time(each) for each in horizons):
        raise ValueError(
            f"A censored outcome needs a horizon (--horizon): one or more positive numbers in the units of its time, "
            f"such as 5 or [1, 3, 5], not {horizon!r}."
        )
    return sorted(set(map(float, horizons)))


def _is_time(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def refuse_unborne(follow_up: FollowUp, horizons: list[float], data: Data) -> None:
    """Refuse a horizon before the first event, or one to which few of some cell are followed."""
    time, event = data.roles["outcome"], data.roles["event"]
    counts = data.cells < N_CELLS
    if not (follow_up.event & counts).any():
        raise DataError(f"The event {event!r} is 0 in every row. It must be 1 where the event happened.")
    latest, cell = min(
        (follow_up.followed_until(_LEAST_SHARE_FOLLOWED, data.cells == cell, data.weights), int(cell))
        for cell in np.flatnonzero(data.cell_counts.ravel())
    )
    last = float(follow_up.time[counts].max())
    if horizons[-1] > min(latest, last):
        cause = f"nobody is followed beyond {time} = {_rounded_down(last)}"
        if latest < last:
            cause = (
                f"censoring leaves fewer than {percentage(_LEAST_SHARE_FOLLOWED)} of those with "
                f"{cell_name(data, cell)} to be followed so long"
            )
        raise DataError(
            f"The horizon {horizons[-1]:.12g} is too late: {cause}. The latest horizon that the data bear is "
            f"{_rounded_down(min(latest, last))}. Choose that or an earlier one, in the units of {time!r}."
        )
    first = float(follow_up.time[follow_up.event & counts].min())
    if horizons[0] < first:
        raise DataError(
            f"Nobody has the event {event!r} by the horizon {horizons[0]:.12g}: the first is at {time} = {first:.6g}. "
            "Choose a later horizon, in those units."
        )


def _rounded_down(time: float) -> str:
    """To four significant digits, so that a user who types it is not refused again."""
    if time <= 0 or float(f"{time:.4g}") <= time:
        return f"{time:.4g}"
    return f"{float(f'{time:.4g}') - 10 ** (np.floor(np.log10(time)) - 3):.4g}"


def roles_at(data: Data, horizon: float, measure: str) -> dict[str, str | None]:
    """The roles, with the outcome named for what it is at this horizon, so that every table and page says so."""
    time, event = data.roles["outcome"], data.roles["event"]
    name = f"risk of {event} by {time} = {horizon:.12g}"
    if measure == "restricted_mean":
        name = f"mean {time} without {event}, up to {horizon:.12g}"
    return data.roles | {"outcome": name, "time": time}
