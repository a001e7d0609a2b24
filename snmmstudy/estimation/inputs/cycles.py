"""Catching a period in other units than the times."""

import numpy as np

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.observations import Observations
from snmmstudy.estimation.models.model import Model

LEAST_TIMES = 4
_USUAL = np.array([1, 7, 12, 24, 28, 52, 60, 168, 365.25, 1440, 3600, 86_400])  # days, weeks and years, in common units


def period_in_time(model: Model, means: Array, times: Array) -> float:
    """How long a typical subject takes over one period of f."""
    assert model.period is not None
    ends = np.array([times.min(), times.max()])
    axis = model.terms(np.repeat(means[:, None, None], 2, axis=2), ends)[2][0]
    return float(model.period * np.ptp(ends) / np.ptp(axis))


def cycle_notes(data: Observations, panel: Panel, model: Model, means: Array) -> list[str]:
    """Refuse a period that leaves too few phases, and warn of one that the data contradict."""
    if model.period is None:
        return []
    times, period = np.unique(panel.times), period_in_time(model, means, panel.times)
    cycles = model.terms(np.repeat(means[:, None, None], len(times), axis=2), times)[2][0] / model.period
    better = _better_period(panel, period)
    advice = f"the data suggest period={better:g}" if better else "such as 24 for hours"
    if (n_phases := len(np.unique(np.round(cycles - cycles[0], 6) % 1))) < LEAST_TIMES:
        raise InputError(
            f"too few distinct times within a cycle: {data.time!r} has {n_phases}, and at least {LEAST_TIMES} are "
            f"needed; set period to the length of a cycle in the units of {data.time!r}; {advice}"
        )
    if better:
        return [f"Little repeats with a period of {period:g} in the units of {data.time!r}; {advice}."]
    if np.ptp(cycles) < 0.5 or np.median(np.abs(np.diff(cycles))) > 0.4:
        return [f"The times span {np.ptp(cycles):.3g} cycles; check that period is in the units of {data.time!r}."]
    return []


def _better_period(panel: Panel, period: float) -> float | None:
    """The period of the strongest wave, if it explains far more than this one and its first harmonics do."""
    panel = (
        panel.take(panel.subjects < max(panel.subjects[min(3000, len(panel) - 1)], 1)) if len(panel) > 3000 else panel
    )
    panel = panel.take(slice(None, None, 1 + len(panel) // 6000))
    if np.median(panel.counts) < 6:  # too few for a phase of their own
        panel = Panel(0 * panel.subjects, panel.times, panel.responses)
    values = panel.responses - (panel.total(panel.responses) / panel.counts)[panel.subjects]

    def shares(periods: Array) -> Array:
        waves = np.exp(2j * np.pi * panel.times / periods[:, None])
        power = 2 * np.abs(panel.total(waves * values)) ** 2 / panel.counts
        return np.asarray(power.sum(axis=1) / max(values @ values, 1e-300) - 2 * len(panel.counts) / len(panel))

    if (own := shares(period / np.arange(1, 4)).max()) > 0.15:
        return None
    span, gap = np.ptp(panel.times), np.median(np.diff(np.unique(panel.times)))
    periods = span / np.arange(0.9, min(span / gap / 2, len(panel) / len(panel.counts) / 2, 100) + 1, 0.1)
    periods = np.append(periods, usual := _USUAL[(periods[-1] <= _USUAL) & (1.2 * periods[0] >= _USUAL)])
    found = shares(periods)
    if found.max() < max(3 * own, 0.15, 30 / len(panel)):
        return None
    plain = found[len(found) - len(usual) :]
    return (
        float(usual[plain.argmax()]) if (plain > 0.85 * found.max()).any() else float(f"{periods[found.argmax()]:.3g}")
    )
