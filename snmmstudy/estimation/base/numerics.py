"""The array type, and the few matrix helpers that the package shares."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from snmmstudy.estimation.base.compiler import compiled

Array = NDArray[Any]
# Of arrays of indices that kernels follow. Numba would check a signed index for being negative at every use.
Index = np.uint32


def cholesky(matrices: Array) -> Array:
    """The lower-triangular factors of small positive semi-definite matrices (..., p, p), whatever their units.

    A zero row stays zero. Any other null direction gets a tiny pivot, so that its inverse is huge but finite.
    """
    roots = np.array(matrices, float, order="C")
    _factorise_each(roots.reshape(-1, *roots.shape[-2:]))
    return roots


def root_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """A matrix's `cholesky` factor, and its inverse with zeros in the rows where the factor has none."""
    work = np.zeros((3, *matrix.shape))
    work[0] = matrix
    _invert(work)
    return work[0], work[2]


def stable_inverse(matrix: Array) -> Array:
    """Invert a positive semi-definite matrix; a null direction gets a huge variance."""
    return root_and_inverse(matrix + 1e-100 * np.eye(len(matrix)))[1]


@compiled
def factorise(matrices: Array, which: int) -> None:
    """Replace one of a stack of matrices by its `cholesky` factor."""
    for j in range(matrices.shape[1]):
        for k in range(j + 1):
            value = matrices[which, j, k]
            least = 1e-11 * abs(value)
            for before in range(k):
                value -= matrices[which, j, before] * matrices[which, k, before]
            if j == k:
                matrices[which, j, j] = math.sqrt(max(value, least))
            else:
                pivot = matrices[which, k, k]
                matrices[which, j, k] = value / pivot if pivot > 0 else 0.0
                matrices[which, k, j] = 0.0


@compiled
def _factorise_each(matrices: Array) -> None:
    for which in range(len(matrices)):
        factorise(matrices, which)


@compiled
def _invert(work: Array) -> None:
    """From a matrix and two of zeros, to its factor L, the inverse of L, and its own inverse."""
    factorise(work, 0)
    for j in range(work.shape[1]):
        for k in range((j + 1) * (work[0, j, j] > 0)):
            value = 1.0 if j == k else 0.0
            for between in range(k, j):
                value -= work[0, j, between] * work[1, between, k]
            work[1, j, k] = value / work[0, j, j]
        for k in range(j + 1):
            for other in range(j + 1):
                work[2, k, other] += work[1, j, k] * work[1, j, other]


def diagonalise(first: Array, second: Array) -> tuple[Array, Array]:
    """The rising shares (p,) and the columns V for which V' first V is diag(shares), and V' second V the rest of I."""
    whiten = np.linalg.inv(np.linalg.cholesky(first + second))
    shares, rotation = np.linalg.eigh(whiten @ first @ whiten.T)
    return shares.clip(0, 1), whiten.T @ rotation


def quadratic_form(vectors: Array, matrices: Array) -> Array:
    """v' M v for vectors of shape (..., p) and matrices that broadcast against (..., p, p)."""
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)


def apply(matrices: Array, vectors: Array) -> Array:
    """M v for stacks of matrices (..., p, p) and of vectors (..., p)."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


@lru_cache(maxsize=32)
def even_normals(count: int, size: int) -> Array:
    """Standard normal points (count, size) with exact first and second moments; the second half mirrors the first.

    They are nodes of a quadrature, the same for every fit, so they add no difference between seeds.
    """
    shares = (np.arange(count // 2) + 0.5) / (count // 2)
    ranks = np.random.default_rng(size).permuted(np.tile(shares, (size, 1)), axis=1).T
    half = ndtri(ranks)
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


def symmetric_root(matrix: Array) -> Array:
    """The symmetric square root of a symmetric matrix's positive part."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def equal_blocks(units: Array) -> list[Array]:
    """The rows of each of the `units` (n,), as matrices (m, size) that each hold all the units of one size."""
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
    starts = np.cumsum(sizes) - sizes
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes > 0])]
