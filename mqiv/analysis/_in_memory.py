"""Moments of values that are given for every row of a table in memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.blocks import in_memory
from mqiv._method.inference import Joint
from mqiv._method.moments import Grouping, Moment, by_place, totals
from mqiv._method.scores import Vector


def weighted(values: NDArray[Any], data: Data) -> NDArray[Any]:
    return values if data.weights is None else values * data.weights


def cluster_totals(values: NDArray[Any], way: NDArray[np.intp] | None) -> Vector:
    return np.asarray(values if way is None else np.bincount(way, values), dtype=float)


def count_clusters(way: NDArray[np.intp] | None, rows: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(rows if way is None else np.bincount(way[rows])))


def group_ratios(numerator: Vector, denominator: NDArray[Any], groups: NDArray[np.intp], data: Data) -> Joint:
    moment = Moment(by_place(numerator), by_place(denominator))
    return totals(in_memory(data), {"": moment}, Grouping(int(groups.max()) + 1, by_place(groups))).joint()
