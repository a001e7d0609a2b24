from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from snmmstudy import SNMM
from snmmstudy.estimation.curves import joint, spike_slab
from snmmstudy.estimation.dictionary.regression import from_matrix
from snmmstudy.run import compose
from snmmstudy.study import replicate
from tests.helpers import bumps


def test_the_curve_step_samples_the_law_that_enumeration_gives():
    """Five atoms, two of them nearly alike, and a constant that is always in. 40,000 draws err by under 0.01."""
    rng, variance = np.random.default_rng(0), 0.6
    design = np.column_stack([np.ones(14), rng.normal(size=(14, 5))])
    design[:, 2] = design[:, 1] + 0.2 * design[:, 2]
    response = 0.5 + 0.7 * design[:, 1] + np.sqrt(variance) * rng.normal(size=14)
    centres, slabs = np.array([0, 0.3, -0.2, 0.5, 0, 1]), np.array([2, 0.5, 1, 2, 0.3, 1.0])
    log_odds, centred = np.array([np.inf, -1, -0.5, 0, -2, 1]), design - centres

    patterns, scores, means, seconds = np.array([(1, *p) for p in product((0, 1), repeat=5)]), [], [], []
    for pattern in patterns:
        prior = np.diag(slabs * pattern)
        marginal = variance * np.eye(14) + centred @ prior @ centred.T
        gain = prior @ centred.T @ np.linalg.inv(marginal)
        scores.append(stats.multivariate_normal(cov=marginal).logpdf(response) + pattern[1:] @ log_odds[1:])
        means.append(gain @ response)
        seconds.append(prior - gain @ centred @ prior + np.outer(means[-1], means[-1]))
    exact = softmax(scores)

    draws, current, regression = np.empty((40_000, 6)), np.zeros(6), from_matrix(design, response)
    for row in draws:
        spike_slab.draw(regression, centres, variance, slabs, log_odds, current, np.empty((2, 6, 6)), rng)
        row[:] = current
    seen = ((draws != 0)[:, None] == patterns).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(seen, exact, atol=0.01)
    np.testing.assert_allclose(draws.mean(axis=0), exact @ means, atol=0.015)
    np.testing.assert_allclose(draws.T @ draws / len(draws), np.tensordot(exact, seconds, 1), atol=0.02)


def test_with_no_data_the_sampler_returns_its_stated_prior():
    """Beta(1, 4^2 / 4) inclusion has mean 1/5, and the common scale is height^2 times a chi-squared(1)."""
    rng, weights, scale = np.random.default_rng(1), np.zeros(5), 1.0
    prior = joint.Prior(np.array([-1, 0, 0, 0, 0]), np.array([4]), np.ones(5), np.zeros(5), 2.0, 0.0, np.zeros(1))
    regression, included, scales = from_matrix(np.zeros((1, 5)), np.zeros(1)), [], []
    for _ in range(40_000):
        variances, log_odds, scale = joint.draw_prior(prior, weights, scale, rng)
        spike_slab.draw(regression, prior.centres, 1.0, variances, log_odds, weights, np.empty((2, 5, 5)), rng)
        included.append(np.count_nonzero(weights) / 4)
        scales.append(scale)
    assert np.mean(included) == pytest.approx(0.2, abs=0.01)
    assert np.mean(scales) == pytest.approx(4.0, rel=0.12)


@pytest.mark.parametrize("words", [["curve=two_peaks"], ["curve=spiky"], ["curve=growth", "design=irregular"]])
def test_sigma2_is_unbiased_and_the_band_covers(words):
    """Over 16 data sets, sigma2's mean errs by 3% and the coverage by 3 points."""
    settings = compose(["+experiment=semiparam", "seed=99", *words])
    rows = [replicate.run(settings, replicate.Task(r, "joint_saem", "reml")).row for r in range(16)]
    assert [row["status"] for row in rows] == ["ok"] * 16
    assert np.mean([row["sigma2"] for row in rows]) == pytest.approx(0.4, rel=0.12)
    assert np.mean([row["coverage"] for row in rows]) > 0.86


@pytest.mark.parametrize("model", ["shape_invariant", "sitar"])
def test_units_and_origins_change_only_the_units_of_the_answer(model):
    frame, times = bumps(), np.linspace(1, 9, 9)
    moved = frame.assign(time=1990 + 3 * frame["time"], response=1e6 * frame["response"] - 5e6)
    first, second = (SNMM(model, random_state=0).fit(data) for data in (frame, moved))
    assert second.sigma2_ / 1e12 == pytest.approx(first.sigma2_, rel=0.02)
    units = [1e6, 1, 3] if model == "shape_invariant" else [1e6, 3, 1]
    np.testing.assert_allclose(np.diag(second.covariance_) / np.square(units), np.diag(first.covariance_), rtol=0.1)
    curve = (second.curve(1990 + 3 * times)["estimate"] + 5e6) / 1e6
    np.testing.assert_allclose(curve, first.curve(times)["estimate"], atol=0.05)


def test_no_subject_locks_onto_the_wrong_peak():
    """Two peaks half a cycle apart, and phases spread over most of the cycle."""
    rng, times = np.random.default_rng(3), np.arange(24) / 24
    phases = 1 / (1 + np.exp(-rng.normal(0, 0.8, (20, 1))))
    angle = 2 * np.pi * (times - phases)
    values = np.cos(2 * angle) + 0.5 * np.cos(angle) + 0.15 * rng.normal(size=angle.shape)
    frame = bumps(n_subjects=20, n_times=24).assign(time=np.tile(times, 20), response=values.ravel())
    fit = SNMM("circadian", random_state=0).fit(frame)
    assert fit.sigma2_ == pytest.approx(0.15**2, rel=0.25)
