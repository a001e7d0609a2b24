"""The array type, the compiler's settings and the few matrix helpers that the package shares."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numba
import numpy as np
from numba.core.event import Listener, install_listener
from numpy.typing import NDArray

Array = NDArray[Any]

# Sums may be reordered, which lets them vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, and cache on disk wherever there is a folder to write to."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install and a read-only home
        return numba.njit(**_OPTIONS)(function)


class _Notice(Listener):
    shown = False

    def on_start(self, event: Any) -> None:
        if not _Notice.shown:
            _Notice.shown = True
            print("snmmstudy: compiling, which takes up to a minute and is needed only once", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


def announcing_compilation(verbose: bool) -> AbstractContextManager[Any]:
    """A context that explains the wait if the disk cache is cold."""
    return install_listener("numba:compile", _Notice()) if verbose else nullcontext()


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small function into its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


@compiled
def cholesky(matrix: Array) -> Array:
    """The lower-triangular factor of a small positive semi-definite matrix, whatever its units.

    A zero row stays zero. Any other null direction gets a tiny pivot, so that its inverse is huge but finite.
    """
    root = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        for k in range(j + 1):
            value = matrix[j, k]
            for before in range(k):
                value -= root[j, before] * root[k, before]
            if j == k:
                root[j, j] = np.sqrt(max(value, 1e-11 * abs(matrix[j, j])))
            elif root[k, k] > 0:
                root[j, k] = value / root[k, k]
    return root


@compiled
def inverse_from_root(root: Array) -> Array:
    """The inverse of ``root root'``, with zeros in the rows where the root has none."""
    size = len(root)
    whiten, inverse = np.zeros((size, size)), np.zeros((size, size))
    for j in range(size):
        if root[j, j] > 0:
            for k in range(j + 1):
                value = 1.0 if j == k else 0.0
                for between in range(k, j):
                    value -= root[j, between] * whiten[between, k]
                whiten[j, k] = value / root[j, j]
        for k in range(j + 1):
            for other in range(j + 1):
                inverse[k, other] += whiten[j, k] * whiten[j, other]
    return inverse


def stable_inverse(matrix: Array) -> Array:
    """Invert a positive semi-definite matrix; a null direction gets a huge variance."""
    return inverse_from_root(cholesky(matrix + 1e-100 * np.eye(len(matrix))))


def square_root(matrices: Array) -> Array:
    """`cholesky` of each matrix in a stack (..., p, p)."""
    stack = np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-2:])
    return _roots(stack).reshape(matrices.shape)


@compiled
def _roots(stack: Array) -> Array:
    roots = np.empty(stack.shape)
    for i in range(len(stack)):
        root = cholesky(stack[i])
        for j in range(len(root)):
            for k in range(len(root)):
                roots[i, j, k] = root[j, k]
    return roots


def quadratic_form(vectors: Array, matrices: Array) -> Array:
    """v' M v for vectors of shape (..., p) and matrices that broadcast against (..., p, p)."""
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)


def apply(matrices: Array, vectors: Array) -> Array:
    """M v for stacks of matrices (..., p, p) and of vectors (..., p)."""
    return np.einsum("...ij,...j->...i", matrices, vectors)
