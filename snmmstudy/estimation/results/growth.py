"""Velocities, and the time at which one peaks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.results import bands
from snmmstudy.estimation.results.fitted import Fitted

AGREEMENT = 0.95  # of the draws, for a peak to count


class Peak(NamedTuple):
    """A peak of the estimated velocity, and the same peak in D draws."""

    time: float  # the model's t
    velocity: float
    times: Array  # (D,)
    velocities: Array  # (D,), each draw's highest
    there: Array  # (D,), each draw's at the estimated time
    agreement: float  # the share of the draws that are faster there than at the troughs on both sides

    def rows(self, level: float) -> Array:
        """The estimate and the limits of the time, and of the velocity; (2, 3)."""
        # A draw's highest point is raised by its ripples, so the lower limit comes from one fixed time.
        velocity = (
            bands.interval(self.velocity, self.there, level)[1],
            bands.interval(self.velocity, self.velocities, level)[2],
        )
        return np.array([bands.interval(self.time, self.times, level), (self.velocity, *velocity)])


def slopes(fit: Fitted, curves: Callable[[Array], Array], times: Array) -> Array:
    """The slopes (D, n) of a function that gives D curves."""
    step = 1e-3 * np.ptp(fit.problem.panel.times)
    return (curves(times + step) - curves(times - step)) / (2 * step)


def find_peak(times: Array, estimate: Array, draws: Array, inside: Array) -> Peak:
    """The most prominent peak of a velocity (n,) among the times `inside`, and its draws (D, n).

    So the fast growth of infancy is not taken for a spurt. A draw's peak is its highest local maximum between the two
    troughs. With no peak, the highest point stands in for one, and no draw agrees.
    """
    tops, shapes = find_peaks(estimate, prominence=0.0)
    if inside[tops].any():
        best = np.where(inside[tops], shapes["prominences"], -1).argmax()
        top, first, last = tops[best], shapes["left_bases"][best], shapes["right_bases"][best]
        # The ends are too uncertain to compare with.
        troughs = np.clip([first, last], *np.flatnonzero(inside)[[0, -1]])
        agreement = float((draws[:, top] > draws[:, troughs].max(axis=1)).mean())
    else:
        top, first, last, agreement = estimate.argmax(), 0, len(times) - 1, 0.0
    window = draws[:, first : last + 1]
    local = np.pad((window[:, 1:-1] > window[:, :-2]) & (window[:, 1:-1] >= window[:, 2:]), ((0, 0), (1, 1)))
    local &= inside[first : last + 1] & (agreement > 0)
    places = first + np.where(local | ~local.any(axis=1, keepdims=True), window, -np.inf).argmax(axis=1)
    return Peak(
        times[top], estimate[top], times[places], draws[np.arange(len(draws)), places], draws[:, top], agreement
    )
