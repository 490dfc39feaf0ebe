"""An additive model of penalised cubic splines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.fixed_effects import FixedEffects
from superlearner._types import Floats, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet
from superlearner.learners._basis import Basis, Terms
from superlearner.learners._glm import LinearModel, Quadratic, fit_glm
from superlearner.learners._solving import inverse_root

_FIRST_UPDATES, _LATER_UPDATES = 10, 3
# Updates are most of the cost of a wide pooled fit, and the last ones change little.
_MOST_COLUMNS_FULLY_TUNED, _FIRST_UPDATES_IF_WIDE = 350, 6
# A line in a long-tailed column rests on a few rows, and is extended far beyond them: it needs three standard errors.
_LEAST_T_SQUARED_OF_A_LONG_LINE = 9.0


class Smoothness:
    """One ridge penalty for each term, by the Fellner-Schall fixed point of the restricted likelihood (REML).

    A term's penalty is the noise variance times its effective degrees of freedom, over its squared coefficients.
    Straight-line parts and dummies are terms too, so a column that does not matter is shrunk away.
    """

    tolerance = 1e-1
    first_updates = _FIRST_UPDATES

    def __init__(self, n_sets: int, term_widths: Sequence[int], n_unpenalised: int = 0) -> None:
        self.n_unpenalised = n_unpenalised  # of the first terms
        self.widths = np.array(term_widths, dtype=int)
        self.starts = np.cumsum(self.widths) - self.widths
        self.penalty = np.full((n_sets, len(term_widths)), np.nan)
        self.df = np.zeros(n_sets)
        self.least_t_squared = np.ones(len(term_widths))  # below which a term of one column is shrunk to nothing

    @classmethod
    def of(cls, n_sets: int, terms: Terms) -> "Smoothness":
        penalty = cls(n_sets, terms.widths)
        penalty.least_t_squared[terms.is_long_line] = _LEAST_T_SQUARED_OF_A_LONG_LINE
        return penalty

    def solve(self, quadratic: Quadratic, sets: Ints, retune: bool) -> Floats:
        H, c, n = quadratic.H, quadratic.c, quadratic.n[:, None]
        penalty, updates = self.penalty[sets], _LATER_UPDATES * retune
        if np.isnan(penalty).any():
            penalty, updates = np.full(penalty.shape, 1.0 + len(self.widths)), self.first_updates
        diagonal, penalised = np.arange(c.shape[1]), H.copy()
        for update in range(updates + 1):
            penalty[:, : self.n_unpenalised] = 1e-11 * n + 1e-6
            ridge = np.repeat(penalty, self.widths, axis=1)
            penalised[:, diagonal, diagonal] = H[:, diagonal, diagonal] + ridge
            root = inverse_root(penalised)
            slopes = (root.mT @ (root @ c[:, :, None]))[:, :, 0]
            df = np.add.reduceat(1 - ridge * np.einsum("sij,sij->sj", root, root), self.starts, axis=1)
            if update == updates:
                break
            noise: Any = 1.0
            if quadratic.y_scale is not None:
                residual = n - (slopes * (c + ridge * slopes)).sum(axis=1, keepdims=True)
                noise = np.maximum(residual, 0) / np.maximum(n - 1 - df.sum(axis=1, keepdims=True), 0.5)
            size = np.add.reduceat(slopes**2, self.starts, axis=1) / self.least_t_squared
            # The constants are a faint prior that holds the penalty of a term with no information steady.
            penalty = np.clip((noise * np.maximum(df, 0) + 1e-9) / (size + 1e-13 / n), 1e-9 * n + 1e-3, 1e4 * n)
        self.penalty[sets], self.df[sets] = penalty, 1 + df.sum(axis=1)
        return slopes

    def value(self, slopes: Floats, sets: Ints) -> Floats:
        return (np.repeat(self.penalty[sets], self.widths, axis=1) * slopes**2).sum(axis=1)

    def chosen(self, number: int) -> dict[str, Any]:
        return {"degrees_of_freedom": float(self.df[number])}


def _default_splines(design: Design) -> int:
    """More with more rows, and fewer with many columns, so that the Gram matrix stays small."""
    curved = max(1, sum(len(design.distribution(column)[0]) > 2 for column in range(design.numbers.shape[1])))
    by_rows = np.clip(2 * design.weight.sum() ** 0.25, 8, 24)
    by_columns = max(140 / curved, min(400 / curved, 10))
    return int(min(by_rows, max(by_columns, 4))) if curved <= 300 else 0


@dataclass(frozen=True)
class GAM(Learner):
    """A sum of smooth functions of the columns, through a logit link for a binary target.

    Each term's smoothness is chosen by REML. Beyond the training range a term goes on as a straight line.

    Parameters
    ----------
    n_splines : int, optional
        Cubic B-splines for each numeric column; by default 4 to 24, by the numbers of rows and columns.
    """

    n_splines: int | None = None

    name = "gam"
    relative_cost = 0.0  # it is the additive base model, which other learners need anyway
    shares_work = uses_device = True

    def check(self, *, binary: bool, weighted: bool) -> None:
        self._check_ranges(n_splines=(4, 200))

    def search_space(self) -> dict[str, Any]:
        return {"n_splines": [5, 8, 12, 20, 32]}

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> Sequence[Model]:
        if self.n_splines is None and all(training.pilot for training in sets):
            return [training.pilot.additive for training in sets]
        return fit_additive(problem, sets, self.n_splines)


def additive_model(problem: Problem, training: TrainingSet) -> LinearModel:
    """The pilot's, if the engine has fitted one."""
    model: LinearModel = training.pilot.additive if training.pilot else fit_additive(problem, [training])[0]
    return model


def fit_additive(
    problem: Problem, sets: Sequence[TrainingSet], n_splines: int | None = None, absorbed: FixedEffects | None = None
) -> list[LinearModel]:
    terms = Terms.of(Basis.of(problem.design, n_splines or _default_splines(problem.design)), problem.sample)
    penalty = Smoothness.of(len(sets), terms)
    if terms.deviation_widths and len(terms.column) > _MOST_COLUMNS_FULLY_TUNED:
        penalty.first_updates = _FIRST_UPDATES_IF_WIDE
    return fit_glm(problem, terms, penalty, sets, absorbed)
