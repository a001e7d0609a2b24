"""Centiles and z-scores, on subjects that the fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments import cases
from snmmstudy import NLME, SNMM, plot
from tests.helpers import dataset


def test_new_childrens_scores_are_standard_normal_at_every_age():
    """Two samples of this size differ by chance by 0.026 SDs."""
    fit = SNMM("sitar", random_state=0).fit(cases.children(3000, seed=0))
    new = cases.children(3000, seed=1)
    scores = pd.Series(fit.z_scores(new)).groupby(new["time"].round())
    assert scores.mean().abs().max() < 0.1 and (scores.std() - 1).abs().max() < 0.1
    assert 0.02 < np.mean(scores.obj < stats.norm.ppf(0.03)) < 0.04


def test_a_skewed_response_has_its_third_centile():
    def markers(seeds):
        return pd.concat([cases.marker(k).eval(f"subject = subject + {40 * k}") for k in seeds], ignore_index=True)

    fit = SNMM("shape_invariant", response_scale="log", random_state=0).fit(markers(range(10)))
    assert 0.02 < np.mean(fit.z_scores(markers(range(10, 35))) < stats.norm.ppf(0.03)) < 0.04


def test_centiles_and_scores_are_inverses_far_into_the_tails(fitted):
    percent = [1e-4, 3, 50, 97, 100 - 1e-4]
    chart = fitted.centiles([2, 5], percent).melt("time", var_name="percent", value_name="response")
    assert fitted.z_scores(chart) == pytest.approx(stats.norm.ppf(chart["percent"].astype(float) / 100), abs=1e-3)
    assert len(plot(fitted, "centiles").axes[0].lines) >= 3


def test_a_linear_model_has_normal_centiles():
    fit = NLME(lambda t, level, slope: level + slope * t, {"level": 250, "slope": 10}, noise="white", random_state=0)
    fit.fit(dataset("sleepstudy"), "Subject", "Days", "Reaction")
    loadings = np.array([1, 9])
    variance = loadings @ fit.covariance_.to_numpy() @ loadings + fit.sigma2_
    variance += fit.estimate("value", time=9)["std_error"] ** 2
    found = fit.centiles([9], (0.1, 50, 99.9)).iloc[0, 1:].to_numpy(float)
    scores = (found - loadings @ fit.fixed_effects_) / np.sqrt(variance)
    assert scores == pytest.approx(stats.norm.ppf([0.001, 0.5, 0.999]), abs=0.1)
