"""pyGAM as a learner, and the reference for the built-in GAM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._design import Design
from superlearner._device import CPU, Device
from superlearner._extras import require
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet
from superlearner.learners._basis import Basis


def _columns(basis: Basis, design: Design, units: Ints) -> Floats:
    """Standardised numbers, then dummies: pyGAM's own factor terms refuse an unseen level."""
    columns: Floats = basis.matrix(design, units, CPU)[:, 1:]
    return columns


@dataclass(eq=False)
class _Fitted(Model):
    gam: Any
    basis: Basis
    low: Floats
    high: Floats

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        # pyGAM gives NaN far outside the training range, and overflows at large logits.
        link = self.gam._linear_predictor(np.clip(_columns(self.basis, design, units), self.low, self.high))
        return 1 / (1 + np.exp(-np.clip(link, -30, 30))) if type(self.gam).__name__ == "LogisticGAM" else link


@dataclass(frozen=True)
class PyGAM(Learner):
    """pyGAM's LinearGAM or LogisticGAM, on the CPU and on plain rows. It needs the `pygam` extra, and much memory.

    n_splines: for each numeric column with more than two values; other columns enter as straight lines.
    lam: the smoothing penalty.
    """

    n_splines: int = 10
    lam: float = 0.6

    name = "pygam"
    needs_rows = True
    libraries = ("pygam",)

    def check(self, *, binary: bool, weighted: bool) -> None:
        require("pygam", "pygam")
        self._check_ranges(n_splines=(4, 200), lam=(0.0, np.inf))

    def search_space(self) -> dict[str, Any]:
        return {"n_splines": (5, 25), "lam": (1e-2, 1e4, "log")}

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        pygam, basis = require("pygam", "pygam"), Basis.of(problem.design)
        if basis.wide:
            raise ValueError('a category has too many levels for pyGAM; the built-in "gam" takes it')
        sample = problem.sample.within(training.parts)
        columns = _columns(basis, problem.design, sample.unit)
        terms = [
            pygam.s(j, n_splines=self.n_splines, lam=self.lam)
            if len(np.unique(column)) > 2
            else pygam.l(j, lam=self.lam)
            for j, column in enumerate(columns.T)
        ]
        gam = (pygam.LogisticGAM if sample.binary else pygam.LinearGAM)(
            pygam.terms.TermList(*terms), callbacks=["diffs"]
        )
        gam.fit(columns, sample.y, weights=np.array(sample.weight))
        # pyGAM only prints when it does not converge.
        if not gam.logs_["diffs"][-1] < gam.tol:
            raise ArithmeticError("pyGAM did not converge")
        return _Fitted(gam, basis, columns.min(axis=0), columns.max(axis=0))
