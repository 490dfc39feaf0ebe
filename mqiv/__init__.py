"""The effect of treatment on the treated in the multiplicative quasi-instrumental variable model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mqiv import _renamed  # noqa: F401 (lets released pickles load)
from mqiv._errors import DataError, FewClustersWarning, OverlapWarning, WeakFirstStageWarning
from superlearner import __version__

if TYPE_CHECKING:
    from mqiv import analysis, datasets, files, montecarlo, plots
    from mqiv._estimate import estimate, estimate_from_predictions
    from mqiv._load import load
    from mqiv._outcomes.results import Results
    from mqiv._partitioned.result import PartitionedResult
    from mqiv._report import write_report
    from mqiv._result import Result
    from mqiv.analysis._compare import compare

__all__ = [
    "DataError",
    "FewClustersWarning",
    "OverlapWarning",
    "PartitionedResult",
    "Result",
    "Results",
    "WeakFirstStageWarning",
    "__version__",
    "analysis",
    "compare",
    "datasets",
    "estimate",
    "estimate_from_predictions",
    "files",
    "load",
    "montecarlo",
    "plots",
    "write_report",
]

# Imported on first use, so that `import mqiv` and `mqiv --help` do not wait for pandas and scikit-learn.
_HOMES = {
    "PartitionedResult": "_partitioned.result",
    "Result": "_result",
    "Results": "_outcomes.results",
    "compare": "analysis._compare",
    "estimate": "_estimate",
    "estimate_from_predictions": "_estimate",
    "load": "_load",
    "write_report": "_report",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"mqiv.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"mqiv.{name}")
    raise AttributeError(f"module 'mqiv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
