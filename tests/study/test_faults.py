"""Other people's methods, and machines, going wrong."""

import json
import os
import signal
import sqlite3
import subprocess
import time
from contextlib import closing

import numpy as np
import psutil
import pytest

from snmmstudy import load_results
from snmmstudy.errors import MachineError
from snmmstudy.paper import replicate
from snmmstudy.paper.truth import simulate
from snmmstudy.run import compose
from snmmstudy.study import fanout, recording
from snmmstudy.study.store import Task
from tests.helpers import QUICK, ROOT, command, run

FIRSTS = np.array([simulate(compose(QUICK), r)["response"][0] for r in range(4)])
HALF, LAST = float(np.median(FIRSTS)), float(np.sort(FIRSTS)[-2:].mean())


def odd(fault, **options):
    entries = "".join(f",{key}:{value}" for key, value in options.items())
    method = f"+estimators.odd={{_target_:tests.study.plugins.Odd,fault:{fault}{entries}}}"
    return [*QUICK, method, "methods=[odd]", "output_dir=out"]


@pytest.mark.parametrize("fault, counts", [("lower", (4, 2)), ("estimate", (2, 4)), ("half", (4, 4))])
def test_a_missing_value_is_neither_a_hit_nor_a_miss(here, fault, counts):
    run(*odd(fault, above=HALF))
    row = load_results("out").curves.iloc[0]
    assert (row["n_ok"], row["n_with_ise"], row["n_with_coverage"], row["coverage"]) == (4, *counts, 1.0)
    assert ("on 2 of 4" in (here / "out/tables/curves.md").read_text()) == (fault != "half")


@pytest.mark.parametrize(
    "fault, expected",
    [
        ("fixed_effects_", "fixed_effects_ must be numbers of shape (3,), and has shape (2,)"),
        ("covariance_", "covariance_ must be numbers of shape (3, 3), and has shape (3,)"),
        ("large", "covariance_ must be numbers of shape (3, 3), and has shape (4, 4)"),
        ("sigma2_", "sigma2_ must be one number"),
        ("short", "'estimate' of curve() must be numbers of shape (200,)"),
    ],
)
def test_a_wrong_shape_is_named(fault, expected):
    row = replicate.Simulated(compose(odd(fault))).run(Task(0, "odd", "reml")).row
    assert row["status"] == "error" and expected in row["message"]


def test_a_fit_that_never_ends_costs_one_row(here):
    run(*odd("endless", above=LAST), "time_limit=2")
    rows = load_results("out").estimates
    assert (rows["status"] == "error").tolist() == (FIRSTS > LAST).tolist()
    stopped = rows.iloc[FIRSTS.argmax()].to_dict() | {"time_limit": 2}
    assert "time_limit, 2 seconds" in stopped["message"]
    finals = [recording.is_final(stopped, limit) for limit in (None, 2, 3)]
    assert finals == [True, True, False]


@pytest.mark.parametrize("fault, text", [("memory", "MemoryError"), ("module", "a_module_that_is_not_there")])
def test_faults_of_the_machine_are_tried_again(here, fault, text):
    (here / "sick").touch()
    words = odd(fault, above=HALF, flag="sick")
    assert text in run(*words, fails=True)
    assert len(load_results("out").estimates) == 2
    (here / "sick").unlink()
    run(*words)
    assert load_results("out").estimates["status"].tolist() == ["ok"] * 4


def test_a_statistical_failure_stands_and_a_fault_that_was_stored_does_not(here, capsys):
    run(*odd("singular", above=HALF))
    with closing(sqlite3.connect("out/fits.sqlite")) as connection, connection:
        row = recording.failure(Task(int(FIRSTS.argmin()), "odd", "reml"), "MemoryError: ").row
        connection.execute("UPDATE fits SET row = ? WHERE replicate = ?", (json.dumps(row), row["replicate"]))
    run(*odd("singular", above=HALF))
    assert "3 of 4 fits are stored; 1 to do" in capsys.readouterr().err
    assert (load_results("out").estimates["status"] == "error").tolist() == (FIRSTS > HALF).tolist()


def test_workers_that_cannot_start_leave_no_rows(monkeypatch):
    monkeypatch.setitem(fanout.ONE_THREAD, "PYTHONHOME", "/nowhere")
    kept, tasks = [], [Task(r, "odd", "reml") for r in range(3)]
    with pytest.raises(MachineError, match="cannot start"):
        fanout.fan_out(tasks, recording.died, kept.extend, recording.died, 2, None)
    assert kept == []


def test_sigterm_names_the_fits_under_way_and_ends_the_workers(tmp_path):
    words = [*odd("asleep", above=LAST, flag=tmp_path / "asleep"), "n_jobs=2", f"output_dir={tmp_path}/out"]
    process = subprocess.Popen(command("run", *words), cwd=ROOT, stderr=subprocess.PIPE, text=True)
    while not (tmp_path / "asleep").exists():
        assert process.poll() is None
        time.sleep(0.05)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGTERM)
    errors = process.communicate(timeout=60)[1]  # it waits for all who hold the pipe
    assert process.returncode == 130 and "Traceback" not in errors and len(children) >= 2
    assert f"replicate {FIRSTS.argmax()} of odd" in errors.split("Under way:")[1]


def test_one_dask_thread_does_the_fits(here):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        run(*odd("none"), f"dask.address='{cluster.scheduler_address}'")
        assert set(load_results("out").estimates["sigma2"]) == set(client.run(os.getpid).values())
