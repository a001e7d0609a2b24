import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

from snmmstudy import SNMM, FitWarning
from snmmstudy.estimation.curves.spline import Smoother
from tests.helpers import dataset

RNG = np.random.default_rng(0)
X = np.linspace(0, 1, 41)  # the knots, so that this is the exact smoothing spline
WEIGHTS = RNG.uniform(0.5, 2, 41)
Z = WEIGHTS * np.sin(2 * np.pi * X) + 0.3 * RNG.normal(size=41)


def smoother_matrix(penalty):
    columns = [make_smoothing_spline(X, unit / WEIGHTS, WEIGHTS**2, penalty)(X) * WEIGHTS for unit in np.eye(41)]
    return np.array(columns).T


@pytest.mark.parametrize("criterion", ["gcv", "gml"])
def test_cubic_spline_is_scipys_and_minimises_its_criterion(criterion):
    smoother = Smoother(0.0, 1.0, False, None, 41)
    fit = smoother.fit(Z, WEIGHTS, X, criterion)
    hat = smoother_matrix(fit.penalty)
    np.testing.assert_allclose(WEIGHTS * (smoother.table.atoms(X) @ fit.coefficients), hat @ Z, atol=1e-6)
    assert fit.df == pytest.approx(np.trace(hat), abs=1e-5)

    def score(penalty):
        rest = np.eye(41) - smoother_matrix(penalty)
        if criterion == "gcv":
            return np.sum((rest @ Z) ** 2) / (41 - 1.4 * (41 - np.trace(rest))) ** 2
        return Z @ rest @ Z / np.exp(np.log(np.linalg.eigvalsh(rest)[2:]).mean())

    assert score(fit.penalty) < min(score(fit.penalty * 1.2), score(fit.penalty / 1.2))


def test_periodic_spline_is_the_fourier_series_with_penalty_2_pi_k_to_the_fourth():
    grid = (np.arange(256) + 0.5) / 256
    smoother = Smoother(0.0, 1.0, True, grid, 41)
    fit, rates = smoother.fit(Z + 1, WEIGHTS, X, "gcv"), 2 * np.pi * np.arange(1, 60)
    waves = np.sqrt(2) * np.hstack([np.cos(np.outer(X, rates)), np.sin(np.outer(X, rates))])
    design = WEIGHTS[:, None] * waves
    expected = np.linalg.solve(design.T @ design + fit.penalty * np.diag(np.tile(rates**4, 2)), design.T @ (Z + 1))
    np.testing.assert_allclose(smoother.table.atoms(X) @ fit.coefficients, waves @ expected, atol=2e-3)
    assert abs(np.mean(smoother.table.atoms(grid) @ fit.coefficients)) < 1e-10


def test_interpolation_is_noticed_and_mended():
    with pytest.warns(FitWarning, match="GCV.*interpolates"):
        fit = SNMM("circadian", "snm").fit(dataset("canada_temperature"), "station", "time", "temp")
    assert fit.converged_ and fit.n_atoms_ < 13
