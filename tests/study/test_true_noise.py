"""The simulator's noise, and the robustness study."""

import numpy as np
import pandas as pd
import pytest

from snmmstudy import InputError, load_results
from snmmstudy.paper.replicate import Simulated, Task
from snmmstudy.paper.truth import simulate, simulate_with_held_out
from snmmstudy.run import compose
from tests.helpers import cli

RELEASED = [0.1544141821322234, 1.458953380364052]
FLAT = ["+experiment=semiparam", "design.n_subjects=3000", "design.time_step=0.1", "truth.gamma=[0,0,0]"]


def errors(*words):
    """Of 3,000 subjects at 20 times, and the mean at those times."""
    noisy, clean = (simulate(compose([*FLAT, *own]), 0) for own in (words, ["truth.sigma2=1e-30"]))
    return (noisy["response"] - clean["response"]).to_numpy().reshape(-1, 20), clean["response"].to_numpy()[:20]


def test_white_noise_gives_the_data_of_release_0_1_0():
    for words in ([], ["truth.noise=white"], ["truth.noise.correlation=none"], ["design.held_out=3"]):
        frame = simulate(compose(["+experiment=semiparam", *words]), 7)
        assert frame["response"].iloc[[0, -1]].tolist() == pytest.approx(RELEASED, rel=1e-13)


@pytest.mark.parametrize(
    "kind, expected",
    [
        ("exponential", np.exp(-0.5)),
        ("matern32", (1 + 3**0.5 / 2) * np.exp(-(3**0.5) / 2)),
        ("two_scales", 0.7 * np.exp(-0.5)),
    ],
)
def test_correlations(kind, expected):
    found = errors(f"truth.noise.correlation={kind}", "truth.noise.range=0.4", "truth.noise.nugget=0.2")[0]
    assert found.var() == pytest.approx(0.4, rel=0.04)
    assert np.mean(found[:, 2:] * found[:, :-2]) / found.var() == pytest.approx(0.8 * expected, abs=0.02)


@pytest.mark.parametrize("variance", ["proportional", "power", "combined", "smooth"])
def test_variances(variance):
    found, mean = errors(f"truth.noise.variance={variance}", "truth.noise.by_level=1")
    shapes = {"proportional": mean**2, "power": np.abs(mean), "combined": 1 + mean**2 / np.mean(mean**2)}
    shape = shapes.get(variance, 9 ** np.linspace(0, 1, 20))
    np.testing.assert_allclose(found.var(axis=0), 0.4 * shape / shape.mean(), rtol=0.12)


def test_outliers_censoring_and_dropout():
    assert errors("truth.noise=contaminated")[0].var() == pytest.approx(0.4 * (1 + 0.05 * 64), rel=0.08)
    words = ["truth.noise.below=0", "truth.noise.above=2", "truth.noise.dropout=0.3", "design.held_out=2"]
    frame, unseen = simulate_with_held_out(compose([*FLAT, *words]), 0)
    assert (frame.groupby("subject").size() < 20).mean() == pytest.approx(0.3, abs=0.03)
    assert frame["censored"].equals((frame["response"] == 2).astype(int) - (frame["response"] == 0))
    assert len(unseen) == 6000 and unseen["response"].min() < 0
    row = Simulated(compose(["+experiment=semiparam", *words])).run(Task(0, "joint_saem", "reml")).row
    assert row["status"] != "error" and row["held_out_rmse"] > 0.5


def test_settings_that_do_not_apply_are_refused():
    for words in (["+experiment=theory", "truth.noise=uneven"], ["+experiment=semiparam", "truth.noise=loud"]):
        with pytest.raises(InputError, match="truth.noise"):
            compose(words)


def test_the_robustness_study(tmp_path):
    cli("+experiment=robustness", "replicates=2", "methods=[snm]", "n_jobs=1", f"output_dir={tmp_path}")
    table, estimates = pd.read_csv(tmp_path / "tables/robustness.csv"), load_results(tmp_path).estimates
    assert table["noise_kind"].tolist() == ["white", "correlated", "uneven", "contaminated"]
    means = estimates.query("status == 'ok'").groupby("noise_kind", sort=False)[["held_out_rmse", "sigma2"]].mean()
    np.testing.assert_allclose(table[["held_out_rmse", "bias_sigma2"]], means - [0, 0.4])
    assert (tmp_path / "figures/robustness.png").exists()
