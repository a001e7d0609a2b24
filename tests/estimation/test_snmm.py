import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from snmmstudy import SNMM, FitWarning, InputError, Model
from tests.helpers import bump, bumps


def fit(frame, **options):
    return SNMM(**{"model": "shape_invariant", "random_state": 0} | options).fit(frame)


def test_scikit_learns_conventions(fitted):
    twin = clone(fitted)
    assert twin.get_params() == fitted.get_params() and twin.method == "joint_saem"
    assert not hasattr(twin, "sigma2_")
    with pytest.raises(NotFittedError):
        twin.curve()
    assert twin.fit(bumps().sample(frac=1, random_state=1)).sigma2_ == fitted.sigma2_  # whatever the rows' order
    assert fitted.covariance_.shape == (3, 3) and fitted.random_effects_.shape == (15, 3)
    assert fitted.random_effects_.index[:3].tolist() == ["s0", "s1", "s2"]


@pytest.mark.parametrize("method", ["joint_saem", "lasso_saem", "semi_saem", "snm"])
@pytest.mark.parametrize("criterion, covariance", [("reml", "diagonal"), ("ml", "full")])
def test_every_method_recovers_the_curve_and_has_inference(method, criterion, covariance):
    found, times = (
        fit(bumps(n_subjects=40), method=method, criterion=criterion, covariance=covariance),
        np.linspace(1, 9, 17),
    )
    assert found.converged_ and found.sigma2_ == pytest.approx(0.04, rel=0.25)
    np.testing.assert_allclose(found.curve(times)["estimate"], 10 + bump(times), atol=0.45)
    table = found.parameters().set_index("parameter")
    assert np.isfinite(table["std_error"]).all() and ("rho12" in table.index) == (covariance == "full")
    assert table.loc["gamma3", "ci_low"] < 0.25 < table.loc["gamma3", "ci_high"]
    assert table.loc["mu3", "note"] == "not identified"
    assert "Log-likelihood" in found.summary() and (found.random_effects_se_ > 0).all().all()


def test_bands_are_nested(fitted):
    narrow, wide, whole = fitted.curve(level=0.5), fitted.curve(), fitted.curve(band="simultaneous")
    assert list(wide.columns) == ["time", "estimate", "lower", "upper"]
    ordered = [
        whole["lower"],
        wide["lower"],
        narrow["lower"],
        wide["estimate"],
        narrow["upper"],
        wide["upper"],
        whole["upper"],
    ]
    assert (np.diff(ordered, axis=0) > 0).all()
    # Fifteen levels of spread 1 leave the mean uncertain, however small the noise.
    assert (wide["upper"] - wide["lower"]).min() > 2 * 1.9 * np.sqrt(fitted.covariance_.iloc[0, 0] / 15) * 0.8


def test_a_users_own_model_is_treated_like_a_named_one(fitted):
    for model in (
        Model("up", "exp(gain)", "t - lag", ["up", "gain", "lag"]),
        Model(lambda p, t: p[0], lambda p, t: np.exp(p[1]), lambda p, t: t - p[2]),
    ):
        assert fit(bumps(), model=model).sigma2_ == pytest.approx(fitted.sigma2_, rel=0.02)
    linear = fit(bumps(), model=Model("up", "gain", "t - lag", ["up", "gain", "lag"], start=[0, 1, 0]))
    assert linear.sigma2_ == pytest.approx(fitted.sigma2_, rel=0.05)


@pytest.mark.parametrize("random", [None, ["phi1", "phi2"]])
def test_a_covariate_on_the_shift_with_or_without_a_random_part(random):
    frame = bumps(n_subjects=30, spreads=(1, 0.2, 0 if random else 0.3))
    frame["arm"] = np.where(frame.index < 180, "early", "late")
    frame["time"] += 1.0 * (frame["arm"] == "late")
    found = fit(frame, covariates={"phi3": "arm"}, random_effects=random)
    row = found.parameters().set_index("parameter").loc["mu3:arm[T.late]"]
    assert found.converged_ and abs(row["estimate"] - 1) < 3 * row["std_error"] < 1.2 * 0.45
    assert (found.covariance_.loc["phi3", "phi3"] == 0) == bool(random)
    curve = found.curve(at={"arm": "late"})
    assert curve["time"][curve["estimate"].idxmax()] == pytest.approx(6, abs=0.3)
    with pytest.raises(InputError, match="early, late"):
        found.predict(pd.DataFrame({"subject": ["new"], "time": [5.0], "arm": ["other"]}))


def test_one_to_three_points_a_subject_and_repeated_times():
    frame = bumps(n_subjects=90, n_times=3, spreads=(0.3, 0.1, 0.2))
    frame = frame[(frame.index % 3 == 0) | (np.random.default_rng(0).random(270) < 0.6)]
    found = fit(pd.concat([frame, frame[:10].assign(response=frame["response"][:10] + 0.2)]))
    assert found.converged_ and found.curve([5.0])["estimate"][0] == pytest.approx(13, abs=0.3)


def test_a_variance_of_zero_is_reported_at_the_boundary():
    found = fit(bumps(spreads=(1, 0, 0.5)))
    assert found.converged_
    assert found.parameters().query("note == 'at the boundary'")["parameter"].tolist() == ["gamma2"]
    assert any("gamma2 is at the boundary" in text for text in found.warnings())


@pytest.mark.parametrize("size", [3, 1000])
def test_a_gross_outlier_is_flagged_with_its_subject_and_row(size, fitted):
    frame = bumps()
    frame.loc[40, "response"] += size
    found = fit(frame)
    assert found.residuals().query("outlier_probability > 0.9")["row"].tolist() == [40]
    assert any("'s3', row 40" in text for text in found.warnings())
    assert not fitted.residuals()["outlier"].any()


def test_missing_responses_are_counted_and_an_empty_subject_is_named(fitted):
    extra = pd.DataFrame({"subject": ["s1", "ghost"], "time": [1.0, 2.0], "response": np.nan})
    with pytest.warns(FitWarning) as caught:
        found = fit(pd.concat([bumps(), extra]))
    assert "2 of 182 rows" in str(caught[0].message) and "'ghost'" in str(caught[1].message)
    assert found.sigma2_ == fitted.sigma2_


def test_dates_count_in_days():
    frame = bumps().assign(time=lambda rows: (rows["time"] * 10).round())
    start = pd.Timestamp("2021-03-01")
    dated, plain = fit(frame.assign(time=start + pd.to_timedelta(frame["time"], "D"))), fit(frame)
    assert dated.sigma2_ == pytest.approx(plain.sigma2_, rel=0.02)
    assert dated.curve([start + pd.Timedelta(days=50)])["estimate"][0] == pytest.approx(
        plain.curve([50])["estimate"][0], abs=0.05
    )


def test_peak_velocity_of_a_logistic_curve():
    rng, ages = np.random.default_rng(0), np.arange(8, 18.1, 0.5)
    size, timing, pace = rng.normal(size=(3, 40, 1)) * [[[5]], [[0.6]], [[0.08]]]
    x = (ages - 13 - timing + timing.mean()) * np.exp(pace - pace.mean())
    heights = 140 + size + 2 * x + 20 / (1 + np.exp(-1.2 * (x + 1))) + 0.3 * rng.normal(size=x.shape)
    frame = pd.DataFrame({"subject": np.repeat(range(40), 21), "time": np.tile(ages, 40), "response": heights.ravel()})
    peak = fit(frame, model="sitar").peak_velocity()
    np.testing.assert_allclose(peak["estimate"], [12, 2 + 20 * 1.2 / 4], atol=0.2)
    assert peak["interior"].all() and peak.loc["time", "lower"] < 12 < peak.loc["time", "upper"]


@pytest.mark.parametrize(
    "change, options, words",
    [
        (lambda f: f[f["subject"] == "s1"], {}, "only one subject"),
        (lambda f: f.assign(response=2.0), {}, "constant"),
        (lambda f: f.assign(time=f.index % 3), {}, "too few distinct times"),
        (lambda f: f.assign(time=f.index % 12), {"model": "circadian"}, "set period"),
        (lambda f: f.assign(response=f["response"].astype(object).mask(f.index == 7, "high")), {}, "row 7: 'high'"),
        (lambda f: f.assign(time=f["time"].mask(f.index == 9, np.inf)), {}, "'time', row 9: 'inf'"),
        (lambda f: f.rename(columns={"response": "responce"}), {}, "nearest names are 'responce'"),
        (lambda f: f, {"covariates": "time"}, "varies within subject 's0'"),
        (lambda f: f.assign(x=1.0), {"covariates": "x"}, "constant or collinear"),
        (lambda f: f, {"covariates": "open('x')"}, "calls open"),
        (lambda f: f, {"method": "saem"}, "joint_saem, lasso_saem"),
        (lambda f: f, {"model": "growth"}, "shape_invariant, circadian, sitar"),
        (lambda f: f, {"random_effects": ["size"]}, "phi1, phi2, phi3"),
        (lambda f: f, {"start_variances": [1, -1, 1]}, "positive"),
        (lambda f: f, {"n_chains": 0}, "n_chains"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, options, words):
    with pytest.raises(InputError, match=words):
        fit(change(bumps()), **options)


@pytest.mark.parametrize("text", ["__import__('os')", "t.real", "[x for x in t]", "phi1 ^ 2", "phi9"])
def test_an_expression_is_only_arithmetic(text):
    with pytest.raises(InputError):
        Model(text, "1", "t")


def waves(mean):
    """Thirty subjects from `mean(t, three standard normal effects)`, with sigma2 = 0.01."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 2, (30, 12))
    values = mean(times, *rng.normal(size=(3, 30, 1))) + 0.1 * rng.normal(size=times.shape)
    return pd.DataFrame({"subject": np.repeat(range(30), 12), "time": times.ravel(), "response": values.ravel()})


@pytest.mark.parametrize(
    "mean, options",
    [
        (
            lambda t, u, v, w: u + np.exp(v / 3 - 2 * t) * (4 + np.sin(4 * t)),
            {"model": Model("phi1", "exp(phi2 - 2 * t)", "t", ["phi1", "phi2"])},
        ),
        (
            lambda t, u, v, w: u + np.sin(2 * np.pi * (1.05 * t - w / 20)),
            {"model": Model("phi1", "1", "t * exp(phi3) - phi2", period=1), "random_effects": ["phi1", "phi2"]},
        ),
        (lambda t, u, v, w: 1 + np.exp(v / 4) * (4 + np.sin(4 * t - w / 4)), {"random_effects": ["phi2", "phi3"]}),
    ],
    ids=["b varies in time", "the frequency is identified", "no random level"],
)
def test_what_the_data_identify_is_not_held_fixed(mean, options):
    assert fit(waves(mean), **options).sigma2_ == pytest.approx(0.01, rel=0.25)


def test_a_trend_that_f_can_mimic_is_not_identified():
    found = fit(
        waves(lambda t, u, v, w: u + (3 + v) * t + np.sin(4 * t)),
        model=Model("phi1 + phi2 * t", "1", "t", ["phi1", "phi2"]),
    )
    assert found.parameters()["note"][1] == "not identified" and found.sigma2_ == pytest.approx(0.01, rel=0.25)


def test_a_band_from_few_curves_still_follows_its_level():
    found = fit(bumps(), method="lasso_saem", n_iterations=80, n_chains=1)
    narrow, wide = (found.curve([5.0], level).eval("upper - lower")[0] for level in (0.8, 0.99))
    assert wide > 1.5 * narrow


def test_numbered_categories_are_levels_and_at_averages_over_the_rest():
    number = np.repeat(range(15), 12)
    frame = bumps().assign(site=pd.Categorical(number % 3 + 1), weight=number / 2)
    found = fit(frame, method="snm", covariates={"phi1": "site + weight"})
    assert found.fixed_effects_.index[3:].tolist() == ["mu1:site[T.2]", "mu1:site[T.3]", "mu1:weight"]
    second, first = (found.curve([5.0], at={"site": site})["estimate"][0] for site in (2, 1))
    assert second - first == pytest.approx(found.fixed_effects_["mu1:site[T.2]"])
    with pytest.raises(InputError, match="'s0'.* in the fit"):
        found.predict(frame[:1], given=frame)


def test_a_stray_time_is_pointed_out():
    frame = bumps()
    frame.loc[3, "time"] = 1000
    assert any("one gap, beside row 3" in text for text in fit(frame, method="snm").warnings())


def test_a_subclass_with_other_arguments_saves(tmp_path):
    class Quick(SNMM):
        def __init__(self, model="shape_invariant", **options):
            super().__init__(model, "snm", **options)

    (fit := Quick(random_state=0).fit(bumps())).save(tmp_path / "fit.zip")
    assert SNMM.load(tmp_path / "fit.zip").sigma2_ == fit.sigma2_
