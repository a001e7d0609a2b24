import numpy as np
import pandas as pd
import pytest

from snmmstudy import NLME, SNMM
from tests.helpers import bumps


def test_known_subjects_get_their_fitted_values_in_the_rows_order(fitted):
    frame = bumps().sample(frac=1, random_state=0)
    np.testing.assert_allclose(fitted.predict(frame), fitted.residuals().set_index("row")["fitted"][frame.index])
    curve, noisy = (fitted.predict_interval(frame, kind=kind) for kind in ("curve", "observation"))
    assert (noisy["lower"] < curve["lower"]).all() and (curve["upper"] < noisy["upper"]).all()
    assert noisy.index.equals(frame.index)


def test_new_subjects_intervals_cover_and_narrow_with_data():
    frame = bumps(seed=5, n_subjects=100)
    old, new = frame[:720], frame[720:]
    fit, seen, unseen = SNMM("shape_invariant", random_state=0).fit(old), new[::3], new.drop(new.index[::3])
    blind, informed = (fit.predict_interval(unseen[["subject", "time"]], given) for given in (None, seen))
    np.testing.assert_allclose(blind["estimate"], fit.curve(unseen["time"])["estimate"])
    for table in (blind, informed):
        assert 0.88 < unseen["response"].between(table["lower"], table["upper"]).mean() < 0.995
    assert (informed["upper"] - informed["lower"]).mean() < 0.4 * (blind["upper"] - blind["lower"]).mean()
    together = fit.predict(new.assign(response=seen["response"]))
    np.testing.assert_allclose(pd.Series(together, new.index)[unseen.index], informed["estimate"])


def test_a_new_subject_in_a_linear_model_gets_the_best_linear_predictor():
    fit = NLME("level", {"level": 1}, "linearisation", random_state=0).fit(bumps(n_subjects=200))
    mean, between = fit.fixed_effects_["level"], fit.covariance_.iloc[0, 0]
    shrinkage = between / (between + fit.sigma2_ / 2)
    found = fit.predict_interval(
        pd.DataFrame({"subject": "new", "time": [1, 2], "response": [14.0, 15.0]}), kind="curve"
    )
    assert found["estimate"][0] == pytest.approx(mean + shrinkage * (14.5 - mean), abs=0.1)  # 3 errors of 400 draws
    assert found["upper"][0] - found["lower"][0] == pytest.approx(3.92 * np.sqrt(between * (1 - shrinkage)), rel=0.15)
