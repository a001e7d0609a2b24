"""The products X' S^-1 X of some atoms and the response, in time and memory linear in the rows."""

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.table import Pattern
from snmmstudy.estimation.noise.filtering import GAIN, LOAD, WEIGHT, turn_at


@compiled
def _solve(steps: Array, series: int, first: int, columns: Array, count: int) -> None:
    """Replace the first `count` rows of `columns`, which are a subject's from row `first`, by S^-1 times them.

    The way back is the disturbance smoother's.
    """
    a0, a1 = np.zeros(columns.shape[1]), np.zeros(columns.shape[1])
    for i in range(count):
        (t0, t1, t2, t3), step = turn_at(steps, series, first + i), steps[series, first + i]
        load, k0, k1, precision = step[LOAD], step[GAIN], step[GAIN + 1], step[WEIGHT] ** 2
        for k in range(len(a0)):
            b0, b1 = t0 * a0[k] + t1 * a1[k], t2 * a0[k] + t3 * a1[k]
            surprise = columns[i, k] - load * b0
            a0[k], a1[k], columns[i, k] = b0 + k0 * surprise, b1 + k1 * surprise, surprise * precision
    for k in range(len(a0)):
        a0[k] = a1[k] = 0.0
    for i in range(count - 1, -1, -1):
        (t0, t1, t2, t3), step = turn_at(steps, series, first + i), steps[series, first + i]
        load, k0, k1 = step[LOAD], step[GAIN], step[GAIN + 1]
        for k in range(len(a0)):
            value = columns[i, k] - k0 * a0[k] - k1 * a1[k]
            b0, b1 = a0[k] + load * value, a1[k]
            a0[k], a1[k], columns[i, k] = t0 * b0 + t2 * b1, t1 * b0 + t3 * b1, value


@compiled
def gram(
    pattern: Pattern,
    pieces: Array,
    rows: tuple[Array, Array, Array],
    places: Array,
    size: int,
    steps: Array,
    series: int,
    starts: Array,
) -> Array:
    """The products (size + 1, size + 1) of the atoms whose `places` are not negative, and last of the response.

    `rows` is from `reduce_rows`. They are independent if `steps` is empty; else `starts` has each subject's first.
    """
    (cells, monomials, response), products = rows, np.zeros((size + 1, size + 1))
    correlated, longest, width = steps.shape[1] > 0, 1, 0
    for i in range((len(starts) - 1) * correlated):
        longest = max(longest, starts[i + 1] - starts[i])
    for cell in range(len(pattern.starts) - 1):
        width = max(width, pattern.starts[cell + 1] - pattern.starts[cell])
    counts, columns = np.empty(longest, np.int64), np.empty((longest, width + 1), np.uint32)
    values, dense = np.empty((longest, width + 1)), np.empty((longest, size + 1))
    for run in range(len(starts) - 1 if correlated else len(cells)):
        first, length = (starts[run], starts[run + 1] - starts[run]) if correlated else (run, 1)
        for i in range(length):
            row, count = first + i, 0
            m0, m1, m2, m3 = monomials[row, 0], monomials[row, 1], monomials[row, 2], monomials[row, 3]
            for k in range(np.uint64(pattern.starts[cells[row]]), np.uint64(pattern.starts[cells[row] + 1])):
                place = places[pattern.atoms[k]]
                columns[i, count] = place
                values[i, count] = m0 * pieces[k, 0] + m1 * pieces[k, 1] + m2 * pieces[k, 2] + m3 * pieces[k, 3]
                count += place >= 0
            columns[i, count], values[i, count], counts[i] = size, response[row], count + 1
        if not correlated:
            for j in range(np.uint64(counts[0])):
                own, value = columns[0, j], values[0, j]
                for k in range(np.uint64(counts[0])):
                    products[own, columns[0, k]] += value * values[0, k]
            continue
        for i in range(length):
            for k in range(size + 1):
                dense[i, k] = 0.0
            for k in range(counts[i]):
                dense[i, columns[i, k]] = values[i, k]
        _solve(steps, series, first, dense, length)
        for i in range(length):
            for j in range(counts[i]):
                target, source, value = products[columns[i, j]], dense[i], values[i, j]
                for k in range(len(target)):
                    target[k] += value * source[k]
    return products
