"""Cross-fitting: ensemble predictions for each row that owe nothing to its own fold."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from superlearner._data.checks import one_per_row, refuse_misaligned, resolve_seed
from superlearner._data.folds import make_folds, split_if_splitter
from superlearner._stacking.engine import Engine
from superlearner._stacking.ensemble import Ensemble
from superlearner._stacking.plan import check_stacking, cross_fit_plan
from superlearner._stacking.targets import Target
from superlearner._types import Floats, Ints


class CrossFit:
    """The cross-fitted Super Learner of one target.

    predictions: for every row, from the ensemble that saw nothing of its fold.
    folds: each row's fold.
    weights, risks: folds by learners. Risks are cross-validated within the fold's training data.
    loss: the mean squared error of `predictions` on the rows trained on.
    devices, parameters, failures: by learner, where it ran, what it chose in each fold, and why it was dropped.
    learners: the names of those that were not dropped.
    cells: rows that share features and fold share a cell; the methods below work on cells, to stay small.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self.cells, self.learners = ensemble.cells, ensemble.survivors
        self.devices, self.failures = ensemble.devices, ensemble.failures
        self._names, self._weights, self._risks = list(ensemble.library), ensemble.weights, ensemble.risks
        stages, get = ensemble.plan.stages, ensemble.device.get
        self.parameters = {
            name: [chosen.get(stage.final, {}) for stage in stages] for name, chosen in ensemble.parameters.items()
        }
        self.cell_predictions = ensemble.held_out_predictions()
        self.loss = ensemble.sample.squared_error(self.cell_predictions[ensemble.cell_of_entry])
        wanted = {(parts, part) for stage in stages for part, parts in stage.inner.items()}
        if ensemble.fits_every_learner:
            wanted |= {(stage.final, part) for stage in stages for part in stage.held_out}
        self._by_learner = {key: [get(ensemble.predictions[name][key]) for name in self.learners] for key in wanted}

    @cached_property
    def predictions(self) -> Floats:
        return self.cell_predictions[self.cells.of_row]

    @property
    def folds(self) -> Ints:
        return self.cells.folds

    @property
    def weights(self) -> pd.DataFrame:
        return pd.DataFrame(self._weights, columns=self._names).rename_axis("fold")

    @property
    def risks(self) -> pd.DataFrame:
        return pd.DataFrame(self._risks, columns=self._names).rename_axis("fold")

    def learner_weights(self, fold: int) -> Floats:
        """The weights of `learners` in a fold."""
        return self._weights[fold, [name in self.learners for name in self._names]]

    def inner_predictions(self, fold: int) -> Floats:
        """Learners by cells: the out-of-fold predictions that chose a fold's weights, for `cells.scored_for(fold)`."""
        inner, n_scored = self.cells.plan.stages[fold].inner, self.cells.n_scored
        return np.hstack(
            [[values[: n_scored[part]] for values in self._by_learner[parts, part]] for part, parts in inner.items()]
        )

    def held_out_predictions(self, fold: int) -> Floats:
        """Learners by cells: each learner's predictions for `cells.held_out(fold)`."""
        stage = self.cells.plan.stages[fold]
        if (stage.final, stage.held_out[0]) not in self._by_learner:
            raise ValueError("Learners without weight were not fitted. Ask for them with Target(fit_all=True).")
        return np.hstack([self._by_learner[stage.final, part] for part in stage.held_out])

    def summary(self) -> pd.DataFrame:
        """Each learner's risk and weight, averaged over the folds."""
        return pd.DataFrame({"risk": self._risks.mean(axis=0), "weight": self._weights.mean(axis=0)}, index=self._names)

    def __repr__(self) -> str:
        return f"CrossFit with held-out mean squared error {self.loss:.6g}\n{self.summary()}"


class CrossFitter(Engine):
    """Cross-fits several targets on the same features, preparing them once. The arguments are those of `cross_fit`."""

    check_stacking = staticmethod(check_stacking)

    @property
    def n_rows(self) -> int:
        return self._n_rows

    def fit(
        self,
        targets: Mapping[str, Target],
        folds: Any = 5,
        *,
        strata: Any = None,
        stacking: str = "nested",
        least_selection_share: float = 0.0,
        random_state: Any = 0,
    ) -> dict[str, CrossFit]:
        """Fit all targets on shared folds, as one flat list of tasks. Drawn folds are stratified on `strata`.

        On large data, nested weights are chosen on a sample, of at least `least_selection_share` of the rows.
        """
        seed = resolve_seed(random_state)
        refuse_misaligned(X=self._given, folds=folds, strata=strata)
        labels = make_folds(self._n_rows, folds, strata=strata, groups=self._groups, random_state=seed)
        plan = cross_fit_plan(int(labels.max()) + 1, stacking, least_selection_share)
        return self._run(targets, plan, labels, seed, CrossFit)


def cross_fit(
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    subset: Any = None,
    learners: Any = "default",
    binary: bool | None = None,
    meta: str = "convex",
    stacking: str = "nested",
    sample_weight: Any = None,
    groups: Any = None,
    device: str = "auto",
    n_jobs: int | None = -1,
    client: Any = None,
    checkpoint: Any = None,
    collapse: bool | str = "auto",
    progress: bool | None = None,
    random_state: Any = 0,
) -> CrossFit:
    """Predict `y` for every row from a Super Learner that was fitted, weights and all, without that row's fold.

    folds: a number, a label for each row, (train, test) pairs, or a scikit-learn splitter. Drawn folds keep `groups`
        whole and are stratified on `subset`, never on `y`.
    subset: a mask of the rows to train on. Every row is predicted.
    binary: whether to predict a probability; by default, if `y` holds only 0 and 1.
    stacking: "short" does one fit for each learner and fold, and one weight vector that has seen every row.
    checkpoint: a folder or a `Checkpoint` that keeps finished fits.

    The other arguments are those of `SuperLearnerRegressor`.
    """
    refuse_misaligned(X=X, y=y, subset=subset, sample_weight=sample_weight, groups=groups, folds=folds)
    fitter = CrossFitter(
        X,
        sample_weight=sample_weight,
        groups=groups,
        device=device,
        n_jobs=n_jobs,
        client=client,
        checkpoint=checkpoint,
        collapse=collapse,
        progress=progress,
    )
    folds = split_if_splitter(folds, X, y, groups)
    targets = {"y": Target(y, subset, learners, binary, meta)}
    strata = None if subset is None else one_per_row(subset, fitter.n_rows, "subset")
    return fitter.fit(targets, folds, strata=strata, stacking=stacking, random_state=random_state)["y"]
