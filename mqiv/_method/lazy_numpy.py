"""NumPy, imported at its first use, so that `mqiv estimate --help` can list the estimands without waiting for it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Vector = NDArray[np.float64]
    Flags = NDArray[np.bool_]
else:

    class _NumPy:
        def __getattr__(self, name: str) -> Any:
            return getattr(import_module("numpy"), name)

    np, Vector, Flags = _NumPy(), Any, Any

__all__ = ["Flags", "Vector", "np"]
