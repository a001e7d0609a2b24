import numpy as np
import pandas as pd
import pytest

from experiments import cases
from snmmstudy import NLME, SNMM, FitWarning, InputError, compare
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs import ties


def widths(fit, frame):
    limits = fit.predict_interval(frame.drop(columns="response"))
    return limits["upper"] - limits["lower"]


def children_fit(frame, **options):
    return SNMM("sitar", random_state=0, **options).fit(frame)


@pytest.mark.parametrize("jitter", [0, 0.1], ids=["counts", "unrounded"])
def test_a_floor_of_zeros_leaves_the_rhythm_and_makes_no_outliers(jitter):
    frame = cases.activity()
    frame["response"] *= np.random.default_rng(0).uniform(1 - jitter, 1 + jitter, len(frame))
    fit = SNMM("circadian", period=24, random_state=0).fit(frame)
    rhythm = fit.rhythm()["estimate"]
    assert rhythm["mesor"] == pytest.approx(78, rel=0.1 + jitter / 4)
    assert rhythm["peak_time"] == pytest.approx(14, abs=1)
    assert fit.residuals()["outlier"].mean() < 0.03


def test_a_ceiling_does_not_collapse_the_intervals():
    frame = cases.children(30)
    frame["response"] = frame["response"].clip(upper=162)
    assert widths(children_fit(frame), frame).min() > 1  # the noise alone needs about 2


@pytest.mark.parametrize("noise", ["white", "auto"])
def test_no_variance_falls_below_that_of_rounding(noise):
    frame = cases.children(30)
    frame["response"] = (frame["response"] / 20).round() * 20
    assert children_fit(frame, noise=noise).sigma2_ >= 20**2 / 12 - 1e-9


@pytest.mark.parametrize("noise", ["auto", "white", {"variance": "proportional"}], ids=str)
def test_zeros_before_the_dose_change_nothing(noise):
    frame, start = cases.before_the_dose(), {"height": 8, "uptake": 1, "loss": 0.2}
    estimator = NLME(cases.absorbed, start, lognormal=list(start), noise=noise, random_state=0)
    expected = estimator.fit(frame[frame["time"] > 0]).parameters()
    with pytest.warns(FitWarning, match="24 rows were left out"):
        pd.testing.assert_frame_equal(estimator.fit(frame).parameters(), expected)


def test_measured_rows_at_a_fixed_mean_stay():
    frame = cases.before_the_dose()
    frame["response"] = (frame["response"] + np.random.default_rng(0).normal(0, 0.3, len(frame))).round(1)
    fit = NLME(cases.absorbed, {"height": 8, "uptake": 1, "loss": 0.2}, method="linearisation").fit(frame)
    assert len(fit.residuals()) == len(frame) and (frame["response"][frame["time"] == 0] == 0).any()


@pytest.mark.parametrize("decimals", [12, 1, 0])
def test_rows_entered_twice_count_once(decimals):
    clean, twice = (frame.round({"response": decimals}) for frame in (cases.children(30), cases.entered_twice()))
    with pytest.warns(FitWarning, match=r"66 rows repeat .* rows '3\d\d'"):
        fit = children_fit(twice)
    assert widths(fit, clean).median() == pytest.approx(widths(children_fit(clean), clean).median(), rel=0.05)


def test_a_repeated_row_is_not_predicted_from_its_twin():
    estimators = {"snm": SNMM("sitar", "snm")}
    pd.testing.assert_frame_equal(compare(estimators, cases.entered_twice()), compare(estimators, cases.children(30)))


@pytest.mark.parametrize("sd", [0.1, 0.4, 2.0])
def test_replicates_that_tie_by_rounding_are_data(sd):
    frame = pd.concat([cases.children(30)] * 2, ignore_index=True)
    frame["response"] = (frame["response"] + np.random.default_rng(1).normal(0, sd, len(frame))).round()
    assert frame.duplicated().sum() > 20
    assert len(children_fit(frame, method="snm").residuals()) == len(frame)


@pytest.mark.parametrize("step", [0.1, 1, 2.54])
def test_the_resolution_is_the_step_of_the_rounding(step):
    values = np.random.default_rng(0).normal(0, 8, 300)
    zeros = np.zeros(300, int)
    assert ties.resolution(Panel(zeros, zeros, values.round() * step)) == pytest.approx(step)
    assert ties.resolution(Panel(zeros, zeros, values)) == 0


def test_a_chance_tie_among_sparse_values_is_no_coarse_rounding():
    values = np.append(np.random.default_rng(0).exponential(3, 200).round(3), [25.0, 25.0])
    zeros = np.zeros(len(values), int)
    assert ties.resolution(Panel(zeros, zeros, values)) == pytest.approx(0.001)


def roots():
    rng, who, time = np.random.default_rng(0), np.repeat(range(15), 6), np.tile(np.arange(1.0, 7), 15)
    response = rng.normal(3, 0.3, 15)[who] * np.sqrt(time - 1) + rng.normal(0, 0.1, 90)
    return pd.DataFrame({"subject": who, "time": time, "response": response})


@pytest.mark.parametrize("start", [1, 0.5])
def test_a_function_is_fitted_at_the_edge_of_its_domain(start):
    fit = NLME("a * sqrt(t - c)", {"a": 2, "c": start}, random_effects=["a"], random_state=0).fit(roots())
    assert fit.fixed_effects_.tolist() == pytest.approx([3, 1], abs=0.1)
    with pytest.raises(InputError, match="outside its domain"):
        NLME("a * sqrt(t - c)", {"a": 2, "c": start}, "linearisation").fit(roots())


def test_a_fit_that_is_not_finite_is_an_error(monkeypatch):
    monkeypatch.setattr(
        "snmmstudy.estimation.curves.spline.SplineStep.draw_coefficients", lambda *_: np.array([[np.nan]])
    )
    with pytest.raises(InputError, match="'response' broke down: the curve's coefficients are not finite"):
        children_fit(cases.children(10), method="snm")
