"""Ensembles that predict new rows: those fitted on all rows, and those kept from the folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from superlearner._data.design import build_design
from superlearner._data.encoding import Encoder, Table, as_table
from superlearner._data.folds import Splits
from superlearner._data.sample import UNBOUNDED
from superlearner._devices.base import CPU, Device
from superlearner._execution.threads import single_threaded
from superlearner._stacking.corrections import Calibration, CorrectedEnsemble
from superlearner._stacking.engine import Engine
from superlearner._stacking.ensemble import Ensemble
from superlearner._stacking.plan import Plan, Stage
from superlearner._stacking.targets import Target
from superlearner._types import Floats, Ints
from superlearner.learners._base import Learner, Model
from superlearner.learners._library import reads_numbers


@dataclass(frozen=True)
class Member:
    """A learner with weight in the ensemble of one target."""

    weight: float
    learner: Learner
    model: Model
    target: int = 0
    nonnegative: bool = False  # in pickles of version 0.2.0; `bounds` now hold that too
    bounds: tuple[float, float] = UNBOUNDED


@dataclass(frozen=True, eq=False)
class FoldModel:
    """The ensemble of one fold. It holds no rows, so it is small enough to send to other machines."""

    members: tuple[Member, ...]
    encoder: Encoder
    n_factors: int
    binary: bool

    @classmethod
    def of(cls, ensemble: Ensemble, fold: int) -> "FoldModel":
        final, sample = ensemble.plan.stages[fold].final, ensemble.sample
        members = tuple(
            Member(float(weight), learner, ensemble.models[name, final], bounds=sample.limits)
            for (name, learner), weight in zip(ensemble.library.items(), ensemble.weights[fold], strict=True)
            if weight > 0
        )
        return cls(members, ensemble.context.design.encoder, sample.n_factors, sample.binary)

    def predict(self, X: Any) -> Floats:
        """Rows by arms, on the CPU. X has the columns of training, in their order; an unseen level has no effect."""
        values = _predicted(self.members, self.encoder, as_table(X), CPU, self.n_factors)
        return np.clip(values, 0, 1) if self.binary else values


class WholeFit:
    """What is kept of one target's ensemble."""

    def __init__(self, ensemble: Ensemble) -> None:
        names, (stage,), cells = list(ensemble.library), ensemble.plan.stages, ensemble.cells
        running, by_cell = ensemble.running(0), np.full((len(names), len(cells)), np.nan)
        for part, parts in stage.inner.items():
            predicted = ensemble.device.get(ensemble.stacked(parts, part, running))
            by_cell[[name in running for name in names], cells.starts[part] : cells.starts[part + 1]] = predicted
        self.out_of_fold = pd.DataFrame(by_cell.T[cells.of_row], columns=names, copy=False)
        self.weights, self.risks = (pd.Series(each[0], names) for each in (ensemble.weights, ensemble.risks))
        self.ensemble_risk, self.stopped = ensemble.ensemble_risks[0], ensemble.stopped_shares()
        self.devices, self.failures = ensemble.devices, ensemble.failures
        self.parameters = {name: each[stage.final] for name, each in ensemble.parameters.items() if stage.final in each}
        self._limits = ensemble.sample.limits
        self.bounds, self.calibration = UNBOUNDED, Calibration()
        if isinstance(ensemble, CorrectedEnsemble):
            self.bounds, self.calibration = ensemble.bounds, ensemble.calibration
        self._used = [
            (float(weight), ensemble.library[name], ensemble.models[name, stage.final])
            for name, weight in self.weights.items()
            if weight > 0
        ]

    def members(self, target: int) -> list[Member]:
        bounds = max(self.bounds[0], self._limits[0]), min(self.bounds[1], self._limits[1])
        return [Member(*each, target, bounds=bounds) for each in self._used]


class WholeSampleEngine(Engine):
    _calibrated_ensemble = CorrectedEnsemble

    def fit(
        self, targets: Mapping[str, Target], cv: Any, y: Any, strata: Any, seed: int
    ) -> tuple[list[WholeFit], Ints, Encoder]:
        """Each target's fit, each row's fold (-1 if it is never held out), and how X was read."""
        splits = Splits.of(cv, self._frame, y, strata, self._groups, seed)
        everything = tuple(range(len(splits.fold_of_part)))
        plan = Plan((Stage(splits.training, everything, ()),), len(everything))
        fits = self._run(targets, plan, splits.part_of_row, seed, WholeFit)
        self._warn_of_copies(Target(y), splits.part_of_row)
        return list(fits.values()), splits.folds, self._design.encoder


def predict_members(members: Sequence[Member], encoder: Encoder, table: Table, device: Device) -> Floats:
    """Rows by targets: the members' weighted predictions."""
    encoder.check_new(table)
    return _predicted(members, encoder, table, device, 0)


def _predicted(members: Sequence[Member], encoder: Encoder, table: Table, device: Device, n_factors: int) -> Floats:
    """Rows by targets, or by the arms of a pooled target."""
    keep_frame = any(member.learner.needs_frame for member in members)
    dense = not issparse(table) or any(reads_numbers(member.learner) for member in members)
    # Unseen levels share one code, but a learner that reads the frame may tell them apart.
    collapse: bool | str = False if keep_frame else "auto"
    design, unit_of_row = build_design(table, encoder=encoder, collapse=collapse, keep_frame=keep_frame, dense=dense)
    units = np.arange(len(design) << n_factors)
    total = np.zeros((len(units), members[-1].target + 1))
    with single_threaded(), device.active():
        for member in members if len(design) else ():
            where = device if member.learner.uses_device else CPU
            values = where.get(member.model.predict(design, units, where))
            if not np.isfinite(values).all():
                raise ValueError(
                    "A learner predicted NaN or infinite values. Check X for values far outside the training range."
                )
            values = np.clip(values, *member.bounds)
            total[:, member.target] += member.weight * (np.maximum(values, 0) if member.nonnegative else values)
    for member in members:  # the weights add up to 1 only within rounding
        total[:, member.target] = np.clip(total[:, member.target], *member.bounds)
    total = total.reshape(len(design), total.shape[1] << n_factors)
    return total if unit_of_row is None else total[unit_of_row]
