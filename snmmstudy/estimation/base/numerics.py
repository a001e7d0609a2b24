"""The array type, and the few matrix helpers that the package shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from snmmstudy.estimation.base.compiling import compiled

Array = NDArray[Any]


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
