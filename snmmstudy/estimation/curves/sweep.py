"""One sweep of the collapsed Gibbs sampler for the curve, in the notation of `prior.py`. Each chain in turn draws

    1. v, s | w, z                                by Gibbs steps
    2. kernel, size | z, v, y                     by a Metropolis step, with w integrated out
    3. z | v, kernel, size, y                     by Gibbs steps, with w integrated out
    4. w | all of those                           from its normal distribution.

Only the active atoms take part: the constant, the smooth part, and the sparse ones that are included or scanned. An
included atom that is not scanned stays included.
"""

import math
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiler import compiled, inlined
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.simd import load, store
from snmmstudy.estimation.curves.cholesky_updates import BLOCK, Factor
from snmmstudy.estimation.curves.gram import Design, GramWorkspace, fill_gram
from snmmstudy.estimation.curves.hyperparameters import FIRST_INCREMENT, draw_slabs, draw_smoothness
from snmmstudy.estimation.curves.prior import AtomPrior
from snmmstudy.estimation.curves.smoothness import Smoothness
from snmmstudy.estimation.curves.spike_slab import RandomDraws, Slabs, draw_atoms
from snmmstudy.estimation.dictionary.table import Table

_CENTRE, _CONSTANT_PRODUCT, _WEIGHT, _INCLUSION = range(4)  # the rows of `SweepWorkspace.vectors`


class CurveState(NamedTuple):
    """What the sweeps of m chains change."""

    weights: Array  # (m, M), w
    hyperparameters: Array  # (m, 3), with the columns that `hyperparameters.py` names
    inclusion_totals: Array  # (M,), the sum of each atom's conditional inclusion probabilities
    visits: Array  # (M,), the number of terms in that sum


class SweepWorkspace(NamedTuple):
    """For M atoms in G groups; W is M padded. The chains share it, so that it stays in the processor's cache."""

    gram: GramWorkspace  # a sweep leaves in it the posterior precision of the last chain's increments
    active: Array  # (M,)
    vectors: Array  # (4, W), by active atom
    proposal: Array  # (W, W), the posterior precision under a proposed smoothness
    factor: Factor
    slabs: Slabs
    gammas: Array  # (2, G), for `draw_slabs`

    @classmethod
    def of(cls, table: Table, longest_run: int, prior: AtomPrior) -> "SweepWorkspace":
        """For runs of at most `longest_run` correlated rows."""
        gram = GramWorkspace.of(table, longest_run, BLOCK)
        width = len(gram.products)
        slabs = Slabs(
            precisions=np.empty(width),
            log_odds=np.empty(width),
            pools=np.empty(width, np.int64),
            counts=np.empty(prior.n_groups),
            most_count=prior.most_count,
        )
        return cls(
            gram=gram,
            active=np.empty(len(table.names), bool),
            vectors=np.zeros((4, width)),
            proposal=np.zeros((width, width)),
            factor=Factor.empty(width),
            slabs=slabs,
            gammas=np.empty((2, prior.n_groups)),
        )


@compiled
def sweep_chains(
    design: Design,
    scanned: Array,
    prior: AtomPrior,
    smoothness: Smoothness,
    n_swaps: int,
    state: CurveState,
    draws: RandomDraws,
    workspace: SweepWorkspace,
) -> None:
    """Sweep each chain once, in place. `scanned` (M,) marks the atoms that may enter or leave."""
    gram_workspace, active, vectors, proposal, factor, slabs, gammas = workspace
    gram = gram_workspace.products
    first_sparse = prior.first_sparse
    half = draws.normals.shape[1] // 2
    for chain in range(len(state.weights)):
        weights = state.weights[chain]
        hyperparameters = state.hyperparameters[chain]
        exponentials = draws.exponentials[chain]
        normals = draws.normals[chain]
        later_draws = RandomDraws(exponentials[half:], normals[half:], draws.uniforms[chain])

        for j in range(len(scanned)):
            active[j] = (j < first_sparse) | scanned[j] | (weights[j] != 0)
        n_active = fill_gram(design, chain, active, gram_workspace)
        atoms = gram_workspace.atoms[:n_active]
        _centre_columns(gram, prior.centres, atoms, first_sparse, vectors)
        _change_to_increments(gram, n_active, first_sparse)

        active_weights = vectors[_WEIGHT][:n_active]
        inclusion = vectors[_INCLUSION]
        for k in range(n_active):  # until they are drawn again, it matters only which are zero
            active_weights[k] = 1.0 if k < first_sparse else weights[atoms[k]]

        draw_slabs(prior, weights, hyperparameters, atoms, scanned, exponentials, normals, gammas, slabs)
        if first_sparse > 1:
            draw_smoothness(
                gram, slabs.precisions, active_weights, smoothness, hyperparameters, later_draws, factor, proposal
            )
        draw_atoms(gram, slabs, n_swaps, active_weights, inclusion, later_draws, factor)

        for k in range(FIRST_INCREMENT, first_sparse):  # from increments back to coefficients
            active_weights[k] += active_weights[k - 1]
        for k in range(n_active):
            weights[atoms[k]] = active_weights[k]
            if slabs.log_odds[k] < math.inf:
                state.inclusion_totals[atoms[k]] += inclusion[k]
                state.visits[atoms[k]] += 1
        if prior.constant_precision == math.inf:
            weights[0] = 0.0


@inlined
def _centre_columns(gram: Array, centres: Array, atoms: Array, first_sparse: int, vectors: Array) -> None:
    """Make `gram` that of the centred atoms: each column less its centre times the constant's column.

    The sparse atoms' rows are left undone in the smooth part's columns, which are never read.
    """
    n_active = len(atoms)
    for k in range(n_active + 4):
        vectors[_CENTRE, k] = centres[atoms[k]] if k < n_active else 0.0
        vectors[_CONSTANT_PRODUCT, k] = gram[0, k]
    for j in range(n_active):
        centre = vectors[_CENTRE, j]
        centred_product = vectors[_CONSTANT_PRODUCT, j] - centre * vectors[_CONSTANT_PRODUCT, 0]
        start = 0 if j < first_sparse else first_sparse & ~3  # SIMD takes four columns at a time
        for k in range(start, n_active + 1, 4):
            row_centred = load(gram, j, k) - centre * load(vectors, _CONSTANT_PRODUCT, k)
            store(row_centred - centred_product * load(vectors, _CENTRE, k), gram, j, k)


@inlined
def _change_to_increments(gram: Array, n_active: int, first_sparse: int) -> None:
    """Write the smooth part in increments, in which its prior is well conditioned.

    An increment moves all the later coefficients, so its column is the sum of theirs.
    """
    for j in range(first_sparse - 2, 0, -1):
        for k in range(0, n_active + 1, 4):
            store(load(gram, j, k) + load(gram, j + 1, k), gram, j, k)
    for k in range(first_sparse - 2, 0, -1):
        for j in range(k + 1):
            gram[j, k] += gram[j, k + 1]
