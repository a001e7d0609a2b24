"""The compiled Metropolis-Hastings moves, for all chains and subjects at once.

`advance` stops wherever it needs the likelihood, so that a user's NumPy model can supply it.
"""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.table import Grid
from snmmstudy.estimation.problem.means import named_squares

_WALK_ACCEPTANCE = 0.44


class Moves(NamedTuple):
    """Some sweeps, each a jump and then a walk for each of the r random effects."""

    effects: Array  # (m, N, p), changed in place
    proposal: Array  # (m, N, p)
    squares: Array  # (m, N), the residual sums of squares at the effects
    centres: Array  # (m, N, p), A_i beta
    root: Array  # (p, p), of Gamma
    precision: Array  # (p, p)
    residual_variance: float
    random: Array  # (r,)
    factors: Array  # (N, p, p), whose columns the walks follow
    scales: Array  # (p,), of the walks; tuned in place at the rate `gain`
    gain: float
    n_done: int  # sweeps before these
    normals: Array  # (sweeps, 2, m, N, p), for the jump and for the walks
    tolerances: Array  # (moves, m, N), minus log uniforms


@compiled
def advance(moves: Moves, move: int, proposed: Array) -> None:
    """Judge the proposal before `move`, whose residual sums of squares are `proposed`; then make the next."""
    effects, proposal, centres, precision, random = (
        moves.effects,
        moves.proposal,
        moves.centres,
        moves.precision,
        moves.random,
    )
    if move > 0:
        walk = (move - 1) % (1 + len(random)) - 1
        # A jump comes from the prior, so its prior ratio cancels.
        rate = _accept(
            effects,
            proposal,
            centres,
            precision,
            walk >= 0,
            moves.squares,
            proposed,
            moves.residual_variance,
            moves.tolerances[move - 1],
        )
        if walk >= 0:
            moves.scales[random[walk]] *= 1 + moves.gain * (rate - _WALK_ACCEPTANCE)
    if move < len(moves.tolerances):
        sweep, walk = move // (1 + len(random)), move % (1 + len(random)) - 1
        if walk >= 0:
            _walk(effects, moves.factors, random[walk], moves.scales[random[walk]], moves.normals[sweep, 1], proposal)
        else:
            count = moves.n_done + sweep + 1
            single = -1 if count % 2 else random[count // 2 % len(random)]
            _jump(effects, centres, moves.root, precision, single, moves.normals[sweep, 0], proposal)


@compiled
def run_named(
    moves: Moves, kernel: Array, starts: Array, times: Array, responses: Array, steps: Array, grid: Grid, curves: Array
) -> None:
    """All the moves of a named model, without returning to Python."""
    advance(moves, np.int64(0), moves.squares)
    for move in range(1, len(moves.tolerances) + 1):
        advance(moves, move, named_squares(moves.proposal, kernel, starts, times, responses, steps, grid, curves))


@compiled
def _jump(
    effects: Array, centres: Array, root: Array, precision: Array, single: int, normals: Array, out: Array
) -> None:
    """Propose from the prior: all the effects, or if `single` is not negative, that one given the others."""
    n_chains, n_subjects, n_effects = effects.shape
    for chain in range(n_chains):
        for i in range(n_subjects):
            for j in range(n_effects):
                value = effects[chain, i, j]
                if single < 0:
                    value = centres[chain, i, j]
                    for k in range(j + 1):
                        value += root[j, k] * normals[chain, i, k]
                elif j == single:
                    value += normals[chain, i, j] / np.sqrt(precision[j, j])
                    for k in range(n_effects):
                        value -= precision[j, k] * (effects[chain, i, k] - centres[chain, i, k]) / precision[j, j]
                out[chain, i, j] = value


@compiled
def _walk(effects: Array, factors: Array, column: int, scale: float, normals: Array, out: Array) -> None:
    for chain in range(len(effects)):
        for i in range(effects.shape[1]):
            for j in range(effects.shape[2]):
                out[chain, i, j] = effects[chain, i, j] + scale * normals[chain, i, column] * factors[i, j, column]


@compiled
def _accept(
    effects: Array,
    proposal: Array,
    centres: Array,
    precision: Array,
    with_prior: bool,
    squares: Array,
    proposed: Array,
    variance: float,
    tolerances: Array,
) -> float:
    """Take each subject's proposal or not, and return the share taken. `tolerances` are minus log uniforms."""
    n_chains, n_subjects, n_effects = effects.shape
    taken = 0
    for chain in range(n_chains):
        for i in range(n_subjects):
            change = (proposed[chain, i] - squares[chain, i]) / variance
            if with_prior:
                for j in range(n_effects):
                    for k in range(n_effects):
                        total = proposal[chain, i, k] + effects[chain, i, k] - 2 * centres[chain, i, k]
                        change += (proposal[chain, i, j] - effects[chain, i, j]) * precision[j, k] * total
            if change < 2 * tolerances[chain, i]:
                taken += 1
                squares[chain, i] = proposed[chain, i]
                for j in range(n_effects):
                    effects[chain, i, j] = proposal[chain, i, j]
    return taken / (n_chains * n_subjects)
