"""The truth of a simulation study: drawing data from it, and scoring a curve against it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.options import random_mask
from snmmstudy.generators import true_noise
from snmmstudy.runs.builders import build_curve, build_model, time_origin, true_mean
from snmmstudy.study.recording import data_rng

_GRID = 200


def check_effects(settings: Settings) -> None:
    """Refuse lists that do not have an entry for each of the model's effects."""
    effects = build_model(settings).effects
    lists = {
        "truth.mu": settings.truth.mu,
        "truth.gamma": settings.truth.gamma,
        "start.mu": settings.start.mu,
        "start.gamma": settings.start.gamma,
    }
    for key, values in lists.items():
        if values is not None and len(values) != len(effects):
            raise InputError(f"{key} must have {len(effects)} values, for {', '.join(effects)}, and has {len(values)}")
    random_mask(settings.random_effects, effects)


def draw_effects(settings: Settings, rng: np.random.Generator) -> tuple[Array, Array]:
    """The effects (p, N, J) and the times (N, J) of one data set."""
    design, truth = settings.design, settings.truth
    effects = truth.mu + rng.standard_normal((design.n_subjects, len(truth.mu))) * np.sqrt(truth.gamma)
    shape = (design.n_subjects, design.n_times)
    steps = np.sort(rng.uniform(0, design.n_times, shape)) if design.irregular else np.arange(1, design.n_times + 1)
    return np.repeat(effects.T[:, :, None], design.n_times, axis=2), np.broadcast_to(steps * design.time_step, shape)


def simulate(settings: Settings, replicate: int) -> pd.DataFrame:
    """One data set, ``subject, time, response`` and perhaps ``censored``.

    It depends on the seed and replicate alone.
    """
    return simulate_with_held_out(settings, replicate)[0]


def simulate_with_held_out(settings: Settings, replicate: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """That data set, and any `design.held_out` further rows a subject, which are neither outliers nor censored."""
    rng, truth, extra = (
        data_rng(settings.seed, replicate),
        settings.truth,
        settings.design.held_out or 0,
    )
    effects, times = draw_effects(settings, rng)
    shocks, hidden = rng.standard_normal(times.shape), np.zeros(times.shape, bool)
    if extra:
        times = np.hstack([times, rng.uniform(times[:, :1], times[:, -1:], (len(times), extra))])
        shocks, order = np.hstack([shocks, rng.standard_normal((len(times), extra))]), np.argsort(times)
        times, shocks = (np.take_along_axis(values, order, 1) for values in (times, shocks))
        effects, hidden = np.repeat(effects[:, :, :1], times.shape[1], axis=2), order >= settings.design.n_times
    mean, names = true_mean(settings), build_model(settings).effects
    means, errors = (
        mean(times, **dict(zip(names, effects, strict=True))).ravel(),
        shocks.ravel() * np.sqrt(truth.sigma2),
    )
    subjects = np.repeat(np.arange(len(times)), times.shape[1])
    if truth.noise:
        levels = mean(times, **{name: np.full(times.shape, mu) for name, mu in zip(names, truth.mu, strict=True)})
        panel = Panel(subjects, times.ravel(), means)
        errors = true_noise.draw(truth.noise, truth.sigma2, panel, means, levels.ravel(), rng)
    frame = pd.DataFrame({"subject": subjects + 1, "time": times.ravel(), "response": means + errors})
    seen, unseen = (frame[~hidden.ravel()].reset_index(drop=True), frame[hidden.ravel()]) if extra else (frame, None)
    return true_noise.spoil(truth.noise, truth.sigma2, seen, rng) if truth.noise else seen, unseen


@dataclass(frozen=True)
class Yardstick:
    """The map from a population curve back to f's own axes, by the true means.

    Only the population curve is identified, so this is how every estimate of f is plotted and scored.
    """

    axis: Array  # midpoints of equal parts of `truth.range`
    truth: Array  # f there
    times: Array  # at which the true population curve meets them
    level: Array  # a and b there
    scale: Array
    at: dict[str, Any] | None = None  # the covariates of that curve

    @classmethod
    def of(cls, settings: Settings) -> "Yardstick":
        """The yardstick of a study."""
        model, (low, high) = build_model(settings), settings.truth.range
        axis = low + (high - low) * (np.arange(_GRID) + 0.5) / _GRID
        grid = np.linspace(-3, 4, 1401) * settings.design.n_times * settings.design.time_step
        means = np.repeat(np.array(settings.truth.mu)[:, None, None], len(grid), axis=2)
        a, b, c = (term[0] for term in model.terms(means, grid - time_origin(settings, model)))
        order = np.flatnonzero(np.isfinite(a + b + c))
        order = order[np.argsort(c[order])]
        if not (len(order) and c[order[0]] <= low and high <= c[order[-1]]):
            raise InputError(f"truth.range {[low, high]} lies far from where the design sees f")
        times, level, scale = (np.interp(axis, c[order], values[order]) for values in (grid, a, b))
        return cls(axis, build_curve(settings)(axis), times, level, scale)

    def to_f(self, values: Array) -> Array:
        """A population curve at `times`, as f."""
        return (np.asarray(values, float) - self.level) / self.scale
