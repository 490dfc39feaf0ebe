"""Least squares on the levels of categories, however many there are."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner._types import Floats, Ints, Mask

# Beside the largest category, this many levels are solved for directly, and more by conjugate gradients.
_MOST_DIRECT_LEVELS = 2000
_RIDGE, _TOLERANCE = 1e-10, 1e-10


def numbered_levels(labels: Any) -> Ints:
    """Rows by categories: a number for each row's level, from 0 and running on from one category to the next."""
    columns = [pd.factorize(column)[0] for _, column in pd.DataFrame(labels).items()]
    if not columns or min(codes.min() for codes in columns) < 0:
        raise ValueError("fixed_effects must give every row a label in at least one column, with none missing.")
    starts = np.cumsum([0, *(codes.max() + 1 for codes in columns[:-1])])
    return np.column_stack(columns) + starts


class FixedEffects:
    """An unshrunk effect for each level of one or more crossed categories, by weighted least squares.

    Parameters
    ----------
    labels : frame or array
        Rows by categories.
    weight : array
        Each row's weight. Rows of weight 0 are predicted, but not fitted.

    Examples
    --------
    >>> from superlearner import FixedEffects
    >>> effects = FixedEffects(["a", "a", "a", "b"], weight=[1, 1, 0, 0])
    >>> effects.fitted([1.0, 3.0, 9.0, 9.0]).tolist(), effects.estimable().tolist()
    ([2.0, 2.0, 2.0, 0.0], [True, True, True, False])
    """

    def __init__(self, labels: Any, weight: Any) -> None:
        from scipy import sparse

        self._levels, self._weight = numbered_levels(labels), np.asarray(weight, dtype=float)
        n_rows, n_categories = self._levels.shape
        self._indicators = sparse.csr_array(
            (np.ones(self._levels.size), self._levels.ravel(), np.arange(n_rows + 1) * n_categories)
        )
        self._mass = self._indicators.T @ self._weight
        self._inverse_mass = np.divide(1, self._mass, out=np.zeros(len(self._mass)), where=self._mass > 0)[:, None]
        # The largest category's block of the normal equations is diagonal, so it is solved out.
        low, high = self._levels.min(axis=0), self._levels.max(axis=0) + 1
        largest = (high - low).argmax()
        self._main = np.arange(low[largest], high[largest])
        self._rest = np.setdiff1d(np.flatnonzero(self._mass), self._main)
        self._factor = None
        if len(self._rest):
            rest = self._indicators[:, self._rest]
            products = self._indicators.T @ (rest * self._weight[:, None])
            self._across, self._among = products.tocsr()[self._main], products.tocsr()[self._rest]
        if 0 < len(self._rest) <= _MOST_DIRECT_LEVELS:
            from scipy.linalg import cho_factor

            left = self._among - self._across.T @ (self._across * self._inverse_mass[self._main])
            self._factor = cho_factor(left.toarray() + np.diag(_RIDGE * self._mass[self._rest]), check_finite=False)

    def fitted(self, values: Any) -> Floats:
        """The sum of each row's effects. A level with no weight has the effect 0.

        Parameters
        ----------
        values : array
            One value for each row, or rows by columns to fit each column.

        Returns
        -------
        numpy.ndarray
            In the shape of `values`.
        """
        given = np.asarray(values, dtype=float)
        fitted: Floats = self._indicators @ self._solve(self._totals(given.reshape(len(given), -1)))
        return fitted.reshape(given.shape)

    def estimable(self) -> Mask:
        """Whether the fitted rows determine each row's sum of effects: its levels are seen, and linked by them."""
        found: Mask = np.abs(self._indicators @ self._undetermined()) < 1e-5
        return found

    def _undetermined(self) -> Floats:
        """Random effects that add up to 0 in every fitted row, and so in just those rows that they determine."""
        effects = 1 + np.random.default_rng(0).random((len(self._mass), 1))
        gap: Floats = (effects - self._solve(self._totals(self._indicators @ effects)))[:, 0]
        return gap

    def _totals(self, values: Floats, rows: Any = slice(None)) -> Floats:
        """Levels by columns: the weighted sums of the values of some rows."""
        indicators = self._indicators if isinstance(rows, slice) else self._indicators[rows]
        totals: Floats = indicators.T @ (values * self._weight[rows, None])
        return totals

    def _solve(self, totals: Floats) -> Floats:
        effects = np.zeros(totals.shape)
        inverse = self._inverse_mass[self._main]
        effects[self._main] = totals[self._main] * inverse
        if len(self._rest):
            right = totals[self._rest] - self._across.T @ effects[self._main]
            effects[self._rest] = self._solve_rest(right)
            effects[self._main] -= self._across @ effects[self._rest] * inverse
        return effects

    def _solve_rest(self, right: Floats) -> Floats:
        from scipy.linalg import cho_solve
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import LinearOperator, cg

        if self._factor is not None:
            return np.asarray(cho_solve(self._factor, right, check_finite=False))
        inverse, mass = self._inverse_mass[self._main, 0], self._mass[self._rest]

        def apply(x: Floats) -> Floats:
            return np.asarray(self._among @ x - self._across.T @ (self._across @ x * inverse) + _RIDGE * mass * x)

        operator = LinearOperator((len(mass), len(mass)), apply, dtype=float)
        solved = [cg(operator, column, rtol=_TOLERANCE, M=diags_array(1 / mass)) for column in right.T]
        if any(failed for _, failed in solved):
            raise ValueError("The crossed fixed effects are too loosely linked to be solved. Leave one of them out.")
        return np.column_stack([x for x, _ in solved])
