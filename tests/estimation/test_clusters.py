"""Subjects within clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from experiments import cases
from snmmstudy import NLME, SNMM, FitWarning, InputError, compare, load

DAYS = cases.days_in_people()


def daily(**options):
    return SNMM("circadian", period=24, covariates="group", random_state=0, **options)


@pytest.fixture(scope="module")
def days():
    return daily().fit(DAYS, cluster="person")


def nested_lines():
    """Lines within 14 clusters of one to six subjects."""
    rng = np.random.default_rng(3)
    cluster = np.repeat(range(14), np.resize([1, 3, 6, 4, 5], 14)).repeat(6)
    subject, time = np.arange(len(cluster)) // 6, np.resize(np.arange(6.0), len(cluster))
    a, b = (rng.normal(0, (2, 0.5), (14, 2))[cluster] + rng.normal(0, (1, 0.3), (subject.max() + 1, 2))[subject]).T
    response = 5 + a + (1 + b) * time + rng.normal(0, 0.5, len(time))
    return pd.DataFrame({"cluster": cluster, "subject": subject, "time": time, "response": response})


@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_nested_lines_against_statsmodels(criterion):
    frame = nested_lines()
    parts = {"a": "0 + C(subject)", "b": "0 + C(subject):time", "c": "1", "d": "0 + time"}
    theirs = smf.mixedlm("response ~ time", frame, groups="cluster", re_formula="0", vc_formula=parts)
    theirs = theirs.fit(reml=criterion == "reml", method="bfgs")
    fit = NLME("a + b * t", {"a": 4, "b": 0.5}, criterion=criterion, random_state=0).fit(frame, cluster="cluster")
    assert (np.abs(fit.fixed_effects_.to_numpy() - theirs.fe_params.to_numpy()) < 0.15 * theirs.bse_fe.to_numpy()).all()
    np.testing.assert_allclose([*np.diag(fit.covariance_), *np.diag(fit.cluster_covariance_)], theirs.vcomp, rtol=0.05)
    np.testing.assert_allclose(fit.parameters()["std_error"][:2], theirs.bse_fe, rtol=0.05)
    assert fit.sigma2_ == pytest.approx(theirs.scale, rel=0.02)
    assert fit.log_likelihood(restricted=criterion == "reml").value == pytest.approx(theirs.llf, abs=0.4)


def test_a_covariate_of_the_person_has_as_many_degrees_of_freedom_as_there_are_people(days):
    row = days.parameters().set_index("parameter").loc["mu1:group[T.B]"]
    # Student's t on 14 degrees of freedom; or on Satterthwaite's, which are a little fewer, if the sandwich is wider.
    assert 2.1447 < (row["ci_high"] - row["estimate"]) / row["std_error"] < 2.1604  # that of 13


def test_the_variation_is_in_the_users_units(days):
    peak_time = days.variation().loc["phi3"]
    assert 0.9 < peak_time["between"] < 2.1 and 0.55 < peak_time["within"] < 0.85
    assert "peak time: SD" in days.summary() and days.cluster_effects_.shape == (16, 3)


def test_ids_may_repeat_and_rows_may_come_in_any_order(days):
    repeated = daily().fit(DAYS.assign(subject=DAYS["subject"] % 5), cluster="person")
    assert len(repeated.random_effects_) == 80 and repeated.sigma2_ == pytest.approx(days.sigma2_, rel=0.02)
    assert daily().fit(DAYS.sample(frac=1, random_state=0), cluster="person").sigma2_ == days.sigma2_


def test_a_new_day_is_predicted_from_the_persons_other_days():
    is_hidden = DAYS["subject"] % 5 == 0
    fit, hidden = daily().fit(DAYS[~is_hidden], cluster="person"), DAYS[is_hidden].drop(columns="response")
    known, strangers = (fit.predict_interval(rows) for rows in (hidden, hidden.assign(person=hidden["person"] + 99)))
    truth = DAYS.loc[is_hidden, "response"]
    assert np.std(known["estimate"] - truth) < 0.7 * np.std(strangers["estimate"] - truth)
    assert truth.between(known["lower"], known["upper"]).mean() > 0.88


def test_clusters_are_saved(days, tmp_path):
    days.save(tmp_path / "fit.zip")
    assert load(tmp_path / "fit.zip").summary() == days.summary()


@pytest.mark.parametrize("method", ["lasso_saem", "semi_saem"])
def test_the_papers_methods_take_clusters(method, days):
    fit = daily(method=method).fit(DAYS, cluster="person")
    assert fit.cluster_covariance_.iloc[0, 0] == pytest.approx(days.cluster_covariance_.iloc[0, 0], rel=0.2)


def test_compare_hides_whole_clusters():
    few = DAYS[DAYS["person"] < 8]
    model = SNMM("circadian", period=24, noise="white")
    table = compare({"a": model}, few, "subject", "time", "response", hide="subjects", cluster="person", n_jobs=1)
    assert table.loc["a", "n_failed"] == 0 and table.loc["a", "coverage"] > 0.8


@pytest.mark.parametrize(
    "change, method, words",
    [
        ({"person": 1}, "joint_saem", "only one cluster"),
        ({"person": DAYS["subject"] + 100}, "joint_saem", "no cluster in 'person' has two subjects"),
        ({}, "snm", "snm has one level"),
    ],
)
def test_refusals(change, method, words):
    with pytest.raises(InputError, match=words):
        daily(method=method).fit(DAYS.assign(**change), cluster="person")


def test_a_grouping_that_was_not_named():
    with pytest.warns(FitWarning, match="cluster='person'"):
        daily().fit(DAYS, subject=["person", "subject"])
    assert not daily().fit(DAYS.assign(person=np.random.default_rng(0).permutation(80)[DAYS["subject"]] // 5)).notes_
