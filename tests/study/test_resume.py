import json
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing, suppress

import pandas as pd
import pytest

from snmmstudy.paper.truth import simulate
from snmmstudy.run import compose
from snmmstudy.runs import folders
from snmmstudy.study import manifests
from tests.helpers import QUICK, ROOT, cli, command, estimates


def stored(folder):
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"file:{folder}/fits.sqlite?mode=rw", uri=True)) as connection,
    ):
        return connection.execute("SELECT count(*) FROM fits").fetchone()[0]
    return 0


def wait_for_fits(process, folder, count):
    deadline = time.monotonic() + 400
    while stored(folder) < count:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def copy(quick_study, tmp_path):
    return shutil.copytree(quick_study, tmp_path / "copy")


def test_a_run_that_is_killed_again_and_again_ends_like_an_unbroken_one(tmp_path):
    words, folder = [*QUICK, "replicates=70"], tmp_path / "broken"
    for blow in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        process = subprocess.Popen(
            command("run", *words, "n_jobs=2", f"output_dir={folder}"),
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
            stderr=subprocess.PIPE,
            text=True,
        )
        wait_for_fits(process, folder, stored(folder) + 3)
        os.killpg(process.pid, blow)
        errors = process.communicate()[1]
        assert process.returncode != 0 and "Traceback" not in errors
    assert f"{70 - stored(folder)} to do" in cli(*words, "n_jobs=2", f"output_dir={folder}").stderr
    cli(*words, f"output_dir={tmp_path}/whole")
    pd.testing.assert_frame_equal(estimates(folder), estimates(tmp_path / "whole"), check_exact=True)


def test_a_full_disk_loses_nothing(copy):
    size = (copy / "fits.sqlite").stat().st_size + 8192
    words = [*QUICK, "replicates=12", f"output_dir={copy}"]
    full = subprocess.run(
        command("run", *words),
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert full.returncode == 1 and "same command resumes" in full.stderr and "Traceback" not in full.stderr
    assert 4 <= stored(copy) < 12
    cli(*words)
    assert (estimates(copy)["status"] == "ok").sum() == 12


def test_only_what_is_missing_is_fitted(copy):
    before = pd.read_csv(copy / "estimates.csv")
    assert "0 to do" in cli(*QUICK, "n_jobs=2", f"output_dir={copy}").stderr
    assert (
        "4 of 10 fits are stored; 6 to do"
        in cli(*QUICK, "replicates=5", "methods=[lasso_saem,snm]", f"output_dir={copy}").stderr
    )
    after = pd.read_csv(copy / "estimates.csv").query("method == 'lasso_saem'")
    assert after["seconds"].tolist()[:4] == before["seconds"].tolist()


def test_other_settings_a_busy_folder_and_a_strangers_files_are_refused(copy, tmp_path):
    before = {path: path.read_bytes() for path in copy.rglob("*.*")}
    errors = cli(*QUICK, "seed=2", "lasso.gamma=1", f"output_dir={copy}", fails=True).stderr
    assert "seed was 1 and is now 2" in errors and "lasso.gamma" in errors
    with manifests.locked(copy):
        assert "in use" in cli(*QUICK, f"output_dir={copy}", fails=True).stderr
    assert before == {path: path.read_bytes() for path in copy.rglob("*.*")}
    (tmp_path / "summary.csv").write_text("mine")
    assert "not ours to overwrite" in cli(*QUICK, f"output_dir={tmp_path}", fails=True).stderr


def test_another_version_is_never_silent(copy):
    manifest = json.loads((copy / "manifest.json").read_text())
    manifest["versions"]["snmmstudy"] = "0.0.1"
    (copy / "manifest.json").write_text(json.dumps(manifest))
    assert "allow_other_version" in cli(*QUICK, f"output_dir={copy}", fails=True).stderr
    assert "0.0.1" in cli(*QUICK, "allow_other_version=true", f"output_dir={copy}").stderr
    assert folders.read_manifest(copy)["earlier_versions"][-1]["snmmstudy"] == "0.0.1"


@pytest.mark.parametrize("kill, message", [(False, "RuntimeError: no <luck>"), (True, "worker died")])
def test_a_fit_that_raises_or_kills_its_worker_costs_one_row(kill, message, tmp_path):
    victim = float(simulate(compose(QUICK), 2)["response"][0])
    method = f"+estimators.unruly={{_target_:tests.study.plugins.Unruly,victim:{victim!r},kill:{kill}}}"
    cli(*QUICK, method, "methods=[unruly]", "replicates=9", "n_jobs=2", f"output_dir={tmp_path}", cwd=ROOT)
    rows = estimates(tmp_path)
    assert rows["status"].tolist() == ["ok"] * 2 + ["error"] + ["ok"] * 6
    assert message in rows["message"][2] and (rows["sigma2"].dropna() == 1).all()
    assert "<luck>" not in (tmp_path / "report.html").read_text()
