"""The products X' S^-1 X of some atoms and the response, in time and memory linear in the rows."""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.quads import load, padded, store
from snmmstudy.estimation.dictionary.rows import Rows, monomials_of, reduce_rows, value_of
from snmmstudy.estimation.dictionary.table import Pattern, Table
from snmmstudy.estimation.noise.filtering import NO_STEPS, WEIGHT, gains_at, turn_at


def grams(table: Table, rows: Rows, wanted: Array, steps: Array, starts: Array) -> Array:
    """For each chain, the products of its `wanted` (m, M) atoms and then of the response; (m, W, W), padded with zeros.

    The rows are independent if `steps` is empty; else `starts` has each subject's first.
    """
    width, widest = padded(int(wanted.sum(axis=1).max()) + 1), table.pattern.widest + 1
    longest = int((starts[1:] - starts[:-1]).max()) if steps.shape[1] else 1
    room = _Room(
        np.empty(wanted.shape[1], np.int64),
        np.empty((longest, widest + 1), np.int64),
        np.empty((longest, widest)),
        np.empty((longest + 2, width)),
    )
    products = np.zeros((len(wanted), width, width))
    _grams(table.pattern, table.pieces, rows, wanted, steps, starts, room, products)
    return products


def plain_gram(table: Table, response: Array, weights: Array, x: Array) -> Array:
    """The products (M + 1, M + 1) of the columns ``weights * atom(x)`` and the response, for n independent rows."""
    rows, size = reduce_rows(table.grid, response[None], weights[None], x[None], merge=False), len(table.names)
    return grams(table, rows, np.ones((1, size), bool), NO_STEPS, table.pattern.starts)[0, : size + 1, : size + 1]


class _Room(NamedTuple):
    """For a run of L rows that depend on each other."""

    places: Array  # (M,), each atom's column, or -1
    columns: Array  # (L, K + 1), those in which a row is not zero, in order; and last, how many they are
    values: Array  # (L, K), there
    dense: Array  # (L + 2, W), the rows in full, and the two entries of the filter's state


@compiled
def _grams(
    pattern: Pattern, pieces: Array, rows: Rows, wanted: Array, steps: Array, starts: Array, room: _Room, out: Array
) -> None:
    (places, columns, values, _), correlated, last = room, steps.shape[1] > 0, room.values.shape[1]
    for chain in range(len(wanted)):
        size = 0
        for atom in range(len(places)):
            places[atom] = size if wanted[chain, atom] else -1
            size += wanted[chain, atom]
        for run in range(len(starts) - 1 if correlated else rows.cells.shape[1]):
            first, length = (starts[run], starts[run + 1] - starts[run]) if correlated else (run, 1)
            for i in range(length):
                cell, monomials, count = rows.cells[chain, first + i], monomials_of(rows, chain, first + i), 0
                for entry in range(pattern.starts[cell], pattern.starts[cell + 1]):
                    columns[i, count] = entry
                    count += places[pattern.atoms[entry]] >= 0
                for j in range(count):
                    entry = columns[i, j]
                    columns[i, j], values[i, j] = places[pattern.atoms[entry]], value_of(monomials, pieces, entry)
                columns[i, count], values[i, count], columns[i, last] = (
                    size,
                    rows.responses[chain, first + i],
                    count + 1,
                )
            if correlated:
                _add_run(steps, chain % len(steps), first, length, size, room, out, chain)
                continue
            count = columns[0, last]
            for j in range(count):
                own, value = columns[0, j], values[0, j]
                for k in range(j, count):
                    out[chain, own, columns[0, k]] += value * values[0, k]
        for j in range(size):
            for k in range(j + 1, size + 1):
                out[chain, k, j] = out[chain, j, k]


@compiled
def _add_run(
    steps: Array, series: int, first: int, length: int, size: int, room: _Room, out: Array, chain: int
) -> None:
    """Add the upper triangle of one subject's X' S^-1 X. The way back is the disturbance smoother's."""
    (_, columns, values, dense), last = room, room.values.shape[1]
    a0, a1 = len(dense) - 2, len(dense) - 1
    for k in range(0, size + 1, 4):
        store(0.0, dense, a0, k)
        store(0.0, dense, a1, k)
        for i in range(length):
            store(0.0, dense, i, k)
    for i in range(length):
        for j in range(columns[i, last]):
            dense[i, columns[i, j]] = values[i, j]
    for i in range(length):
        (t0, t1, t2, t3), (loading, k0, k1) = turn_at(steps, series, first + i), gains_at(steps, series, first + i)
        precision = steps[series, first + i, WEIGHT] ** 2
        for k in range(0, size + 1, 4):
            b0, b1 = load(dense, a0, k), load(dense, a1, k)
            b0, b1 = t0 * b0 + t1 * b1, t2 * b0 + t3 * b1
            surprise = load(dense, i, k) - loading * b0
            store(b0 + k0 * surprise, dense, a0, k)
            store(b1 + k1 * surprise, dense, a1, k)
            store(surprise * precision, dense, i, k)
    for k in range(0, size + 1, 4):
        store(0.0, dense, a0, k)
        store(0.0, dense, a1, k)
    for i in range(length - 1, -1, -1):
        (t0, t1, t2, t3), (loading, k0, k1) = turn_at(steps, series, first + i), gains_at(steps, series, first + i)
        for k in range(0, size + 1, 4):
            b0, b1 = load(dense, a0, k), load(dense, a1, k)
            solved = load(dense, i, k) - k0 * b0 - k1 * b1
            b0 += loading * solved
            store(t0 * b0 + t2 * b1, dense, a0, k)
            store(t1 * b0 + t3 * b1, dense, a1, k)
            store(solved, dense, i, k)
        for j in range(columns[i, last]):
            own, value = columns[i, j], values[i, j]
            for k in range(own & ~3, size + 1, 4):
                store(load(out, chain, own, k) + value * load(dense, i, k), out, chain, own, k)
