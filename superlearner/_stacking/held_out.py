"""What is kept of a cross-fitted ensemble: its held-out predictions, weights and risks."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from superlearner._stacking.ensemble import Ensemble
from superlearner._stacking.fold_view import FoldView
from superlearner._stacking.inner_models import InnerModels
from superlearner._stacking.whole_sample import FoldModel
from superlearner._types import Floats, Ints


class CrossFit:
    """The cross-fitted Super Learner of one target.

    It comes from `cross_fit` or `CrossFitter.fit`.

    Attributes
    ----------
    loss : float
        The mean squared error of `predictions` on the rows trained on.
    learners : list of str
        The names of those that were not dropped.
    devices, parameters, failures : dict
        By learner: where it ran, what it chose in each fold, and why it was dropped.
    stopped : dict
        For each learner that a `Library`'s race stopped, the share of the folds in which it did. There it has no
        weight, and its risk is estimated from its trial fit, or is NaN if the effort did not reach to one.
    cells : Cells
        Rows that share features and fold share a cell. The methods work on cells, to stay small.
    cell_predictions : numpy.ndarray
        `predictions` by cell.
    models : tuple
        With ``Target(keep_models=True)``, each fold's ensemble, whose ``predict(X)`` gives rows by arms.
    """

    stopped: Mapping[str, float] = MappingProxyType({})  # for a pickle from before it existed
    models: tuple[FoldModel, ...] = ()
    _inner_models: InnerModels | None = None
    _arm = slice(None)  # of a pooled fit's cells

    def __init__(self, ensemble: Ensemble) -> None:
        self.cells, self.learners = ensemble.cells, ensemble.survivors
        self.devices, self.failures = ensemble.devices, ensemble.failures
        self._names, self._weights, self._risks = list(ensemble.library), ensemble.weights, ensemble.risks
        stages, get = ensemble.plan.stages, ensemble.device.get
        self.parameters = {
            name: [chosen.get(stage.final, {}) for stage in stages] for name, chosen in ensemble.parameters.items()
        }
        self.cell_predictions = ensemble.held_out_predictions()
        self._losses = ensemble.losses(self.cell_predictions)
        self.loss = _mean_loss(self._losses)
        self.stopped = ensemble.stopped_shares()
        if ensemble.keeps_models:
            self.models = tuple(FoldModel.of(ensemble, fold) for fold in range(len(stages)))
        if ensemble.keeps_inner_models:
            self._inner_models = InnerModels(ensemble)
        self._by_learner: dict[Any, list[Floats | None]] = {}
        for number, stage in enumerate(stages):
            held_out = [(part, stage.final) for part in stage.held_out if ensemble.fits_every_learner]
            for part, parts in [*stage.inner.items(), *held_out]:
                own = {name: get(ensemble.predictions[name][parts, part]) for name in ensemble.running(number)}
                self._by_learner[parts, part] = [own.get(name) for name in self.learners]

    @cached_property
    def predictions(self) -> Floats:
        """For every row, the prediction of the ensemble that saw nothing of its fold."""
        return self.cell_predictions[self.cells.of_row]

    @property
    def folds(self) -> Ints:
        """Each row's fold, from 0."""
        return self.cells.folds

    @property
    def weights(self) -> pd.DataFrame:
        """The ensemble's weights, folds by learners."""
        return pd.DataFrame(self._weights, columns=self._names).rename_axis("fold")

    @property
    def risks(self) -> pd.DataFrame:
        """The risks, folds by learners, each cross-validated within the fold's training data."""
        return pd.DataFrame(self._risks, columns=self._names).rename_axis("fold")

    def fold(self, number: int) -> FoldView:
        """A fold's training and held-out rows, with their out-of-fold predictions in each arm.

        Parameters
        ----------
        number : int
            The fold, from 0.

        Returns
        -------
        FoldView
            The rows and their predictions.
        """
        if number not in range(len(self._weights)):
            raise ValueError(f"This fit has the folds 0 to {len(self._weights) - 1}, and no fold {number!r}.")
        return FoldView(self, number)

    def arm(self, *levels: int) -> "CrossFit":
        """A pooled fit as it predicts every row in one arm.

        Parameters
        ----------
        *levels : int
            0 or 1 for each column of `Target.pool_over`.

        Returns
        -------
        CrossFit
            Its `loss` is that on the arm's own rows, and its weights and risks are those of the pooled fit.

        Examples
        --------
        >>> import numpy as np
        >>> from superlearner import CrossFitter, Target
        >>> x, z = np.random.default_rng(0).normal(size=(200, 1)), np.arange(200) % 2
        >>> fit = CrossFitter(x).fit({"y": Target(x[:, 0] + 3 * z, learners="linear", pool_over=[z])})["y"]
        >>> np.allclose(fit.arm(1).predictions - fit.arm(0).predictions, 3, atol=1e-3)
        True
        """
        n_factors = self.cells.n_factors
        if len(levels) != n_factors or any(level not in (0, 1) for level in levels):
            raise ValueError(f"This fit is pooled over {n_factors} column(s). Give 0 or 1 for each, not {levels}.")
        number = sum(int(level) << bit for bit, level in enumerate(reversed(levels)))
        chosen = slice(number, None, 1 << n_factors)
        view = copy(self)
        vars(view).pop("predictions", None)
        view.cells, view.cell_predictions = self.cells.unpooled or self.cells, self.cell_predictions[chosen]
        view._by_learner = {
            key: [None if each is None else each[chosen] for each in values] for key, values in self._by_learner.items()
        }
        view._arm, view._losses = chosen, self._losses[chosen]
        view.loss = _mean_loss(view._losses)
        return view

    def learner_weights(self, fold: int) -> Floats:
        """The weights of `learners` in a fold.

        Parameters
        ----------
        fold : int
            The fold, from 0.

        Returns
        -------
        numpy.ndarray
            One weight for each learner that was not dropped.
        """
        return self._weights[fold, [name in self.learners for name in self._names]]

    def inner_predictions(self, fold: int) -> Floats:
        """The out-of-fold predictions that chose a fold's weights.

        Parameters
        ----------
        fold : int
            The fold, from 0.

        Returns
        -------
        numpy.ndarray
            Learners by cells, for ``cells.scored_for(fold)``. A stopped learner has the ensemble's.
        """
        by_learner = [self._inner(fold, number) for number in range(len(self.learners))]
        return np.array([self.inner_ensemble(fold) if each is None else each for each in by_learner])

    def inner_ensemble(self, fold: int) -> Floats:
        """The weighted average of `inner_predictions`, in a fraction of their memory.

        Parameters
        ----------
        fold : int
            The fold, from 0.

        Returns
        -------
        numpy.ndarray
            One value for each of ``cells.scored_for(fold)``.
        """
        weights = self.learner_weights(fold)
        if self._inner_models is not None:
            used = {self.learners[number]: weights[number] for number in np.flatnonzero(weights)}
            return self._inner_models.predict(fold, used)[self._arm]
        return np.asarray(sum(weights[number] * self._inner(fold, number) for number in np.flatnonzero(weights)))

    def _inner(self, fold: int, learner: Any) -> Any:
        inner, n_scored = self.cells.plan.stages[fold].inner, self.cells.n_scored
        pieces: dict[int, Any] = {part: self._by_learner[parts, part][learner] for part, parts in inner.items()}
        if any(each is None for each in pieces.values()):
            return None
        if self._inner_models is not None:
            return self._inner_models.predict(fold, {self.learners[learner]: 1.0})[self._arm]
        return np.concatenate([each[: n_scored[part]] for part, each in pieces.items()])

    def held_out_predictions(self, fold: int) -> Floats:
        """Each learner's predictions for a fold that it did not see.

        Parameters
        ----------
        fold : int
            The fold, from 0.

        Returns
        -------
        numpy.ndarray
            Learners by cells, for ``cells.held_out(fold)``.

        Raises
        ------
        ValueError
            Unless every learner was fitted, as with ``Target(fit_all=True)``.
        """
        stage = self.cells.plan.stages[fold]
        if (stage.final, stage.held_out[0]) not in self._by_learner:
            raise ValueError("Learners without weight were not fitted. Ask for them with Target(fit_all=True).")
        return np.hstack([np.array(self._by_learner[stage.final, part]) for part in stage.held_out])

    def summary(self) -> pd.DataFrame:
        """Each learner's risk and weight, averaged over the folds; and `stopped`, if any learner was."""
        table = pd.DataFrame({"risk": self._risks.mean(axis=0), "weight": self._weights.mean(axis=0)}, self._names)
        return table.assign(stopped=[self.stopped.get(name, 0.0) for name in self._names]) if self.stopped else table

    def __repr__(self) -> str:
        return f"CrossFit with held-out mean squared error {self.loss:.6g}\n{self.summary()}"


def _mean_loss(totals: Floats) -> float:
    squares, weight = totals.sum(axis=0)
    return float(squares / weight) if weight else np.nan
