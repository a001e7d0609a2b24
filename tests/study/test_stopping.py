"""How many replicates a study runs, and how many it says it needs."""

import os
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest

from snmmstudy import load_results
from snmmstudy.paper import summaries
from snmmstudy.paper.reports import claims
from snmmstudy.paper.results import tabulate
from snmmstudy.paper.stopping import StoppingRule
from snmmstudy.paper.truth import simulate
from snmmstudy.run import compose
from snmmstudy.study import measures
from snmmstudy.study.stopping import BATCH
from tests.helpers import QUICK, command, estimates, run
from tests.report.test_claims import TRUTH, fits
from tests.study.test_external import rival
from tests.study.test_resume import stored, wait_for_fits


def test_it_stops_at_the_same_replicate_with_one_worker_with_two_and_after_a_kill(here):
    settings = compose(QUICK)
    means = pd.Series([simulate(settings, r)["response"].mean() for r in range(2 * BATCH)])
    target = (means[:BATCH].sem() + means.sem()) / 2
    words = [*rival("mean"), "replicates=1000", f"target_mcse={{bias:{target}}}"]
    run(*words, "output_dir=one")
    run(*words, "n_jobs=2", "output_dir=two")
    process = subprocess.Popen(
        command("run", *words, "output_dir=killed"), start_new_session=True, stderr=subprocess.DEVNULL
    )
    wait_for_fits(process, here / "killed", BATCH + 2)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    assert stored(here / "killed") < 2 * BATCH and load_results("killed").stopped_at is None
    run(*words, "output_dir=killed")
    for name in ("one", "two", "killed"):
        assert stored(here / name) == load_results(name).stopped_at == 2 * BATCH
        pd.testing.assert_frame_equal(estimates(here / name), estimates(here / "one"), check_exact=True)
    assert load_results("one").precision["mcse"].tolist() == pytest.approx([means.sem()])
    assert "unfinished" not in (here / "one/report.md").read_text()

    # A folder that holds more gives what a new one would; and `replicates` is the most that are run.
    run(*words, "target_mcse.bias=1", "output_dir=one")
    assert len(estimates(here / "one")) == BATCH
    run(*words, "target_mcse.bias=1e-6", f"replicates={2 * BATCH + 3}", "output_dir=one")
    assert f"target_mcse is not reached at {2 * BATCH + 3} replicates" in (here / "one/report.md").read_text()


def stop(targets, columns, experiment=("+experiment=semiparam",)):
    """Where 300 replicates stop, if snm's rows are `columns` of their number, beside a method that is never wrong."""
    settings = compose([*experiment, "methods=[joint_saem,snm]", "replicates=300", f"target_mcse={{{targets}}}"])
    names, always = ["mu2", "sigma2"], {"criterion": "reml", "status": "ok", "p_group": 0.0}
    rows = [always | {"replicate": r, "method": "joint_saem", "sigma2": 1.0} for r in range(300)]
    rows += [always | {"replicate": r, "method": "snm"} | columns(r) for r in range(300)]
    return StoppingRule(settings, names, ["group"]).stop(tabulate(rows, settings, names, ["group"]))


@pytest.mark.parametrize(
    "targets, columns, expected",
    [
        # Values of 0 and 1 in turn have an error of 0.5 / sqrt(n - 1), which passes 0.045 at n = 125.
        ("bias:0.045", lambda r: {"sigma2": r % 2}, 150),
        ("bias:0.045", lambda r: {"sigma2": 1, "mu2": r % 2}, 150),
        ("bias:0.045", lambda r: {"sigma2": 1, "mu2": r % 2, "unidentified": "mu2"}, 50),
        ("bias:0.045", lambda r: {"status": "error"}, None),
        ("bias:0.045", lambda r: {"status": "error"} if r % 12 else {"sigma2": 1}, 150),
        ("coverage:0.045", lambda r: {"covers_sigma2": r % 2}, 150),
        ("coverage:0.045", lambda r: {"coverage": r % 2, "band_width": 1}, 150),
        ("coverage:0.006", lambda r: {"covers_sigma2": 1}, 200),
        ("bias:1,coverage:0.045", lambda r: {"sigma2": 1, "covers_sigma2": r % 2}, 150),
        # The median of uniform values has that error too.
        ("ise:0.045", lambda r: {"ise": r % 50 / 49}, 150),
    ],
)
def test_each_target_holds_a_study_up(targets, columns, expected):
    assert stop(targets, columns) == expected


def test_a_target_for_power(here):
    assert stop("power:0.045", lambda r: {"p_group": r % 2}, ("+experiment=power", "truth.fit=pilot")) == 150
    assert "+experiment=power only" in run(*QUICK, "target_mcse.power=0.01", fails=True)
    assert "choose from: target_mcse.bias" in run(*QUICK, "target_mcse.mse=0.01", fails=True)
    assert "greater than 0" in run(*QUICK, "target_mcse.bias=0", fails=True)


def test_the_replicates_that_would_settle_a_claim_and_a_comparison():
    # The squared errors differ by 0.5 + 7 or 0.5 - 7 in turn; 20 of 100 data sets are lost.
    ours = fits("lasso_saem", 0.0, failed=20, gamma2=1 + np.sqrt(np.tile([16.5, 2.5], 50)))
    table = pd.concat([ours, fits("snm", 0.0, gamma2=4.0)])
    expected = 100 * (2 * 7 / np.sqrt(79) / 0.5) ** 2
    (claim,) = [x for x in claims.second_study(table, TRUTH, {}) if "gamma2" in x.claim and x.n_fits]
    assert claim.verdict == claims.UNDECIDED and expected < claim.replicates_needed < expected + 3
    assert summaries.paired(table, {"gamma2": 1.0})["replicates_needed"][0] == np.ceil(expected)
    assert np.isnan(measures.replicates_to_settle(gap=0.21, error=0.1, replicates=100))
