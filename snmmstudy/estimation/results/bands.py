"""Bands from draws of a curve: pointwise quantiles, and a simultaneous band by the largest scaled deviation."""

import numpy as np
from scipy.special import ndtri

from snmmstudy.errors import InputError, warn
from snmmstudy.estimation.base.numerics import Array


def pointwise(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    """The draws' quantiles at each point; `draws` has shape (D, n)."""
    if (1 - level) / 2 * (len(draws) + 1) < 1:
        warn(
            f"The draws cannot reach level={level}: {len(draws)} of them give at most {1 - 2 / (len(draws) + 1):.4f}, "
            "so the limits are those of that level, and too narrow."
        )
    return _quantiles(estimate, draws, level)


def _quantiles(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    n_draws = len(draws)
    # The k-th of D draws has k / (D + 1) of the distribution below it on average.
    tail = (1 - level) / 2
    rank = np.clip(tail * (n_draws + 1) - 1, 0, (n_draws - 1) / 2)
    outer = int(rank)
    inner = min(outer + 1, n_draws - 1)
    weight = rank % 1
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    lower = (1 - weight) * ordered[:, outer] + weight * ordered[:, inner]
    upper = (1 - weight) * ordered[:, -1 - outer] + weight * ordered[:, -1 - inner]
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def interval(estimate: float, draws: Array, level: float) -> tuple[float, float, float]:
    """An estimate and its `pointwise` limits, from draws (D,)."""
    lower, upper = pointwise(np.array([estimate]), draws[:, None], level)
    return estimate, lower[0], upper[0]


def simultaneous(estimate: Array, draws: Array, level: float, dependent: bool = False) -> tuple[Array, Array]:
    """The pointwise band, stretched about the estimate until it holds that share of the draws at every point.

    A band covers too many of the `dependent` draws that it was made from. So it is then cross-validated on halves of
    them as well: split by their place in the run, and by their chain.
    """
    below, above = _half_widths(estimate, *pointwise(estimate, draws, level))
    deviations = [_largest_deviations(draws, estimate, below, above)]
    if dependent:
        early, late = np.array_split(draws, 2)
        deviations.append(_cross_validated_deviations(early, late, level))
        deviations.append(_cross_validated_deviations(draws[::2], draws[1::2], level))
    critical_values = [float(np.quantile(values, level, method="higher")) for values in deviations]
    stretch = max(1.0, *critical_values)
    return estimate - stretch * below, estimate + stretch * above


def _half_widths(centre: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """How far the pointwise band reaches below and above its centre; each is at least a tenth of its width."""
    least = np.maximum(0.1 * (upper - lower), 1e-300)
    return np.maximum(centre - lower, least), np.maximum(upper - centre, least)


def _largest_deviations(draws: Array, centre: Array, below: Array, above: Array) -> Array:
    """Each draw's largest distance from the centre, in half widths; (D,)."""
    gaps = draws - centre
    return np.maximum(gaps * (1 / above), gaps * (-1 / below)).max(axis=1)


def _cross_validated_deviations(first: Array, second: Array, level: float) -> Array:
    """`_largest_deviations` of each half of the draws from the band of the other half."""

    def deviations(training: Array, held_out: Array) -> Array:
        centre = training.mean(axis=0)
        below, above = _half_widths(centre, *_quantiles(centre, training, level))
        return _largest_deviations(held_out, centre, below, above)

    return np.append(deviations(first, second), deviations(second, first))


def monte_carlo(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    """The paper's band: the Monte Carlo error of the draws' mean. It is not a confidence band."""
    if len(draws) < 2:
        raise InputError("the monte_carlo band needs a method that averages several curves")
    error = ndtri((1 + level) / 2) * draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    return estimate - error, estimate + error


BANDS = ("pointwise", "simultaneous", "monte_carlo")
