"""One fold of a cross-fit, for those who go on to make choices of their own from its predictions."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from superlearner._types import Floats, Ints

if TYPE_CHECKING:
    from superlearner._stacking.held_out import CrossFit


class FoldView:
    """A fold's training and held-out rows, with their out-of-fold predictions in each arm.

    It comes from `CrossFit.fold`. Rows that have the same features and fold form a **cell**, and predictions are given
    once a cell. All targets of one `CrossFitter.fit` have the same rows and cells. With nested stacking, nothing here
    owes anything to the held-out rows' targets.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import cross_fit
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> fit = cross_fit(X, X[:, 0], learners=["mean", "linear"])
    >>> fold = fit.fold(0)
    >>> len(fold.training_rows), len(fold.held_out_rows)
    (160, 40)
    >>> by_row = fold.held_out_predictions()[fold.held_out_cells, 0]
    >>> np.array_equal(by_row, fit.predictions[fold.held_out_rows])
    True
    """

    def __init__(self, fit: "CrossFit", number: int) -> None:
        self._fit, self._number = fit, number
        self._cells = fit.cells.unpooled or fit.cells
        self._n_arms = 1 << fit.cells.n_factors

    @cached_property
    def _training(self) -> tuple[Ints, Ints]:
        is_training = self._cells.scored_for(self._number)
        # The last entry is for the rows that are in no scored cell, whose place is -1.
        numbers = np.append(np.where(is_training, np.cumsum(is_training, dtype=np.int32) - 1, -1), np.int32(-1))
        cell_of_row = numbers[self._cells.scored_of_row()]
        rows = np.flatnonzero(cell_of_row >= 0)
        return rows, cell_of_row[rows]

    @property
    def training_rows(self) -> Ints:
        """The positions of the rows that chose the fold's weights.

        On large data they are a sample. With short stacking they include the held-out rows.
        """
        return self._training[0]

    @property
    def training_cells(self) -> Ints:
        """For each of `training_rows`, its row in `training_predictions`."""
        return self._training[1]

    @property
    def inner_folds(self) -> Ints:
        """For each training cell, a label from 0 for the inner fold that was left out to predict it."""
        inner = list(self._cells.plan.stages[self._number].inner)
        return np.repeat(inner, self._cells.n_scored[inner])

    @cached_property
    def held_out_rows(self) -> Ints:
        """The positions of the fold's own rows."""
        return np.flatnonzero(self._cells.folds == self._number)

    @property
    def held_out_cells(self) -> Ints:
        """For each of `held_out_rows`, its row in `held_out_predictions`."""
        return self._cells.of_row[self.held_out_rows] - self._cells.held_out(self._number).start

    def training_predictions(self) -> Floats:
        """The ensemble's inner out-of-fold predictions. On large data each call computes them anew.

        Returns
        -------
        numpy.ndarray
            Training cells by arms. The arms count in binary over the columns of `Target.pool_over`, the last fastest.
        """
        return self._fit.inner_ensemble(self._number).reshape(-1, self._n_arms)

    def held_out_predictions(self) -> Floats:
        """The ensemble's predictions for the fold.

        Returns
        -------
        numpy.ndarray
            Held-out cells by arms.
        """
        return self._fit.cell_predictions[self._fit.cells.held_out(self._number)].reshape(-1, self._n_arms)
