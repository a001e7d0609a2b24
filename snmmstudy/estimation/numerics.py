"""The array type, the compiler's settings and the few matrix helpers that the package shares."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Sums may be reordered, which lets them vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, and cache on disk wherever there is a folder to write to."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install and a read-only home
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small function into its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def stable_inverse(matrix: Array) -> Array:
    """Invert a positive semi-definite matrix whatever its units; a null direction gets a huge variance."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    outer = np.outer(scale, scale)
    return np.linalg.inv(matrix / outer + 1e-11 * np.eye(len(matrix))) / outer


def square_root(matrices: Array) -> Array:
    """Lower-triangular factors of positive semi-definite matrices of shape (..., p, p); zero rows stay zero."""
    scale = np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 0))
    safe = np.where(scale > 0, scale, 1)
    correlation = matrices / safe[..., :, None] / safe[..., None, :]
    identity = np.eye(matrices.shape[-1])
    try:
        return scale[..., :, None] * np.linalg.cholesky(correlation + 1e-10 * identity)
    except np.linalg.LinAlgError:  # rounding has made it indefinite
        deficit = np.maximum(-np.linalg.eigvalsh(correlation)[..., :1, None], 0)
        return scale[..., :, None] * np.linalg.cholesky(correlation + (deficit + 1e-8) * identity)


def quadratic_form(vectors: Array, matrices: Array) -> Array:
    """v' M v for vectors of shape (..., p) and matrices that broadcast against (..., p, p)."""
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)


def apply(matrices: Array, vectors: Array) -> Array:
    """M v for stacks of matrices (..., p, p) and of vectors (..., p)."""
    return np.einsum("...ij,...j->...i", matrices, vectors)
