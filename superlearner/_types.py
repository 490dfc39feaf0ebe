"""Type aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Mask = NDArray[np.bool_]
# An array on some device; only the array API standard may be used on it.
Array = Any
# A training set, as the parts (folds, or pieces of them) that it is made of.
Parts = tuple[int, ...]
