"""The old addresses of classes that released pickles name.

Each old module becomes an alias that imports a class from its new home when a pickle asks for it. A class that leaves
a module which still exists needs no entry, but must stay importable from there.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Old module, then old name, then the new home as "module:name".
RENAMED = {
    "superlearner._cells": {"Cells": "superlearner._stacking.cells:Cells"},
    "superlearner._checkpoint": {"Checkpoint": "superlearner:Checkpoint"},
    "superlearner._device": {"DeviceError": "superlearner:DeviceError"},
    "superlearner._encoding": {"Encoder": "superlearner._data.encoding:Encoder"},
    "superlearner._engine": {
        "ResourceFallbackWarning": "superlearner:ResourceFallbackWarning",
        "Target": "superlearner:Target",
    },
    "superlearner._ensemble": {"LearnerFailedWarning": "superlearner:LearnerFailedWarning"},
    "superlearner._plan": {"Plan": "superlearner._stacking.plan:Plan", "Stage": "superlearner._stacking.plan:Stage"},
    "superlearner._tasks": {"Outcome": "superlearner._execution.tasks:TaskResult"},
    "superlearner._tuning": {"Tuned": "superlearner:Tuned"},
}


def _find(old_module: str, name: str) -> Any:
    if name not in RENAMED[old_module]:
        raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
    module, _, new_name = RENAMED[old_module][name].partition(":")
    return getattr(import_module(module), new_name)


for _old_module in RENAMED:
    sys.modules[_old_module] = _alias = ModuleType(_old_module)
    vars(_alias)["__getattr__"] = partial(_find, _old_module)
