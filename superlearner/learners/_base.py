"""What a learner is."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from numbers import Integral, Real
from threading import Event
from typing import Any, ClassVar

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import Device
from superlearner._types import Array, Ints, Parts


class Stopped(Exception):
    """The run was interrupted, so this fit is no longer wanted."""


@dataclass(frozen=True)
class TrainingSet:
    """What one fit may learn from. The engine makes it, and the first three attributes are in the learner's contract.

    Attributes
    ----------
    parts : tuple of int
        The parts of the `Sample` whose outcomes the fit may read.
    only_for_weights : bool
        It is an inner fit of nested stacking, so it may be rougher. Its predictions are reported only in a race,
        and then as an average of several.
    hints : tuple of dict
        What the inner fits within these parts chose: their `Model.parameters`. It may be empty.
    pilot : Model or None
        The additive model of these parts, if a built-in learner of the library builds on it.
    is_bagged : bool
        Its predictions are averaged with those of other fits on nearly the same rows, so it may use a sample of them.
    """

    parts: Parts
    only_for_weights: bool = False
    hints: tuple[dict[str, Any], ...] = ()
    pilot: Any = None
    is_bagged: bool = False


@dataclass(frozen=True)
class Problem:
    """Everything that a learner may use. It must read no outcome outside the training set at hand.

    The engine makes it. The contract is `design`, `sample`, `device`, `rng` and `check_stop`.

    Attributes
    ----------
    design : Design
        The features.
    sample : Sample
        The target in all parts, held-out ones too: start from ``sample.within(training.parts)``.
    device : Device
        Where to compute.
    seed : int
        The seed behind `rng`.
    stop : threading.Event or None
        The signal behind `check_stop`.
    start : Model or None
        A linear model whose predictions boosting starts from.
    spread : callable
        Like `map`, but on threads that would otherwise be idle.
    """

    design: Design
    sample: Sample
    device: Device
    seed: int
    stop: Event | None = None
    start: Any = None
    spread: Callable[..., Iterable[Any]] = map

    def rng(self, parts: Parts) -> np.random.Generator:
        """A generator fixed by the seed and the training set, so that no schedule changes a result.

        Parameters
        ----------
        parts : tuple of int
            The parts, usually `TrainingSet.parts`.

        Returns
        -------
        numpy.random.Generator
            A new one at each call, with the same draws for the same parts.
        """
        return np.random.default_rng([self.seed, 2, len(parts), *parts])

    def check_stop(self) -> None:
        """Raise if the run was interrupted. Call it in long loops, and let the exception pass."""
        if self.stop is not None and self.stop.is_set():
            raise Stopped


@dataclass(eq=False)
class Model:
    """A fitted learner. It lives on the host and can be pickled.

    The contract is `parameters`, and `predict` or `predict_many`, one of which a subclass overrides. `Learner` has an
    example.

    Parameters
    ----------
    parameters : dict, optional
        What the fit chose from the data, in plain JSON values. Results report it.
    """

    parameters: dict[str, Any] = field(default_factory=dict, kw_only=True)

    _is_thread_safe = False  # whether several threads may predict with it at once

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        """Predict the mean of the target. Override this or `predict_many`.

        Parameters
        ----------
        design : Design
            The features, which may be those of new rows.
        units : array of int
            The units of `design` to predict.
        device : Device
            Where to compute: the CPU, unless the learner sets `uses_device`.

        Returns
        -------
        array
            One finite float64 for each unit, on the device; a probability for a binary target.
        """
        return self.predict_many([self], design, units, device)[0]

    @classmethod
    def predict_many(cls, models: Sequence[Any], design: Design, units: Ints, device: Device) -> list[Array]:
        """Float64 predictions on the device from several models of one task. Override this or `predict`.

        Parameters
        ----------
        models : sequence of Model
            Models that may share the work of preparing the units.
        design : Design
            The features, which may be those of new rows.
        units : array of int
            The units of `design` to predict.
        device : Device
            Where to compute: the CPU, unless the learner sets `uses_device`.

        Returns
        -------
        list of array
            What `predict` gives, for each model.
        """
        return [model.predict(design, units, device) for model in models]


@dataclass(eq=False)
class Constant(Model):
    value: float

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        return device.xp.broadcast_to(device.put(np.array([self.value])), (len(units),))


@cache
def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:  # installed under another distribution's name, as xgboost-cpu is
        return str(__import__(package).__version__)


class Learner:
    """A way to fit a model. Subclasses are frozen dataclasses of settings that override `fit_one` or `fit`.

    The contract is the attributes below, and `fit_one`, `fit`, `check`, `search_space` and `library_versions`. Only
    `name` and one of the two ways to fit are required.

    A fit must read no outcome outside its training set, count weight and never entries, use one thread, and draw only
    from `Problem.rng`. The learner and its models must be picklable. Where the target or the features do not vary, the
    engine predicts the mean and does not call the learner.

    Attributes
    ----------
    name : str
        Labels the learner's weights and risks.
    shares_work : bool, default False
        One task does all training sets of a target, so `fit` can share work between them.
    uses_device : bool, default False
        It computes on `Problem.device`. Otherwise it runs on the CPU, whatever the device.
    needs_rows : bool, default False
        It gets plain rows, never collapsed ones.
    needs_frame : bool, default False
        It reads the user's own frame, `Design.frame`.
    libraries : tuple of str
        The packages whose versions key its checkpoints.
    relative_cost : float, default 1.0
        The time of a fit over that of `XGBoost` with early stopping, for a `Library` of limited effort. A learner
        of cost 0 is always fitted.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from superlearner import cross_fit
    >>> from superlearner.learners import Learner, Model
    >>> @dataclass(eq=False)
    ... class Line(Model):
    ...     slope: float
    ...
    ...     def predict(self, design, units, device):
    ...         return self.slope * design.numbers[units, 0]
    >>> @dataclass(frozen=True)
    ... class ThroughOrigin(Learner):
    ...     ridge: float = 1.0
    ...     name = "through_origin"
    ...
    ...     def fit_one(self, problem, training):
    ...         sample = problem.sample.within(training.parts)  # never the held-out outcomes
    ...         x = problem.design.numbers[sample.unit, 0]
    ...         return Line(sample.weight @ (x * sample.y) / (sample.weight @ x**2 + self.ridge))
    >>> X = np.random.default_rng(0).normal(size=(200, 1))
    >>> fit = cross_fit(X, 2 * X[:, 0], learners=["mean", ThroughOrigin()])
    >>> fit.summary()["weight"].idxmax()
    'through_origin'
    """

    name: str
    shares_work: bool = False
    uses_device: bool = False
    needs_rows: bool = False
    needs_frame: bool = False
    libraries: ClassVar[tuple[str, ...]] = ()
    relative_cost: float = 1.0
    # For the built-in learners alone: it builds on the pilot; and in a race its inner fits are averaged, not refitted.
    uses_pilot: ClassVar[bool] = False
    is_averaged: ClassVar[bool] = False

    @property
    def is_costly(self) -> bool:
        """Whether a `Library` of limited effort races it."""
        return self.relative_cost > 0

    def check(self, *, binary: bool, weighted: bool) -> None:
        """Raise ValueError, before anything is fitted, if the settings are wrong or do not suit the target.

        Parameters
        ----------
        binary : bool
            Whether the target is a probability.
        weighted : bool
            Whether the rows have weights.
        """

    def library_versions(self) -> list[str]:
        """The installed version of each of `libraries`."""
        return [_version(package) for package in self.libraries]

    def search_space(self) -> dict[str, Any]:
        """What `Tuned` searches by default, as a dict that its `space` takes; empty if there is nothing to tune."""
        return {}

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> Sequence[Model]:
        """Fit a model to each training set. Override this or `fit_one`.

        Parameters
        ----------
        problem : Problem
            The features, the target and the device.
        sets : sequence of TrainingSet
            What each fit may learn from.

        Returns
        -------
        sequence of Model
            One for each set, in order.
        """
        return [self.fit_one(problem, training) for training in sets]

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        """Fit a model to one training set. Override this or `fit`.

        Parameters
        ----------
        problem : Problem
            The features, the target and the device.
        training : TrainingSet
            What the fit may learn from.

        Returns
        -------
        Model
            The fitted model.
        """
        return self.fit(problem, [training])[0]

    def _check_ranges(self, **ranges: tuple[float, float]) -> None:
        """Each named setting is None or within its range. A whole-number lower bound asks for a whole number."""
        for setting, (low, high) in ranges.items():
            value, whole = getattr(self, setting), isinstance(low, int)
            if value is not None and not (
                isinstance(value, Integral if whole else Real) and low <= float(value) <= high
            ):
                kind = "a whole number" if whole else "a number"
                raise ValueError(f"{setting} must be {kind} from {low:g} to {high:g}, not {value!r}.")


@dataclass(frozen=True)
class Mean(Learner):
    """The weighted mean of the training rows."""

    name = "mean"
    relative_cost = 0.0
    shares_work = True

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        return Constant(problem.sample.moments(training.parts).mean)


def fit_sets(learner: Learner, problem: Problem, sets: Sequence[TrainingSet]) -> list[Model]:
    """A model for each training set. Where the target or the features do not vary, every learner gives the mean."""
    moments = [problem.sample.moments(training.parts) for training in sets]
    featureless = problem.design.is_featureless and problem.design.fixed is None and not problem.sample.n_factors
    varying = [number for number, each in enumerate(moments) if not (featureless or each.is_constant)]
    fitted = dict(zip(varying, learner.fit(problem, [sets[n] for n in varying]), strict=True)) if varying else {}
    return [fitted.get(number) or Constant(each.mean) for number, each in enumerate(moments)]


def predict_together(models: Sequence[Model], design: Design, units: Ints, device: Device) -> list[Array]:
    """Each model's predictions. Models of one kind share the work of preparing the units."""
    if not len(units):
        return [device.put(np.empty(0)) for _ in models]
    predictions: dict[int, Array] = {}
    for kind in dict.fromkeys(type(model) for model in models):
        alike = [model for model in models if type(model) is kind]
        predictions.update(zip(map(id, alike), kind.predict_many(alike, design, units, device), strict=True))
    return [predictions[id(model)] for model in models]
