"""The rest of Morris, White and Crowther's table."""

import shutil
from math import sqrt

import numpy as np
import pandas as pd
import pytest

from snmmstudy import load_results
from snmmstudy.paper import replicate, summaries
from snmmstudy.paper.reports import calibration
from snmmstudy.report import nested_loop
from snmmstudy.run import compose
from snmmstudy.runs import folders
from snmmstudy.study.store import Task
from tests.helpers import QUICK, ROOT, run

NEW = ["model_se", "model_se_relative_error", "bias_eliminated_coverage"]


def summary_of(**columns):
    always = {"method": "a", "criterion": "ml", "unidentified": None, "covers_x": 1.0}
    return summaries.summarise(pd.DataFrame({"status": "ok"} | always | columns), {"x": 0.0}).iloc[0]


def test_the_measures_by_hand():
    row = summary_of(
        status=["ok"] * 4 + ["not_converged"],
        x=[1.0, 2, 3, 6, 99],  # mean 3, variance 14 / 3
        std_error_x=[1.0, 1, 2, 2, 99],  # squares with mean 2.5 and variance 3
        ci_low_x=[0.0, 1, 2, 4, 98],
        ci_high_x=[2.0, 4, np.inf, 8, 100],  # two hold 3, and only one holds the truth
    )
    ratio = sqrt(2.5 / (14 / 3))
    expected = {
        "empirical_se": sqrt(14 / 3),
        "empirical_se_mcse": sqrt(14 / 3) / sqrt(2 * 3),
        "model_se": sqrt(2.5),
        "model_se_mcse": sqrt(3 / (4 * 4 * 2.5)),
        "model_se_relative_error": ratio - 1,
        "model_se_relative_error_mcse": ratio * sqrt(3 / (4 * 4 * 2.5**2) + 1 / (2 * 3)),
        "bias_eliminated_coverage": 0.5,
        "bias_eliminated_coverage_mcse": sqrt(0.5 * 0.5 / 4),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-12)


def test_a_relative_error_compares_like_with_like():
    row = summary_of(x=[0.0, 2, 50], std_error_x=[1, 1, np.nan])
    assert (row["n_estimates"], row["n_std_errors"]) == (3, 2)
    assert row["model_se_relative_error"] == pytest.approx(1 / sqrt(2) - 1)


def test_a_fit_stores_its_own_errors_and_intervals():
    study, task = replicate.Simulated(compose(["+experiment=parametric"])), Task(0, "known_nlme", "ml")
    row, table = study.run(task).row, study.refit(task, study.simulate(0)).parameters()
    for column in ("std_error", "ci_low", "ci_high"):
        stored = [row[f"{column}_{name}"] for name in study.settings.truth.parameters()]
        assert stored == pytest.approx(table[column].tolist())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_old_folders_open_with_the_new_columns_empty(version):
    folder = ROOT / f"tests/formats/study-v{version}"
    results, released = load_results(folder), pd.read_csv(folder / "estimates.csv").columns
    assert list(results.estimates.columns[: len(released)]) == list(released)
    new = results.estimates.filter(regex="^(std_error|ci_low|ci_high)_")
    assert new.shape[1] == 21 and new.isna().all(axis=None) == (version < 3)
    assert results.summary[NEW].isna().all(axis=None) == (version < 3)
    assert (results.manifest["settings"]["target_mcse"] is None) == (version < 3)


def test_an_old_folder_gains_fits_with_standard_errors(here):
    shutil.copytree(ROOT / "tests/formats/study-v2", here / "old")
    words = ["methods=[joint_saem]", "replicates=3", "design.held_out=2", "truth.noise=correlated"]
    run(*QUICK, *words, "allow_other_version=true", "output_dir=old")
    assert load_results("old").estimates["std_error_sigma2"].notna().tolist() == [False, False, True]
    assert folders.read_manifest(here / "old")["format_version"] == 4


def test_the_zip_puts_every_miss_above_every_hit():
    fits = pd.DataFrame({"x": [3, 1, 0.1, -2], "ci_low_x": [-1, 0.5, -1, -3], "ci_high_x": [4, 9, 1, np.inf]})
    ranked = calibration.ranked_intervals(fits, "x", 0.0)
    assert ranked["estimate"].tolist() == [-2, 0.1, 3, 1] and ranked["covers"].tolist() == [True, True, True, False]
    assert ranked["centile"].tolist() == [12.5, 37.5, 62.5, 87.5]


def test_the_nested_loop_runs_through_the_first_key_slowest():
    points = pd.MultiIndex.from_product([[20, 10], ["b", "a"], [2, 1]], names=["n", "kind", "k"]).to_frame(index=False)
    rows = points.assign(method="snm", criterion="ml", bias=points["n"] + points["k"] + (points["kind"] == "a") * 4)
    figure = nested_loop.figure(["n", "kind", "k"], [("bias", rows.assign(error=0.1), "bias", "error", None)])
    assert figure.axes[0].lines[0].get_ydata()[::2].tolist() == [11, 12, 15, 16, 21, 22, 25, 26]


@pytest.mark.parametrize("third, expected", [("truth.sigma2=0.4", 0), ("truth.sigma2=0.4,1", 3)])
def test_a_sweep_of_three_keys_has_nested_loops(here, monkeypatch, third, expected):
    names = []
    monkeypatch.setattr("snmmstudy.report.page.Page.figure", lambda page, name, *rest: names.append(name))
    monkeypatch.setattr("snmmstudy.paper.reports.simulation._figures", lambda *arguments: None)
    run("-m", *QUICK, "replicates=1", "seed=1,2", "lasso.gamma=1,2", third, "output_dir=out")
    assert sum(name.endswith("nested_loop") for name in names) == expected
