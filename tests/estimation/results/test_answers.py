"""The analyst's questions, and the faults met in asking them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.model_selection import GroupKFold, cross_val_predict, cross_val_score

import snmmstudy
from experiments import cases
from snmmstudy import NLME, SNMM, FitWarning, InputError, read_table
from tests.helpers import bumps, cluster_robust, dataset

A, B = {"group": "A"}, {"group": "B"}


def covers(table, truth):
    return ((table["lower"] <= truth) & (table["upper"] >= np.array(truth))).all()


@pytest.fixture(scope="module")
def growth():
    return SNMM("sitar", covariates="sex", random_state=0).fit(cases.girls_and_boys(1))


def test_growth_by_sex(growth):
    girls, boys = {"sex": "girl"}, {"sex": "boy"}
    assert covers(growth.peak_velocity(at=girls), [12, 7.5]) and covers(growth.peak_velocity(at=boys), [14, 7.5])
    assert covers(gap := growth.peak_velocity(at=boys, versus=girls), [2, 0]) and gap.loc["time", "lower"] > 1
    assert growth.velocity([12], at=girls)["estimate"][0] == pytest.approx(7.5, abs=0.5)
    assert growth.velocity([12], at=girls, versus=boys)["lower"][0] > 1
    assert not growth.peak_velocity(at=girls, between=(14, 17))["interior"].any()
    both = growth.curve([10, 17], at=boys)["estimate"] - growth.curve([10, 17], at=girls)["estimate"]
    np.testing.assert_allclose(growth.contrast([10, 17], at=boys, versus=girls)["estimate"], both)
    assert growth.test("sex").df == 3 and growth.test("sex").p_value < 1e-6
    with pytest.raises(InputError, match="'age' has no coefficient.*'sex'"):
        growth.test("age")


def test_each_subjects_peak():
    peaks = SNMM("sitar", random_state=0).fit(cases.children(60)).subject_peaks()
    _, timing, intensity = np.random.default_rng(0).normal(0, (5, 1, 0.1), (60, 3)).T
    for name, truth in (("time", 12 + timing), ("velocity", 7.5 * np.exp(intensity))):
        assert np.corrcoef(peaks[name], truth)[0, 1] > 0.9
        assert ((peaks[f"{name}_lower"] <= truth) & (truth <= peaks[f"{name}_upper"])).mean() > 0.8


@pytest.mark.parametrize("gap, seed", [(11, 3), (11.5, 0), (12, 1), (2, 0)])
def test_rhythms_of_two_groups_agree_with_the_table(gap, seed):
    fit = SNMM("circadian", period=24, covariates="group", random_state=seed).fit(cases.two_groups(gap, seed))
    np.testing.assert_allclose(fit.rhythm(at=A)["estimate"], [10, 3, 23, 11], atol=0.7)
    found, beta = fit.rhythm(at=B, versus=A).loc["peak_time", "estimate"], fit.fixed_effects_
    table = 24 * (expit(beta["mu3"] + beta["mu3:group[T.B]"]) - expit(beta["mu3"]))
    assert abs(found) <= 12 and abs((found - gap + 12) % 24 - 12) < 1 and abs((found - table + 12) % 24 - 12) < 0.2


def test_a_covariate_that_changes_within_a_subject(tmp_path):
    frame = cases.two_days()
    fit = SNMM("circadian", period=24, covariates="day", random_state=0).fit(frame)
    shift = fit.rhythm(at={"day": "free"}, versus={"day": "work"}).loc["peak_time"]
    assert shift["lower"] < 1 < shift["upper"] < shift["lower"] + 3.92 * 0.15
    assert fit.random_effects_.shape == (24, 3) and fit.covariance_.shape == (3, 3)
    np.testing.assert_allclose(fit.predict(frame), fit.residuals()["fitted"])
    fit.save(tmp_path / "fit.zip")
    new = frame[:16].assign(subject="new")
    np.testing.assert_array_equal(
        snmmstudy.load(tmp_path / "fit.zip").predict(new, new[::2]), fit.predict(new, new[::2])
    )


def test_changing_covariates_and_their_test_agree_with_statsmodels():
    rng, who = np.random.default_rng(0), np.repeat(range(40), 6)
    frame = pd.DataFrame({"subject": who, "time": np.tile(range(6), 40), "dose": rng.random(240), "arm": who % 2})
    frame["response"] = rng.normal(size=40)[who] + frame.eval("time / 2 + dose * (1 + arm)") + rng.normal(size=240)
    expected = smf.mixedlm("response ~ time + dose * arm", frame, groups="subject").fit()
    fit = NLME(
        "a + b * t", {"a": 0, "b": 0}, "linearisation", random_effects=["a"], covariates={"a": "dose * arm"}
    ).fit(frame)
    table, names = fit.parameters().set_index("parameter"), ["Intercept", "time", "dose", "dose:arm", "arm"]
    np.testing.assert_allclose(table["estimate"][:5], expected.params[names], atol=2e-3)
    design = pd.DataFrame(expected.model.exog, columns=expected.model.exog_names)[names].to_numpy()
    covariance = expected.cov_re.iloc[0, 0] * (who[:, None] == who) + expected.scale * np.eye(240)
    estimates, robust = cluster_robust(design, frame["response"].to_numpy(), covariance, who)
    either = np.array([expected.bse[names], np.sqrt(robust.diagonal())])
    assert np.isclose(table["std_error"][:5], either, rtol=0.02).any(axis=0).all()
    assert (table["std_error"][:5] > 0.98 * either[0]).all()
    # The test also adjusts for a curve in each arm.
    powers = np.vander(frame["time"], 6, increasing=True)
    design = np.column_stack([design[:, 2:4], powers, powers[:, :4] * frame[["arm"]].to_numpy()])
    estimates, robust = cluster_robust(design, frame["response"].to_numpy(), covariance, who)
    wald = estimates[:2] @ np.linalg.solve(robust[:2, :2], estimates[:2])
    assert fit.test("dose").statistic == pytest.approx(wald, rel=0.03)


def test_compare_prefers_the_right_noise_and_ignores_the_order_of_rows():
    frame, models = (
        cases.departures(0),
        {name: SNMM("shape_invariant", noise=name, max_iterations=120) for name in ("white", "auto")},
    )
    table = snmmstudy.compare(models, frame, "subject", "time", "response", folds=2)
    assert table.loc["auto", "rmse_difference"] < -2 * table.loc["auto", "rmse_difference_se"] < 0
    assert table.loc["auto", "coverage"] > 0.88 and table["n"].tolist() == [30 * 13] * 2
    pd.testing.assert_frame_equal(snmmstudy.compare(models, frame[::-1], folds=2), table)
    ends, whole = (
        snmmstudy.compare({"auto": models["auto"]}, frame, hide=hide, folds=2).iloc[0] for hide in ("ends", "subjects")
    )
    assert table.loc["auto", "rmse"] < ends["rmse"] < whole["rmse"] and (ends["n"], whole["n"]) == (90, 450)


def test_every_plot_and_the_summary_in_a_notebook(growth):
    for kind in "curve groups contrast velocity subjects aligned vpc noise residuals effects traces".split():  # noqa: SIM905
        assert isinstance(figure := snmmstudy.plot(growth, kind), Figure) and figure.axes[0].has_data()
    assert figure._repr_png_().startswith(b"\x89PNG")
    html = (
        SNMM("shape_invariant", "snm")
        .fit(bumps().rename(columns={"response": "<b>y"}), response="<b>y")
        .summary()
        ._repr_html_()
    )
    assert "<table" in html and "variance of timing" in html and "&lt;b&gt;y" in html and "<b>y" not in html


@pytest.fixture(scope="module")
def likelihoods_by_seed():
    """The Berkeley girls' log-likelihood and its Monte Carlo error, with a row for each of 12 seeds."""
    frame = dataset("berkeley_girls")
    fits = (SNMM("sitar", random_state=seed).fit(frame, "id", "age", "height") for seed in range(12))
    return np.array([fit.log_likelihood() for fit in fits])


@pytest.mark.slow
def test_the_likelihoods_error_covers_its_change_from_seed_to_seed(likelihoods_by_seed):
    values, errors = likelihoods_by_seed.T
    assert values.std(ddof=1) < 2.5 * errors.mean() < 10


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the SD is 2.5 over these 4 seeds")
def test_the_likelihood_hardly_depends_on_the_seed(likelihoods_by_seed):
    values, errors = likelihoods_by_seed[:4].T
    assert values.std(ddof=1) < min(0.6, 2.5 * errors.mean())


@pytest.mark.slow
@pytest.mark.parametrize("model, case", [("sitar", cases.children), ("shape_invariant", cases.departures)])
def test_where_the_model_is_right_the_likelihoods_error_is_its_sd_over_seeds(model, case):
    values, errors = np.transpose([SNMM(model, random_state=seed).fit(case()).log_likelihood() for seed in range(20)])
    assert 0.5 < values.std(ddof=1) / errors.mean() < 1.5


def test_a_rhythm_follows_the_local_clock(tmp_path):
    frame = cases.two_groups(0)
    start = pd.to_datetime(frame["group"].map({"A": "2021-01-11", "B": "2021-07-12"}))
    frame["time"] = start + pd.to_timedelta(frame["time"], "h")
    by_the_clock = SNMM("circadian", covariates="group", random_state=0).fit(frame)
    frame["time"] = frame["time"].dt.tz_localize("Europe/Paris")
    frame.to_csv(tmp_path / "zoned.csv", index=False)
    for rows in (frame, read_table(tmp_path / "zoned.csv", "subject", "time", "response", ["group"])):
        with pytest.warns(FitWarning, match="local clock"):
            fit = SNMM("circadian", covariates="group", random_state=0).fit(rows)
        np.testing.assert_array_equal(fit.fitted_.problem.panel.times, by_the_clock.fitted_.problem.panel.times)
        assert abs(fit.rhythm(at=B, versus=A).loc["peak_time", "estimate"]) < datetime.timedelta(minutes=30)
        for peak in (fit.rhythm().loc["peak_time"], by_the_clock.rhythm().loc["peak_time"]):
            assert peak["lower"] < pd.Timedelta(hours=23) < peak["upper"]
        np.testing.assert_allclose(fit.predict(rows[:5]), fit.residuals()["fitted"][:5])


def test_subjects_numbered_within_sites(fitted):
    frame = bumps().assign(site=np.repeat(["a", "b", "c"], 60), id=np.tile(np.repeat(range(5), 12), 3))
    fit = SNMM("shape_invariant", random_state=0).fit(frame.drop(columns="subject"), subject=["site", "id"])
    assert fit.sigma2_ == fitted.sigma2_ and fit.random_effects_.index[6] == "b / 1"
    np.testing.assert_array_equal(fit.predict(frame[["site", "id", "time"]]), fitted.predict(frame))


def test_covariates_as_people_write_them():
    number = np.repeat(range(15), 12)
    frame = bumps().assign(
        arm=pd.Categorical(np.where(number % 2, "active", "placebo"), ["unused", "placebo", "active"]), site="here"
    )
    frame["dose (mg)"] = 1.0 + number
    with pytest.warns(FitWarning, match="'site' is left out"):
        fit = SNMM("shape_invariant", "snm", covariates={"phi1": "arm + site + log(`dose (mg)`)"}).fit(frame)
    assert fit.fixed_effects_.index[3:].tolist() == ["mu1:arm[T.active]", "mu1:log(dose (mg))"]
    assert fit.test("dose (mg)").df == 1 and len(fit.curve(at={"dose (mg)": 3, "arm": "active"})) == 201


def test_a_known_function_starts_from_another_fit_and_names_its_bad_rows():
    model = NLME("a + b * log(t)", {"a": 1, "b": 1}, "linearisation", random_effects=["a"], covariates={"a": "x"})
    frame = bumps().assign(x=np.repeat(range(15), 12)).query("time > 0")
    first = model.fit(frame).fixed_effects_
    np.testing.assert_allclose(model.set_params(start=first).fit(frame).fixed_effects_, first, rtol=1e-3)
    with pytest.raises(InputError, match="rows '7', the first of which has time = 0"):
        model.fit(frame.assign(time=frame["time"].mask(frame.index == 7, 0)))


def test_a_forgotten_period_is_suggested():
    frame = cases.two_groups(0)
    frame["time"] += np.random.default_rng(0).uniform(-0.5, 0.5, len(frame))
    with pytest.warns(FitWarning, match="the data suggest period=24"):
        SNMM("circadian", max_iterations=30).fit(frame)
    assert SNMM("circadian", period=24, random_state=0).fit(frame).notes_ == []


def test_scikit_learns_cross_validation_does_not_peek_in_silence():
    frame, model = bumps(), SNMM("shape_invariant", "snm")
    options = {"groups": frame["subject"], "cv": GroupKFold(3)}
    with pytest.warns(FitWarning, match="those very rows"):
        peeked = cross_val_predict(model, frame, **options)
    with warnings.catch_warnings(action="error", category=FitWarning):
        scores = cross_val_score(model, frame, **options)
        np.testing.assert_allclose(
            cross_val_score(model, frame.drop(columns="response"), frame["response"], **options), scores, atol=0.01
        )
    assert scores.max() < 0.8 < 1 - np.var(peeked - frame["response"]) / np.var(frame["response"])
