"""Operating characteristics over many data sets: ``make test-slow``, which prints each figure.

The coverage checks also have a short form, which always runs, on the first seeds. Its bounds are quantiles of the
distributions that calibrated intervals would give: binomial for the misses, and chi-squared for the errors in units of
their intervals. The second says more about few data sets, and also shows intervals that are too wide.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from experiments import cases
from snmmstudy import NLME, SNMM
from tests.helpers import over_seeds

RHYTHM = ["mesor", "amplitude", "peak_time", "trough_time"]
PEAK = ["time", "velocity"]
FALSE_ALARMS = 0.001  # the chance that calibrated intervals fail one bound of a short form


def covered(table, truth):
    """Whether each row's interval holds its true value."""
    return (table["lower"] <= truth) & (table["upper"] >= truth)


def scored(table, truth):
    """`covered` by row; and the mean squared z score, where a 95% limit lies at 1.96 on its side of the estimate."""
    truth = np.array(truth)
    limits = table["upper"].where(truth > table["estimate"], table["lower"])
    z_scores = 1.96 * (truth - table["estimate"]) / (limits - table["estimate"])
    return dict(covered(table, truth)) | {"squared z": np.mean(z_scores**2)}


def assert_rare(share, count, chance=0.05):
    """An event was seen in no larger a share of `count` data sets than the binomial distribution allows."""
    assert round(share * count, 6) <= stats.binom.isf(FALSE_ALARMS, count, chance)


def assert_calibrated(found, count, quantities):
    """A data set's z scores may be dependent, so together they count as one degree of freedom."""
    for quantity in quantities:
        assert_rare(1 - found[quantity], count)
    least, most = stats.chi2.interval(1 - FALSE_ALARMS, count)
    assert least < count * found["squared z"] < most


def sparse_peak(seed):
    peak = SNMM("sitar", random_state=seed).fit(cases.sparse_children(seed)).peak_velocity()
    return scored(peak, [12, 7.5]) | {"false": peak.loc["velocity", "estimate"] > 10}


@pytest.mark.slow
def test_the_peak_of_sparse_data():
    found = over_seeds(sparse_peak, 100, n_jobs=-1)
    assert found["false"] <= 0.02 and found[PEAK].min() >= 0.88


def test_the_peak_of_sparse_data_in_short():
    count = 12
    found = over_seeds(sparse_peak, count)
    assert_rare(found["false"], count, chance=0.02)
    assert_calibrated(found, count, PEAK)


def censored_rate(seed):
    model = NLME(
        "A * exp(-k * t)",
        {"A": 8, "k": 0.1},
        lognormal=["A", "k"],
        noise={"variance": "proportional"},
        random_state=seed,
    )
    rate = model.fit(cases.decay(seed)).parameters().iloc[[1]].set_axis(["rate"])
    rate = rate.rename(columns={"ci_low": "lower", "ci_high": "upper"})
    return scored(rate, [0.2]) | {"estimate": rate.loc["rate", "estimate"]}


@pytest.mark.slow
def test_a_censored_rate():
    found = over_seeds(censored_rate, 50, n_jobs=-1)
    assert found["estimate"] == pytest.approx(0.2, rel=0.04) and found["rate"] >= 0.88


def test_a_censored_rate_in_short():
    count = 24
    assert_calibrated(over_seeds(censored_rate, count), count, ["rate"])


def exact_rate(frame, limit=0.5):
    """The maximum likelihood estimate of `cases.decay`'s median rate, by quadrature over log A and log k."""
    grid = np.meshgrid(np.log(10) + np.linspace(-1, 1, 41), np.log(0.2) + np.linspace(-1.4, 1.4, 141))
    log_heights, log_rates = (axis.ravel() for axis in grid)
    frame = frame.assign(response=pd.to_numeric(frame["response"], errors="coerce"))  # NaN where censored
    responses = frame.pivot(index="subject", columns="time", values="response")
    means = np.exp(log_heights - np.outer(responses.columns, np.exp(log_rates)))  # times by nodes
    seen = responses.notna().to_numpy(float)
    squares = np.nansum((responses.to_numpy()[:, :, None] / means - 1) ** 2, axis=1)

    def deviance(parameters):
        log_height, log_rate = parameters[:2]
        height_sd, rate_sd, relative_sd = np.exp(parameters[2:])
        of_seen = -squares / (2 * relative_sd**2) - seen @ np.log(relative_sd * means)
        of_censored = (1 - seen) @ special.log_ndtr((limit / means - 1) / relative_sd)
        prior = stats.norm.logpdf(log_heights, log_height, height_sd) + stats.norm.logpdf(log_rates, log_rate, rate_sd)
        return -2 * special.logsumexp(of_seen + of_censored + prior, axis=1).sum()

    return np.exp(optimize.minimize(deviance, np.log([9, 0.18, 0.2, 0.25, 0.2]), tol=0.01).x[1])


def test_a_censored_rate_against_the_exact_likelihood():
    """The tolerance is under half of the rate's standard error."""
    assert censored_rate(0)["estimate"] == pytest.approx(exact_rate(cases.decay(0)), rel=0.02)


def rhythm_differences(seed):
    frame = cases.two_groups(3, seed).assign(null=lambda rows: rows["subject"] // 2 % 2)
    fit = SNMM("circadian", period=24, covariates="group + null", random_state=seed).fit(frame)
    groups = {"at": {"group": "B"}, "versus": {"group": "A"}}
    times = np.arange(0, 24.0)
    truth = 3 * (np.cos(2 * np.pi * (times - 26) / 24) - np.cos(2 * np.pi * (times - 23) / 24))
    return scored(fit.rhythm(**groups), [0, 0, 3, 3]) | {
        "contrast": covered(fit.contrast(times, band="pointwise", **groups), truth).mean(),
        "whole": covered(fit.contrast(times, band="simultaneous", **groups), truth).all(),
        "rejected": fit.test("null").p_value < 0.05,
    }


@pytest.mark.slow
def test_differences_between_rhythms():
    found = over_seeds(rhythm_differences, 200, n_jobs=-1)
    assert 0.02 <= found["rejected"] <= 0.09 and found["whole"] >= 0.9
    assert found[[*RHYTHM, "contrast"]].between(0.9, 0.98).all()


def test_differences_between_rhythms_in_short():
    count = 16
    found = over_seeds(rhythm_differences, count)
    assert_rare(found["rejected"], count)
    assert_calibrated(found, count, [*RHYTHM, "contrast", "whole"])


def spurt_differences(seed):
    fit = SNMM("sitar", covariates="sex", random_state=seed).fit(cases.girls_and_boys(seed, 20))
    return scored(fit.peak_velocity(at={"sex": "boy"}, versus={"sex": "girl"}), [2, 0])


@pytest.mark.slow
def test_differences_between_spurts():
    assert over_seeds(spurt_differences, 200, n_jobs=-1)[PEAK].between(0.9, 0.98).all()


def test_differences_between_spurts_in_short():
    count = 14
    assert_calibrated(over_seeds(spurt_differences, count), count, PEAK)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [True, False])
def test_the_effects_keep_their_variances_under_departures(smooth):
    def variance_ratios(seed):
        fit = SNMM("shape_invariant", random_state=seed).fit(cases.departures(seed, smooth))
        return np.diag(fit.covariance_) / [1, 0.04, 0.25]

    assert over_seeds(variance_ratios, 50, n_jobs=-1).between(0.7, 1.3).all()


@pytest.mark.slow
def test_a_covariate_does_not_lower_the_likelihood():
    def gains(seed):
        frame = cases.children(30, seed).assign(null=lambda rows: rows["subject"] % 2)
        without, with_it = (
            SNMM("sitar", covariates=x, random_state=seed).fit(frame).log_likelihood() for x in (None, "null")
        )
        gain = with_it.value - without.value
        return {"gain": gain, "lower": gain < 0, "clearly lower": gain < -2 * np.hypot(without.error, with_it.error)}

    found = over_seeds(gains, 40, n_jobs=-1)
    assert found["clearly lower"] <= 0.05 and 0.9 < found["gain"] < 2.3  # half of a chi-squared(3)
