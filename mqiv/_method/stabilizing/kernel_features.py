"""Smooth functions of the covariates, few enough to regress on with no penalty.

They are Matérn 3/2 kernels about some landmark rows, on the covariates' normal scores, made orthonormal over a sample.
They depend on no outcome and no seed, nor on the order of the rows or the units of a covariate.

References
----------
Williams and Seeger (2001), "Using the Nyström method to speed up kernel machines".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from mqiv._inputs.columns import is_number
from mqiv._method.scores import Vector
from mqiv._method.stabilizing.groups import Codes

Matrix = NDArray[np.float64]

# Each feature adds 1/rows to the variance of the estimate, and its cost to every row.
_ROWS_PER_LANDMARK, _MOST_LANDMARKS = 12, 300
_MOST_LEVELS = 20  # of a category; rarer ones are taken as one
_KNOTS = 1000  # at which a covariate's normal scores are kept
_BLOCK_ROWS = 4096
_RIDGE = 1e-12  # of the trace; it drops only directions that are rounding error


@dataclass(frozen=True)
class _NormalScores:
    values: Vector
    scores: Vector
    has_gaps: bool

    @classmethod
    def of(cls, column: pd.Series) -> "_NormalScores":
        values, counts = np.unique(column.dropna().to_numpy(dtype=float), return_counts=True)
        scores = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
        knots = np.unique(np.linspace(0, len(values) - 1, min(len(values), _KNOTS)).round().astype(int))
        return cls(values[knots], scores[knots], column.hasnans)

    def __call__(self, column: pd.Series) -> list[Vector]:
        values = column.to_numpy(dtype=float, na_value=np.nan)
        scores = (
            np.nan_to_num(np.interp(values, self.values, self.scores)) if len(self.values) else np.zeros(len(values))
        )
        return [scores, np.isnan(values).astype(float)] if self.has_gaps else [scores]


@dataclass(frozen=True)
class _Indicators:
    levels: pd.Index

    @classmethod
    def of(cls, column: pd.Series) -> "_Indicators":
        codes, levels = pd.factorize(column)
        counts = pd.Series(np.bincount(codes[codes >= 0]), levels.tolist()).sort_values(ascending=False, kind="stable")
        # Of levels that tie at the cut none is taken, so that their names play no part.
        least = counts.iloc[_MOST_LEVELS] if len(counts) > _MOST_LEVELS else 0
        return cls(pd.Index(counts.index[counts > least].tolist(), dtype=object, tupleize_cols=False))

    def __call__(self, column: pd.Series) -> list[Vector]:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        places = self.levels.get_indexer(pd.Index(levels.tolist(), dtype=object, tupleize_cols=False))[codes]
        return [(places == place).astype(float) for place in range(len(self.levels))]


@dataclass(frozen=True, eq=False)
class KernelFeatures:
    coordinates: dict[Any, _NormalScores | _Indicators]  # by covariate
    landmarks: Matrix
    bandwidth: float
    whitening: Matrix  # landmarks by features

    @classmethod
    def fit(
        cls, covariates: pd.DataFrame, weights: Vector
    ) -> tuple["KernelFeatures", NDArray[np.float32], Codes] | None:
        """The features; their values at the sample's distinct points; and each row's point. None if X is constant."""
        coordinates = {
            name: _NormalScores.of(column) if is_number(column) else _Indicators.of(column)
            for name, column in covariates.items()
        }
        points, point_of_row = _distinct(_points(coordinates, covariates))
        n_landmarks = min(len(points), len(covariates) // _ROWS_PER_LANDMARK, _MOST_LANDMARKS)
        if n_landmarks < 2:
            return None
        # Evenly from the centre outward, so that the tails, where learners err most, get their share.
        radius = np.square(points - points.mean(axis=0)).sum(axis=1)
        order = np.lexsort([*points.T[:8], radius.round(9)])
        landmarks = points[order[np.linspace(0, len(points) - 1, n_landmarks).round().astype(int)]]
        # Twice the variance is the mean squared distance between two points.
        bandwidth = float(np.sqrt(2 * radius.mean()))

        mass = np.bincount(point_of_row, weights)
        blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(points), _BLOCK_ROWS)]
        values, gram = np.empty((len(points), n_landmarks), dtype=np.float32), np.zeros((n_landmarks, n_landmarks))
        for block in blocks:
            values[block] = _matern(points[block], landmarks, bandwidth)
            weighted = values[block] * np.sqrt(mass[block, None])
            gram += weighted.T @ weighted
        factor = np.linalg.cholesky(gram + _RIDGE * np.trace(gram) * np.eye(n_landmarks))
        whitening = np.linalg.inv(factor).T
        for block in blocks:
            values[block] = values[block] @ whitening
        return cls(coordinates, landmarks, bandwidth, whitening), values, point_of_row

    def points(self, covariates: pd.DataFrame) -> tuple[Matrix, Codes]:
        """The coordinates of the distinct rows, and each row's place among those."""
        return _distinct(_points(self.coordinates, covariates))

    def combined(self, covariates: pd.DataFrame, coefficients: Vector) -> Vector:
        """A linear combination of the features, in any rows."""
        found, by_landmark = np.empty(len(covariates)), self.whitening @ coefficients
        for start in range(0, len(covariates), 16 * _BLOCK_ROWS):
            rows = slice(start, start + 16 * _BLOCK_ROWS)
            points, point_of_row = self.points(covariates.iloc[rows])
            blocks = np.array_split(points, len(points) // _BLOCK_ROWS + 1)
            values = [_matern(block, self.landmarks, self.bandwidth) @ by_landmark for block in blocks]
            found[rows] = np.concatenate(values)[point_of_row]
        return found


def _points(coordinates: dict[Any, _NormalScores | _Indicators], covariates: pd.DataFrame) -> Matrix:
    columns = [each for name, convert in coordinates.items() for each in convert(covariates[name])]
    return np.column_stack(columns or [np.zeros(len(covariates))])


def _distinct(points: Matrix) -> tuple[Matrix, Codes]:
    """The distinct points, and each row's. Covariates of few values then cost next to nothing."""
    keys = np.zeros(len(points), dtype=np.uint64)
    for column in points.T:
        keys = pd.util.hash_array(keys ^ column.view(np.uint64))
    codes, distinct = pd.factorize(keys)
    rows = np.empty(len(distinct), dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return points[rows], codes


def _matern(points: Matrix, landmarks: Matrix, bandwidth: float) -> Matrix:
    """(1 + d)·exp(−d), with d = √3 × distance / bandwidth."""
    squares = np.square(points).sum(axis=1)[:, None] - 2 * points @ landmarks.T + np.square(landmarks).sum(axis=1)
    distance = np.sqrt(np.maximum(squares, 0, out=squares), out=squares) * (np.sqrt(3) / bandwidth)
    return np.asarray((1 + distance) * np.exp(-distance))
