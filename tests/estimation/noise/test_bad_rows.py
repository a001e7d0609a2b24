"""Typos, and detection limits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments import cases
from snmmstudy import NLME, SNMM, InputError, load, read_table
from tests.helpers import bumps


def flagged(fit):
    return sorted(fit.residuals().query("outlier")["row"])


def decay(seed=0, **options):
    options = {"noise": {"variance": "proportional"}, "random_state": seed} | options
    return NLME("A * exp(-k * t)", {"A": 8, "k": 0.1}, lognormal=["A", "k"], **options)


@pytest.mark.parametrize(
    "make, count, spoil",
    [
        (cases.children, 1, lambda y: 999),
        (cases.children, 13, lambda y: y / 2.54),
        (cases.children, 22, lambda y: -y),
        (cases.children, 4, lambda y: y + 8),
        (cases.sparse_children, 1, lambda y: 10 * y),
    ],
    ids=["999", "inches", "5% negated", "a slipped digit", "sparse"],
)
def test_typos_are_named_and_change_nothing(make, count, spoil):
    frame = make()
    rows = sorted(np.random.default_rng(1).choice(len(frame), count, replace=False))
    frame.loc[rows, "response"] = spoil(frame.loc[rows, "response"])
    fit = SNMM("sitar", random_state=0).fit(frame)
    assert set(rows) <= set(flagged(fit)) <= {*rows, 231 if count == 4 else -1}  # that row's noise is near 4 SDs
    assert fit.noise_["tails"] == "heavy" and len(fit.residuals()) == len(frame)
    assert all(f"row {row}," in (text := " ".join(fit.warnings())) or f"'{row}'" in text for row in rows)
    np.testing.assert_allclose(fit.peak_velocity()["estimate"], [12, 7.5], atol=0.6)
    if make is cases.children:
        assert fit.sigma2_ == pytest.approx(SNMM("sitar", random_state=0).fit(make()).sigma2_, rel=0.1)


def test_typos_under_correlated_noise_and_with_a_known_function():
    frame = cases.departures(0)
    frame.loc[[7, 200], "response"] += [5, -90]
    fit = SNMM("shape_invariant", random_state=0).fit(frame)
    assert flagged(fit) == [7, 200] and fit.noise_["correlation"] != "none" and fit.sigma2_ < 0.4
    frame = cases.decay(limit=-1).astype({"response": float})
    frame.loc[[10, 55], "response"] *= [10, 1000]
    fit = decay(noise={"variance": "proportional", "tails": "auto"}).fit(frame)
    assert flagged(fit) == [10, 55] and fit.noise_["proportional"] == pytest.approx(0.15, rel=0.15)


@pytest.mark.parametrize("noise", ["auto", "white"])
def test_clean_data_seldom_raise_an_alarm(noise):
    fits = [SNMM("sitar", noise=noise, random_state=0).fit(cases.children(30, seed)) for seed in range(10)]
    assert sum("outlier" in " ".join(fit.warnings()) for fit in fits) <= 1


@pytest.mark.parametrize("method", ["snm", "lasso_saem"])
@pytest.mark.parametrize("size", [3, 1000])
def test_the_papers_methods_name_an_outlier_too(method, size):
    frame = bumps()
    frame.loc[40, "response"] += size
    assert flagged(SNMM("shape_invariant", method, random_state=0).fit(frame)) == [40]


def test_a_peak_that_many_share_is_signal():
    rng, frame = np.random.default_rng(0), bumps(n_subjects=40, n_times=15, spreads=(1, 0.1, 0.03))
    frame["response"] += 8 * np.exp(-(((frame["time"] - 2 - rng.normal(0, 1e-3)) / 0.15) ** 2))
    fit = SNMM("shape_invariant", random_effects=["phi1", "phi3"], random_state=0).fit(frame)
    assert len(flagged(fit)) <= 3 and fit.curve([2.0])["estimate"][0] == pytest.approx(18.3, abs=1)


@pytest.mark.parametrize("spoil", [lambda y: y + 60, lambda y: y / 2.54])
def test_a_subject_who_is_far_out_is_named_as_a_subject(spoil):
    frame = cases.children()
    frame["response"] = frame["response"].mask(frame["subject"] == 3, spoil)
    found = SNMM("sitar", random_state=0).fit(frame).warnings()
    assert "Far from the others as a whole: subject '3'." in found and "Possible outlier" not in " ".join(found)


def test_censored_decay_is_unbiased_and_saves_whole(tmp_path):
    fits = [decay(seed).fit(cases.decay(seed)) for seed in range(4)]
    assert np.mean([fit.fixed_effects_["k"] for fit in fits]) == pytest.approx(0.2, rel=0.07)
    rows = fits[0].residuals().query("censored == -1")
    assert len(rows) > 30 and (rows["fitted"] + rows["residual"] < 0.5).all() and "are censored" in fits[0].summary()
    fits[0].save(tmp_path / "fit.zip")
    assert load(tmp_path / "fit.zip").summary() == fits[0].summary()
    new = pd.DataFrame({"subject": "new", "time": [0.5, 8.0, 12.0], "response": ["10", "<0.5", "<0.5"]})
    assert fits[0].predict(new[["subject", "time"]], new)[1] < 0.8  # 2 without the limits


def test_the_censored_likelihood_against_quadrature():
    frame = cases.decay(1, limit=1.5)
    fit = decay(random_effects=["k"]).fit(frame)
    rows, grid = fit.residuals(), np.linspace(-6, 6, 2001)
    rates = fit.fixed_effects_["k"] * np.exp(grid[:, None] * np.sqrt(fit.covariance_.loc["k", "k"]))
    means = fit.fixed_effects_["A"] * np.exp(-rates * rows["time"].to_numpy())
    law = stats.norm(means, fit.noise_["proportional"] * np.maximum(means, 1e-30))
    logs = np.where(rows["censored"] < 0, law.logcdf(rows["response"]), law.logpdf(rows["response"]))
    expected = np.log(stats.norm.pdf(grid) @ np.exp(logs.reshape(2001, 40, 7).sum(axis=2)) * 0.006).sum()
    found = fit.log_likelihood(n_draws=20_000)
    assert found.error < 0.2
    assert found.value == pytest.approx(expected, abs=min(0.2, 2.5 * found.error))


def test_every_way_to_mark_a_censored_row_gives_one_fit(tmp_path):
    frame = bumps(n_subjects=25)
    high = frame["response"] > 13
    marked = frame.assign(response=frame["response"].astype(object).mask(high, "> 13"))
    frames = [
        (marked, {}),
        (frame.assign(response=frame["response"].clip(upper=13), flag=high * 1), {"censored": "flag"}),
        (marked.replace("> 13", ">ULOQ"), {"limit": 13}),
        (marked.replace("> 13", "ALQ").assign(top=13.0), {"limit": "top"}),
    ]
    marked.replace("> 13", "\u2265 13.0").astype(str).replace(r"\.", ",", regex=True).to_csv(
        tmp_path / "a.csv", sep=";", index=False
    )
    frames.append((read_table(tmp_path / "a.csv", "subject", "time", "response"), {}))
    fits = [SNMM("shape_invariant", random_state=0, max_iterations=240).fit(rows, **how) for rows, how in frames]
    assert len({fit.sigma2_ for fit in fits}) == 1 and high.sum() > 25
    assert fits[0].curve([5.0])["estimate"][0] == pytest.approx(13, abs=0.5) and fits[0].sigma2_ == pytest.approx(
        0.04, rel=0.3
    )


@pytest.mark.parametrize(
    "estimator, change, how, words",
    [
        (SNMM("shape_invariant", "snm"), {}, {}, "snm takes no censored responses; joint_saem does"),
        (decay(method="linearisation", noise=None), {}, {}, "method='saem' does"),
        (decay(), {"<0.5": "BLQ"}, {}, "'BLQ' is censored, but at what.*data.limit"),
        (decay(), {"<0.5": "<LOD"}, {}, "data.limit"),
        (decay(), {}, {"censored": "time"}, "'time', row 0: '0.5' must be -1"),
    ],
)
def test_censoring_that_cannot_be_used_is_refused(estimator, change, how, words):
    with pytest.raises(InputError, match=words):
        estimator.fit(cases.decay().replace(change), **how)
