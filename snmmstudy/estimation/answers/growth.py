"""The most prominent peak of the velocity, in the estimate and in each draw."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from snmmstudy.errors import warn
from snmmstudy.estimation.answers.curves import ask, one_or_two, read_between, slopes
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.problem.means import CurveShape, terms
from snmmstudy.estimation.results import bands
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import check_level
from snmmstudy.estimation.results.population import At, typical_subject

AGREEMENT = 0.95  # of the draws, for a peak to count


def peak_velocity(
    fit: Fitted,
    level: float = 0.95,
    at: Mapping[str, Any] | None = None,
    versus: Mapping[str, Any] | None = None,
    between: Sequence[Any] | None = None,
    target: str = "typical",
) -> pd.DataFrame:
    """The most prominent peak of the velocity.

    Parameters
    ----------
    level : float
    at, versus : mapping, optional
        Values of the covariates; by default, their averages. With `versus`, the result is the difference.
    between : pair of times, optional
        Where to look; by default, over the observed times.
    target : {"typical", "mean"}
        As in `curve`.

    Returns
    -------
    DataFrame with the rows ``time`` and ``velocity``: ``estimate, lower, upper, interior, agreement``
        ``agreement`` is the share of the draws that have this peak. ``interior`` is false if that is under 95%, or
        if the velocity is merely highest at one end.
    """
    check_level(level)
    clock, (peak, *others) = fit.data.clock, _peaks(fit, one_or_two(at, versus), between, target)
    times, velocities = peak.less(others[0], level) if others else peak.rows(level)
    times = clock.spans(times) if others else clock.to_user(times)
    agreement = min(each.agreement for each in (peak, *others))
    table = pd.DataFrame([list(times), velocities.tolist()], ["time", "velocity"], ["estimate", "lower", "upper"])
    return table.assign(interior=agreement >= AGREEMENT, agreement=agreement)


def subject_peaks(fit: Fitted, level: float = 0.95, between: Sequence[Any] | None = None) -> pd.DataFrame:
    """The population's `peak_velocity` as it falls in each subject's ``a + b f(c)``, without its departures.

    Returns
    -------
    DataFrame with N rows, indexed like `random_effects_`
        ``time, time_lower, time_upper, velocity, velocity_lower, velocity_upper``, and ``observed``: whether the
        peak lies within the subject's own times.
    """
    check_level(level)
    times, (peak,) = fit.problem.panel.times, _peaks(fit, [None], between, "typical")
    if peak.agreement < AGREEMENT:
        warn("The population's velocity has no clear peak, so the subjects' mean little.")
    rows, starts = _own_peaks(fit, peak, level), fit.problem.panel.starts
    columns = {f"time{end}": fit.data.clock.to_user(rows[:, 0, k]) for k, end in enumerate(("", "_lower", "_upper"))}
    columns |= {f"velocity{end}": rows[:, 1, k] for k, end in enumerate(("", "_lower", "_upper"))}
    columns["observed"] = (times[starts[:-1]] <= rows[:, 0, 0]) & (rows[:, 0, 0] <= times[starts[1:] - 1])
    return pd.DataFrame(columns).set_axis(pd.Index(fit.data.ids, name=fit.data.subject))


class Peak(NamedTuple):
    """A peak of the estimated velocity, and the same peak in D draws."""

    time: float  # the model's t
    velocity: float
    times: Array  # (D,)
    velocities: Array  # (D,), each draw's highest
    at_estimate: Array  # (D,), each draw's velocity at the estimated time
    troughs: tuple[float, float]  # the times between which it lies
    agreement: float  # the share of the draws that are faster at the peak than at the troughs on both sides

    def less(self, other: "Peak", level: float) -> Array:
        """`rows` of the difference from another peak of the same draws."""
        time = bands.interval(self.time - other.time, self.times - other.times, level)
        velocity = bands.interval(self.velocity - other.velocity, self.velocities - other.velocities, level)
        return np.array([time, velocity])

    def rows(self, level: float) -> Array:
        """The estimate and the limits of the time, and of the velocity; (2, 3)."""
        time = bands.interval(self.time, self.times, level)
        # A draw's highest point is raised by its ripples, so the lower limit comes from one fixed time.
        _, lower, _ = bands.interval(self.velocity, self.at_estimate, level)
        _, _, upper = bands.interval(self.velocity, self.velocities, level)
        return np.array([time, (self.velocity, lower, upper)])


class _Summit(NamedTuple):
    """The indices of a local maximum, and of the lowest points on each side that come before a higher one."""

    left_base: int
    top: int
    right_base: int

    @classmethod
    def of(cls, values: Array, top: int) -> "_Summit":
        """As `scipy.signal.peak_prominences` finds them; that module is slow to import."""

        def steps_to_base(outwards: Array) -> int:
            before_a_higher_point = np.maximum.accumulate(outwards) <= outwards[0]
            return int(outwards[before_a_higher_point].argmin())

        return cls(
            left_base=top - steps_to_base(values[top::-1]), top=top, right_base=top + steps_to_base(values[top:])
        )

    def prominence(self, values: Array) -> float:
        """The top's height over the higher base."""
        return values[self.top] - max(values[self.left_base], values[self.right_base])


def find_peak(times: Array, estimate: Array, draws: Array, inside: Array) -> Peak:
    """The most prominent peak of a velocity (n,) among the times `inside`, and its draws (D, n).

    So the fast growth of infancy is not taken for a spurt. A draw's peak is its highest local maximum between the two
    troughs. With no peak, the highest point stands in for one, and no draw agrees.
    """
    tops = np.flatnonzero(_local_maxima(estimate) & inside).tolist()
    if tops:
        summits = [_Summit.of(estimate, top) for top in tops]
        first, top, last = max(summits, key=lambda summit: summit.prominence(estimate))
        # The ends are too uncertain to compare with.
        inner = np.flatnonzero(inside)
        troughs = np.clip([first, last], inner[0], inner[-1])
        agrees = draws[:, top] > draws[:, troughs].max(axis=1)
        agreement = float(agrees.mean())
    else:
        first, last = 0, len(times) - 1
        top = int(estimate.argmax())
        agreement = 0.0
    between_troughs = np.zeros(len(times), bool)
    between_troughs[first : last + 1] = True
    draw_tops = highest(draws, between_troughs, inside & (agreement > 0))
    return Peak(
        time=times[top],
        velocity=estimate[top],
        times=times[draw_tops],
        velocities=draws[np.arange(len(draws)), draw_tops],
        at_estimate=draws[:, top],
        troughs=(times[first], times[last]),
        agreement=agreement,
    )


def _local_maxima(values: Array) -> Array:
    middle = values[..., 1:-1]
    is_maximum = np.zeros(values.shape, bool)
    is_maximum[..., 1:-1] = (middle > values[..., :-2]) & (middle >= values[..., 2:])
    return is_maximum


def highest(velocities: Array, allowed: Array, inside: Array | bool) -> Array:
    """The index of the highest local maximum on the last axis that is `allowed` and `inside`; or else any highest."""
    maxima = _local_maxima(velocities) & allowed & inside
    candidates = np.where(maxima.any(axis=-1, keepdims=True), maxima, allowed)
    return np.where(candidates, velocities, -np.inf).argmax(axis=-1)


def _peaks(fit: Fitted, settings: Sequence[At], between: Sequence[Any] | None, target: str) -> list[Peak]:
    """The peak of each setting's velocity, between two of the user's times or else within the data."""
    observed, ends = fit.problem.panel.times, read_between(fit, between)
    first, last = ends or (observed.min(), observed.max())
    times = np.linspace(first, last, 801)
    low, high = ends or np.quantile(observed, [0.02, 0.98])
    velocities = ask(fit, settings, target, times[:0]).each(lambda curves: slopes(fit, curves, times))
    return [find_peak(times, each[0], each[1:], (times >= low) & (times <= high)) for each in velocities]


def vertices(values: Array, tops: Array) -> tuple[Array, Array]:
    """Parabolic interpolation of each row (D, n) that has a local maximum at its top: the offset, and the height."""
    neighbours = (tops[:, None] + [-1, 0, 1]).clip(0, values.shape[1] - 1)
    before, middle, after = np.take_along_axis(values, neighbours, axis=1).T
    is_maximum = (middle > before) & (middle > after)
    rise = after - before
    curvature = 2 * middle - before - after
    offsets = np.divide(rise, 2 * curvature, out=np.zeros(len(middle)), where=is_maximum)
    return offsets, middle + offsets * rise / 4


def _own_peaks(fit: Fitted, peak: Peak, level: float) -> Array:
    """The population's `peak` in each subject's a + b f(c): the time and the velocity, with their limits; (N, 2, 3)."""
    assert isinstance(fit.shape, CurveShape)
    model = fit.shape.model

    # The stretch of f's axis that lies between the population's troughs.
    at_troughs, structure = typical_subject(fit, np.array(peak.troughs), None)
    _, _, trough_axis = terms(model, at_troughs, structure.means(fit.fixed[None]))
    low, high = np.sort(trough_axis[0])

    # A subject may peak before its first visit or after its last.
    observed = fit.problem.panel.times
    margin = np.ptp(observed) / 5
    edges = np.linspace(observed.min() - margin, observed.max() + margin, 201)
    midpoints = (edges[1:] + edges[:-1]) / 2
    panel, _ = typical_subject(fit, edges, None)

    draws = fit.solution.uncertainty
    n_draws = len(draws.effects)
    thinned = np.linspace(0, n_draws - 1, min(n_draws, 200)).astype(int)
    mean = fit.shape.mean(panel, draws.coefficients[thinned])
    effects_by_subject = draws.effects[thinned].transpose(1, 0, 2)[:, :, None]  # (N, D, 1, p)

    def median_interval(values: Array) -> tuple[float, float, float]:
        return bands.interval(float(np.median(values)), values, level)

    rows = []
    for effects in effects_by_subject:
        own_velocities = np.diff(fit.to_user(mean.values(effects))) / np.diff(edges)
        _, _, axis = terms(model, panel, effects)
        between_troughs = (axis[:, 1:] >= low) & (axis[:, 1:] <= high)
        tops = highest(own_velocities, between_troughs, inside=True)
        offsets, peak_velocities = vertices(own_velocities, tops)
        peak_times = midpoints[tops] + offsets * (edges[1] - edges[0])
        rows.append([median_interval(peak_times), median_interval(peak_velocities)])
    return np.array(rows)
