"""Studies whose truth is a saved fit."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint

from experiments import cases
from snmmstudy import NLME, SNMM, InputError, load_results
from snmmstudy.paper import summaries
from snmmstudy.paper.power import Pilot
from snmmstudy.run import compose
from snmmstudy.study.store import Task
from tests.helpers import cli


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit = SNMM("circadian", period=24, covariates="group", random_state=0).fit(cases.two_groups(4))
    fit.save(path := tmp_path_factory.mktemp("pilot") / "fit.zip")
    return path


def pilot(path, *words):
    return Pilot.of(compose(["+experiment=power", f"truth.fit={path}", *words]))


@pytest.mark.parametrize("scale", [0, 0.5, 1])
def test_the_data_are_like_the_pilot_s(scale, saved):
    frame = pilot(saved.parent, "design.n_subjects=600", f"truth.effect_scale={scale}").simulate(0)
    assert frame.groupby("group")["subject"].nunique().tolist() == [300, 300]
    np.testing.assert_allclose(frame["time"][:16], np.arange(0, 48, 3), atol=1e-9)
    cosinor = (frame["response"] * np.exp(2j * np.pi * frame["time"] / 24)).groupby(frame["group"]).mean() * 2
    assert np.angle(cosinor["B"] / cosinor["A"]) * 24 / 2 / np.pi == pytest.approx(4 * scale, abs=0.3 + scale * 0.7)
    assert np.abs(cosinor).tolist() == pytest.approx([2.9, 2.9], abs=0.35)
    assert len(pilot(saved, "design.n_times=7").simulate(0)) == 24 * 7


def test_changing_covariates_and_censoring_carry_over(tmp_path):
    SNMM("circadian", period=24, covariates="day", random_state=0).fit(cases.two_days()).save(tmp_path / "days.zip")
    study = pilot(tmp_path / "days.zip")
    frame = study.simulate(0)
    assert (frame["day"] == "work").equals(frame["time"] < 24) and study.run(Task(0, "pilot", "reml")).row[
        "p_day"
    ] < 1e-4
    options = {"lognormal": ["A", "k"], "noise": {"variance": "proportional"}, "random_state": 0}
    NLME("A * exp(-k * t)", {"A": 8, "k": 0.3}, **options).fit(cases.decay()).save(tmp_path / "decay.zip")
    study = pilot(tmp_path / "decay.zip")
    assert study.simulate(0).query("censored == -1")["response"].unique().tolist() == [0.5]
    assert study.run(Task(0, "pilot", "reml")).row["k"] == pytest.approx(study.truth["k"], rel=0.2)


def test_a_power_curve_resumes(saved, tmp_path):
    words = ["-m", "+experiment=power", f"truth.fit={saved}", "replicates=2", "n_jobs=2", f"output_dir={tmp_path}"]
    cli(*words, "truth.effect_scale=0,1")
    first = load_results(tmp_path).estimates
    assert "2 of 2 fits are stored" in cli(*words, "truth.effect_scale=0,1").stderr
    assert load_results(tmp_path).estimates.equals(first)
    assert pd.read_csv(tmp_path / "tables/power.csv")["power"].iloc[1] == 1
    assert first["p_group"][0] == pilot(saved, "truth.effect_scale=0").run(Task(0, "pilot", "reml")).row["p_group"]


def test_a_failed_fit_is_no_rejection():
    rows = pd.DataFrame(
        {"method": "m", "criterion": "reml", "status": ["ok"] * 4 + ["error"], "p_x": [0.01, 0, 0.5, 0, 0]}
    )
    found = summaries.power(rows, ["x"], 0.05).iloc[0]
    assert found["power"] == 0.6
    assert [found["ci_low"], found["ci_high"]] == pytest.approx(proportion_confint(3, 5, method="wilson"))


def test_bad_settings_are_named(saved):
    with pytest.raises(InputError, match="needs truth.fit"):
        compose(["+experiment=power"])
    with pytest.raises(InputError, match="choose from: group"):
        pilot(saved, "+truth.effect_scale.sex=0")
