"""The regression that every curve step solves: y - a on the columns b * atom(c), held sparsely."""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiling import compiled, inlined
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.table import Grid, Pattern, locate


class Regression(NamedTuple):
    """A design X of R rows and M columns, and its products with the response z."""

    pattern: Pattern
    cells: Array  # (R,), the cell of each row
    values: Array  # (widest cell, R), those of each row's atoms; a dense atom's column is contiguous
    heads: Array  # (M,), the last row of each atom that is not dense, as row * 2**16 + slot; or -1
    links: Array  # (widest cell, R), the row before that, likewise
    squares: Array  # (M,), the diagonal of X'X
    products: Array  # (M,), X'z


def from_matrix(design: Array, response: Array) -> Regression:
    """The regression of a response (n,) on a dense design (n, M)."""
    atoms = np.arange(design.shape[1], dtype=np.uint32)
    pattern = Pattern(np.array([0, len(atoms)]), atoms, len(atoms), len(atoms))
    values = np.ascontiguousarray(design.T, dtype=float)
    cells, heads, links = np.zeros(len(design), np.uint32), np.empty(0, np.int64), np.empty((0, 0), np.int64)
    return Regression(pattern, cells, values, heads, links, (values**2).sum(axis=1), values @ response)


@compiled
def reduce_rows(grid: Grid, response: Array, weights: Array, x: Array, independent: bool) -> tuple[Array, Array, Array]:
    """Each row's cell, its weights (R, 4) on that cell's monomials, and its response. `independent` rows may merge."""
    if independent and len(x) > 4 * len(grid.inverse_widths):
        return _compress(grid, response, weights, x)
    cells, monomials = np.empty(len(x), np.uint32), np.empty((len(x), 4))
    for i in range(len(x)):
        cells[i], u = locate(grid, x[i])
        value = weights[i]
        for power in range(4):
            monomials[i, power] = value
            value *= u
    return cells, monomials, response


@compiled
def build(grid: Grid, pattern: Pattern, pieces: Array, response: Array, weights: Array, x: Array) -> Regression:
    """The regression of `response` on ``weights * atom(x)``; the three have shape (n,)."""
    cells, monomials, response = reduce_rows(grid, response, weights, x, np.bool_(True))
    starts, atoms, n_dense = pattern.starts, pattern.atoms, np.uint64(pattern.n_dense)
    width = 0
    for cell in cells:
        width = max(width, starts[cell + np.uint64(1)] - starts[cell])
    values, links = np.empty((width, len(cells))), np.empty((width, len(cells)), np.int64)
    heads = np.full(pattern.n_atoms, -1)
    squares, products = np.zeros(pattern.n_atoms), np.zeros(pattern.n_atoms)
    for i in range(len(cells)):
        first, target = np.uint64(starts[cells[i]]), response[i]
        m0, m1, m2, m3 = monomials[i, 0], monomials[i, 1], monomials[i, 2], monomials[i, 3]
        for slot in range(np.uint64(starts[cells[i] + np.uint64(1)]) - first):
            entry = first + slot
            value = m0 * pieces[entry, 0] + m1 * pieces[entry, 1] + m2 * pieces[entry, 2] + m3 * pieces[entry, 3]
            values[slot, i] = value
            if slot >= n_dense:
                member = atoms[entry]
                squares[member] += value * value
                products[member] += value * target
                links[slot, i], heads[member] = heads[member], i * 2**16 + np.int64(slot)
    for atom in range(n_dense):
        square = product = 0.0
        for i in range(len(cells)):
            square += values[atom, i] * values[atom, i]
            product += values[atom, i] * response[i]
        squares[atom], products[atom] = square, product
    return Regression(pattern, cells, values, heads, links, squares, products)


@compiled
def _compress(grid: Grid, response: Array, weights: Array, x: Array) -> tuple[Array, Array, Array]:
    """Replace each cell's observations by at most four rows with the same X'X and X'z, so R does not grow with n."""
    n_cells = len(grid.inverse_widths)
    moments, products = np.zeros((n_cells, 7)), np.zeros((n_cells, 4))
    for i in range(len(x)):
        cell, u = locate(grid, x[i])
        square, product = weights[i] * weights[i], weights[i] * response[i]
        for power in range(7):
            moments[cell, power] += square
            square *= u
        for power in range(4):
            products[cell, power] += product
            product *= u
    cells, monomials, targets = np.empty(4 * n_cells, np.uint32), np.zeros((4 * n_cells, 4)), np.empty(4 * n_cells)
    count = 0
    for cell in range(n_cells):
        first = count
        for j in range(4):  # Cholesky, skipping null directions
            targets[count] = products[cell, j]
            for k in range(4):
                monomials[count, k] = moments[cell, j + k] if k >= j else 0.0
            for row in range(first, count):
                targets[count] -= monomials[row, j] * targets[row]
                for k in range(j, 4):
                    monomials[count, k] -= monomials[row, j] * monomials[row, k]
            if monomials[count, j] > 1e-12 * moments[cell, 0]:
                root = np.sqrt(monomials[count, j])
                for k in range(j, 4):
                    monomials[count, k] /= root
                targets[count] /= root
                cells[count] = cell
                count += 1
    return cells[:count], monomials[:count], targets[:count]


@compiled
def gram_row(regression: Regression, atom: int, out: Array) -> None:
    """Write row `atom` of X'X to `out`, of shape (M,)."""
    starts, atoms, _, n_dense = regression.pattern
    cells, values, own = regression.cells, regression.values, np.uint64(atom)
    for other in range(len(out)):
        out[other] = 0.0
    if atom < n_dense:
        for other in range(n_dense):
            total = 0.0
            for i in range(len(cells)):
                total += values[own, i] * values[other, i]
            out[other] = total
        for i in range(len(cells)):
            _add_row(starts, atoms, values, cells[i], np.uint64(i), np.uint64(n_dense), values[own, i], out)
        return
    link = regression.heads[atom]
    while link >= 0:
        row, slot = np.uint64(link >> 16), np.uint64(link & 0xFFFF)
        _add_row(starts, atoms, values, cells[row], row, np.uint64(0), values[slot, row], out)
        link = regression.links[slot, row]


@inlined
def _add_row(
    starts: Array, atoms: Array, values: Array, cell: int, row: int, skipped: int, weight: float, out: Array
) -> None:
    first = np.uint64(starts[cell])
    for slot in range(skipped, np.uint64(starts[cell + np.uint64(1)]) - first):
        out[atoms[first + slot]] += weight * values[slot, row]


@compiled
def gram(regression: Regression) -> Array:
    """X'X, of shape (M, M)."""
    matrix = np.empty((len(regression.squares), len(regression.squares)))
    for atom in range(len(matrix)):
        gram_row(regression, atom, matrix[atom])
    return matrix
