import numpy as np
import pytest
from scipy import stats

from snmmstudy.paper import assumptions, theory


def test_constants_of_an_equicorrelated_gram_matrix():
    gram = 0.9 * np.eye(8) + 0.1
    exact = assumptions.restricted_constants(gram, 2)
    assert exact == pytest.approx((0.9, 0.1 * np.sqrt(8), True))
    bound = assumptions.restricted_constants(0.9 * np.eye(30) + 0.1, 2)
    assert not bound.exact and bound.nu <= exact.nu and bound.delta >= exact.delta - 1e-12


def test_the_least_gamma_tilde_meets_theorem_3_with_equality():
    root = np.sqrt(assumptions.least_inflation(0.2))
    assert (root + 1) / (root - 1) == pytest.approx(0.8 / 0.4)


def test_on_an_orthonormal_design_all_is_known():
    rng, truth = np.random.default_rng(0), np.array([2.0, -2, 0, 0, 0, 0, 0, 0])
    experiment = theory.Experiment(10 * np.linalg.qr(rng.normal(size=(100, 8)))[0], truth)
    noise, weight = experiment.noise(5, rng), np.sqrt(3 * np.log(8) / 100)
    thresholded = np.sign(truth + noise) * np.maximum(np.abs(truth + noise) - weight, 0)
    np.testing.assert_allclose(experiment.estimates(noise, 3), thresholded, atol=1e-7)
    facts, rows = theory.check_design("orthonormal", experiment, 3, 3000, rng)
    assert facts["kappa"] == pytest.approx(1) and len(rows) == 6
    assert rows[0]["failure_rate"] == pytest.approx(2 * stats.norm.sf(10 * weight), abs=4 * rows[0]["mcse"])
    assert all(row["failure_rate"] <= row["allowed_rate"] for row in rows)
