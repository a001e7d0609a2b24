"""`+experiment=study`, through the command."""

import shutil

import pandas as pd
import pytest

from tests.helpers import ROOT, cli

MODULE = """
def trial(rng, n, shift):
    return rng.normal(shift, 1, n), {"shift": shift}

def average(data, rng, offset=0):
    return {"shift": data.mean() + offset}

def broken(data, rng):
    return undefined
"""
PLUGIN = """# @package _global_
generator: {_target_: mine.trial, n: 10, shift: 0.5}
methods: [plain, high]
estimators:
  plain: {_target_: mine.average}
  high: {_target_: mine.average, offset: 1}
  broken: {_target_: mine.broken}
"""
STUDY = ["--config-dir", ".", "+experiment=study", "+plugin=mine", "replicates=6", "n_jobs=1", "output_dir=out"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    (tmp_path / "plugin").mkdir()
    (tmp_path / "plugin/mine.yaml").write_text(PLUGIN)
    return tmp_path


def test_a_sweep_gives_one_table_and_no_report_of_a_point(folder):
    cli("-m", *STUDY, "generator.n=10,40", "show.versus=plain", cwd=folder)
    summary = pd.read_csv(folder / "out/summary.csv").set_index(["n", "method"])
    assert (summary["bias"].unstack().eval("high - plain")).to_dict() == pytest.approx({10: 1, 40: 1})
    assert [path.parent.name for path in folder.rglob("report.html")] == ["out"]
    assert (folder / "out/tables/performance.tex").exists() and (folder / "out/figures/performance.pdf").exists()


def test_a_method_that_always_fails_ends_the_command_with_its_cause(folder):
    done = cli(*STUDY, "methods=[plain,broken]", cwd=folder, fails=True)
    assert "All fits of broken failed" in done.stderr and "undefined" in done.stderr
    (folder / "mine.py").write_text(MODULE.replace("return undefined", "return {'shift': 0.25}"))
    assert "6 of 12 fits are stored" in cli(*STUDY, "methods=[plain,broken]", cwd=folder).stderr
    assert "shift: 0.25" in cli("out", 2, "--method", "broken", module="refit", cwd=folder).stdout


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_trial_runs_from_yaml_alone(tmp_path):
    words = ["--config-dir", "examples/trial", "+experiment=study", "+plugin=trial", "grid.n_subjects=[20]"]
    cli(*words, "replicates=1", "n_jobs=1", f"output_dir={tmp_path}", cwd=ROOT)
    estimates = pd.read_csv(tmp_path / "estimates.csv")
    assert estimates["status"].tolist() == ["ok"] * 4 and estimates["p_value"].between(0, 1).all()
    assert estimates["truth"].tolist() == pytest.approx([0, 0, 0.3, 0.3], abs=0.005)
    assert (estimates["estimate"] - estimates["truth"]).abs().max() < 0.6


def test_a_point_to_refit_may_be_written_as_the_table_shows_it(folder):
    cli(*STUDY, "+grid.shift=[0,0.5]", "+grid.n=[4]", "~generator.n", "~generator.shift", cwd=folder)
    stored = pd.read_csv(folder / "out/estimates.csv").query("shift == 0 and replicate == 2 and method == 'plain'")
    shown = cli("out", 2, "--point", "shift=0.0, n=4", module="refit", cwd=folder).stdout
    assert float(shown.removeprefix("shift:")) == pytest.approx(stored["estimate"].item())
    assert "no point" in cli("out", 2, "--point", "shift=7, n=4", module="refit", cwd=folder, fails=True).stderr
    assert len(list((folder / "out/refits").iterdir())) == 1
