"""Data and commands that several test modules share."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
# A small, fast second study.
QUICK = ["+experiment=semiparam", "methods=[lasso_saem]", "replicates=4", "n_jobs=1"]


def shared(name):
    """A public data set or a result of an R package; neither is part of the repository."""
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name}, which is not distributed with the project")
    return SHARED / name


def dataset(name):
    return pd.read_csv(shared(f"data/{name}.csv"))


def reference(name):
    path = shared(f"reference/{name}")
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def bump(x):
    return 3 * np.exp(-((x - 5) ** 2) / 4)


def bumps(seed=0, n_subjects=15, n_times=12, spreads=(1.0, 0.2, 0.5), noise=0.2):
    """Shape-invariant data about `bump`, at irregular times, with mean level 10."""
    rng = np.random.default_rng(seed)
    level, amplitude, shift = rng.normal(size=(3, n_subjects, 1)) * np.reshape(spreads, (3, 1, 1))
    times = np.sort(rng.uniform(0, 10, (n_subjects, n_times))).round(2)
    values = 10 + level + np.exp(amplitude) * bump(times - shift) + noise * rng.normal(size=times.shape)
    subjects = np.repeat([f"s{i}" for i in range(n_subjects)], n_times)
    return pd.DataFrame({"subject": subjects, "time": times.ravel(), "response": values.ravel().round(4)})


def command(module, *words):
    return [sys.executable, "-m", f"snmmstudy.{module}", *map(str, words)]


def cli(*words, module="run", cwd=None, fails=False, env=None):
    """Run a real command, and check its exit code and that it shows no traceback."""
    done = subprocess.run(
        command(module, *words), cwd=cwd, capture_output=True, text=True, timeout=600, env=os.environ | (env or {})
    )
    assert (done.returncode != 0) == fails, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def estimates(folder):
    return pd.read_csv(folder / "estimates.csv").drop(columns="seconds")


def run(*words, fails=False):
    """`cli` within this process, which is much quicker; it returns the error's text."""
    from snmmstudy.run import main

    handler = signal.getsignal(signal.SIGTERM)
    try:
        with mock.patch.object(sys, "argv", ["run", *map(str, words)]), mock.patch.dict(os.environ):
            main()
    except SystemExit as stop:
        assert fails and stop.code, stop.code
        return str(stop.code)
    finally:
        signal.signal(signal.SIGTERM, handler)
    assert not fails
    return ""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
