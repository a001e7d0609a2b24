"""A collapsed Gibbs sampler for linear regression under a spike-and-slab prior.

The coefficients are integrated out while atoms enter and leave, which lets the sampler trade one atom for a
similar one. Everything is in units of the noise. With S the included atoms, G = X'X and D the slab variances, the
sampler keeps the Cholesky factor L of G_SS + D^-1 through ``U = L^-1 G_S.``, so that judging an outsider is O(1).
"""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiling import compiled, inlined
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.regression import Regression, gram_row

_SWAPS = 3  # moves a sweep that exchange an included atom for any other


class _Factor(NamedTuple):
    members: Array  # (M,), the included atoms in order; the first `size` count
    places: Array  # (M,), each atom's place among them, or -1
    gram: Array  # (M, M), rows of G, computed when first needed
    known: Array  # (M,), which rows those are
    rows: Array  # (M, M), U
    pivots: Array  # (M,), the diagonal of L
    targets: Array  # (M,), L^-1 X_S'z
    unexplained: Array  # (M,), G_jj - |U_j|^2
    scores: Array  # (M,), X_j'z - U_j' targets
    precisions: Array  # (M,), the diagonal of D^-1
    centres: Array  # (M,), the multiple of atom 0 that is taken from each atom
    first_row: Array  # (M,), row 0 of X'X before centring


@compiled
def draw(
    regression: Regression,
    centres: Array,
    residual_variance: float,
    variances: Array,
    log_odds: Array,
    coefficients: Array,
    workspace: Array,
    rng: np.random.Generator,
) -> None:
    """Update which `coefficients` (M,) are not zero, and then draw those jointly, in place.

    The columns are ``X_j - centres[j] X_0``. Atom j is included with prior `log_odds`, which may be infinite, and is
    then N(0, variances[j]). `workspace` has shape (2, M, M).
    """
    n_atoms = len(coefficients)
    first_row = np.empty(n_atoms)
    gram_row(regression, 0, first_row)
    factor = _Factor(
        np.empty(n_atoms, np.int64),
        np.full(n_atoms, -1),
        workspace[0],
        np.zeros(n_atoms, np.bool_),
        workspace[1],
        np.empty(n_atoms),
        np.empty(n_atoms),
        np.empty(n_atoms),
        np.empty(n_atoms),
        np.empty(n_atoms),
        centres,
        first_row,
    )
    for j in range(n_atoms):
        factor.unexplained[j] = regression.squares[j] - centres[j] * (2 * first_row[j] - centres[j] * first_row[0])
        factor.scores[j] = regression.products[j] - centres[j] * regression.products[0]
        factor.precisions[j] = residual_variance / variances[j]
    size = 0
    for j in range(n_atoms):
        if coefficients[j] != 0 or log_odds[j] == np.inf:
            size = _include(factor, regression, j, size)
    size = _sweep(factor, regression, size, residual_variance, log_odds, rng)
    for _ in range(_SWAPS):
        size = _swap(factor, regression, size, residual_variance, log_odds, rng)
    coefficients[:] = 0
    for k in range(size - 1, -1, -1):
        value = factor.targets[k] + np.sqrt(residual_variance) * rng.standard_normal()
        for later in factor.members[k + 1 : size]:
            value -= factor.rows[k, later] * coefficients[later]
        coefficients[factor.members[k]] = value / factor.pivots[k]


@inlined
def _evidence(score: float, information: float, precision: float, residual_variance: float) -> float:
    """The log Bayes factor for including an atom whose posterior precision would be `information`."""
    return 0.5 * (score * score / (information * residual_variance) + np.log(precision / information))


@compiled
def _sweep(
    factor: _Factor,
    regression: Regression,
    size: int,
    residual_variance: float,
    log_odds: Array,
    rng: np.random.Generator,
) -> int:
    """Draw each atom's inclusion in turn, given the others'."""
    column = np.empty(len(log_odds))
    places, precisions, unexplained, scores = factor.places, factor.precisions, factor.unexplained, factor.scores
    for j in range(len(log_odds)):
        if np.isinf(log_odds[j]):
            continue
        if places[j] < 0:
            score, information = scores[j], max(unexplained[j], 0.0) + precisions[j]
        else:
            score, information = _left_out(factor, places[j], size, column)
        tolerance = rng.standard_exponential()  # minus the log of a uniform
        # Most atoms fail on the fit alone, before the cost of their slab is counted; that saves the logarithms.
        wanted = log_odds[j] + 0.5 * score * score / (information * residual_variance) > -tolerance
        if wanted:
            wanted = (
                np.log1p(np.exp(-log_odds[j] - _evidence(score, information, precisions[j], residual_variance)))
                < tolerance
            )
        if wanted and places[j] < 0:
            size = _include(factor, regression, j, size)
        elif not wanted and places[j] >= 0:
            size = _exclude(factor, regression, j, size)
    return size


@compiled
def _swap(
    factor: _Factor,
    regression: Regression,
    size: int,
    residual_variance: float,
    log_odds: Array,
    rng: np.random.Generator,
) -> int:
    """Take out one included atom at random, and draw its successor from all the outsiders, itself among them."""
    if size == 0:
        return size
    # Chosen by rank among the atoms, so that the order of inclusion has no say.
    leaving = np.flatnonzero(factor.places >= 0)[int(rng.random() * size)]
    if np.isinf(log_odds[leaving]):
        return size
    size = _exclude(factor, regression, leaving, size)
    places, precisions, unexplained, scores = factor.places, factor.precisions, factor.unexplained, factor.scores
    weights, top = np.full(len(log_odds), -np.inf), -np.inf
    for j in range(len(log_odds)):
        if places[j] < 0 and log_odds[j] > -np.inf:
            information = max(unexplained[j], 0.0) + precisions[j]
            weights[j] = log_odds[j] + _evidence(scores[j], information, precisions[j], residual_variance)
            top = max(top, weights[j])
    total = 0.0
    for j in range(len(weights)):
        if weights[j] > top - 30:
            total += np.exp(weights[j] - top)
        weights[j] = total
    target = rng.random() * total
    for j in range(len(weights)):
        if weights[j] > target:
            return _include(factor, regression, j, size)
    return _include(factor, regression, leaving, size)


@compiled
def _left_out(factor: _Factor, place: int, size: int, column: Array) -> tuple[float, float]:
    """The score and the posterior precision of an included atom, from one column of L^-1."""
    members, rows, pivots, targets = factor.members, factor.rows, factor.pivots, factor.targets
    variance = mean = 0.0
    for k in range(place, size):
        value = 1.0 if k == place else 0.0
        for before in range(place, k):
            value -= rows[before, members[k]] * column[before]
        column[k] = value / pivots[k]
        variance += column[k] ** 2
        mean += column[k] * targets[k]
    return mean / variance, 1 / variance


@compiled
def _include(factor: _Factor, regression: Regression, atom: int, size: int) -> int:
    gram, row, rows = factor.gram[atom], factor.rows[size], factor.rows
    centres, first_row, unexplained, scores = factor.centres, factor.first_row, factor.unexplained, factor.scores
    if not factor.known[atom]:
        gram_row(regression, atom, gram)
        own, cross = centres[atom], first_row[atom] - centres[atom] * first_row[0]
        for j in range(len(gram)):
            gram[j] -= own * first_row[j] + centres[j] * cross
        factor.known[atom] = True
    for j in range(len(row)):
        row[j] = gram[j]
    for k in range(size):
        weight, earlier = rows[k, atom], rows[k]
        for j in range(len(row)):
            row[j] -= weight * earlier[j]
    pivot = np.sqrt(max(row[atom], 0.0) + factor.precisions[atom])
    target, inverse = scores[atom] / pivot, 1 / pivot
    for j in range(len(row)):
        row[j] *= inverse
        unexplained[j] -= row[j] * row[j]
        scores[j] -= row[j] * target
    factor.members[size], factor.places[atom], factor.pivots[size], factor.targets[size] = atom, size, pivot, target
    return size + 1


@compiled
def _exclude(factor: _Factor, regression: Regression, atom: int, size: int) -> int:
    """Undo the inclusions back to `atom`, and redo the later ones."""
    place, unexplained, scores = factor.places[atom], factor.unexplained, factor.scores
    for k in range(place, size):
        row, target = factor.rows[k], factor.targets[k]
        for j in range(len(row)):
            unexplained[j] += row[j] * row[j]
            scores[j] += row[j] * target
    factor.places[atom] = -1
    for k in range(place, size - 1):
        _include(factor, regression, factor.members[k + 1], k)
    return size - 1
