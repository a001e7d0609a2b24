"""The paper's LASSO curve step (its section 3.1), by coordinate descent on a working set."""

import math

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.regression import Regression, build, gram_row
from snmmstudy.estimation.dictionary.table import Grid, Pattern
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.problem.means import CurveShape, Mean, terms
from snmmstudy.estimation.problem.state import Chains, CurveStep, Problem, recentre

TOLERANCE = 1e-3  # of the KKT conditions, as a share of each atom's penalty
_MOST_SWEEPS = 100_000


def threshold(residual_variance: float, gamma: float, n_atoms: int) -> float:
    """sigma sqrt(gamma log M). Times a column's Euclidean norm, it is n times the paper's weight r_nj."""
    return math.sqrt(residual_variance * gamma * math.log(n_atoms))


class LassoStep(CurveStep):
    """One LASSO curve a chain, each warm-started from that chain's last."""

    shape: CurveShape

    def __init__(self, problem: Problem, shape: CurveShape, n_chains: int, gamma: float) -> None:
        self.problem, self.shape, self.gamma = problem, shape, gamma
        n_atoms = len(shape.table.names)
        self.coefficients = np.zeros((n_chains, n_atoms))
        self._workspace = np.empty((2, n_atoms, n_atoms))
        self._scale = np.arange(len(problem.spreads)) == problem.scale
        self._solved = True

    def update(self, chains: Chains, parameters: Parameters, rng: np.random.Generator) -> Mean:
        panel, table = self.problem.panel, self.shape.table
        # Shrinkage makes f smaller and the amplitudes larger without end. Undoing that leaves the criterion as it is.
        if self.problem.scale is not None:
            self.coefficients *= np.exp(
                recentre(self.problem.structure, chains, self._scale)[:, self.problem.scale, None]
            )
        a, b, c = terms(self.shape.model, panel, chains.effects)
        level = threshold(parameters.residual_variance, self.gamma, len(table.names))
        self._solved = _solve_chains(
            table.grid,
            table.pattern,
            table.pieces,
            panel.responses - a,
            b,
            c,
            level,
            self.coefficients,
            self._workspace,
        )
        return self.shape.mean(panel, self.coefficients)

    def notes(self) -> list[str]:
        return [] if self._solved else ["The last LASSO step stopped at its limit of sweeps: the atoms are too alike."]


@compiled
def _solve_chains(
    grid: Grid, pattern: Pattern, pieces: Array, z: Array, b: Array, c: Array, level: float, curves: Array, work: Array
) -> bool:
    solved = True
    for chain in range(len(curves)):
        regression = build(grid, pattern, pieces, z[chain], b[chain], c[chain])
        solved &= solve(regression, level, curves[chain], work, TOLERANCE)
    return solved


@compiled
def solve(regression: Regression, level: float, coefficients: Array, workspace: Array, tolerance: float) -> bool:
    """Minimise ``|z - X w|^2 + 2 level sum_j |X_j| |w_j|`` in place, and say whether the KKT conditions were met.

    `coefficients` (M,) holds the warm start, and `workspace` has shape (2, M, M).
    """
    penalties = level * np.sqrt(regression.squares)
    rows, block = workspace[0], workspace[1]  # the working set's rows of X'X, and their own columns
    members, inside = np.empty(len(coefficients), np.uint32), np.zeros(len(coefficients), np.bool_)
    gradient, size, budget = np.empty(len(coefficients)), 0, _MOST_SWEEPS
    for atom in range(len(coefficients)):
        if penalties[atom] == 0:
            coefficients[atom] = 0.0
        elif coefficients[atom] != 0:
            size = _admit(regression, atom, size, members, inside, rows, block)
    # A rough solution is enough to see which atoms want to enter.
    accuracy = max(tolerance, 0.1)
    _gradient(regression.products, coefficients, members[:size], rows, gradient)
    while budget > 0:
        budget -= _descend(block, members[:size], gradient, penalties, coefficients, accuracy, budget)
        _gradient(regression.products, coefficients, members[:size], rows, gradient)
        before = size
        for atom in range(len(coefficients)):
            if not inside[atom] and penalties[atom] > 0 and abs(gradient[atom]) > penalties[atom] * (1 + accuracy):
                size = _admit(regression, atom, size, members, inside, rows, block)
        if size == before:
            if accuracy == tolerance:
                break
            accuracy = tolerance
    return budget > 0


@compiled
def _admit(
    regression: Regression, atom: int, size: int, members: Array, inside: Array, rows: Array, block: Array
) -> int:
    gram_row(regression, atom, rows[size])
    members[size], inside[atom] = atom, True
    for k in range(size + 1):
        block[size, k] = block[k, size] = rows[size, members[k]]
    return size + 1


@compiled
def _gradient(products: Array, coefficients: Array, members: Array, rows: Array, out: Array) -> None:
    """X'(z - X w)."""
    for atom in range(len(out)):
        out[atom] = products[atom]
    for k in range(len(members)):
        weight = coefficients[members[k]]
        if weight != 0:
            for atom in range(len(out)):
                out[atom] -= weight * rows[k, atom]


@compiled
def _descend(
    block: Array, members: Array, gradient: Array, penalties: Array, coefficients: Array, tolerance: float, budget: int
) -> int:
    """Sweep the working set until it meets the KKT conditions; return the number of sweeps."""
    slopes = np.empty(len(members))
    for k in range(len(members)):
        slopes[k] = gradient[members[k]]
    for sweep in range(1, budget + 1):
        settled = True
        for k in range(len(members)):
            old, penalty = coefficients[members[k]], penalties[members[k]]
            violation = abs(slopes[k]) - penalty if old == 0 else abs(slopes[k] - np.copysign(penalty, old))
            if violation > tolerance * penalty:
                settled = False
                target = slopes[k] + block[k, k] * old
                new = np.copysign(max(abs(target) - penalty, 0.0), target) / block[k, k]
                coefficients[members[k]] = new
                for other in range(len(members)):
                    slopes[other] -= (new - old) * block[k, other]
        if settled:
            return sweep
    return budget
