"""Each value's place among sorted edges: a tree's bin, or a point of a spline's grid."""

import numpy as np

from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints

_STEPS_FOR_AN_EDGE = 8


def places(edges: Floats, values: Array, device: Device) -> Array:
    """How many edges lie below each value, as `searchsorted` gives it, in int16."""
    xp, closed = device.xp, np.append(edges, np.inf)  # the last edge keeps the search defined where there is no other
    n_steps = _STEPS_FOR_AN_EDGE * len(edges)
    if xp is np and len(edges) > 1 and len(values) > n_steps and 1e-300 < edges[-1] - edges[0] < 1e300:
        return _by_table(closed, np.ascontiguousarray(values), n_steps).astype(np.int16)
    return xp.astype(xp.searchsorted(device.put(closed), values), xp.int16)


def _by_table(closed: Floats, values: Floats, n_steps: int) -> Ints:
    """Several times faster than bisection on a CPU, which mispredicts half of its branches.

    Values and edges are put on even steps by one rising function, so the edges of earlier steps are surely below a
    value. Most steps hold one edge at most; the few values that are past a second are searched for.
    """
    low, high = closed[0], closed[-2]

    def step(numbers: Floats) -> Ints:
        return ((np.clip(numbers, low, high) - low) * (n_steps / (high - low))).astype(np.intp)

    found = np.searchsorted(step(closed[:-1]), np.arange(n_steps + 1))[step(values)]
    found += closed[found] < values
    further = np.flatnonzero(closed[found] < values)
    found[further] = np.searchsorted(closed, values[further])
    return found
