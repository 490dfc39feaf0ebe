"""A fit as a self-contained task, which runs alike in a thread or on a Dask worker."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from threading import Event
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import UNBOUNDED, Sample
from superlearner._devices.base import CPU, Device, DeviceError, device_fault, out_of_memory
from superlearner._extras import MissingExtraError, failure_text
from superlearner._types import Array, Ints, Parts
from superlearner.learners._base import Learner, Model, Problem, Stopped, TrainingSet, fit_sets, predict_together

_SHARED_BLOCK = 1 << 17  # units that an idle thread may predict


@dataclass(frozen=True, eq=False)
class TargetData:
    """The bulky inputs that all fits of one target share."""

    sample: Sample
    units: Sequence[Ints]  # for each part, the units of all its cells
    scored_units: Sequence[Ints]  # and of those that choose the weights


@dataclass(frozen=True)
class FitRequest:
    training: TrainingSet
    predicts: Parts
    keeps_model: bool = False


@dataclass(frozen=True, eq=False)
class Task:
    learner: Learner
    fits: tuple[FitRequest, ...]
    seed: int
    device: Device


@dataclass
class TaskResult:
    device: str
    predictions: dict[tuple[Parts, int], Array] = field(default_factory=dict)  # by training set and predicted part
    parameters: dict[Parts, dict[str, Any]] = field(default_factory=dict)
    models: dict[Parts, Model] = field(default_factory=dict)
    failure: str | None = None


def run_task(task: Task, design: Design, data: TargetData, stop: Event | None = None, spread: Any = map) -> TaskResult:
    """Fit and predict. A learner's own fault comes back as a failure; faults of the machine are raised."""
    try:
        with task.device.for_task():
            return _fit_and_predict(
                task, Problem(design, data.sample, task.device, task.seed, stop, spread=spread), data
            )
    except (DeviceError, MissingExtraError, Stopped):
        raise
    except Exception as error:
        if task.device.is_out_of_memory(error):
            raise out_of_memory(task.device, error) from error
        if task.device.is_fault(error):
            raise device_fault(task.device, error) from error
        if isinstance(error, MemoryError):
            raise
        if "std::bad_alloc" in str(error):  # how XGBoost and LightGBM say that the host's memory is full
            raise MemoryError from error
        return TaskResult(task.device.name, failure=failure_text(error))


def _fit_and_predict(task: Task, problem: Problem, data: TargetData) -> TaskResult:
    device, xp = task.device, task.device.xp
    models = fit_sets(task.learner, problem, [fit.training for fit in task.fits])
    result = TaskResult(device.name)
    requests: dict[tuple[int, bool], list[int]] = {}
    for number, (fit, model) in enumerate(zip(task.fits, models, strict=True)):
        result.parameters[fit.training.parts] = model.parameters
        if fit.keeps_model:
            result.models[fit.training.parts] = model
        for part in fit.predicts:
            everything = not fit.training.only_for_weights or len(data.scored_units[part]) == len(data.units[part])
            requests.setdefault((part, everything), []).append(number)

    is_shared = device == CPU and all(model._is_thread_safe for model in models)

    def blocks(part: int, everything: bool) -> list[Ints]:
        units = (data.units if everything else data.scored_units)[part]
        return np.split(units, range(_SHARED_BLOCK, len(units), _SHARED_BLOCK)) if is_shared else [units]

    def predict(piece: tuple[tuple[int, bool], Ints]) -> list[Array]:
        problem.check_stop()
        return predict_together([models[number] for number in requests[piece[0]]], problem.design, piece[1], device)

    pieces = [(request, units) for request in requests for units in blocks(*request)]
    predicted = zip(pieces, (problem.spread if is_shared else map)(predict, pieces), strict=True)
    for request, found in groupby(predicted, lambda each: each[0][0]):
        part, by_model = request[0], zip(*(values for _, values in found), strict=True)
        for number, by_block in zip(requests[request], by_model, strict=True):
            values = by_block[0] if len(by_block) == 1 else xp.concat(by_block)
            if not bool(device.get(xp.all(xp.isfinite(values)))):
                raise FloatingPointError("it predicted missing (NaN) or infinite values")
            if problem.sample.limits != UNBOUNDED:
                values = xp.minimum(xp.maximum(values, problem.sample.limits[0]), problem.sample.limits[1])
            result.predictions[task.fits[number].training.parts, part] = values
    return result


Job = tuple[Task, TargetData]
Finished = Generator[tuple[int, TaskResult], None, None]


def on_host(task: Task, result: TaskResult) -> dict[Any, Any]:
    return {key: task.device.get(values) for key, values in result.predictions.items()}
