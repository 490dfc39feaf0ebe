"""The boundary to XGBoost, which grows both the boosted trees and the forest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._devices.base import CPU, Device
from superlearner._devices.cuda import confirm_xgboost_device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Model, Problem
from superlearner.learners._bins import MOST_BINS, Bins, Features

_MAX_BIN = MOST_BINS + 1
# A booster keeps the buffer of its last prediction for life, and a forest has many boosters.
_MOST_PREDICTED_ROWS = 1 << 18
# A GPU weighs this many bins at a time. Columns with more values than _MOST_SPACED lose little by that.
_CHUNK, _MOST_SPACED = 32, 128


def column_sampling(device: Device) -> str:
    """On a GPU, a draw of columns takes an allocation and a sort, so the nodes of a level share one."""
    return "colsample_bynode" if device.xgboost_name == "cpu" else "colsample_bylevel"


def spaced_bins(every_bin: Ints) -> Any:
    """`Bins.every_bin` with empty bins between a discrete column's values, which changes no tree on a CPU.

    Before XGBoost 3.4, a GPU takes the best split of each chunk of bins and only then checks the least leaf size, so a
    split that is too small hides the valid ones beside it. Up to 32 values, each split now has a chunk to itself.
    """
    columns = []
    for count in (every_bin.max(axis=0) + 1).tolist():
        gap = min(_CHUNK, _CHUNK**2 >> (count - 1).bit_length()) if 2 < count <= _MOST_SPACED else 1
        columns.append(np.append((np.arange(gap * (count - 1)) + 1) / gap - 1, count - 1))
    return np.column_stack([np.resize(each, max(map(len, columns))) for each in columns]).astype(np.float32)


def quantile_matrix(
    problem: Problem,
    matrix: Any,
    y: Floats | None = None,
    weight: Floats | None = None,
    like: Any = None,
    most_bins: int = MOST_BINS,
    margin: Floats | None = None,
) -> Any:
    """XGBoost's form of binned rows. Cuts come from a tiny matrix that holds every bin, so nothing is sketched."""
    import xgboost

    device = problem.device

    def reference() -> Any:
        every_bin = Bins.of(problem).every_bin(most_bins)
        if device != CPU and tuple(map(int, xgboost.__version__.split(".")[:2])) < (3, 4):
            every_bin = spaced_bins(every_bin)
        return xgboost.QuantileDMatrix(device.to_xgboost(device.put(every_bin)), max_bin=_MAX_BIN, nthread=1)

    key = "xgboost cuts", most_bins, problem.sample.n_factors, device
    ref = problem.design.cached(key, reference) if like is None else like
    return xgboost.QuantileDMatrix(
        matrix, label=y, weight=weight, base_margin=margin, ref=ref, max_bin=_MAX_BIN, nthread=1
    )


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
    }
    booster = xgboost.Booster(fixed | settings, matrices)
    # Our matrices have no feature names, and comparing them in every round takes most of a small fit's time.
    vars(booster)["_assign_dmatrix_features"] = lambda matrix: None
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
    output: str = "value"  # or "margin", the logit

    @classmethod
    def predict_many(cls, models: Sequence[Any], design: Design, units: Ints, device: Device) -> list[Array]:
        return list(cls.predict_each(models, design, units, device))

    @staticmethod
    def predict_each(models: Sequence["Trees"], design: Design, units: Ints, device: Device) -> Iterator[Array]:
        """One model's predictions at a time, from binned rows that are gathered once."""
        shared = models[0].features.bins.shared_columns(design, units, device) if models else []
        for model in models:
            yield model._predict(model.features.matrix(design, units, device, shared), device)

    def _predict(self, matrix: Any, device: Device) -> Array:
        xp, booster = device.xp, self._booster_on(device.xgboost_name)
        if booster is not self.booster:
            confirm_xgboost_device(booster, device)
        blocks = [
            device.put(
                booster.inplace_predict(
                    matrix[start : start + _MOST_PREDICTED_ROWS], validate_features=False, predict_type=self.output
                )
            )
            for start in range(0, len(matrix), _MOST_PREDICTED_ROWS)
        ]
        return self.shift + self.factor * xp.astype(xp.concat(blocks), xp.float64)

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
    output = "value" if problem.start is None else "margin"
    return Trees(booster, features, shift, factor, problem.device.xgboost_name, output)
