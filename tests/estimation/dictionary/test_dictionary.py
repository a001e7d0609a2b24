import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from snmmstudy import Dictionary, InputError
from snmmstudy.estimation.dictionary import families, regression
from snmmstudy.estimation.dictionary.dictionaries import default_dictionary
from snmmstudy.estimation.dictionary.rows import reduce_rows
from snmmstudy.estimation.dictionary.table import tabulate
from snmmstudy.run import compose
from snmmstudy.runs.builders import build_dictionary


def of_experiment(name):
    return build_dictionary(compose([f"+experiment={name}"]).dictionary)


def test_the_papers_dictionaries_have_their_atoms():
    second, auction = of_experiment("semiparam"), of_experiment("auction")
    assert (len(second.names), len(auction.names)) == (253, 64)
    assert {"1", "cos(pi t)", "sin(2 pi t)", "sin(10 pi t)"} <= set(second.names)
    assert {"t^0.35", "exp(0.9 t)"} <= set(auction.names)
    x = np.array([0.1, 1.3])
    np.testing.assert_allclose(second(x)[:, second.names.index("sin(2 pi t)")], np.sin(2 * np.pi * x))
    assert np.isfinite(auction(np.array([-50.0, 1e4]))).all()


def test_haar_wavelets_are_orthonormal_and_wrap():
    x = (np.arange(1024) + 0.5) / 1024
    values = families.Haar()(x)
    np.testing.assert_allclose(values.T @ values / 1024, np.eye(240), atol=1e-12)
    np.testing.assert_array_equal(families.Haar()(x - 1), values)
    assert not families.Haar(wrap=False)(x - 1).any()


@pytest.mark.parametrize(
    "make, low, high",
    [
        (lambda: of_experiment("semiparam"), -0.7, 1.9),
        (lambda: of_experiment("auction"), -3.5, 10.5),
        (lambda: default_dictionary(1990, 2020, 200, False, False), 1975, 2035),
        (lambda: default_dictionary(0.3, 1.3, 64, True, False), 0.3, 1.3),
    ],
)
def test_the_table_is_the_dictionary(make, low, high):
    dictionary, x = make(), np.random.default_rng(0).uniform(low, high, 3000)
    table, exact = tabulate(dictionary, low, high, False), dictionary(x)
    assert (np.abs(table.atoms(x) - exact) / np.abs(exact).max(axis=0)).max() < 5e-6
    weights = np.random.default_rng(1).normal(size=(2, exact.shape[1]))
    np.testing.assert_allclose(table.evaluate(weights, x), weights @ table.atoms(x).T, atol=1e-8)


@given(st.integers(0, 1000), st.sampled_from([1, 30, 5000]), st.booleans())
def test_sparse_regression_has_the_dense_cross_products(seed, n, ties):
    rng, table = np.random.default_rng(seed), tabulate(default_dictionary(0, 1, 32, False, False), -0.5, 1.5, False)
    x, b, z = rng.uniform(-0.7, 1.7, n), rng.normal(size=n), rng.normal(size=n)
    x = x.round(1) if ties else x
    rows, dense = reduce_rows(table.grid, z[None], b[None], x[None], merge=True), b[:, None] * table.atoms(x)
    pattern, size = table.pattern, len(table.names)
    sparse = regression.Regression.empty(rows.cells.shape[1], size, pattern.n_dense, pattern.widest)
    regression.build(pattern, table.pieces, rows, 0, sparse)
    members, slots, block = rng.permutation(size), np.full(size, size), np.zeros((size, size + 4))
    for place, atom in enumerate(members):
        slots[atom] = place
        regression.cross_products(sparse, members, slots, place, block)
    np.testing.assert_allclose(np.tril(block[:, :size]), np.tril(dense[:, members].T @ dense[:, members]), atol=1e-7)
    np.testing.assert_allclose(sparse.products, z @ dense, atol=1e-4)
    weights, gradient = rng.normal(size=size) * (rng.random(size) < 0.5), np.empty(size)
    regression.gradient(sparse, weights, members, size, gradient)
    np.testing.assert_allclose(gradient, (z - dense @ weights) @ dense, atol=1e-4)


@given(st.integers(0, 1000), st.integers(0, 5), st.integers(2, 9))
def test_b_splines_are_scipys(seed, degree, n_knots):
    rng = np.random.default_rng(seed)
    knots = np.cumsum(rng.uniform(0.01, 1, n_knots))
    x = np.append(knots, rng.uniform(-1, knots[-1] + 1, 50))
    expected = BSpline.design_matrix(x.clip(knots[0], knots[-1]), np.pad(knots, degree, "edge"), degree).toarray()
    np.testing.assert_allclose(families.BSplines(knots, degree)(x), expected, atol=1e-12)


def test_default_atoms_stay_tame_beyond_the_data():
    values = default_dictionary(0, 1, 256, False, False)(np.array([-3.0, 4.0]))
    assert np.abs(np.delete(values, 1, axis=1)).max() <= 1  # all but the linear trend


@pytest.mark.parametrize(
    "entry, words",
    [
        ({"family": "wavelet"}, "fourier, haar"),
        ({"family": "haar", "level": 3}, "levels"),
        ({"family": "bsplines", "knots": [1, 0]}, "increase"),
    ],
)
def test_a_bad_family_is_explained(entry, words):
    with pytest.raises(InputError, match=words):
        Dictionary([entry])


@pytest.mark.parametrize("period", [2, 49, 64, 98, 103])
def test_a_time_on_a_jump_belongs_to_the_later_cell(period):
    dictionary, x = Dictionary([families.Constant(), families.Haar([0, 1], (0, period))]), np.arange(4) * period / 4
    np.testing.assert_allclose(tabulate(dictionary, 0, period, True).atoms(x), dictionary(x), atol=1e-9)
