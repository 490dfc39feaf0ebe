"""A device with no GPU behind it: array-api-strict refuses any array that crosses to or from it unannounced."""

from dataclasses import dataclass, field

import array_api_strict
import numpy as np
import pandas as pd

from superlearner._devices.base import Device
from superlearner.learners import BUILT_IN

DEVICE_LEARNERS = [name for name, kind in BUILT_IN.items() if kind.uses_device]
_REMOTE, _HOST = array_api_strict.Device("device1"), array_api_strict.Device("CPU_DEVICE")


def _copied_out(array):
    assert array.device == _REMOTE
    return np.array(array.to_device(_HOST))


@dataclass(frozen=True)
class StrictDevice(Device):
    name: str = "strict"
    sent: list = field(default_factory=list, compare=False)
    fetched: list = field(default_factory=list, compare=False)

    @property
    def xp(self):
        return array_api_strict

    def put(self, array):
        if isinstance(array, np.ndarray):
            self.sent.append(array)
            return array_api_strict.asarray(array, device=_REMOTE, copy=True)
        assert array.device == _REMOTE
        return array

    def get(self, array):
        self.fetched.append(_copied_out(array))
        return self.fetched[-1]

    @property
    def xgboost_name(self):
        return "cpu"

    def to_xgboost(self, array):
        """XGBoost reads a GPU's arrays in place, so this is no transfer. It does need a type and layout it knows."""
        values = _copied_out(array)
        assert values.dtype in (np.uint8, np.int16, np.float32), f"check that XGBoost reads {values.dtype} on a GPU"
        assert values.flags.c_contiguous and values.size
        return values


def mixed_data(n_rows, binary, seed=0):
    """Numbers, a constant, and categories with few, many and very many levels: every branch of the learners."""
    rng = np.random.default_rng(seed)
    few, many, most = (rng.integers(levels, size=n_rows) for levels in (3, 20, 400))
    X = pd.DataFrame({"u": rng.normal(size=n_rows), "v": rng.random(n_rows), "k": rng.integers(4, size=n_rows), "c": 1})
    X = X.assign(few=few.astype(str), many=many.astype(str), most=most.astype(str))
    y = np.sin(2 * X.u.to_numpy()) + X.v.to_numpy() + (few == 1) + many % 2 - 1.3 + rng.normal(size=n_rows)
    return X, (y > 0).astype(float) if binary else y
