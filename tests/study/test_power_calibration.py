"""A power study over many data sets: ``make test-slow``, which prints each figure."""

import numpy as np
import pandas as pd
import pytest

from experiments import cases
from snmmstudy import SNMM
from snmmstudy.paper.power import Pilot
from snmmstudy.run import compose
from snmmstudy.study.store import Task
from tests.helpers import over_seeds


@pytest.mark.slow
def test_a_power_study_agrees_with_direct_simulation(tmp_path):
    def fitted(frame, seed):
        return SNMM("circadian", period=24, covariates="group", random_state=seed, verbose=False).fit(frame)

    fit = fitted(cases.two_groups(1.5), 0)
    fit.save(tmp_path / "fit.zip")
    null, half = (
        Pilot.of(compose(["+experiment=power", f"truth.fit={tmp_path}", f"truth.effect_scale={x}"])) for x in (0, 0.5)
    )
    # The pilot's estimates in the units of a cosinor model, which is then simulated without the package.
    rhythms = [fit.rhythm(at={"group": group})["estimate"] for group in "AB"]
    gaps = rhythms[1] - rhythms[0]
    shifts = np.array([gaps["mesor"], np.log(rhythms[1] / rhythms[0])["amplitude"], gaps["peak_time"] % 24]) / 2
    sds, typical = np.sqrt(np.diag(fit.covariance_)) * [1, 1, 24 / 4], fit.rhythm()["estimate"]["amplitude"]

    def rejections(seed):
        rng, frame = np.random.default_rng(seed), cases.two_groups()
        level, gain, lag = (rng.normal(0, sds, (24, 3)) + np.outer(np.arange(24) % 2 - 0.5, shifts))[frame["subject"]].T
        wave = typical * np.exp(gain) * np.cos(2 * np.pi * (frame["time"] - lag) / 24)
        direct = fitted(frame.assign(response=level + wave + rng.normal(0, fit.sigma2_**0.5, len(frame))), seed)
        p_values = {
            name: x.run(Task(seed, "pilot", "reml")).row["p_group"] for name, x in (("null", null), ("half", half))
        }
        return pd.Series(p_values | {"direct": direct.test("group").p_value}) < 0.05

    found = over_seeds(rejections, 200, n_jobs=-1)
    assert 0.02 <= found["null"] <= 0.09 and found["half"] > 0.1
    assert abs(found["half"] - found["direct"]) < 2.5 * np.sqrt(2 * found["half"] * (1 - found["half"]) / 200)
