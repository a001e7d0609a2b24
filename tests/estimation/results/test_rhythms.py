"""Whether there is a rhythm, and its period."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats import multivariate

from experiments import cases
from snmmstudy import SNMM, FitWarning, InputError, Model, load
from snmmstudy.estimation.results.score_products import hotelling
from tests.helpers import dataset


def daily(**options):
    return SNMM("circadian", period=24, random_state=0, **options)


@pytest.fixture(scope="module")
def free():
    return daily(estimate_period=True).fit(cases.free_running())


def test_hotelling_against_statsmodels():
    scores = np.random.default_rng(0).normal(0.4, 1, (15, 3))
    theirs = multivariate.test_mvmean(scores)
    assert hotelling(scores) == pytest.approx((theirs.t2, 3, theirs.pvalue))


def test_noise_has_no_rhythm():
    fit = daily().fit(cases.no_rhythm())
    assert fit.test_rhythm().p_value > 0.05 and fit.summary().splitlines()[2].startswith("No evidence of a rhythm")
    with pytest.warns(FitWarning, match="no evidence of a rhythm"):
        assert list(fit.rhythm().index) == ["mesor", "amplitude", "peak_time", "trough_time"]


def test_subjects_who_are_not_in_step_have_one():
    assert daily().fit(cases.no_rhythm(amplitude=3, phase_sd=24)).test_rhythm().p_value < 0.001


def test_a_rhythm_with_two_peaks():
    frame = cases.no_rhythm()
    frame["response"] += cases.second_shape(frame["time"])
    assert daily().fit(frame).test_rhythm().p_value < 0.001


def test_each_group_has_its_own_answer():
    rhythmic = cases.no_rhythm(1, amplitude=2).assign(subject=lambda rows: rows["subject"] + 20, group="B")
    fit = daily(covariates="group").fit(pd.concat([cases.no_rhythm().assign(group="A"), rhythmic], ignore_index=True))
    assert fit.test_rhythm({"group": "A"}).p_value > 0.05 > 1e-6 > fit.test_rhythm({"group": "B"}).p_value


def test_the_cushing_patients_have_none():
    fit = SNMM("circadian", covariates="type", random_state=0).fit(dataset("cortisol"), "ID", "time", "conc")
    assert fit.test_rhythm({"type": "cushing"}).p_value > 0.05 > 1e-4 > fit.test_rhythm({"type": "normal"}).p_value


def test_the_period_is_found(free, tmp_path):
    rhythm = free.rhythm()
    assert rhythm.index[-1] == "period" and not free.notes_
    np.testing.assert_allclose(rhythm["estimate"][["amplitude", "peak_time", "period"]], [3, 8, 22.5], atol=0.3)
    assert 22.5 * np.sqrt(free.covariance_.loc["phi4", "phi4"]) == pytest.approx(0.2, abs=0.1)
    free.save(tmp_path / "fit.zip")
    assert load(tmp_path / "fit.zip").rhythm().equals(rhythm)


def test_the_compiled_model_is_the_one_in_its_equation(free):
    model, effects = free.fitted_.shape.model, free.fitted_.effects[None]
    written = type(free.fitted_.shape)(Model(model.a, model.b, model.c, model.effects, 1.0), free.fitted_.shape.table)
    expected = written.mean(free.fitted_.problem.panel, free.fitted_.coefficients)
    np.testing.assert_allclose(free.fitted_.mean.values(effects), expected.values(effects))
    np.testing.assert_allclose(free.fitted_.mean.squares(effects), expected.squares(effects))


def test_groups_can_differ_in_period():
    slow = cases.free_running(1, period=25).assign(subject=lambda rows: rows["subject"] + 16, group="B")
    frame = pd.concat([cases.free_running().assign(group="A"), slow], ignore_index=True)
    fit = daily(estimate_period=True, covariates="group").fit(frame)
    assert fit.rhythm({"group": "B"}, {"group": "A"}).loc["period", "estimate"] == pytest.approx(2.5, abs=0.25)


def test_a_fixed_period_warns_of_a_drift_but_not_of_a_trend():
    with pytest.warns(FitWarning, match="earlier in each cycle.*estimate_period"):
        daily().fit(cases.free_running())
    rising = cases.free_running(period=24).assign(response=lambda rows: rows["response"] + rows["time"] / 48)
    assert not [note for note in daily().fit(rising).notes_ if "drifts" in note]


def test_refusals(fitted):
    with pytest.raises(InputError, match="needs two cycles"):
        daily(estimate_period=True).fit(cases.no_rhythm())
    with pytest.raises(InputError, match="'circadian'"):
        SNMM("sitar", estimate_period=True).fit(cases.children())
    with pytest.raises(InputError, match="periodic model"):
        fitted.test_rhythm()
