import numpy as np
import pandas as pd
import pytest

from snmmstudy import SNMM
from snmmstudy.errors import FitWarning
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.curves import resolution
from snmmstudy.estimation.models.model import resolve_model
from tests.helpers import bumps


def visits(curve, n_subjects, n_times, shift, noise, seed=0):
    """Shape-invariant data at shared times on [0, 1]; `noise` maps standard normals and the means to errors."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, n_times)
    level, amplitude, delay = rng.normal(size=(3, n_subjects, 1))
    means = 0.3 * level + np.exp(0.1 * amplitude) * curve(times - shift * delay)
    values = means + noise(rng.normal(size=means.shape), means)
    subjects = np.repeat(range(n_subjects), n_times)
    return pd.DataFrame({"subject": subjects, "time": np.tile(times, n_subjects), "response": values.ravel()})


def rise(x):
    return 10 / (1 + np.exp(4 - 7 * x))


def misfit(frame):
    fit = SNMM("shape_invariant", random_state=0).fit(frame).fitted_
    return resolution.noise_misfit(fit.problem.panel, fit.shape, fit.solution.average)


@pytest.mark.parametrize("seed", range(4))
def test_white_noise_raises_no_alarm(seed):
    assert misfit(bumps(seed)) == ""


@pytest.mark.filterwarnings("ignore::snmmstudy.errors.FitWarning")
@pytest.mark.parametrize(
    ("noise", "words"),
    [(lambda z, _: 0.2 * z.cumsum(axis=1), "correlated"), (lambda z, means: 0.08 * means * z, "uneven")],
)
def test_other_noise_is_named_and_leaves_a_monotone_curve_monotone(noise, words):
    frame = visits(rise, 40, 15, 0.03, noise)
    assert words in misfit(frame)
    curve = SNMM("shape_invariant", random_state=0).fit(frame).curve(np.linspace(0.2, 0.9, 50))
    assert (np.diff(curve.estimate) > 0).all()


def test_a_coarser_dictionary_is_announced():
    frame = visits(rise, 40, 25, 0.03, lambda z, _: 0.2 * z.cumsum(axis=1))
    with pytest.warns(FitWarning, match="correlated within subjects"):
        fit = SNMM("shape_invariant", random_state=0).fit(frame)
    assert len(fit.atoms_) < 60


def test_shifts_reveal_a_peak_that_is_narrower_than_the_gaps():
    def curve(x):
        return 3 * np.sin(2 * np.pi * x) + 3 * np.exp(-(((x - 0.5) / 0.03) ** 2))

    fit = SNMM("shape_invariant", random_state=0).fit(visits(curve, 60, 8, 0.05, lambda z, _: 0.15 * z))
    assert fit.sigma2_ == pytest.approx(0.15**2, rel=0.3)


def test_without_shifts_nothing_is_drawn_between_the_times():
    fit = SNMM("shape_invariant", random_state=0).fit(visits(rise, 60, 7, 0, lambda z, _: 0.2 * z))
    assert len(fit.atoms_) < 30


@pytest.mark.parametrize(("waves", "least", "most"), [(1, 2, 4), (8, 5, 6)])
def test_held_out_visits_ask_for_the_detail_that_the_curve_has(waves, least, most):
    frame = visits(lambda x: np.sin(2 * np.pi * waves * x), 1, 2000, 0, lambda z, _: 0.2 * z)
    panel = Panel(np.repeat(range(50), 40), *(frame[c].to_numpy().reshape(40, 50).T.ravel() for c in frame.columns[1:]))
    level = resolution.held_out_level(resolve_model("shape_invariant", None), panel, np.zeros((1, 50, 3)), (0, 1), 6)
    assert least <= level <= most
