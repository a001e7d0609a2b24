from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, softmax

from snmmstudy import SNMM
from snmmstudy.estimation.curves import hyperparameters, spike_slab
from snmmstudy.estimation.curves.cholesky_updates import Factor
from snmmstudy.estimation.curves.prior import AtomPrior
from snmmstudy.estimation.curves.smoothness import Smoothness
from snmmstudy.estimation.tuning.curves import CurvePrior
from snmmstudy.paper import replicate
from snmmstudy.run import compose
from tests.helpers import bumps


def random_draws(rng, size):
    return spike_slab.RandomDraws(rng.standard_exponential(size), rng.standard_normal(size), rng.random(size))


def test_the_curve_step_samples_the_distribution_that_enumeration_gives():
    """Five atoms in two pools, two of them nearly alike, and a constant. 40,000 draws err by under 0.01."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(14), rng.normal(size=(14, 5))])
    design[:, 2] = design[:, 1] + 0.2 * design[:, 2]
    response = 0.5 + 0.7 * design[:, 1] + rng.normal(size=14)
    slabs, log_odds, pools = (
        np.array([2, 0.5, 1, 2, 0.3, 1.0]),
        np.array([np.inf, -1, -0.5, 0, -2, 1]),
        np.array([0, 0, 0, 0, 1, 1]),
    )

    patterns, scores, means, seconds = np.array([(1, *p) for p in product((0, 1), repeat=5)]), [], [], []
    for pattern in patterns:
        prior = np.diag(slabs * pattern)
        marginal = np.eye(14) + design @ prior @ design.T
        gain, counts = prior @ design.T @ np.linalg.inv(marginal), np.bincount(pools[1:], pattern[1:])
        scores.append(
            stats.multivariate_normal(cov=marginal).logpdf(response)
            + pattern[1:] @ log_odds[1:]
            + gammaln(0.5 + counts).sum()
        )
        means.append(gain @ response)
        seconds.append(prior - gain @ design @ prior + np.outer(means[-1], means[-1]))
    exact, columns = softmax(scores), np.column_stack([design, response])

    draws, current, given = (
        np.empty((40_000, 6)),
        np.zeros(6),
        spike_slab.Slabs(1 / slabs, log_odds, pools, np.full(2, 0.5), np.inf),
    )
    gram, factor = np.pad(columns.T @ columns, (0, 21)), Factor.empty(28)
    for row in draws:
        spike_slab.draw_atoms(gram, given, 3, current, np.empty(6), random_draws(rng, 12), factor)
        row[:] = current
    seen = ((draws != 0)[:, None] == patterns).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(seen, exact, atol=0.01)
    np.testing.assert_allclose(draws.mean(axis=0), exact @ means, atol=0.015)
    np.testing.assert_allclose(draws.T @ draws / len(draws), np.tensordot(exact, seconds, 1), atol=0.02)


def test_with_no_data_the_samplers_return_their_stated_priors():
    """The slabs' scale is height^2 times a chi-squared(1); the log size is normal, and the kernel uniform."""
    rng = np.random.default_rng(1)
    zeros, ones = np.zeros(5, int), np.ones(5)
    prior = AtomPrior(
        first_sparse=1,
        centres=np.zeros(5),
        groups=zeros,
        n_groups=1,
        squared_heights=ones,
        log_odds=-2 * ones,
        pools=zeros,
        empty_count=1.0,
        most_count=np.inf,
        curve_height=2.0,
        constant_precision=1.0,
    )
    kernels = np.array([np.eye(3), 9 * np.eye(3) + 1])
    smoothness = Smoothness.of(kernels, np.e, CurvePrior(median_size=1.0))
    slabs = spike_slab.Slabs(np.empty(5), np.empty(5), zeros.copy(), np.empty(1), np.inf)
    precisions = np.array([1.0, 1, 0, 0, 0])
    gram, proposal = np.zeros((2, 28, 28))
    factor = Factor.empty(28)
    weights = np.zeros(5)
    state = np.array([0, 0, 1.0])
    states = []
    for _ in range(60_000):
        gram[:] = 0
        exponentials, normals, _ = random_draws(rng, 8)
        hyperparameters.draw_slabs(
            prior, weights, state, np.arange(5), ones > 0, exponentials, normals, np.empty((2, 1)), slabs
        )
        spike_slab.draw_atoms(gram, slabs, 3, weights, np.empty(5), random_draws(rng, 12), factor)
        draws = random_draws(rng, 12)
        hyperparameters.draw_smoothness(gram, precisions, ones, smoothness, state, draws, factor, proposal)
        states.append(state.copy())
    np.testing.assert_allclose(np.mean(states, axis=0), [0.5, 1, 4], atol=0.45)
    np.testing.assert_allclose(np.std(states, axis=0)[:2], [0.5, 2.5], rtol=0.1)


@pytest.mark.parametrize("words", [["curve=two_peaks"], ["curve=spiky"], ["curve=growth", "design=irregular"]])
def test_sigma2_is_unbiased_and_the_band_covers(words):
    """Over 16 data sets, sigma2's mean errs by 3% and the coverage by 3 points."""
    settings = compose(["+experiment=semiparam", "seed=99", *words])
    rows = [replicate.Simulated(settings).run(replicate.Task(r, "joint_saem", "reml")).row for r in range(16)]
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
