"""A collapsed Gibbs sampler for linear regression with a smooth part and a spike-and-slab prior on the other atoms.

The coefficients are integrated out while atoms enter and leave, and while the smoothness changes, which lets the
sampler trade one explanation for a similar one. With S the included atoms, G = X'X in units of the noise and Q their
prior precision, it keeps the Cholesky factor L of G_SS + Q through ``U = L^-1 G_S.``, so that judging an outsider is
O(1).
"""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiling import compiled, inlined
from snmmstudy.estimation.base.numerics import Array, cholesky
from snmmstudy.estimation.curves.smoothness import Smoothness

SWAPS = 3  # moves a sweep that exchange an included atom for any other
TRIES = 2  # proposals a sweep for the smoothness
_SIZE_SD, _TILT_SD = 2.5, 2.0  # of the normal priors of the smooth part's log size and tilt
_PIVOT, _TARGET, _UNEXPLAINED, _SCORE, _SPARE = range(5)  # the rows of the factor's vectors
_MEMBER, _PLACE = range(2)


class Slabs(NamedTuple):
    """The prior of W atoms. One's odds of inclusion are exp(log_odds) times its pool's count of other atoms."""

    precisions: Array  # (W,), of an included atom; zero in the smooth part
    log_odds: Array  # (W,); infinite for one that stays in
    pools: Array  # (W,)
    counts: Array  # of each pool: its included atoms, plus a constant; changed in place
    most: float  # that a count counts for


class Dice(NamedTuple):
    """A sweep's random numbers. NumPy draws them, which saves compiling its generators."""

    exponentials: Array  # at least (W + tries + 1,)
    normals: Array  # likewise
    uniforms: Array  # (2 swaps + tries,)


@compiled
def add_smooth_precision(matrix: Array, prior: Smoothness, shape: int, log_size: float, tilt: float) -> float:
    """Add the precision of the smooth part's steps to `matrix`, from row 2; return half its log determinant."""
    scales, total = np.empty(len(prior.places)), prior.log_determinants[shape] / 2
    for k in range(len(scales)):
        scales[k] = np.exp(-log_size - tilt * prior.places[k])
        total -= log_size + tilt * prior.places[k]
    for k in range(len(scales)):
        row, own, scale = matrix[2 + k, 2:], prior.precisions[shape, k], scales[k]
        for other in range(len(scales)):
            row[other] += scale * scales[other] * own[other]
    return total


@compiled
def draw_smoothness(
    gram: Array, precisions: Array, included: Array, prior: Smoothness, smooth: Array, dice: Dice
) -> None:
    """Metropolis moves of `smooth`: its shape, log size and tilt. Then add its precision to `gram`."""
    members, size = np.empty(len(included), np.int64), 0
    for j in range(len(included)):
        members[size] = j
        size += included[j] != 0
    matrix, current = np.zeros((size + 1, size + 1)), -np.inf
    for attempt in range(-1, TRIES):
        shape, log_size, tilt = int(smooth[0]), smooth[1], smooth[2]
        if attempt >= 0:
            log_size += 0.35 * dice.normals[-1 - attempt]
        if attempt == 0:
            tilt += dice.normals[-1 - TRIES]
        elif attempt > 0:
            shape = int(dice.uniforms[-1 - attempt] * len(prior.precisions))
        for k in range(size):
            for other in range(k + 1):
                matrix[k, other] = gram[members[k], members[other]]
            matrix[k, k] += precisions[members[k]]
            matrix[size, k] = gram[len(included), members[k]]  # so that the factor's last row is L^-1 X'z
        matrix[size, size] = 0.0
        value = add_smooth_precision(matrix, prior, shape, log_size, tilt)
        value -= (((log_size - prior.log_size) / _SIZE_SD) ** 2 + (tilt / _TILT_SD) ** 2) / 2
        root = cholesky(matrix)
        for k in range(size):
            value += root[size, k] ** 2 / 2 - np.log(root[k, k])
        if attempt < 0 or current - value < dice.exponentials[-1 - attempt]:
            smooth[0], smooth[1], smooth[2], current = shape, log_size, tilt, value
    add_smooth_precision(gram, prior, int(smooth[0]), smooth[1], smooth[2])


@compiled
def draw(gram: Array, slabs: Slabs, coefficients: Array, chances: Array, dice: Dice) -> None:
    """Update which `coefficients` (W,) are not zero, and then draw those jointly, in place.

    `gram` (W + 1, W + 1) has the response last. `chances` (W,) gets each atom's conditional chance of inclusion.
    """
    n_atoms, (precisions, log_odds, pools, counts, most) = len(coefficients), slabs
    rows, vectors, lists = np.empty((n_atoms, n_atoms)), np.empty((5, n_atoms)), np.empty((2, n_atoms), np.int64)
    members, size = lists[_MEMBER], np.int64(0)
    for j in range(n_atoms):
        vectors[_UNEXPLAINED, j], vectors[_SCORE, j], lists[_PLACE, j] = gram[j, j], gram[n_atoms, j], -1
    for j in range(n_atoms):
        if log_odds[j] == np.inf:
            size = _include(gram, precisions, rows, vectors, lists, j, size)
    n_fixed = size
    for j in range(n_atoms):
        if log_odds[j] < np.inf and coefficients[j] != 0:
            size = _include(gram, precisions, rows, vectors, lists, j, size)

    # Each atom's inclusion in turn, given the others'.
    for j in range(n_atoms):
        if log_odds[j] == np.inf:
            continue
        inside = lists[_PLACE, j] >= 0
        score, information = vectors[_SCORE, j], max(vectors[_UNEXPLAINED, j], 0.0) + precisions[j]
        if inside:
            score, information = _left_out(rows, vectors, members, lists[_PLACE, j], size)
        counts[pools[j]] -= inside
        against = np.exp(-log_odds[j] - score * score / information / 2) * np.sqrt(information / precisions[j])
        chances[j] = 1 / (1 + against / min(counts[pools[j]], most))
        wanted = chances[j] > np.exp(-dice.exponentials[j])
        counts[pools[j]] += wanted
        if wanted and not inside:
            size = _include(gram, precisions, rows, vectors, lists, j, size)
        elif inside and not wanted:
            size = _exclude(gram, precisions, rows, vectors, lists, j, size)

    # Take out one included atom at random, and draw its successor from all the outsiders, itself among them.
    for swap in range(SWAPS * (size > n_fixed)):
        leaving = members[n_fixed + int(dice.uniforms[2 * swap] * (size - n_fixed))]
        size = _exclude(gram, precisions, rows, vectors, lists, leaving, size)
        counts[pools[leaving]] -= 1
        successor = _successor(slabs, vectors, lists, dice.uniforms[2 * swap + 1], leaving)
        size = _include(gram, precisions, rows, vectors, lists, successor, size)
        counts[pools[successor]] += 1

    for j in range(n_atoms):
        coefficients[j] = 0.0
    for k in range(size - 1, -1, -1):
        value = vectors[_TARGET, k] + dice.normals[k]
        for later in range(k + 1, size):
            value -= rows[k, members[later]] * coefficients[members[later]]
        coefficients[members[k]] = value / vectors[_PIVOT, k]


@inlined
def _successor(slabs: Slabs, vectors: Array, lists: Array, uniform: float, leaving: int) -> int:
    """An outsider, drawn in proportion to its posterior odds."""
    weights, top, total = vectors[_SPARE], -np.inf, 0.0
    for j in range(len(weights)):
        weights[j] = -np.inf
        if lists[_PLACE, j] < 0:
            information = max(vectors[_UNEXPLAINED, j], 0.0) + slabs.precisions[j]
            weights[j] = slabs.log_odds[j] + 0.5 * vectors[_SCORE, j] ** 2 / information
            top = max(top, weights[j])
    for j in range(len(weights)):
        if weights[j] > top - 30:
            share = slabs.precisions[j] / (max(vectors[_UNEXPLAINED, j], 0.0) + slabs.precisions[j])
            total += np.exp(weights[j] - top) * np.sqrt(share) * min(slabs.counts[slabs.pools[j]], slabs.most)
        weights[j] = total
    chosen = leaving
    for j in range(len(weights) - 1, -1, -1):
        if weights[j] > uniform * total:
            chosen = j
    return chosen


@inlined
def _left_out(rows: Array, vectors: Array, members: Array, place: int, size: int) -> tuple[float, float]:
    """The score and the posterior precision of an included atom, from one column of L^-1."""
    column, variance, mean = vectors[_SPARE], 0.0, 0.0
    for k in range(place, size):
        value = 1.0 if k == place else 0.0
        for before in range(place, k):
            value -= rows[before, members[k]] * column[before]
        column[k] = value / vectors[_PIVOT, k]
        variance += column[k] ** 2
        mean += column[k] * vectors[_TARGET, k]
    return mean / variance, 1 / variance


@compiled
def _include(gram: Array, precisions: Array, rows: Array, vectors: Array, lists: Array, atom: int, size: int) -> int:
    row, own, unexplained, scores = rows[size], gram[atom], vectors[_UNEXPLAINED], vectors[_SCORE]
    for j in range(len(row)):
        row[j] = own[j]
    for k in range(0, size - 3, 4):  # four at a time, which saves loads and stores
        a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        wa, wb, wc, wd = a[atom], b[atom], c[atom], d[atom]
        for j in range(len(row)):
            row[j] -= wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]
    for k in range(size - size % 4, size):
        weight, earlier = rows[k, atom], rows[k]
        for j in range(len(row)):
            row[j] -= weight * earlier[j]
    pivot = np.sqrt(max(row[atom], 1e-14 * abs(own[atom])) + precisions[atom])
    target, inverse = scores[atom] / pivot, 1 / pivot
    for j in range(len(row)):
        row[j] *= inverse
        unexplained[j] -= row[j] * row[j]
        scores[j] -= row[j] * target
    lists[_MEMBER, size], lists[_PLACE, atom], vectors[_PIVOT, size], vectors[_TARGET, size] = atom, size, pivot, target
    return size + 1


@compiled
def _exclude(gram: Array, precisions: Array, rows: Array, vectors: Array, lists: Array, atom: int, size: int) -> int:
    """Undo the inclusions back to `atom`, and redo the later ones."""
    place, unexplained, scores = lists[_PLACE, atom], vectors[_UNEXPLAINED], vectors[_SCORE]
    for k in range(place, size):
        row, target = rows[k], vectors[_TARGET, k]
        for j in range(len(row)):
            unexplained[j] += row[j] * row[j]
            scores[j] += row[j] * target
    lists[_PLACE, atom] = -1
    for k in range(place, size - 1):
        _include(gram, precisions, rows, vectors, lists, lists[_MEMBER, k + 1], k)
    return size - 1
