import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from snmmstudy import NLME, SNMM, FitWarning
from snmmstudy.estimation.saem.convergence import judge
from snmmstudy.estimation.saem.schedule import FixedSchedule
from tests.helpers import bumps, cluster_robust

N, J = 8, 5
VALUES = 3 + np.random.default_rng(0).normal(size=(N, 1)) * 1.5 + np.random.default_rng(1).normal(size=(N, J))
ONE_WAY = pd.DataFrame({"subject": np.repeat(range(N), J), "time": np.tile(range(J), N), "response": VALUES.ravel()})


@pytest.mark.parametrize("method, tolerance", [("saem", 0.015), ("linearisation", 1e-4)])
@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_one_way_layout_has_its_closed_form(method, tolerance, criterion):
    """ML and REML differ by 15% here; SAEM's Monte Carlo error is 0.3%."""
    within = VALUES.var(axis=1, ddof=1).mean()
    between = VALUES.mean(axis=1).var(ddof=criterion == "reml") - within / J
    fit = NLME("level", {"level": 1}, method, criterion, random_state=0).fit(ONE_WAY)
    assert fit.converged_
    assert fit.fixed_effects_["level"] == pytest.approx(VALUES.mean(), rel=tolerance)
    assert fit.sigma2_ == pytest.approx(within, rel=tolerance)
    assert fit.covariance_.iloc[0, 0] == pytest.approx(between, rel=tolerance)
    exact = stats.multivariate_normal(np.full(J, VALUES.mean()), between + within * np.eye(J)).logpdf(VALUES).sum()
    value, error = fit.log_likelihood()
    assert 0 < error < 0.03 and value == pytest.approx(exact, abs=4 * error)
    shrinkage = between / (between + within / J)
    np.testing.assert_allclose(
        fit.random_effects_["level"], shrinkage * (VALUES.mean(axis=1) - VALUES.mean()), atol=0.07
    )


def test_intervals_are_the_classical_ones():
    table = NLME("level", {"level": 1}, "linearisation").fit(ONE_WAY).parameters().set_index("parameter")
    expected = stats.ttest_1samp(VALUES.mean(axis=1), 0).confidence_interval()
    np.testing.assert_allclose(table.loc["level", ["ci_low", "ci_high"]].astype(float), expected, rtol=1e-4)
    squares, df = ((VALUES - VALUES.mean(axis=1, keepdims=True)) ** 2).sum(), N * (J - 1)
    limits = squares / stats.chi2.ppf([0.975, 0.025], df)
    np.testing.assert_allclose(table.loc["sigma2", ["ci_low", "ci_high"]].astype(float), limits, rtol=1e-3)


@pytest.mark.parametrize("method, tolerance", [("saem", 0.04), ("linearisation", 2e-3)])
@pytest.mark.parametrize("criterion", ["ml", "reml"])
@pytest.mark.parametrize("random", [["a", "b"], ["a"]])
def test_unbalanced_model_with_covariates_agrees_with_statsmodels(method, tolerance, criterion, random):
    rng = np.random.default_rng(2)
    subject = np.repeat(range(24), rng.integers(2, 9, 24))
    effects, dose = rng.multivariate_normal([5, 2], [[2, 0.6], [0.6, 0.8]], 24)[subject], rng.normal(3, 1, 24)[subject]
    frame = pd.DataFrame({"subject": subject, "time": rng.normal(size=len(subject)), "dose": dose})
    frame["response"] = (
        effects[:, 0] + 2 * dose + (effects[:, 1] - dose) * frame["time"] + rng.normal(size=len(frame)) / 2
    )
    model = smf.mixedlm(
        "response ~ time * dose", frame, groups="subject", re_formula="~time" if "b" in random else "~1"
    )
    expected = model.fit(reml=criterion == "reml", method="bfgs", gtol=1e-7)
    options = {"random_effects": random, "covariates": "dose", "random_state": 0}
    fit = NLME("a + b * t", {"a": 1, "b": 1}, method, criterion, "full", **options).fit(frame)
    np.testing.assert_allclose(fit.fixed_effects_, expected.fe_params, atol=5 * tolerance * expected.bse_fe.min())
    np.testing.assert_allclose(fit.covariance_.loc[random, random], expected.cov_re, rtol=tolerance, atol=tolerance / 4)
    model_errors = np.sqrt(np.diag(fit.fitted_.marginal.fixed_covariance))[2:]
    np.testing.assert_allclose(model_errors, expected.bse_fe[2:], rtol=0.05)
    # These subjects' sandwich is the wider, so it is what the table shows.
    covariance = model.exog_re @ expected.cov_re.to_numpy() @ model.exog_re.T * (subject[:, None] == subject)
    _, robust = cluster_robust(model.exog, model.endog, covariance + expected.scale * np.eye(len(frame)), subject)
    np.testing.assert_allclose(fit.parameters()["std_error"][:4], np.sqrt(robust.diagonal()), rtol=0.05)
    assert fit.sigma2_ == pytest.approx(expected.scale, rel=tolerance)


def test_the_papers_step_sizes_and_last_curves():
    schedule = FixedSchedule(80, 50, 8, 2)
    assert [schedule.step_size(k) for k in (1, 50, 51, 52, 80)] == [1, 1, 1, 1 / 2, 1 / 30]
    fit = SNMM("shape_invariant", "lasso_saem", n_iterations=100, burn_in=60, n_chains=3, random_state=0).fit(bumps())
    draws, band = fit.curve_draws([4.0, 5.0], kept=True), fit.curve([4.0, 5.0], band="monte_carlo")
    assert draws.shape == (24, 2) and len(fit.trace_) == 100
    np.testing.assert_allclose(band["estimate"], draws.mean(axis=0))
    np.testing.assert_allclose(band["upper"] - band["estimate"], 1.959964 * stats.sem(draws), rtol=1e-6)
    assert fit.n_atoms_ == pytest.approx(fit.atoms_["inclusion"].sum())
    assert fit.n_atoms_ < (fit.atoms_["inclusion"] > 0).sum()  # the mean size, and not the union's
    steps = fit.trace_["sigma2"].diff().abs()
    assert steps[90:].mean() < steps[40:60].mean() / 5


def test_convergence_allows_noise_but_not_drift():
    noise, error = np.random.default_rng(0).normal(size=(200, 1)), np.array([0.5])
    assert judge(noise, error, ["x"], None) == ""
    assert "x is still drifting" in judge(noise + np.linspace(0, 5, 200)[:, None], error, ["x"], None)
    assert "Monte Carlo error of x" in judge(noise, error, ["x"], 0.02)


@pytest.mark.parametrize("options", [{"max_iterations": 10}, {"method": "snm", "max_iterations": 2}])
def test_a_fit_that_is_cut_short_says_so(options):
    with pytest.warns(FitWarning, match="has not converged"):
        fit = SNMM("shape_invariant", random_state=0, **options).fit(bumps())
    assert not fit.converged_ and fit.message_ in fit.summary()
