"""The default curve shows what the data support, and no more."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from experiments import cases
from snmmstudy import SNMM
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.selection.start import Selection
from tests.helpers import bumps, dataset


def visits(curve, n_subjects, times, shift, noise, seed=0):
    """Shape-invariant data at shared times; `noise` maps standard normals and the means to errors."""
    rng = np.random.default_rng(seed)
    level, amplitude, delay = rng.normal(size=(3, n_subjects, 1))
    means = 0.3 * level + np.exp(0.1 * amplitude) * curve(times - shift * delay)
    values = means + noise(rng.normal(size=means.shape), means)
    subjects = np.repeat(range(n_subjects), len(times))
    return pd.DataFrame({"subject": subjects, "time": np.tile(times, n_subjects), "response": values.ravel()})


def rise(x):
    return 10 / (1 + np.exp(4 - 7 * x))


@pytest.mark.slow
def test_few_visits_give_no_false_spurt():
    peaks = [SNMM("sitar", random_state=seed).fit(cases.sparse_children(seed)).peak_velocity() for seed in range(8)]
    np.testing.assert_allclose([peak["estimate"] for peak in peaks], [[12, 7.5]] * 8, atol=1)
    assert (sum((peak["lower"] <= [12, 7.5]) & (peak["upper"] >= [12, 7.5]) for peak in peaks) >= 6).all()


@pytest.mark.parametrize("first", [0, 2, 8])
def test_the_spurt_does_not_depend_on_where_the_data_begin(first):
    frame = dataset("berkeley_girls_from_birth").query(f"age >= {first}")
    peak = SNMM("sitar", covariance="full", random_state=0).fit(frame, "id", "age", "height").peak_velocity()
    assert peak.loc["time", "estimate"] == pytest.approx(11.7, abs=0.25) and peak["interior"].all()


@pytest.mark.parametrize("scale", ["identity", "log"])
def test_batches_with_their_own_times_give_no_false_spike(scale):
    # Each year has its own days and its own size, and the model is not told. A logistic curve is steepest near day 55.
    plots = dataset("soybean")
    peak = SNMM("sitar", response_scale=scale, random_state=0).fit(plots, "Plot", "Time", "weight").peak_velocity()
    assert 52 < peak.loc["time", "estimate"] < 62 and peak.loc["velocity", "estimate"] < 0.8


def test_a_straight_line_has_no_peak():
    frames = [visits(lambda x: 5 * x, 20, np.linspace(0, 1, 10), 0, lambda z, _: 0.2 * z, seed) for seed in range(4)]
    assert sum(SNMM("sitar", random_state=0).fit(frame).peak_velocity()["interior"].any() for frame in frames) <= 1


@pytest.mark.parametrize("method", ["joint_saem", "lasso_saem", "snm"])
def test_a_distant_start_is_recovered_from(method):
    fit = SNMM("sitar", method, start=[1000, 5, 1], random_state=0).fit(cases.children(30))
    assert fit.curve([12])["estimate"][0] == pytest.approx(150, abs=2)


def test_a_fit_that_is_worse_than_a_constant_has_not_converged(fitted):
    fit = fitted.fitted_
    ruined = replace(
        fit.solution, average=replace(fit.solution.average, coefficients=-fit.solution.average.coefficients)
    )
    start = Selection(fit, fit.solution.parameters, None)  # a fit has all that is read of a setup
    verdicts = [Fitted.of(start, fit.shape, each, np.random.default_rng(0)).solution for each in (fit.solution, ruined)]
    assert [each.converged for each in verdicts] == [True, False] and "constant" in verdicts[1].message


@pytest.mark.parametrize("seed", range(3))
def test_a_long_gap_gets_a_calm_curve_and_a_wide_band(seed):
    times = np.array([0, 0.05, 0.1, 0.15, 0.85, 0.9, 0.95, 1])
    curve = (
        SNMM("shape_invariant", random_state=0).fit(visits(rise, 30, times, 0.01, lambda z, _: 0.2 * z, seed)).curve()
    )
    assert curve["estimate"].between(-0.5, 10).all() and np.diff(curve["estimate"]).min() > -0.03
    widths = curve["upper"] - curve["lower"]
    assert widths[100] > 2 * widths[20] and curve["lower"][100] < rise(0.5) < curve["upper"][100]


def test_beyond_the_data_the_curve_goes_on_and_its_band_widens():
    curve = SNMM("sitar", random_state=0).fit(cases.children(30)).curve([18, 20, 23, 28])
    assert curve["estimate"][1] == pytest.approx(180, abs=2) and curve["estimate"].is_monotonic_increasing
    assert (np.diff(curve["upper"] - curve["lower"])[1:] > 1).all()  # the early maturers show it until about 20


@pytest.mark.parametrize("noise", [lambda z, _: 0.2 * z.cumsum(axis=1), lambda z, means: 0.08 * means * z])
def test_other_noise_leaves_a_monotone_curve_monotone(noise):
    fit = SNMM("shape_invariant", random_state=0).fit(visits(rise, 40, np.linspace(0, 1, 15), 0.03, noise))
    assert (np.diff(fit.curve(np.linspace(0.2, 0.9, 50))["estimate"]) > 0).all() and fit.n_atoms_ < 1.5


def test_shifts_reveal_a_peak_that_is_narrower_than_the_gaps():
    def curve(x):
        return 3 * np.sin(2 * np.pi * x) + 3 * np.exp(-(((x - 0.5) / 0.03) ** 2))

    fit = SNMM("shape_invariant", random_state=0).fit(
        visits(curve, 60, np.linspace(0, 1, 8), 0.05, lambda z, _: 0.15 * z)
    )
    assert fit.sigma2_ == pytest.approx(0.15**2, rel=0.3)


def test_a_users_dictionary_is_used_as_it_is():
    atoms = [{"family": "fourier", "frequencies": [1, 2], "period": 10}]
    names = SNMM("shape_invariant", dictionary=atoms, random_state=0).fit(bumps()).atoms_.index
    assert len(names) == 5 and not names.str.startswith("smooth").any()
