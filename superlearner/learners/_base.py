"""What a learner is."""

from collections.abc import Sequence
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
    parts: Parts
    only_for_weights: bool = False  # an inner fit of nested stacking: no reported prediction comes from it
    hints: tuple[dict[str, Any], ...] = ()  # what the inner fits within these parts chose


@dataclass(frozen=True)
class Problem:
    """Everything that a learner may use. It must read no outcome outside the training set at hand."""

    design: Design
    sample: Sample
    device: Device
    seed: int
    stop: Event | None = None

    def rng(self, parts: Parts) -> np.random.Generator:
        return np.random.default_rng([self.seed, 2, len(parts), *parts])

    def check_stop(self) -> None:
        if self.stop is not None and self.stop.is_set():
            raise Stopped


@dataclass(eq=False)
class Model:
    """A fitted learner. It lives on the host and can be pickled."""

    parameters: dict[str, Any] = field(default_factory=dict, kw_only=True)  # chosen from the data; plain JSON values

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        return self.predict_many([self], design, units, device)[0]

    @classmethod
    def predict_many(cls, models: Sequence[Any], design: Design, units: Ints, device: Device) -> list[Array]:
        """Float64 predictions on the device from several models of one task. Override this or `predict`."""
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
    """A way to fit a model. Subclasses are frozen dataclasses of settings that override `fit_one` or `fit`."""

    name: str
    shares_work: bool = False  # one task does all training sets of a target
    uses_device: bool = False  # otherwise it runs on the CPU, whatever the device
    needs_rows: bool = False  # it gets plain rows, never collapsed ones
    needs_frame: bool = False  # it reads the user's own frame
    libraries: ClassVar[tuple[str, ...]] = ()

    def check(self, *, binary: bool, weighted: bool) -> None:
        """Raise ValueError, before anything is fitted, if the settings are wrong or do not suit the target."""

    def library_versions(self) -> list[str]:
        return [_version(package) for package in self.libraries]

    def search_space(self) -> dict[str, Any]:
        """What `Tuned` searches by default."""
        return {}

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> Sequence[Model]:
        return [self.fit_one(problem, training) for training in sets]

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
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
    shares_work = True

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        return Constant(problem.sample.moments(training.parts).mean)


def fit_sets(learner: Learner, problem: Problem, sets: Sequence[TrainingSet]) -> list[Model]:
    """A model for each training set. Where the target or the features do not vary, every learner gives the mean."""
    moments = [problem.sample.moments(training.parts) for training in sets]
    featureless = len(problem.design) == 1 or not problem.design.encoder.levels
    varying = [number for number, each in enumerate(moments) if not (featureless or each.is_constant)]
    fitted = dict(zip(varying, learner.fit(problem, [sets[n] for n in varying]), strict=True)) if varying else {}
    return [fitted.get(number) or Constant(each.mean) for number, each in enumerate(moments)]
