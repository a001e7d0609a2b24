import numpy as np
import pytest
from scipy import stats

from experiments import cases
from snmmstudy import SNMM
from snmmstudy.estimation.noise.subject_factors import OwnFactors, fit_own_factors


def test_the_gain_is_that_of_the_multivariate_t():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((200, 8)) * OwnFactors(5.0).draw((1, 200), rng).T
    factors, gain = fit_own_factors((rows**2).sum(axis=1), np.full(200, 8))
    of_t = max(
        stats.multivariate_t(np.zeros(8), scale * np.eye(8), factors.df).logpdf(rows).sum()
        for scale in np.linspace(0.7, 1.4, 71)
    )
    assert gain == pytest.approx(of_t - stats.norm(0, np.sqrt(np.mean(rows**2))).logpdf(rows).sum(), abs=0.1)
    assert 3 < factors.df < 8


def test_a_noisy_subject_is_no_run_of_typos_but_a_typo_is_found():
    frame = cases.quiet_and_noisy()
    frame.loc[100, "response"] += 30
    fit = SNMM("shape_invariant", random_state=0).fit(frame)
    flagged = fit.residuals().query("outlier")["row"].tolist()
    assert fit.noise_["subjects"] == "own" and 100 in flagged and len(flagged) < 0.01 * len(frame)
    assert np.corrcoef(np.log(fit.noise_factors_), np.log(frame.groupby("subject")["sd"].first()))[0, 1] > 0.9


def test_one_noise_for_all_is_kept(fitted):
    assert fitted.noise_["subjects"] == "same" and (fitted.noise_factors_ == 1).all()
