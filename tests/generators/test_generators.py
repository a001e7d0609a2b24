import numpy as np
import pandas as pd
import pytest

from experiments import cases
from snmmstudy import SNMM, InputError, Study
from snmmstudy.generators import curves, like_fit, plasmode
from tests.helpers import dataset

DRUG = {"at": {"arm": "drug"}, "versus": {"arm": "control"}}
ARMS = ["control", "drug"]


def rng():
    return np.random.default_rng(0)


def test_the_true_mean_curve_is_the_closed_form_and_the_datas():
    """A normal shift widens a normal bump, and a log-normal amplitude raises it."""
    estimands = {"mean": {"quantity": "curve", "target": "mean"}}
    data, truth = curves(rng(), 20_000, covariance=[0.1, 0.04, 1.0], estimands=estimands)
    times = truth["mean"].index.to_numpy()
    exact = 5 * np.exp(0.02) * np.sqrt(2.5 / 3.5) * np.exp(-((times - 5) ** 2) / 7)
    assert truth["mean"].to_numpy() == pytest.approx(exact, abs=0.01)
    assert data.groupby("time")["response"].mean().to_numpy() == pytest.approx(exact, abs=0.04)


def test_clusters_and_a_full_covariance_reach_the_data():
    within = [[1, 0.18, 0], [0.18, 0.04, 0], [0, 0, 0]]
    design = {"covariance": within, "cluster_size": 2, "cluster_covariance": [2, 0, 0], "sigma2": 0, "arms": ARMS}
    data, _ = curves(rng(), 8000, times=[0, 1], curve="t", **design)
    level, top = data.pivot(index="subject", columns="time", values="response").to_numpy().T
    assert np.cov(level[::2], level[1::2]) == pytest.approx(np.array([[3, 2], [2, 3]]), abs=0.2)
    assert np.cov(level, np.log(top - level))[0, 1] == pytest.approx(0.18, abs=0.02)
    assert data.groupby("cluster")["arm"].nunique().max() == 1


def test_dropout_depends_on_the_last_value():
    design = {"times": [0, 1], "curve": "0 * t", "dropout": 0.5, "dropout_slope": 2.0, "response_scale": "log"}
    data, _ = curves(rng(), 8000, **design)
    first, has_left = np.log(data.groupby("subject")["response"].first()), data.groupby("subject").size() == 1
    for side in (first < 0, first > 0):
        assert has_left[side].mean() == pytest.approx((1 / (1 + np.exp(-2 * first[side]))).mean(), abs=0.025)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"delya": 1}, "'delya'"),
        ({"shifts": {"phi4": "1"}}, "phi4"),
        ({"covariance": [1, 1]}, "3 variances"),
        ({"estimands": {"area": {"quantity": "area"}}}, "auc"),
        ({"arms": ARMS, "estimands": {"auc": {"at": {"arm": "placebo"}}}}, "placebo"),
    ],
)
def test_a_slip_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        curves(rng(), **options)


def test_snmm_is_scored_on_quantities_curves_and_interactions():
    estimands = {"area": {"quantity": "auc"} | DRUG, "gap": {"quantity": "curve"} | DRUG, "sigma2": None}
    estimands["interaction"] = {"quantity": "test", "term": "arm:sex"}

    def design(rng):
        shifts = {"phi1": "1 * drug + 3 * drug * f"}
        return curves(rng, 40, arms=ARMS, covariates={"sex": ["f", "m"]}, shifts=shifts, estimands=estimands)

    results = Study(design, {"snmm": SNMM("shape_invariant", covariates="arm * sex")}).run(2, verbose=False)
    area, summary = results.estimates.query("estimand == 'area'"), results.summary.set_index("estimand")
    assert area["truth"].tolist() == pytest.approx([25, 25])
    assert ((area["estimate"] - 25).abs() < 3 * area["std_error"]).all()
    assert summary.loc["interaction", "rejection"] == 1 and summary.loc["gap", "ise"] < 0.5
    assert abs(summary.loc["sigma2", "bias"]) < 0.04


def test_a_plasmode_changes_real_rows_only_by_the_true_difference(tmp_path):
    real = dataset("sleepstudy")
    real.to_csv(tmp_path / "sleep.csv", index=False)
    data, truth = plasmode(rng(), tmp_path / "sleep.csv", "Subject", "Days", "Reaction", n_subjects=10, size=18)
    assert data.groupby("group")["subject"].nunique().tolist() == [5, 5]
    both = data.astype({"subject": int}).merge(real, left_on=["subject", "time"], right_on=["Subject", "Days"])
    assert (both["response"] - both["Reaction"]).to_numpy() == pytest.approx(2 * both["time"] * (both["group"] == "b"))
    assert truth["difference"].to_numpy() == pytest.approx(2 * truth["difference"].index)


def test_data_like_a_fit_have_its_scaled_difference(tmp_path):
    pilot = cases.numbered_arms().assign(arm=lambda rows: np.where(rows["arm"] == 2, "drug", "control"))
    fit = SNMM("shape_invariant", covariates={"phi1": "arm"}, random_state=0).fit(pilot)
    fit.save(tmp_path / "pilot.zip")
    estimands = {"gap": {"quantity": "value", "time": 0} | DRUG}
    data, truth = like_fit(rng(), tmp_path / "pilot.zip", 3000, effect_scale=0.5, estimands=estimands)
    assert truth["gap"] == pytest.approx(fit.fixed_effects_["mu1:arm[T.drug]"] / 2)
    means = pd.Series(data.groupby("arm")["response"].mean())
    assert means["drug"] - means["control"] == pytest.approx(truth["gap"], abs=0.1)
