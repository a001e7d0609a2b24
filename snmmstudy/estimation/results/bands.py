"""Bands from draws of a curve."""

import numpy as np
from scipy.special import ndtri

from snmmstudy.estimation.base.numerics import Array


def pointwise(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    """The draws' quantiles at each point; `draws` has shape (D, n)."""
    ordered = np.sort(draws, axis=0)
    # The k-th of D draws has k / (D + 1) of the law below it on average.
    place = np.clip((1 - level) / 2 * (len(draws) + 1) - 1, 0, (len(draws) - 1) / 2)
    inner, share = min(int(place) + 1, len(draws) - 1), place % 1
    lower = (1 - share) * ordered[int(place)] + share * ordered[inner]
    upper = (1 - share) * ordered[-1 - int(place)] + share * ordered[-1 - inner]
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def interval(estimate: float, draws: Array, level: float) -> tuple[float, float, float]:
    """An estimate and its `pointwise` limits, from draws (D,)."""
    lower, upper = pointwise(np.array([estimate]), draws[:, None], level)
    return estimate, lower[0], upper[0]


def simultaneous(estimate: Array, draws: Array, level: float, dependent: bool = False) -> tuple[Array, Array]:
    """The pointwise band, stretched about the estimate until it holds that share of the draws at every point.

    A band flatters the `dependent` draws that it was made from. So half of them then judge the band of the other half:
    in turn by their place in the run, and by their chain.
    """

    def arms(centre: Array, some: Array) -> tuple[Array, Array]:
        lower, upper = pointwise(centre, some, level)
        least = np.maximum(0.1 * (upper - lower), 1e-300)
        return np.maximum(centre - lower, least), np.maximum(upper - centre, least)

    def reach(centre: Array, makers: Array, judges: Array) -> Array:
        below, above = arms(centre, makers)
        return np.maximum((centre - judges) / below, (judges - centre) / above).max(axis=1)

    reaches = [reach(estimate, draws, draws)]
    for first, second in (np.array_split(draws, 2), (draws[::2], draws[1::2])) if dependent else ():
        reaches.append(np.append(reach(first.mean(axis=0), first, second), reach(second.mean(axis=0), second, first)))
    stretch, (below, above) = (
        max(1.0, *(float(np.quantile(x, level, method="higher")) for x in reaches)),
        arms(estimate, draws),
    )
    return estimate - stretch * below, estimate + stretch * above


def monte_carlo(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    """The paper's band: the Monte Carlo error of the draws' mean. It is not a confidence band."""
    error = ndtri((1 + level) / 2) * draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    return estimate - error, estimate + error


BANDS = ("pointwise", "simultaneous", "monte_carlo")


def limits(band: str, estimate: Array, draws: Array, level: float, dependent: bool) -> tuple[Array, Array]:
    """The band of that name."""
    if band == "simultaneous":
        return simultaneous(estimate, draws, level, dependent)
    return (pointwise if band == "pointwise" else monte_carlo)(estimate, draws, level)
