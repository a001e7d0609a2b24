"""Operating characteristics over many data sets: ``make test-slow``, which prints each figure."""

import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed

from snmmstudy import NLME, SNMM
from snmmstudy.run import compose
from snmmstudy.study.power import Pilot
from snmmstudy.study.store import Task
from tests import cases

pytestmark = pytest.mark.slow


def over_seeds(measure, count):
    def quietly(seed):
        with warnings.catch_warnings(action="ignore"):
            return measure(seed)

    means = pd.DataFrame(Parallel(-1)(delayed(quietly)(seed) for seed in range(count))).astype(float).mean()
    print(f"\n{measure.__name__}, {count} data sets: {means.round(3).to_dict()}")
    return means


def held(table, truth):
    return dict((table["lower"] <= truth) & (table["upper"] >= np.array(truth)))


@pytest.mark.parametrize("smooth", [True, False])
def test_the_effects_keep_their_variances_under_departures(smooth):
    def variance_ratios(seed):
        return np.diag(SNMM("shape_invariant", random_state=seed).fit(cases.departures(seed, smooth)).covariance_) / [
            1,
            0.04,
            0.25,
        ]

    assert over_seeds(variance_ratios, 50).between(0.7, 1.3).all()


def test_the_peak_of_sparse_data():
    def sparse_peak(seed):
        peak = SNMM("sitar", random_state=seed).fit(cases.sparse_children(seed)).peak_velocity()
        return held(peak, [12, 7.5]) | {"false": peak.loc["velocity", "estimate"] > 10}

    found = over_seeds(sparse_peak, 100)
    assert found["false"] <= 0.02 and found[["time", "velocity"]].min() >= 0.88


def test_a_censored_rate():
    def decay(seed):
        model = NLME(
            "A * exp(-k * t)",
            {"A": 8, "k": 0.1},
            lognormal=["A", "k"],
            noise={"variance": "proportional"},
            random_state=seed,
        )
        row = model.fit(cases.decay(seed)).parameters().iloc[1]
        return {"k": row["estimate"], "covered": row["ci_low"] < 0.2 < row["ci_high"]}

    found = over_seeds(decay, 50)
    assert found["k"] == pytest.approx(0.2, rel=0.04) and found["covered"] >= 0.88


def test_differences_between_rhythms():
    def rhythms(seed):
        frame = cases.two_groups(3, seed).assign(null=lambda rows: rows["subject"] // 2 % 2)
        fit, where = (
            SNMM("circadian", period=24, covariates="group + null", random_state=seed).fit(frame),
            {"at": {"group": "B"}, "versus": {"group": "A"}},
        )
        times = np.arange(0, 24.0)
        truth = 3 * (np.cos(2 * np.pi * (times - 26) / 24) - np.cos(2 * np.pi * (times - 23) / 24))
        bands = [
            list(held(fit.contrast(times, band=band, **where), truth).values())
            for band in ("pointwise", "simultaneous")
        ]
        return held(fit.rhythm(**where), [0, 0, 3, 3]) | {
            "contrast": np.mean(bands[0]),
            "whole": all(bands[1]),
            "rejected": fit.test("null").p_value < 0.05,
        }

    found = over_seeds(rhythms, 200)
    assert 0.02 <= found.pop("rejected") <= 0.09 and found.pop("whole") >= 0.9 and found.between(0.9, 0.98).all()


def test_differences_between_spurts():
    def spurts(seed):
        fit = SNMM("sitar", covariates="sex", random_state=seed).fit(cases.girls_and_boys(seed, 20))
        return held(fit.peak_velocity(at={"sex": "boy"}, versus={"sex": "girl"}), [2, 0])

    assert over_seeds(spurts, 200).between(0.9, 0.98).all()


def test_a_covariate_does_not_lower_the_likelihood():
    def gains(seed):
        frame = cases.children(30, seed).assign(null=lambda rows: rows["subject"] % 2)
        without, with_it = (
            SNMM("sitar", covariates=x, random_state=seed).fit(frame).log_likelihood() for x in (None, "null")
        )
        gain = with_it.value - without.value
        return {"gain": gain, "lower": gain < 0, "clearly lower": gain < -2 * np.hypot(without.error, with_it.error)}

    found = over_seeds(gains, 40)
    assert found["clearly lower"] <= 0.05 and 0.9 < found["gain"] < 2.3  # half of a chi-squared(3)


def test_a_power_study_agrees_with_direct_simulation(tmp_path):
    def fitted(frame, seed):
        return SNMM("circadian", period=24, covariates="group", random_state=seed, verbose=False).fit(frame)

    (fit := fitted(cases.two_groups(1.5), 0)).save(tmp_path / "fit.zip")
    null, half = (
        Pilot.of(compose(["+experiment=power", f"truth.fit={tmp_path}", f"truth.effect_scale={x}"])) for x in (0, 0.5)
    )
    # The pilot's estimates in the units of a cosinor model, which is then simulated without the package.
    rhythms = [fit.rhythm(at={"group": group})["estimate"] for group in "AB"]
    gaps = rhythms[1] - rhythms[0]
    shifts = np.array([gaps["mesor"], np.log(rhythms[1] / rhythms[0])["amplitude"], gaps["peak_time"] % 24]) / 2
    sds, typical = np.sqrt(np.diag(fit.covariance_)) * [1, 1, 24 / 4], fit.rhythm()["estimate"]["amplitude"]

    def rejections(seed):
        rng, frame = np.random.default_rng(seed), cases.two_groups()
        level, gain, lag = (rng.normal(0, sds, (24, 3)) + np.outer(np.arange(24) % 2 - 0.5, shifts))[frame["subject"]].T
        wave = typical * np.exp(gain) * np.cos(2 * np.pi * (frame["time"] - lag) / 24)
        direct = fitted(frame.assign(response=level + wave + rng.normal(0, fit.sigma2_**0.5, len(frame))), seed)
        p_values = {
            name: x.run(Task(seed, "pilot", "reml")).row["p_group"] for name, x in (("null", null), ("half", half))
        }
        return pd.Series(p_values | {"direct": direct.test("group").p_value}) < 0.05

    found = over_seeds(rejections, 200)
    assert 0.02 <= found["null"] <= 0.09 and found["half"] > 0.1
    assert abs(found["half"] - found["direct"]) < 2.5 * np.sqrt(2 * found["half"] * (1 - found["half"]) / 200)
