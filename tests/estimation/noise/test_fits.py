"""Whole fits under correlated and uneven noise."""

import numpy as np
import pandas as pd
import pytest

from experiments import cases
from snmmstudy import NLME, SNMM, InputError
from snmmstudy.paper.truth import simulate
from snmmstudy.run import compose
from tests.helpers import bumps, dataset, reference


@pytest.mark.parametrize("number", range(3))
def test_against_nlme(number):
    expected = reference("nlme_correlated.json")["fits"][number]
    model = "a + b * sin(2 * pi * t) + c * cos(2 * pi * t)" if expected["set"] == "ovary" else "a + b * t + c * exp(-t)"
    options = {"criterion": expected["criterion"], "random_effects": ["a"], "noise": {"correlation": "exponential"}}
    fit = NLME(model, {"a": 1, "b": 0, "c": 0}, random_state=0, **options).fit(dataset(expected["set"]))
    found = [fit.noise_["range"], fit.noise_["nugget"], fit.sigma2_]
    assert found == pytest.approx([expected[key] for key in ("range", "nugget", "sigma2")], rel=0.1)
    if "log_likelihood" in expected:
        assert fit.log_likelihood().value == pytest.approx(expected["log_likelihood"], abs=0.3)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.slow
def test_departures_are_not_taken_for_effects(smooth):
    fits = [SNMM("shape_invariant", random_state=seed).fit(cases.departures(seed, smooth)) for seed in range(8)]
    np.testing.assert_allclose(np.mean([np.diag(fit.covariance_) for fit in fits], axis=0), [1, 0.04, 0.25], rtol=0.35)
    assert np.median([fit.noise_["range"] for fit in fits]) == pytest.approx(2, rel=0.3)
    assert np.mean([fit.sigma2_ for fit in fits]) == pytest.approx(0.26, rel=0.25)
    assert sum(fit.noise_["correlation"] == ("matern32" if smooth else "exponential") for fit in fits) >= 6
    rows = fits[0].residuals()
    assert abs(rows["standardised"].autocorr()) < 0.15 < rows["residual"].autocorr()
    assert (rows["residual"] - rows["departure"]).std() < 0.4 * rows["residual"].std()
    assert "departs" in fits[0].summary() and "noise.range" in fits[0].parameters()["parameter"].tolist()


def test_white_noise_is_left_white():
    kinds = [SNMM("shape_invariant", random_state=0).fit(bumps(seed)).noise_ for seed in range(6)]
    assert kinds.count({"correlation": "none", "variance": "constant", "tails": "normal", "subjects": "same"}) >= 5


def test_predictions_are_those_of_kriging():
    frame = cases.departures(0)
    fit = NLME(
        "a + b * exp(-(t - 5)**2 / 4)",
        {"a": 0, "b": 3},
        random_effects=["a"],
        noise={"correlation": "matern32"},
        random_state=0,
    ).fit(frame)
    own, wanted = frame[frame["subject"] == 0], np.array([-3.0, 2.0, 6.1, 11.0])
    times, noise, fixed = np.append(own["time"], wanted), fit.noise_, fit.fixed_effects_
    x = 3**0.5 * np.abs(np.subtract.outer(times, times)) / noise["range"]
    shared_part = fit.covariance_.iloc[0, 0] + fit.sigma2_ * (1 - noise["nugget"]) * (1 + x) * np.exp(-x)
    mean, nugget = fixed["a"] + fixed["b"] * np.exp(-((times - 5) ** 2) / 4), fit.sigma2_ * noise["nugget"]
    gain = shared_part[15:, :15] @ np.linalg.inv(shared_part[:15, :15] + nugget * np.eye(15))
    expected, variances = (
        mean[15:] + gain @ (own["response"] - mean[:15]),
        np.diag(shared_part[15:, 15:] - gain @ shared_part[:15, 15:]),
    )
    for subject, given in ((0, None), ("new", own.assign(subject="new"))):
        for kind, extra in (("curve", 0), ("observation", nugget)):
            found = fit.predict_interval(pd.DataFrame({"subject": subject, "time": wanted}), given, kind=kind)
            np.testing.assert_allclose(found["estimate"], expected, atol=0.07)
            np.testing.assert_allclose(found["upper"] - found["lower"], 3.92 * np.sqrt(variances + extra), rtol=0.12)


@pytest.mark.parametrize(
    "variance, sd, expected",
    [
        ("proportional", lambda mean: 0.1 * mean, {"proportional": 0.1}),
        ("combined", lambda mean: np.hypot(0.2, 0.1 * mean), {"additive": 0.2, "proportional": 0.1}),
        ("power", lambda mean: 0.2 * mean**0.5, {"power": 0.5, "coefficient": 0.2}),
    ],
)
def test_errors_that_follow_the_subjects_own_mean(variance, sd, expected):
    rng, times = np.random.default_rng(0), np.array([0.5, 1, 2, 4, 6, 8, 12, 16, 24])
    mean = 10 * np.exp(rng.normal(0, 0.5, (80, 1)) - 0.2 * np.exp(rng.normal(0, 0.2, (80, 1))) * times)
    values = mean + sd(mean) * rng.normal(size=mean.shape)
    frame = pd.DataFrame({"subject": np.repeat(range(80), 9), "time": np.tile(times, 80), "response": values.ravel()})
    fit = NLME(
        "A * exp(-k * t)", {"A": 5, "k": 0.1}, lognormal=["A", "k"], noise={"variance": variance}, random_state=0
    ).fit(frame)
    assert {key: fit.noise_[key] for key in expected} == pytest.approx(expected, rel=0.15)
    assert fit.fixed_effects_["k"] == pytest.approx(0.2, rel=0.08)


def test_repeated_times_single_rows_dates_and_the_order_of_rows():
    frame = cases.departures(1).assign(
        time=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta((rows["time"] * 10).round(), "D")
    )
    frame = pd.concat([frame[14:], frame[14:60].assign(response=lambda rows: rows["response"] + 0.05)])
    first, second = (
        SNMM("shape_invariant", noise={"correlation": "matern32"}, random_state=0).fit(rows)
        for rows in (frame, frame[::-1])
    )
    assert first.noise_ == second.noise_ and first.noise_["range"] == pytest.approx(20, rel=0.4)


@pytest.mark.parametrize(
    "estimator, words",
    [
        (SNMM("sitar", "lasso_saem", noise="auto"), "lasso_saem takes white noise only.*joint_saem"),
        (SNMM("sitar", "snm", noise={"tails": "heavy"}), "snm takes white noise only, and not 'tails=heavy'"),
        (NLME("a * t", method="linearisation", noise={"variance": "power"}), "linearisation takes.*'saem'"),
        (SNMM("sitar", noise={"corr": "none"}), "correlation, variance, tails"),
        (SNMM("sitar", noise={"correlation": "ar1"}), "exponential, matern32"),
        (SNMM("sitar", noise="red"), "'auto', 'white' or a mapping"),
    ],
)
def test_a_noise_that_cannot_be_had_is_refused_by_name(estimator, words):
    with pytest.raises(InputError, match=words):
        estimator.fit(bumps())


def test_a_large_study_chooses_its_noise_on_a_sample():
    settings = compose(["+experiment=semiparam", "design.n_subjects=1000", "curve=sine", "truth.noise=correlated"])
    fit = SNMM("circadian", n_iterations=40, random_state=0, verbose=False).fit(simulate(settings, 0))
    assert fit.noise_["correlation"] != "none" and fit.sigma2_ == pytest.approx(0.4, rel=0.25)


def test_an_idle_effect_leaves_the_likelihood_alone():
    frame = bumps(n_subjects=40, spreads=(1, 0, 0))
    one, two = (
        SNMM("shape_invariant", covariance="full", random_effects=names, random_state=0).fit(frame).log_likelihood()
        for names in (["phi1"], ["phi1", "phi2"])
    )
    assert two.value == pytest.approx(one.value, abs=4)
