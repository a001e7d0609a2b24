"""Methods that are programs."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.base import clone

from snmmstudy import ExternalEstimator, InputError, load_results
from snmmstudy.errors import MachineError
from snmmstudy.paper import replicate
from snmmstudy.paper.truth import Yardstick, simulate
from snmmstudy.report.build import build
from snmmstudy.run import compose
from snmmstudy.study.store import Task
from tests.helpers import QUICK, ROOT, bumps, command, run

PROGRAM = [sys.executable, "-I", "-S", str(ROOT / "tests/study/rival.py")]
GOOD = "parameter,estimate\nsigma2,0.5\n"


def method(*words):
    entry = f"{{_target_:snmmstudy.ExternalEstimator,command:{list(map(str, words))}}}"
    return [*QUICK, f"+estimators.rival={entry}", "methods=[rival]"]


def rival(*words):
    return method(*PROGRAM, *words)


def leaving(folder, **files):
    """The settings of a program that leaves these files."""
    (folder / "left").mkdir()
    for name, text in files.items():
        (folder / "left" / f"{name}.{'txt' if name == 'status' else 'csv'}").write_text(text)
    return rival("copy", folder / "left")


def row_of(words):
    return replicate.Simulated(compose(words)).run(Task(0, "rival", "reml")).row


def logged(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def test_a_program_gets_the_studys_data_and_is_run_once_for_each_fit(here):
    words = [*rival("log", here / "a; b"), "level=0.9", "criteria=[ml]", "output_dir=out"]
    run(*words, "replicates=2")
    run(*words, "replicates=3")
    build(here / "out", trust=True)
    calls, settings = logged(here / "a; b"), compose(words)
    assert [call["responses"] for call in calls] == [simulate(settings, r)["response"].tolist() for r in range(3)]
    assert {(call["level"], call["criterion"], *call["columns"]) for call in calls} == {
        (0.9, "ml", "subject", "time", "response")
    }
    assert len({call["seed"] for call in calls}) == 3
    replicate.Simulated(settings).run(Task(1, "rival", "ml"))
    assert logged(here / "a; b")[-1] == calls[1]
    rows = load_results("out").estimates
    assert rows["mu1"].tolist() == pytest.approx([np.mean(call["responses"]) for call in calls])
    assert (rows["status"] == "ok").all() and rows[["sigma2", "ise", "covers_sigma2"]].isna().all(axis=None)
    assert (rows["ci_high_mu1"] - rows["mu1"]).tolist() == pytest.approx([0.2] * 3)


def test_from_python_with_the_users_own_columns(tmp_path):
    frame = bumps().rename(columns={"subject": "id", "time": "age"}).assign(sex="f")[["sex", "response", "age", "id"]]
    fit = clone(ExternalEstimator([*PROGRAM, "log", str(tmp_path / "log")])).fit(frame, "id", "age")
    assert logged(tmp_path / "log")[0]["columns"] == ["subject", "time", "response", "sex"]
    assert fit.parameters_["estimate"][0] == pytest.approx(frame["response"].mean()) and fit.converged_
    with pytest.raises(InputError, match="rename or drop the column 'time'"):
        fit.fit(frame.assign(time=0), "id", "age")


def test_a_curve_is_scored_on_the_studys_grid(tmp_path):
    yardstick = Yardstick.of(compose(QUICK))
    line = 2 + yardstick.times
    covered = np.abs(line - yardstick.level - yardstick.scale * yardstick.truth) <= 1
    files = {"curve": "time,estimate,lower,upper\n2,4,3,5\n0,2,1,3\n", "status": "not_converged\n"}
    row = row_of(leaving(tmp_path, parameters='"parameter","estimate"\n"gamma1",NA\n"sigma2",0.5\n', **files))
    assert row["ise"] == pytest.approx(np.mean((yardstick.to_f(line) - yardstick.truth) ** 2))
    assert 0 < row["coverage"] == covered.mean() < 1
    assert (row["status"], row["sigma2"], "gamma1" in row) == ("not_converged", 0.5, False)


def test_the_report_says_what_was_not_scored(here, capsys):
    files = {"parameters": "parameter,estimate\ngama1,1\n", "curve": "time,estimate\n0,1\n1,1\n"}
    run(*leaving(here, **files), "replicates=1", "output_dir=out")
    printed = capsys.readouterr().out
    assert "'gama1', which this study does not score" in printed and "does not cover the times from 0.5" in printed
    assert load_results("out").estimates["ise"].isna().all()


@pytest.mark.parametrize(
    "files, expected",
    [
        ({}, "left no parameters.csv"),
        ({"parameters": ""}, "parameters.csv has no column 'parameter'"),
        ({"parameters": "parameter,value\nmu1,1\n"}, "parameters.csv has no column 'estimate'"),
        ({"parameters": GOOD + "mu1,one\n"}, "parameters.csv, column 'estimate', line 3: 'one' is not a number"),
        ({"parameters": GOOD + "mu1,Inf\n"}, "parameters.csv, column 'estimate', line 3: 'Inf' is not finite"),
        ({"parameters": GOOD + "sigma2,1\n"}, "parameters.csv, column 'parameter', line 3: 'sigma2' is there twice"),
        ({"parameters": GOOD + "mu1,0,5\n"}, "parameters.csv, line 3: 3 cells"),
        ({"parameters": "parameter,estimate\nb,1\n"}, "no estimate of any of mu1"),
        ({"parameters": "parameter,estimate,std_error\nmu1,1,-1\n"}, "column 'std_error', line 2: '-1' is negative"),
        ({"parameters": "parameter,estimate,ci_low\nmu1,1,0\n"}, "no column 'ci_high'"),
        ({"parameters": "parameter,estimate,ci_low,ci_high\nmu1,1,2,0\n"}, "'2' is above ci_high"),
        ({"parameters": GOOD, "curve": "t,estimate\n0,1\n"}, "curve.csv has no column 'time'"),
        ({"parameters": GOOD, "curve": "time,estimate\n0,1\nNA,1\n"}, "curve.csv, column 'time', line 3"),
        ({"parameters": GOOD, "status": "failed"}, "status.txt must say ok or not_converged"),
    ],
)
def test_malformed_output_is_named(tmp_path, files, expected):
    row = row_of(leaving(tmp_path, **files))
    assert row["status"] == "error" and expected in row["message"]


def test_a_non_zero_exit_is_a_failed_fit_with_the_end_of_its_errors(here):
    assert "All fits of rival failed" in run(*rival("fail"), "replicates=1", "output_dir=out", fails=True)
    (row,) = load_results("out").estimates.to_dict("records")
    assert row["status"] == "error" and "status 3" in row["message"]
    assert row["message"].endswith("x no <luck>") and len(row["message"]) < 600
    assert "no &lt;luck&gt;" in (here / "out/report.html").read_text()


@pytest.mark.parametrize(
    "words, expected",
    [(["no-such-program"], "program 'no-such-program'"), ([sys.executable, "absent.py"], "script 'absent.py'")],
)
def test_a_missing_program_is_one_error_and_is_not_stored(here, words, expected):
    assert f"cannot find the {expected}" in run(*method(*words), fails=True)
    assert list(here.iterdir()) == []
    with pytest.raises(MachineError, match="cannot find"):  # as on a worker that alone lacks it
        row_of(method(*words))


def test_a_command_is_a_list(here):
    words = [*rival("mean"), "estimators.rival.command='Rscript rival.R'"]
    assert "must be a list of words" in run(*words, fails=True)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_nothing_is_left(log):
    calls, deadline = logged(log), time.monotonic() + 10
    assert calls
    while left := [call for call in calls if Path(call[0]).exists() or any(map(is_alive, call[1:]))]:
        assert time.monotonic() < deadline, left
        time.sleep(0.02)


def test_a_time_limit_leaves_no_process(here):
    run(*rival("hang", here / "log"), "replicates=1", "time_limit=1", "output_dir=out", fails=True)
    assert "stopped at time_limit" in load_results("out").estimates["message"][0]
    assert_nothing_is_left(here / "log")


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_leaves_no_process_and_stores_no_failure(tmp_path, n_jobs):
    process = subprocess.Popen(
        command("run", *rival("hang", tmp_path / "log"), f"n_jobs={n_jobs}", f"output_dir={tmp_path}/out"),
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
        stderr=subprocess.PIPE,
        text=True,
    )
    while len(logged(tmp_path / "log")) < n_jobs:
        assert process.poll() is None
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 130
    assert_nothing_is_left(tmp_path / "log")
    with pytest.raises(InputError, match="no finished fit"):
        load_results(tmp_path / "out")


def test_a_sweep_on_dask(here):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        run("-m", *rival("mean"), "seed=1,2", f"dask.address='{cluster.scheduler_address}'", "output_dir=out")
    means = [simulate(compose([*QUICK, f"seed={seed}"]), r)["response"].mean() for seed in (1, 2) for r in range(4)]
    assert load_results("out").estimates["mu1"].tolist() == pytest.approx(means)


def needs_r(package):
    check = ["Rscript", "-e", f"quit(status = !nzchar(system.file(package = '{package}')))"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip(f"needs R with {package}; on Debian, r-cran-{package}")


def example(name, experiment, folder, monkeypatch, *words):
    needs_r(name)
    monkeypatch.chdir(ROOT)
    chosen = ["--config-dir", "examples/r_methods", f"+experiment={experiment}", f"+rival={name}"]
    run(*chosen, *words, "n_jobs=1", f"output_dir={folder}")
    results = load_results(folder)
    assert (results.estimates["status"] == "ok").all()
    return results


def test_rs_nlme_agrees_with_ours_data_set_by_data_set(here, monkeypatch):
    rows = example("nlme", "parametric", here, monkeypatch, "replicates=6").estimates.set_index(["method", "replicate"])
    ours, theirs = rows.loc["known_nlme"], rows.loc["known_r_nlme"]
    names = ["mu1", "mu2", "mu3", "gamma1", "gamma2", "gamma3", "sigma2", "ise"]
    assert len(ours) == 6
    pd.testing.assert_frame_equal(ours[names], theirs[names], atol=2e-3, rtol=0)
    np.testing.assert_allclose(ours["std_error_mu1"], theirs["std_error_mu1"], rtol=0.03)


def test_mgcv_is_paired_with_ours(here, monkeypatch):
    results = example("mgcv", "semiparam", here, monkeypatch, "replicates=2")
    ise = results.estimates.pivot(index="replicate", columns="method", values="ise")
    flat = Yardstick.of(compose(QUICK)).truth.var()  # the least ISE of a constant
    assert (ise["mgcv"] < flat).all()
    paired = results.paired.set_index("measure")
    assert paired.loc["ise", "difference"] == pytest.approx((ise["joint_saem"] - ise["mgcv"]).mean())
    assert "| joint_saem | mgcv | reml | 2 |" in (here / "report.md").read_text()


def test_the_real_data_peers_score_a_readers_own_set(tmp_path):
    needs_r("mgcv")
    frame = bumps(spreads=(1, 0, 0), noise=0.2)
    visit = frame.groupby("subject").cumcount()
    frame.assign(fold=(visit - 4).where(visit.between(4, 7), -1), task="fill").to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "sets.csv").write_text("set,model\na,shape_invariant\n")
    script = ROOT / "experiments/real_data_peers.py"
    subprocess.run([sys.executable, script, tmp_path, "--peers", "mgcv"], check=True, capture_output=True)
    (row,) = pd.read_csv(tmp_path / "peers.csv").to_dict("records")
    assert (row["set"], row["task"], row["peer"]) == ("a", "fill", "mgcv")
    assert 0.15 < row["rmse"] < 0.3 and row["coverage"] > 0.85  # about the noise's SD
