"""Screening the columns within each training set, before a learner is fitted on those that pass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import CPU, Device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet, fit_sets
from superlearner.learners._library import as_learner
from superlearner.learners._linear import ElasticNet

_SCREENS = ("correlation", "lasso")
# As in R's screen.corP.
_LARGEST_P_VALUE, _FEWEST_COLUMNS = 0.1, 2


@dataclass(eq=False)
class _OnColumns(Model):
    model: Model
    columns: list[int]

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        return self.model.predict(design.select(self.columns, units), np.arange(len(units)), device)


@dataclass(frozen=True)
class Screened(Learner):
    """A learner that sees only some columns of X, chosen afresh in every fit from that fit's training rows alone.

    A category, or a column with its missing values, passes or fails whole. The screens honour the weights.

    Parameters
    ----------
    learner : str, Learner or estimator
        A built-in name, a learner object or a scikit-learn estimator.
    screen : str or list, default "correlation"
        "correlation" tests each column alone, by the F test of its line or its levels' means, and keeps those with
        p < 0.1. "lasso" keeps those with a coefficient. Either keeps at least two. A list names the columns to keep.
    keep : int, optional
        Keep this many instead: those with the least p-values, or the largest coefficients and then the least p-values.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import Screened, SuperLearnerRegressor
    >>> X = np.random.default_rng(0).normal(size=(100, 50))
    >>> model = SuperLearnerRegressor(["mean", Screened("linear", keep=2)]).fit(X, X[:, 7] - X[:, 30])
    >>> model.parameters_["screened_linear"]["columns"]
    ['7', '30']
    """

    learner: Any
    screen: Any = "correlation"
    keep: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "learner", as_learner(self.learner))
        object.__setattr__(self, "name", f"screened_{self.learner.name}")
        for inherited in ("uses_device", "needs_rows", "needs_frame", "relative_cost"):
            object.__setattr__(self, inherited, getattr(self.learner, inherited))

    def library_versions(self) -> list[str]:
        """The versions of the wrapped learner's packages."""
        return list(self.learner.library_versions())

    def check(self, *, binary: bool, weighted: bool) -> None:
        self.learner.check(binary=binary, weighted=weighted)
        self._check_ranges(keep=(1, np.inf))
        is_list = np.iterable(self.screen) and not isinstance(self.screen, str)
        if not (len(self.screen) if is_list else self.screen in _SCREENS):
            raise ValueError(f'screen must be "correlation", "lasso" or a list of columns, not {self.screen!r}.')
        if is_list and self.keep is not None:
            raise ValueError("a list of columns leaves nothing for keep to choose. Give one or the other.")

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        # The pilot was fitted on every column.
        training, names = replace(training, pilot=None), list(problem.design.encoder.column_names)
        columns = self._chosen(problem, training) if isinstance(self.screen, str) else self._named(names)
        (model,) = fit_sets(self.learner, replace(problem, design=problem.design.select(columns)), [training])
        return _OnColumns(model, columns, parameters=model.parameters | {"columns": [str(names[n]) for n in columns]})

    def _named(self, names: list[Any]) -> list[int]:
        if absent := [name for name in self.screen if name not in names]:
            raise ValueError(f"X has no column {absent[0]!r} for the screen to keep")
        return [names.index(name) for name in dict.fromkeys(self.screen)]

    def _chosen(self, problem: Problem, training: TrainingSet) -> list[int]:
        p_values, explained = _f_tests(problem.design, problem.sample.within(training.parts))
        sizes = _lasso_sizes(problem, training) if self.screen == "lasso" else np.zeros(len(p_values))
        passed = np.count_nonzero(sizes if self.screen == "lasso" else p_values < _LARGEST_P_VALUE)
        order = np.lexsort((-explained, p_values, -sizes))
        return sorted(order[: self.keep or max(passed, _FEWEST_COLUMNS)].tolist())


def _f_tests(design: Design, sample: Sample) -> tuple[Floats, Floats]:
    """For each column of X alone: the p-value, and the share of the target's variance that it explains."""
    from scipy.special import fdtrc

    moments, (of_numbers, of_codes) = sample.moments(), design.encoder.sources
    weight, pull = sample.weight, sample.weight * (sample.y - moments.mean)
    squares, df = np.zeros((2, len(design.encoder.columns)))
    for column in np.setdiff1d(of_numbers, of_codes):
        values = design.numbers[sample.unit[:, None], np.flatnonzero(of_numbers == column)]
        values = values[:, np.ptp(values, axis=0) > 0]
        values = values - weight @ values / moments.weight
        values /= np.sqrt(weight @ values**2)
        if values.size:
            slopes, _, df[column], _ = np.linalg.lstsq((values.T * weight) @ values, pull @ values, rcond=1e-10)
            squares[column] = pull @ values @ slopes
    for place, column in enumerate(of_codes):
        total, mass = (np.bincount(design.codes[sample.unit, place], each) for each in (pull, weight))
        squares[column], df[column] = (total[mass > 0] ** 2 / mass[mass > 0]).sum(), np.count_nonzero(mass) - 1
    explained, left = np.minimum(squares / moments.squares, 1 - 1e-15), moments.weight - 1 - df
    testable = (df > 0) & (left > 0)
    df, left = np.where(testable, df, 1), np.where(testable, left, 1)
    return np.where(testable, fdtrc(df, left, explained / df / ((1 - explained) / left)), 1), explained * testable


def _lasso_sizes(problem: Problem, training: TrainingSet) -> Floats:
    """The largest coefficient that each column of X has."""
    model: Any = ElasticNet(l1_ratio=1.0).fit(replace(problem, device=CPU), [training])[0]
    of_numbers, of_codes = problem.design.encoder.sources
    sources = np.concatenate([of_numbers, *(np.full(n, of_codes[place]) for place, n in model.basis.narrow)])
    sizes = np.zeros(len(problem.design.encoder.columns))
    np.maximum.at(sizes, sources, np.abs(model.coefficients[0, 1:]))
    for place, effects in model.level_effects:
        sizes[of_codes[place]] = np.abs(effects).max()
    return sizes
