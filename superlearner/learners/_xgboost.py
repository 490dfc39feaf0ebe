"""The boundary to XGBoost, which grows both the boosted trees and the forest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._design import Design
from superlearner._device import Device, confirm_xgboost_device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Model, Problem
from superlearner.learners._bins import Bins, Features

_MAX_BIN = 256


def quantile_matrix(
    problem: Problem, matrix: Any, y: Floats | None = None, weight: Floats | None = None, like: Any = None
) -> Any:
    """XGBoost's form of binned rows. Cuts come from a tiny matrix that holds every bin, so nothing is sketched."""
    import xgboost

    device = problem.device

    def reference() -> Any:
        counts = np.array(Bins.of(problem.design).counts)
        every_bin = np.minimum(np.arange(counts.max())[:, None], counts - 1).astype(np.uint8)
        return xgboost.QuantileDMatrix(device.to_xgboost(device.put(every_bin)), max_bin=_MAX_BIN, nthread=1)

    ref = problem.design.cached(("xgboost cuts", device), reference) if like is None else like
    return xgboost.QuantileDMatrix(matrix, label=y, weight=weight, ref=ref, max_bin=_MAX_BIN, nthread=1)


def new_booster(problem: Problem, settings: dict[str, Any], matrices: Sequence[Any], rng: np.random.Generator) -> Any:
    import xgboost

    fixed = {
        "device": problem.device.xgboost_name,
        "tree_method": "hist",
        "max_bin": _MAX_BIN,
        "nthread": 1,
        "seed": int(rng.integers(2**31)),
        # Otherwise boosters that take turns on a thread would share one stream of random numbers.
        "seed_per_iteration": True,
        "validate_parameters": False,
    }
    booster = xgboost.Booster(fixed | settings, matrices)
    confirm_xgboost_device(booster, problem.device)
    return booster


@dataclass(eq=False)
class Trees(Model):
    """Predicts shift + factor × the booster's output."""

    booster: Any
    features: Features
    shift: float
    factor: float
    fitted_on: str

    @classmethod
    def predict_many(cls, models: Sequence[Any], design: Design, units: Ints, device: Device) -> list[Array]:
        shared = models[0].features.bins.shared_columns(design, units, device)
        return [model._predict(model.features.matrix(design, units, device, shared), device) for model in models]

    def _predict(self, matrix: Any, device: Device) -> Array:
        output = self._booster_on(device.xgboost_name).inplace_predict(matrix, validate_features=False)
        return self.shift + self.factor * device.xp.astype(device.put(output), device.xp.float64)

    def _booster_on(self, name: str) -> Any:
        if name == self.fitted_on:
            return self.booster
        moved = self.booster.copy()
        moved.set_param({"device": name})
        return moved

    def __getstate__(self) -> dict[str, Any]:
        """A pickle may be opened where there is no GPU."""
        return self.__dict__ | {"booster": self._booster_on("cpu"), "fitted_on": "cpu"}


def finished(booster: Any, problem: Problem, features: Features, shift: float, factor: float) -> Trees:
    confirm_xgboost_device(booster, problem.device)
    return Trees(booster, features, shift, factor, problem.device.xgboost_name)
