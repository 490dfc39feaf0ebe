"""pyGAM as a learner, and the reference for the built-in GAM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._devices.base import CPU, Device
from superlearner._extras import require
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet
from superlearner.learners._basis import Basis

_MOST_ITERATIONS = 40
# pyGAM leaves straight lines unpenalised, so a separable target has no optimum until a ridge penalty is added.
_RIDGES = (0.0, 1e-2, 1.0)


class _NotConverged(ArithmeticError):
    pass


def _watch(pygam: Any) -> Any:
    """A callback that ends a fit before pyGAM, which would only print, runs out of iterations."""

    def on_loop_end(gam: Any) -> None:
        if len(gam.logs_["diffs"]) >= _MOST_ITERATIONS:
            raise _NotConverged

    callback = pygam.callbacks.CallBack(name="watch")
    callback.on_loop_end = on_loop_end
    return callback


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
        # Both clips keep pyGAM finite: it cannot extrapolate far, and overflows at large logits.
        link = self.gam._linear_predictor(np.clip(_columns(self.basis, design, units), self.low, self.high))
        return 1 / (1 + np.exp(-np.clip(link, -30, 30))) if type(self.gam).__name__ == "LogisticGAM" else link


@dataclass(frozen=True)
class PyGAM(Learner):
    """pyGAM's LinearGAM or LogisticGAM, on the CPU and on plain rows. It needs the `pygam` extra, and much memory.

    Parameters
    ----------
    n_splines : int, default 10
        For each numeric column with more than two values; other columns enter as straight lines.
    lam : float, default 0.6
        The smoothing penalty.
    """

    n_splines: int = 10
    lam: float = 0.6

    name = "pygam"
    relative_cost = 3.0
    needs_rows = True
    libraries = ("pygam",)

    def check(self, *, binary: bool, weighted: bool) -> None:
        require("pygam", "pygam")
        self._check_ranges(n_splines=(4, 200), lam=(0.0, np.inf))

    def search_space(self) -> dict[str, Any]:
        return {"n_splines": (5, 25), "lam": (1e-2, 1e4, "log")}

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        pygam, basis = require("pygam", "pygam"), Basis.of(problem.design, exact=True)
        if basis.wide:
            raise ValueError('a category has too many levels for pyGAM; the built-in "gam" takes it')
        sample = problem.sample.within(training.parts)
        columns = _columns(basis, problem.design, sample.unit)
        curved = [len(np.unique(column)) > 2 for column in columns.T]
        for ridge in _RIDGES:
            terms = [self._term(pygam, column, is_curved, ridge) for column, is_curved in enumerate(curved)]
            kind = pygam.LogisticGAM if sample.binary else pygam.LinearGAM
            gam = kind(pygam.terms.TermList(*terms), max_iter=_MOST_ITERATIONS + 1)
            gam.callbacks = ["diffs", _watch(pygam)]  # LinearGAM's constructor drops its callbacks
            try:
                with np.errstate(all="ignore"):
                    gam.fit(columns, sample.y, weights=np.array(sample.weight))
            except (_NotConverged, pygam.utils.OptimizationError):
                continue
            gam.callbacks = []  # pyGAM wraps them in closures, which cannot be pickled
            parameters = {"ridge": ridge} if ridge else {}
            return _Fitted(gam, basis, columns.min(axis=0), columns.max(axis=0), parameters=parameters)
        raise ArithmeticError('pyGAM did not converge; the built-in "gam" is steadier')

    def _term(self, pygam: Any, column: int, is_curved: bool, ridge: float) -> Any:
        if not is_curved:
            return pygam.l(column, lam=self.lam + ridge)
        return pygam.s(column, n_splines=self.n_splines, penalties=["derivative", "l2"], lam=[self.lam, ridge])
