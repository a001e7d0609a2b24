import numpy as np
import pytest
from numba.core.caching import NullCache
from numba.core.errors import TypingError

from snmmstudy.estimation.base import lowering, quads
from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.quads import at_least, exp, fill, gather, load, root, store, total


@compiled
def _corner(values, flags, counts):
    values[1, 2] += counts[len(counts) - 1] * flags[1] + (0.5 * counts[0]) ** 2 + (2.0 * counts[0]) ** 3
    flags[0] = counts[0] > 0


def _everything(x, out, flags, counts):
    for k in range(0, x.shape[1], 4):
        a, b = load(x, 0, k), load(x, 1, k)
        store(2 * a - b / 3 + 1 / b, out, 0, k)
        store(root(at_least(a, 0.5)) * total(b), out, 1, k)
        store(exp(a), out, 2, k)
        store(gather(x[0, k + 3], x[0, k + 2], x[0, k + 1], x[0, k]) - fill(1.5), out, 3, k)
    _corner(out, flags, counts)


@pytest.mark.parametrize("shortcuts", {False, lowering.KNOWN_NUMBA})
def test_a_kernel_does_as_numpy_does_with_the_shortcuts_and_without(shortcuts, monkeypatch):
    monkeypatch.setattr(lowering, "KNOWN_NUMBA", shortcuts)
    monkeypatch.setattr("snmmstudy.estimation.base.compiling.KernelCache", lambda _: NullCache())
    monkeypatch.setitem(globals(), "_corner", compiled(_corner.py_func))
    x = np.array([np.linspace(-700, 700, 400), np.random.default_rng(0).uniform(1, 2, 400)])
    x[0, 100:300] /= 200
    out, flags, (a, b) = np.empty((4, 400)), np.array([False, True]), x
    compiled(_everything)(x, out, flags, np.array([1, 7], np.uint32))
    sums = b.reshape(-1, 4).sum(axis=1).repeat(4)
    expected = np.array(
        [2 * a - b / 3 + 1 / b, np.sqrt(a.clip(0.5)) * sums, np.exp(a), a.reshape(-1, 4)[:, ::-1].ravel() - 1.5]
    )
    expected[1, 2] += 7 + 0.25 + 8
    np.testing.assert_allclose(out, expected, rtol=2e-13)
    assert flags.all()


def test_quads_refuse_an_array_with_gaps():
    with pytest.raises((TypeError, TypingError), match="C-ordered"):
        compiled(_everything)(np.ones((2, 8))[:, ::2], np.empty((4, 4)), np.ones(2, bool), np.ones(2, int))


def test_padding_is_an_odd_number_of_quads():
    assert [quads.padded(length) for length in (0, 4, 5, 12, 253, 256)] == [4, 4, 12, 12, 260, 260]
