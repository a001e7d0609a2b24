import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from snmmstudy import load_results
from snmmstudy.runs import folders
from tests.helpers import QUICK, ROOT, cli, estimates, run


def test_a_study_writes_what_is_promised(quick_study):
    rows, summary = pd.read_csv(quick_study / "estimates.csv"), pd.read_csv(quick_study / "summary.csv")
    promised = (
        "replicate method criterion status message seconds mu1 mu2 mu3 gamma1 gamma2 gamma3 sigma2 ise coverage "
        "n_atoms top_atom"
    )
    assert list(rows.columns[:17]) == promised.split()
    assert list(summary.columns[:9]) == [
        "method",
        "criterion",
        "parameter",
        "truth",
        "n_ok",
        "mean",
        "mse",
        "ci_low",
        "ci_high",
    ]
    assert (rows["status"] == "ok").all() and (rows["top_atom"] == "sin(2 pi t)").all()
    assert summary["mean"].iloc[-1] == pytest.approx(rows["sigma2"].mean())
    for name in (
        "tables/table4.csv",
        "tables/table4.md",
        "tables/table4.tex",
        "figures/atoms.png",
        "figures/atoms.pdf",
    ):
        assert (quick_study / name).stat().st_size > 100
    manifest = json.loads((quick_study / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["seed"], manifest["settings"]["saem"]["chains"]) == (4, 1, 5)
    assert {"snmmstudy", "numpy", "numba"} <= set(manifest["versions"])
    assert "lasso_saem, published" in (quick_study / "report.html").read_text()
    assert load_results(quick_study).estimates["sigma2"].tolist() == pytest.approx(rows["sigma2"].tolist())


def test_results_depend_neither_on_the_workers_nor_on_the_other_methods(quick_study, tmp_path):
    cli(*QUICK, "n_jobs=2", "methods=[snm,lasso_saem]", cwd=tmp_path)
    (folder,) = (tmp_path / "results" / "semiparam").iterdir()
    assert [path.name for path in tmp_path.iterdir()] == ["results"]
    found = estimates(folder).query("method == 'lasso_saem'").reset_index(drop=True)
    pd.testing.assert_frame_equal(found, estimates(quick_study), check_exact=True, check_dtype=False)


@pytest.mark.parametrize(
    "words, expected",
    [
        ([], "choose from: parametric, semiparam"),
        (["+experiment=second"], "semiparam"),
        (["experiment=semiparam"], "+experiment="),
        ([*QUICK, "methods=[laso]"], "choose from: joint_saem, lasso_saem"),
        ([*QUICK, "replicate=3"], "replicates"),
        ([*QUICK, "saem.chain=3"], "saem.chains"),
        ([*QUICK, "+saem.chain=3"], "saem.chains"),
        ([*QUICK, "model=sitr"], "sitar"),
        ([*QUICK, "replicates=0"], "replicates is 0"),
        ([*QUICK, "truth.gamma=[1,-1,1]"], "truth.gamma.1 is -1"),
        ([*QUICK, "truth.mu=[1,0]"], "3 values"),
        ([*QUICK, "curve.expression='log(t)'"], "not finite"),
        ([*QUICK, "lasso.gamma=1,2"], "add -m"),
        ([*QUICK, "output_dir=file/out"], "cannot write"),
        (["-m", *QUICK, "lasso.gamma=1,-1"], "lasso.gamma is -1"),
        ([*QUICK, "noise.correlation=exponential"], "lasso_saem takes white noise only"),
        (["+experiment=fit"], "data.path, data.subject"),
        (["+experiment=fit", "data.path=é=1.csv"], "quote"),
    ],
)
def test_bad_settings_get_one_line_before_any_fitting(words, expected, tmp_path):
    (tmp_path / "file").touch()
    lines = cli(*words, cwd=tmp_path, fails=True).stderr.splitlines()
    assert len(lines) == 1 and expected in lines[0]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("words", [["--help"], [*QUICK, "replicates=0"]])
def test_help_and_errors_do_not_wait_for_heavy_imports(words):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "snmmstudy.run", *words], capture_output=True, text=True
    )
    assert "hydra" in done.stderr and not any(name in done.stderr for name in ("numba", "seaborn", "pandas"))
    assert ("+experiment=fit" in done.stdout) == (words == ["--help"])


def test_report_and_refit_work_from_what_is_stored(quick_study, tmp_path):
    folder = shutil.copytree(
        quick_study, tmp_path / "copy", ignore=shutil.ignore_patterns("tables", "figures", "*.csv", "report.*")
    )
    cli(folder, module="report")
    for name in ("estimates.csv", "report.html"):
        assert (folder / name).read_bytes() == (quick_study / name).read_bytes()
    cli(folder, 2, module="refit")
    refit = pd.read_csv(folder / "refits/2-lasso_saem-reml/parameters.csv")
    assert refit["estimate"].iloc[-1] == pytest.approx(estimates(folder)["sigma2"][2], rel=1e-12)
    assert "0 to 3" in cli(folder, 4, module="refit", fails=True).stderr
    assert "not a result folder" in cli(tmp_path, module="report", fails=True).stderr


def test_a_sweep_has_a_folder_a_point_and_one_report(tmp_path):
    cli("-m", *QUICK, "replicates=2", "lasso.gamma=0.33,1,2", "design.n_subjects=10,40", "output_dir=out", cwd=tmp_path)
    points = [path for path in (tmp_path / "out").iterdir() if path.is_dir() and path.name not in ("tables", "figures")]
    assert len(points) == 6 and all((path / "estimates.csv").exists() for path in points)
    table = pd.read_csv(tmp_path / "out/tables/sweep.csv").query("parameter == 'sigma2'")
    assert len(table) == 6 and table.groupby("lasso.gamma")["mean"].mean().is_monotonic_increasing
    assert len(list(tmp_path.glob("out/figures/*.png"))) == 6
    assert "lasso_saem, published" not in (tmp_path / "out/lasso.gamma=1,design.n_subjects=10/report.html").read_text()


def test_the_worked_example_of_a_method_curve_and_dictionary_of_ones_own(tmp_path):
    cli(
        "--config-dir",
        ROOT / "examples/own_method",
        "+experiment=semiparam",
        "+plugin=pooled",
        "replicates=3",
        "n_jobs=2",
        "output_dir=out",
        cwd=tmp_path,
    )
    rows = estimates(tmp_path / "out").set_index("method")
    assert (rows["status"] == "ok").all() and rows.loc["pooled", "ise"].notna().all()
    assert rows.loc["lasso_saem", "top_atom"].str.startswith("gaussian").all()
    cli("out", module="report", cwd=tmp_path)  # without the example's code


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_result_folder_of_each_format_version_still_opens(version, tmp_path):
    """The folders were each written by the first code to have that format. Never regenerate them."""
    folder = shutil.copytree(ROOT / f"tests/formats/study-v{version}", tmp_path / "old")
    expected = estimates(folder)
    cli(folder, module="report")
    pd.testing.assert_frame_equal(estimates(folder)[expected.columns], expected)


def test_an_old_folder_never_gains_fits_with_another_noise(here):
    folder = shutil.copytree(ROOT / "tests/formats/study-v1", here / "old")
    seed = folders.read_manifest(folder)["seed"]
    words = [*QUICK, "replicates=1", f"seed={seed}", "allow_other_version=true", "output_dir=old"]
    run(*words)
    assert "noise.correlation was none and is now auto" in run(*words, "methods=[joint_saem]", fails=True)
    run(*words, "methods=[joint_saem]", "noise=white")
    assert estimates(folder)["noise"].tolist() == ["white"]
