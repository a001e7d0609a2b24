"""Draws of the hyperparameters in `prior.py`: Gibbs steps for the slabs, and a Metropolis step for the smoothness."""

import math

from snmmstudy.estimation.base.compiler import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.cholesky_updates import MEMBER, PIVOT, SOLVED, Factor, clear, include
from snmmstudy.estimation.curves.prior import AtomPrior
from snmmstudy.estimation.curves.smoothness import Smoothness
from snmmstudy.estimation.curves.spike_slab import RandomDraws, Slabs

N_HYPERPARAMETERS = 3
KERNEL, LOG_SIZE, SLAB_SCALE = range(N_HYPERPARAMETERS)  # a chain's; the kernel is its place in the grid
FIRST_INCREMENT = 2  # the column after the constant's and the smooth part's first coefficient's
EXPONENTIALS_PER_GROUP = 4  # two for the shape of its own variance, and two for that of the common scale
_NEW_KERNEL_SHARE = 0.5  # of the proposals; all of them move the size
_GAMMA, _RATE = range(2)
_PINNED = 1e100  # a prior precision that holds a coefficient at zero


@compiled
def draw_slabs(
    prior: AtomPrior,
    weights: Array,
    hyperparameters: Array,
    atoms: Array,
    scanned: Array,
    exponentials: Array,
    normals: Array,
    gammas: Array,
    out: Slabs,
) -> None:
    """Draw the slab variances and then their common scale, and write the prior of the active `atoms` to `out`.

    With m_g atoms included in group g, of G, the conjugate conditionals are, by shape and rate,

        1 / v_g ~ Gamma(2 + m_g / 2,  2 s + sum_j H_j^2 w_j^2 / 2)
        s       ~ Gamma(1 / 2 + 2 G,  1 / (2 h^2) + 2 sum_g 1 / v_g).

    An exponential adds 1 to a gamma variate's shape, and a halved squared normal 1/2. `gammas` (2, G) is workspace.
    """
    precisions, log_odds, pools, counts, _ = out
    scale_gamma = normals[0] ** 2 / 2
    for group in range(prior.n_groups):
        at = EXPONENTIALS_PER_GROUP * group
        gammas[_GAMMA, group] = exponentials[at] + exponentials[at + 1]
        gammas[_RATE, group] = 2 * hyperparameters[SLAB_SCALE]
        scale_gamma += exponentials[at + 2] + exponentials[at + 3]
        counts[group] = prior.empty_count
    for k in range(prior.first_sparse, len(atoms)):
        atom = atoms[k]
        if weights[atom] != 0:
            group = prior.groups[atom]
            gammas[_GAMMA, group] += normals[k] ** 2 / 2
            gammas[_RATE, group] += weights[atom] ** 2 * prior.squared_heights[atom] / 2
            counts[prior.pools[atom]] += 1

    scale_rate = 0.5 / prior.curve_height**2
    for group in range(prior.n_groups):
        gammas[_GAMMA, group] /= gammas[_RATE, group]  # now 1 / v_g
        scale_rate += 2 * gammas[_GAMMA, group]
    hyperparameters[SLAB_SCALE] = scale_gamma / scale_rate

    for k in range(len(atoms)):
        atom = atoms[k]
        is_sparse = k >= prior.first_sparse
        log_odds[k] = prior.log_odds[atom] if is_sparse & scanned[atom] else math.inf
        pools[k] = prior.pools[atom]
        precisions[k] = prior.squared_heights[atom] * gammas[_GAMMA, prior.groups[atom]] if is_sparse else 0.0
    precisions[0] = min(prior.constant_precision, _PINNED)
    if prior.first_sparse > 1:  # the smooth part starts from zero, since the constant says how high it lies
        precisions[1] = _PINNED


@compiled
def draw_smoothness(
    gram: Array,
    precisions: Array,
    weights: Array,
    prior: Smoothness,
    hyperparameters: Array,
    draws: RandomDraws,
    factor: Factor,
    proposal: Array,
) -> None:
    """A Metropolis step on the kernel and the log size; then add the increments' prior precision to `gram`.

    The atoms whose `weights` are not zero are integrated out. If Q is their prior precision and L L' = X'X + Q, the log
    marginal likelihood is, but for a constant,

        log |Q| / 2  -  log |L|  +  |L^-1 X'y|^2 / 2.

    The `draws` are taken from the arrays' ends, which `draw_atoms` does not reach. `proposal` is workspace like `gram`.
    """
    exponentials, normals, uniforms = draws
    _, vectors, lists = factor
    first_sparse = max(FIRST_INCREMENT + prior.precisions.shape[1], 0)  # so no index is checked for a sign

    # The proposal shares the included sparse atoms' columns, and the response's.
    n_included = 0
    for j in range(len(weights)):
        lists[MEMBER, n_included] = j
        n_included += weights[j] != 0
    lists[MEMBER, n_included] = len(weights)
    for k in range(n_included):
        for other in range(max(k, first_sparse), n_included + 1):
            proposal[k, other] = gram[lists[MEMBER, k], lists[MEMBER, other]]
    for k in range(first_sparse, n_included):
        proposal[k, k] += precisions[lists[MEMBER, k]]

    current_log_posterior = -math.inf
    for is_proposal in range(2):
        kernel = int(hyperparameters[KERNEL])
        log_size = hyperparameters[LOG_SIZE]
        if is_proposal:
            log_size += prior.log_size_step * normals[len(normals) - 1]
            place = uniforms[len(uniforms) - 1] / _NEW_KERNEL_SHARE
            kernel = int(place * len(prior.precisions)) if place < 1 else kernel

        for k in range(first_sparse):
            for other in range(k, first_sparse):
                proposal[k, other] = gram[k, other]
        log_posterior = _add_smooth_precision(proposal, prior, kernel, log_size)
        standard_size = (log_size - prior.log_size_mean) / prior.log_size_sd
        log_posterior -= standard_size**2 / 2
        clear(factor, proposal, n_included)
        for k in range(n_included):
            precision = precisions[k] if k < first_sparse else 0.0  # a sparse atom's was added above
            include(factor, proposal, precision, k, k, (k, n_included))
            log_posterior += vectors[SOLVED, k] ** 2 / 2 - math.log(vectors[PIVOT, k])

        # An exponential is minus the logarithm of a uniform.
        if not is_proposal or current_log_posterior - log_posterior < exponentials[len(exponentials) - 1]:
            hyperparameters[KERNEL] = kernel
            hyperparameters[LOG_SIZE] = log_size
            current_log_posterior = log_posterior

    _add_smooth_precision(gram, prior, int(hyperparameters[KERNEL]), hyperparameters[LOG_SIZE])


@compiled
def _add_smooth_precision(matrix: Array, prior: Smoothness, kernel: int, log_size: float) -> float:
    """Add the increments' precision, C^-1 / size^2, to an upper triangle; return half its log determinant."""
    n_increments = prior.precisions.shape[1]
    factor = math.exp(-2 * log_size)
    for k in range(n_increments):
        for other in range(k, n_increments):
            matrix[FIRST_INCREMENT + k, FIRST_INCREMENT + other] += factor * prior.precisions[kernel, k, other]
    return prior.log_determinants[kernel] / 2 - n_increments * log_size
