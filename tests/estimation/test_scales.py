"""The response's scale, and the start that is chosen with it."""

import numpy as np
import pandas as pd
import pytest

from experiments import cases
from snmmstudy import SNMM, FitWarning, InputError, load
from tests.helpers import bumps

MARKER = cases.marker()


def fit_of(frame, **options):
    return SNMM("shape_invariant", random_state=0, **options).fit(frame)


@pytest.fixture(scope="module")
def on_log():
    return fit_of(MARKER, response_scale="log")


@pytest.mark.parametrize("method", ["joint_saem", "lasso_saem", "semi_saem", "snm"])
@pytest.mark.parametrize("scale, forward, inverse", [("log", np.log, np.exp), ("sqrt", np.sqrt, np.square)])
def test_a_scale_is_the_fit_of_the_transformed_response(method, scale, forward, inverse):
    frame = bumps()
    ours = fit_of(frame, method=method, response_scale=scale)
    by_hand = fit_of(frame.assign(response=forward(frame["response"])), method=method)
    assert ours.sigma2_ == pytest.approx(by_hand.sigma2_) and ours.response_scale_ == scale
    np.testing.assert_allclose(ours.predict(frame), inverse(by_hand.predict(frame)))
    np.testing.assert_allclose(ours.curve()["upper"], inverse(by_hand.curve()["upper"]), rtol=1e-3)
    slopes = (forward(frame["response"] + 1e-6) - forward(frame["response"])) / 1e-6
    assert ours.log_likelihood().value == pytest.approx(by_hand.log_likelihood().value + np.log(slopes).sum(), abs=0.01)


def test_auto_gives_the_fit_that_naming_the_log_would(on_log):
    chosen = fit_of(MARKER, response_scale="auto")
    assert chosen.response_scale_ == "log" and chosen.sigma2_ == on_log.sigma2_
    assert on_log.sigma2_ == pytest.approx(0.04, rel=0.25) and "log(response)" in on_log.summary()


def test_no_limit_is_negative_on_the_log_scale(on_log):
    assert on_log.predict_interval(pd.DataFrame({"subject": "new", "time": np.arange(15.0)}))["lower"].min() > 0


def test_the_scale_is_saved(on_log, tmp_path):
    on_log.save(tmp_path / "fit.zip")
    assert load(tmp_path / "fit.zip").curve().equals(on_log.curve())


def test_the_default_warns_where_the_log_is_plainly_better():
    with pytest.warns(FitWarning, match="response_scale='log'"):
        assert fit_of(MARKER).response_scale_ == "identity"


def test_normal_data_keep_their_scale(fitted):
    assert fit_of(bumps(), response_scale="auto").response_scale_ == "identity" and not fitted.notes_


def test_a_small_floor_does_not_decide_the_scale():
    frame = bumps(n_subjects=30)
    frame["response"] = (frame["response"] - 9.4).clip(lower=0.001)
    assert (frame["response"] == 0.001).mean() > 0.05
    assert fit_of(frame, response_scale="auto").response_scale_ != "log"


def test_a_value_that_the_scale_cannot_take():
    frame = MARKER.copy()
    frame.loc[17, "response"] = 0.0
    with pytest.raises(InputError, match="row 17.*positive"):
        fit_of(frame, response_scale="log")
    assert fit_of(frame, response_scale="auto").response_scale_ == "sqrt"


def test_effects_that_the_data_cannot_see_stay_small():
    """Random walks about a weak trend. A pilot that aligns them takes their wandering for amplitudes and timings."""
    rng, time = np.random.default_rng(0), np.tile(np.arange(20.0), 40) + np.random.default_rng(1).uniform(0, 1, 800)
    walks = rng.normal(0, 0.3, (40, 20)).cumsum(axis=1).ravel()
    frame = pd.DataFrame({"subject": np.repeat(range(40), 20), "time": time, "response": 0.01 * time + walks})
    seen, hidden = frame[time < 16], frame[time >= 16]

    def forecast_error(**options):
        return np.std(fit_of(seen, **options).predict(hidden) - hidden["response"])

    assert forecast_error() < 1.05 * forecast_error(random_effects=["phi1"])
