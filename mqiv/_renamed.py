"""The old addresses of classes that released pickles name.

It works as superlearner/_renamed.py does, whose code is private to that package.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Old module, then old name, then the new home as "module:name".
RENAMED = {
    "mqiv._data": {"Data": "mqiv._inputs.data:Data"},
    "mqiv._inference": {"Estimate": "mqiv._method.inference:Estimate"},
    "mqiv.analysis._joint": {"Joint": "mqiv._method.inference:Joint"},
    "mqiv._records": {
        "Adjustments": "mqiv._method.fit:Adjustments",
        "NuisanceReport": "mqiv._method.fit:NuisanceReport",
        "Split": "mqiv._method.fit:Split",
    },
}


def _find(old_module: str, name: str) -> Any:
    if name not in RENAMED[old_module]:
        raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
    module, _, new_name = RENAMED[old_module][name].partition(":")
    return getattr(import_module(module), new_name)


for _old_module in RENAMED:
    sys.modules[_old_module] = _alias = ModuleType(_old_module)
    vars(_alias)["__getattr__"] = partial(_find, _old_module)
