import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import expit

from snmmstudy.paper import replicate, summaries
from snmmstudy.paper.truth import Yardstick, simulate
from snmmstudy.run import compose
from snmmstudy.runs.builders import build_curve, build_estimator

SECOND = compose(["+experiment=semiparam"])


def test_summaries_by_hand_leave_out_failed_fits():
    rows = {"replicate": [0, 1, 2, 3] * 2, "method": ["a"] * 4 + ["b"] * 4, "sigma2": [1, 2, 6, 99, 2, 2, 2, 2.0]}
    table = pd.DataFrame(rows).assign(criterion="ml", status="ok", unidentified=None, covers_sigma2=1.0, ise=0.0)
    table.loc[3, "status"] = "not_converged"
    first = summaries.summarise(table, {"sigma2": 2.0}).iloc[0]
    assert (first["n_ok"], first["n_fits"], first["mean"], first["bias"]) == (3, 4, 3, 1)
    assert first["mse"] == pytest.approx(17 / 3) and first["ci_high"] == pytest.approx(
        3 + 1.96 * np.sqrt(7 / 3), abs=1e-3
    )
    pair = summaries.paired(table, {"sigma2": 2.0}).iloc[0]
    assert (pair["n_both"], pair["difference"]) == (3, pytest.approx(17 / 3))
    assert pair["mcse"] == pytest.approx(np.std([1, 0, 16], ddof=1) / np.sqrt(3))


def test_the_true_curve_is_the_papers():
    def peak(t, centre):
        return np.exp(-40 * abs(t - centre)) / (
            2 * quad(lambda x: np.exp(-40 * abs(x - centre)), 0, 1, points=[centre])[0]
        )

    t = np.linspace(-0.4, 1.6, 201)
    np.testing.assert_allclose(
        build_curve(SECOND)(t), 0.6 * np.sin(2 * np.pi * t) + 0.2 * peak(t, 0.75) + 0.2 * peak(t, 0.8), atol=1e-9
    )


def test_data_follow_the_model_and_the_yardstick_undoes_it():
    settings = compose(
        ["+experiment=semiparam", "truth.mu=[2,0.3,-0.4]", "truth.gamma=[0,0,0]", "design.n_subjects=2000"]
    )
    frame, f, yardstick = simulate(settings, 0), build_curve(settings), Yardstick.of(settings)

    def population(t):
        return 2 + 2 * np.exp(0.3) * f(np.asarray(t) - expit(-0.4))

    assert frame["time"][:20].tolist() == pytest.approx(np.arange(1, 21) / 10)
    assert np.mean((frame["response"] - population(frame["time"])) ** 2) == pytest.approx(0.4, rel=0.03)
    np.testing.assert_allclose(yardstick.to_f(population(yardstick.times)), yardstick.truth, atol=1e-9)
    levels = simulate(compose(["+experiment=semiparam", "truth.gamma=[4,0,0]", "design.n_subjects=2000"]), 0)
    assert levels.groupby("subject")["response"].mean().var() == pytest.approx(4.02, rel=0.1)


@pytest.mark.parametrize("method", ["lasso_saem", "semi_saem", "snm", "joint_saem"])
def test_no_estimator_is_told_the_truth(method):
    other = compose(
        ["+experiment=semiparam", "curve=step", "truth.sigma2=9", "truth.mu=[5,5,5]", "truth.gamma=[7,7,7]"]
    )
    first, second = (vars(build_estimator(settings, method, "reml", 0)) for settings in (SECOND, other))
    assert first == second


def test_the_second_study_behaves_as_the_papers():
    rows = pd.DataFrame(
        [replicate.Simulated(SECOND).run(replicate.Task(r, "lasso_saem", "reml")).row for r in range(40)]
    )
    assert (rows["status"] == "ok").all() and rows["ise"].median() < 0.2 and rows["coverage"].mean() < 0.3
    assert (
        0.62 < rows["sigma2"].mean() < 0.82 and 0.15 < rows["gamma1"].mean() < 0.31 and 15 < rows["n_atoms"].mean() < 32
    )


@pytest.mark.parametrize("method", ["semi_saem", "snm", "known_saem", "known_nlme", "joint_saem"])
def test_reml_undoes_the_bias_of_ml_in_the_first_study(method):
    """With ten subjects, ML's gamma1 is about nine tenths of REML's."""
    settings = compose(["+experiment=parametric"])
    ml, reml = (
        [replicate.Simulated(settings).run(replicate.Task(r, method, c)).row["gamma1"] for r in range(5)]
        for c in ("ml", "reml")
    )
    assert 1.06 < np.mean(reml) / np.mean(ml) < 1.2
