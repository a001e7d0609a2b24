import os
import signal
import subprocess

import pandas as pd
import pytest

from tests.helpers import QUICK, cli, command, estimates
from tests.study.test_resume import wait_for_fits


def test_dask_gives_the_local_estimates_though_a_worker_is_lost(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    words, options = (
        [*QUICK, "replicates=30"],
        {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None},
    )
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        process = subprocess.Popen(
            command("run", *words, f"dask.address='{cluster.scheduler_address}'", "output_dir=dask"), cwd=tmp_path
        )
        wait_for_fits(process, tmp_path / "dask", 4)
        os.kill(victim, signal.SIGKILL)
        assert process.wait(300) == 0
    cli(*words, "output_dir=local", cwd=tmp_path)
    pd.testing.assert_frame_equal(estimates(tmp_path / "dask"), estimates(tmp_path / "local"), check_exact=True)


def test_submitit_runs_each_point_within_its_share_of_the_cores(quick_study, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher", reason="needs the slurm extra")
    cli("-m", *QUICK, "n_jobs=-1", "seed=1,2", "hydra/launcher=submitit_local", "output_dir=out", cwd=tmp_path)
    pd.testing.assert_frame_equal(estimates(tmp_path / "out/seed=1"), estimates(quick_study), check_exact=True)
    assert '"n_jobs": 1' in (tmp_path / "out/seed=2/manifest.json").read_text()
    assert len(pd.read_csv(tmp_path / "out/estimates.csv")) == 8
