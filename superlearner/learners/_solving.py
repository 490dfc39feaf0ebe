"""Positive definite systems, on the host."""

import numpy as np

from superlearner._types import Floats

_DIRECT_SIZE = 32


def inverse_root(matrices: Floats) -> Floats:
    """L⁻¹ for each matrix LLᵀ, so that its inverse is L⁻ᵀL⁻¹.

    By halves it is nearly all matrix products, which are several times faster than NumPy's inverse. SciPy's triangular
    routines would hold the interpreter's lock.
    """
    size = matrices.shape[-1]
    if size <= _DIRECT_SIZE:
        try:
            return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices)))
        except np.linalg.LinAlgError:  # rounding has taken a tiny eigenvalue below 0
            values, vectors = np.linalg.eigh(matrices)
            return np.asarray(vectors.mT / np.sqrt(np.abs(values) + 1e-300)[..., None])
    half, root = size // 2, np.zeros(matrices.shape)
    top = root[..., :half, :half] = inverse_root(matrices[..., :half, :half])
    below = matrices[..., half:, :half] @ top.mT
    bottom = root[..., half:, half:] = inverse_root(matrices[..., half:, half:] - below @ below.mT)
    root[..., half:, :half] = -bottom @ (below @ top)
    return root
