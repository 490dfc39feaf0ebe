"""Ensembles that are fitted on all rows, to predict new ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from superlearner._data.design import build_design
from superlearner._data.encoding import Encoder, Table
from superlearner._data.folds import Splits
from superlearner._devices.base import CPU, Device
from superlearner._execution.threads import single_threaded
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
    nonnegative: bool = False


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
        self.nonnegative = ensemble.sample.nonnegative
        self._used = [
            (float(weight), ensemble.library[name], ensemble.models[name])
            for name, weight in self.weights.items()
            if weight > 0
        ]

    def members(self, target: int) -> list[Member]:
        return [Member(*each, target, self.nonnegative) for each in self._used]


class WholeSampleEngine(Engine):
    def fit(
        self, targets: Mapping[str, Target], cv: Any, y: Any, strata: Any, seed: int
    ) -> tuple[list[WholeFit], Ints, Encoder]:
        """Each target's fit, each row's fold (-1 if it is never held out), and how X was read."""
        splits = Splits.of(cv, self._frame, y, strata, self._groups, seed)
        everything = tuple(range(len(splits.fold_of_part)))
        plan = Plan((Stage(splits.training, everything, ()),), len(everything))
        fits = self._run(targets, plan, splits.part_of_row, seed, WholeFit)
        return list(fits.values()), splits.folds, self._design.encoder


def predict_members(members: Sequence[Member], encoder: Encoder, table: Table, device: Device) -> Floats:
    """Rows by targets: the members' weighted predictions."""
    encoder.check_new(table)
    keep_frame = any(member.learner.needs_frame for member in members)
    dense = not issparse(table) or any(reads_numbers(member.learner) for member in members)
    # Unseen levels share one code, but a learner that reads the frame may tell them apart.
    collapse: bool | str = False if keep_frame else "auto"
    design, unit_of_row = build_design(table, encoder=encoder, collapse=collapse, keep_frame=keep_frame, dense=dense)
    units, total = np.arange(len(design)), np.zeros((len(design), members[-1].target + 1))
    with single_threaded(), device.active():
        for member in members if len(design) else ():
            where = device if member.learner.uses_device else CPU
            values = where.get(member.model.predict(design, units, where))
            if not np.isfinite(values).all():
                raise ValueError(
                    "A learner predicted NaN or infinite values. Check X for values far outside the training range."
                )
            total[:, member.target] += member.weight * (np.maximum(values, 0) if member.nonnegative else values)
    return total if unit_of_row is None else total[unit_of_row]
