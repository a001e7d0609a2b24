"""Sizes, powers and coverages of scales, clusters, shapes and rhythms.

``make test-slow`` runs the long form, and prints each figure. The short form, at the end, is part of ``make test``. It
takes the measures of days, shapes and rhythms on a few data sets, so it sees only a gross fault, such as a test that
rejects half the time.
"""

from functools import partial, update_wrapper

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats import multivariate

from experiments import cases
from snmmstudy import SNMM
from tests.estimation.test_calibration import covered
from tests.helpers import over_seeds

GROUPS = {"at": {"group": "B"}, "versus": {"group": "A"}}
HOURS = np.arange(0, 24, 0.5)


def daily(seed, **options):
    return SNMM("circadian", period=24, random_state=seed, verbose=False, **options)


def says(fit, words):
    return any(words in note for note in fit.notes_)


def given(measure, **options):
    """A measure of the seed alone, under its own name."""
    return update_wrapper(partial(measure, **options), measure)


def marker(seed):
    fit = SNMM("shape_invariant", response_scale="auto", random_state=seed).fit(cases.marker(seed))
    times = np.linspace(0.25, 14, 30)
    coverage = covered(fit.curve(times), np.exp(1 + 3 * np.exp(-times / 3))).mean()
    return {"log": fit.response_scale_ == "log", "coverage": coverage, "gamma2": fit.covariance_.iloc[1, 1]}


@pytest.mark.slow
def test_a_marker_on_its_own_scale():
    found = over_seeds(marker, 50, n_jobs=-1)
    assert found["log"] == 1 and found["coverage"] >= 0.9


def by_third(seed):
    frame = cases.quiet_and_noisy(seed)
    hidden = frame.sample(frac=0.25, random_state=seed)
    fit = SNMM("shape_invariant", random_state=seed).fit(frame.drop(hidden.index))
    hits = covered(fit.predict_interval(hidden), hidden["response"])
    thirds = np.digitize(hidden["sd"], frame["sd"].quantile([1 / 3, 2 / 3]))
    return hits.groupby(thirds).mean().to_dict() | {"outliers": fit.residuals()["outlier"].mean()}


@pytest.mark.slow
def test_quiet_and_noisy_subjects():
    found = over_seeds(by_third, 30, n_jobs=-1)
    assert found[[0, 1, 2]].between(0.91, 0.98).all() and found["outliers"] < 0.01


def days(seed):
    same, apart = (
        daily(seed, covariates="group").fit(cases.days_in_people(seed, gap), cluster="person") for gap in (0, 1.5)
    )
    phase = 4 / 24  # the logit phase of an hour
    truth = np.array([1, 0.15, 1.5 * phase, 0.4, 0.1, 0.7 * phase]) ** 2
    ratios = np.append(np.diag(same.cluster_covariance_), np.diag(same.covariance_)) / truth
    return dict(enumerate(ratios)) | {
        "rejected": same.test("group").p_value < 0.05,
        "shape": same.test_shape("group").p_value < 0.05,
        "covered": covered(apart.rhythm(**GROUPS), 1.5)["peak_time"],
        "converged": same.converged_,
    }


@pytest.mark.slow
def test_days_within_people():
    found = over_seeds(days, 200, n_jobs=-1)
    assert found[["rejected", "shape"]].between(0.02, 0.08).all() and found["covered"] >= 0.92
    assert found[list(range(6))].between(0.8, 1.2).all()


def twins(seed):
    fit = SNMM("sitar", covariates="group", random_state=seed).fit(cases.twins(seed), cluster="family")
    truth = np.outer([0.8, 0.2], [25, 1, 0.01]).ravel()
    ratios = np.append(np.diag(fit.cluster_covariance_), np.diag(fit.covariance_)) / truth
    return dict(enumerate(ratios)) | {"rejected": fit.test("group").p_value < 0.05}


@pytest.mark.slow
def test_twins_within_families():
    found = over_seeds(twins, 60, n_jobs=-1)
    assert found["rejected"] <= 0.12 and found[list(range(6))].between(0.8, 1.2).all()


def one_shape(seed):
    fit = daily(seed, covariates="group").fit(cases.other_shape(seed, size=0))
    return {"rejected": fit.test_shape("group").p_value < 0.05, "warned": says(fit, "curve_by")}


@pytest.mark.slow
def test_one_shape():
    found = over_seeds(one_shape, 200, n_jobs=-1)
    assert 0.02 <= found["rejected"] <= 0.08 and found["warned"] <= 0.03


def band(fit):
    return fit.contrast(HOURS, band="simultaneous", **GROUPS)


def one_curve(seed):
    fit = daily(seed, covariates="group").fit(cases.other_shape(seed))
    width = band(fit).eval("upper - lower").mean()
    return {"rejected": fit.test_shape("group").p_value < 0.05, "warned": says(fit, "curve_by"), "width": width}


def own_curves(seed):
    contrast = band(daily(seed, curve_by="group").fit(cases.other_shape(seed)))
    is_covered = covered(contrast, 0.6 * cases.second_shape(HOURS)).all()
    return {"covered": is_covered, "width": contrast.eval("upper - lower").mean()}


@pytest.mark.slow
def test_two_shapes():
    one, own = over_seeds(one_curve, 50, n_jobs=-1), over_seeds(own_curves, 200, n_jobs=-1)
    assert one["rejected"] >= 0.9 and one["warned"] >= 0.7
    assert own["covered"] >= 0.9 and own["width"] <= 1.5 * one["width"]


def noise_alone(seed, correlation):
    fit = daily(seed).fit(cases.no_rhythm(seed, correlation=correlation))
    return {"rejected": fit.test_rhythm().p_value < 0.05, "told of a period": says(fit, "period")}


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_no_rhythm(correlation):
    found = over_seeds(given(noise_alone, correlation=correlation), 200, n_jobs=-1)
    assert found["rejected"] <= 0.08 and found["told of a period"] <= 0.01


def weak_rhythm(seed):
    frame = cases.no_rhythm(seed, amplitude=0.4)
    first_harmonics = np.fft.rfft(frame["response"].to_numpy().reshape(20, 12))[:, 1]
    cosinor = multivariate.test_mvmean(np.column_stack([first_harmonics.real, first_harmonics.imag]))
    return {"ours": daily(seed).fit(frame).test_rhythm().p_value < 0.05, "cosinor": cosinor.pvalue < 0.05}


@pytest.mark.slow
def test_a_weak_rhythm():
    found = over_seeds(weak_rhythm, 100, n_jobs=-1)
    assert found["ours"] >= found["cosinor"] - 0.05


def free_period(seed, period_sd):
    fit = daily(seed, estimate_period=True).fit(cases.free_running(seed, period_sd=period_sd))
    rhythm = fit.rhythm()
    return {
        "covered": covered(rhythm, 22.5)["period"],
        "width": rhythm.eval("upper - lower")["period"],
        "converged": fit.converged_,
    }


@pytest.mark.slow
@pytest.mark.parametrize("period_sd, count", [(0.2, 200), (0, 50)])
def test_a_free_period(period_sd, count):
    found = over_seeds(given(free_period, period_sd=period_sd), count, n_jobs=-1)
    assert found["covered"] >= 0.9 and found["width"] < 0.5


def most_errors(count):
    """The largest share of `count` data sets that an error rate of 5% gives, 98 times in 100."""
    return stats.binom.ppf(0.98, count, 0.05) / count


def test_short_form_of_days_within_people():
    found = over_seeds(days, 8)
    assert found[["rejected", "shape"]].max() <= most_errors(8)
    assert found["covered"] >= 1 - most_errors(8)
    assert found[[0, 1, 2]].between(0.6, 1.4).all()  # between people: three standard errors, on 8 * 14 degrees
    assert found[[3, 4, 5]].between(0.8, 1.2).all()


def test_short_form_of_one_shape():
    found = over_seeds(one_shape, 8)
    assert found[["rejected", "warned"]].max() <= most_errors(8)


def test_short_form_of_two_shapes():
    one = over_seeds(one_curve, 4)
    own = over_seeds(own_curves, 4)
    assert one[["rejected", "warned"]].min() >= 0.75
    assert own["covered"] >= 1 - most_errors(4)
    assert own["width"] <= 1.5 * one["width"]


def test_short_form_of_no_rhythm():
    found = over_seeds(given(noise_alone, correlation=0.5), 16)
    assert found["rejected"] <= most_errors(16)
    assert found["told of a period"] == 0


def test_short_form_of_a_weak_rhythm():
    found = over_seeds(weak_rhythm, 8)
    assert found["ours"] >= found["cosinor"] - 1 / 8


def test_short_form_of_a_free_period():
    found = over_seeds(given(free_period, period_sd=0.2), 8)
    assert found["covered"] >= 1 - most_errors(8)
    assert found["width"] < 0.5
