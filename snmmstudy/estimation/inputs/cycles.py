"""A periodogram that is pooled over the subjects: it starts a free period, and catches one in the wrong units."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.observations import Observations
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.models.model import Model

LEAST_TIMES = 4
SEARCH_RATIO = 1.5  # a free period is sought within this factor of the given one
_LEAST_CYCLES = 1.9  # two, less what a period longer than the given one takes
# Days, weeks and years, in common units.
_USUAL_PERIODS = np.array([1, 7, 12, 24, 28, 52, 60, 168, 365.25, 1440, 3600, 86_400])
_CLEAR_SHARE = 0.15  # of the variance within subjects; a wave that explains more is really there
_ENOUGH_ROWS = 3000  # for a periodogram


def _typical_axis(model: Model, means: Array, times: Array) -> Array:
    """c at some times (n,), for a subject whose effects are the means."""
    effects = np.repeat(means[:, None, None], len(times), axis=2)
    _, _, c = model.terms(effects, times)
    return c[0]


def period_in_time(model: Model, means: Array, times: Array) -> float:
    """How long a typical subject takes over one period of f."""
    assert model.period is not None
    ends = np.array([times.min(), times.max()])
    axis = _typical_axis(model, means, ends)
    return float(model.period * np.ptp(ends) / np.ptp(axis))


def strongest_period(panel: Panel, period: float) -> float:
    """The period near this one whose wave, in each subject's own phase, explains the most."""
    panel = _thinned(panel)
    longest = max(np.ptp(panel.times[first:end]) for first, end in pairwise(panel.starts))
    n_periods = int(np.clip(40 * longest / period, 50, 600))
    periods = period * np.geomspace(1 / SEARCH_RATIO, SEARCH_RATIO, n_periods)
    return float(periods[_periodogram(panel, periods).argmax()])


def starting_periods(data: Observations, model: Model, structure: Structure, fixed: Array) -> tuple[Array, list[str]]:
    """Beta (q,) with each group's free period at its own periodogram's peak; and a warning of one at the edge.

    After a few cycles a wrong period is out of step, and no local search finds the way back.
    """
    if not model.has_free_period or model.kernel is None:
        return fixed, []
    panel, given = data.panel, model.kernel[2]
    columns = np.flatnonzero(structure.targets == len(model.effects) - 1)
    patterns, groups = np.unique(structure.covariates[:, columns], axis=0, return_inverse=True)
    groups = groups.ravel()
    members = [panel.take(groups[panel.subjects] == group) for group in range(len(patterns))]
    periods = np.array([strongest_period(rows, given) for rows in members])
    # A group counts by its evidence, so one without a rhythm has no say.
    strengths = [_periodogram(rows, own[None])[0] * len(rows) for rows, own in zip(members, periods, strict=True)]
    weights = np.sqrt(np.maximum(strengths, 1e-3))
    fixed = fixed.copy()
    fixed[columns] = np.linalg.lstsq(patterns * weights[:, None], np.log(periods) * weights, rcond=None)[0]
    starts = np.exp(patterns @ fixed[columns])
    at_edge = starts[np.abs(np.log(starts / given)) > 0.99 * np.log(SEARCH_RATIO)]
    notes = [
        f"The search for the period ended at its edge, {period:.3g}, so the true one may lie beyond. Fit again with "
        f"period={period:.3g}."
        for period in at_edge[:1]
    ]
    return fixed, notes


def with_starting_period(model: Model, data: Observations) -> Model:
    """A model with a free period, which starts from the periodogram's; any other as it is."""
    if not model.has_free_period or model.kernel is None:
        return model
    panel, period = data.panel, model.kernel[2]
    firsts, lasts = panel.times[panel.starts[:-1]], panel.times[panel.starts[1:] - 1]
    durations = (lasts - firsts) * panel.counts / np.maximum(panel.counts - 1, 1)  # each row stands for one gap
    if durations.max() < _LEAST_CYCLES * period:
        raise InputError(
            f"estimate_period needs two cycles, and the longest series of {data.time!r} covers "
            f"{durations.max() / period:.2g} cycles of {period:g}"
        )
    if np.median(np.abs(firsts + lasts)) / 2 > durations.max():
        raise InputError(
            f"estimate_period needs series that overlap in {data.time!r}; count each subject's time from the start "
            "of its own first cycle"
        )
    return replace(model, start=(0.0, 0.0, 0.0, float(np.log(strongest_period(panel, period)))))


def cycle_notes(data: Observations, panel: Panel, model: Model, means: Array) -> list[str]:
    """Refuse a period that leaves too few phases, and warn of one that the data contradict."""
    if model.period is None:
        return []
    period = period_in_time(model, means, panel.times)
    better = _better_period(panel, period)
    advice = f"the data suggest period={better:g}" if better else "such as 24 for hours"
    cycles = _typical_axis(model, means, np.unique(panel.times)) / model.period
    phases = np.round(cycles - cycles[0], 6) % 1
    n_phases = len(np.unique(phases))
    if n_phases < LEAST_TIMES:
        raise InputError(
            f"too few distinct times within a cycle: {data.time!r} has {n_phases}, and at least {LEAST_TIMES} are "
            f"needed; set period to the length of a cycle in the units of {data.time!r}; {advice}"
        )
    if better:
        return [f"Little repeats with a period of {period:g} in the units of {data.time!r}; {advice}."]
    n_cycles = np.ptp(cycles)
    median_gap = np.median(np.abs(np.diff(cycles)))
    if n_cycles < 0.5 or median_gap > 0.4:
        return [f"The times span {n_cycles:.3g} cycles; check that period is in the units of {data.time!r}."]
    return []


def _better_period(panel: Panel, period: float) -> float | None:
    """The period of the strongest wave, if it explains far more than this one and its first harmonics do."""
    panel = _thinned(panel)
    if np.median(panel.counts) < 6:  # too few for a phase of their own, so all count as one subject
        panel = Panel(subjects=np.zeros_like(panel.subjects), times=panel.times, responses=panel.responses)
    harmonics = period / np.arange(1, 4)
    given_share = _periodogram(panel, harmonics).max()
    if given_share > _CLEAR_SHARE:
        return None

    grid = _period_grid(panel)
    usual = _USUAL_PERIODS[(grid[-1] <= _USUAL_PERIODS) & (1.2 * grid[0] >= _USUAL_PERIODS)]
    periods = np.append(grid, usual)
    shares = _periodogram(panel, periods)
    sd_by_chance = 2 * np.sqrt(len(panel.counts)) / len(panel)
    if shares.max() < max(3 * given_share, _CLEAR_SHARE, 30 / len(panel), 7 * sd_by_chance):
        return None
    usual_shares = shares[len(grid) :]
    if (usual_shares > 0.85 * shares.max()).any():
        return float(usual[usual_shares.argmax()])
    return float(f"{periods[shares.argmax()]:.3g}")


def _thinned(panel: Panel) -> Panel:
    """The first subjects that have about enough rows; and of one very long series, every k-th row."""
    if len(panel) > _ENOUGH_ROWS:
        n_subjects = max(panel.subjects[_ENOUGH_ROWS], 1)
        panel = panel.take(panel.subjects < n_subjects)
    stride = 1 + len(panel) // (2 * _ENOUGH_ROWS)
    return panel.take(slice(None, None, stride))


def _period_grid(panel: Panel) -> Array:
    """Periods from a little over the times' span down to about the Nyquist limit, evenly spaced in frequency."""
    span = np.ptp(panel.times)
    median_gap = np.median(np.diff(np.unique(panel.times)))
    rows_per_subject = len(panel) / len(panel.counts)
    most_cycles = min(span / median_gap / 2, rows_per_subject / 2, 100)
    return span / np.arange(0.9, most_cycles + 1, 0.1)


def _periodogram(panel: Panel, periods: Array) -> Array:
    """The share of the variance within subjects that each period explains, beyond what it would of white noise."""
    subject_means = panel.total(panel.responses) / panel.counts
    centred = panel.responses - subject_means[panel.subjects]
    waves = np.exp(2j * np.pi * panel.times / periods[:, None])
    explained_squares = 2 * np.abs(panel.total(waves * centred)) ** 2 / panel.counts
    total_squares = max(centred @ centred, 1e-300)
    share_by_chance = 2 * len(panel.counts) / len(panel)
    return np.asarray(explained_squares.sum(axis=1) / total_squares - share_by_chance)
