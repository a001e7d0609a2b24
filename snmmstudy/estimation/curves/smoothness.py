"""The Gaussian-process prior of f's smooth part: a grid of kernels for the increments of a spline's coefficients.

The slope f' is a stationary process, so that far from the data f levels off within an ever wider band. At a distance x
the slope's correlation is

    exp(-x / range)              the rough kernel (Matérn 1/2)
    exp(-x^2 / (2 range^2))      the Gaussian kernel

for each of several ranges. If f has the semivariogram V, the increments at the coefficients' places x have

    C = -Delta V(|x_i - x_j|) Delta' / (8 V(p) - 2 V(2 p))  +  a little of a random walk,

where Delta takes first differences. The divisor is the variance of f's second difference over the probe distance p, so
that one size suits every kernel. A periodic f has the same kernels, through their spectra.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.quantile_axis import QuantileAxis
from snmmstudy.estimation.tuning.curves import CurvePrior

Variogram = Callable[[Array], Array]


class Smoothness(NamedTuple):
    """The prior of the K - 1 increments between K coefficients, and the proposals for its hyperparameters."""

    precisions: Array  # (G, K - 1, K - 1), the inverse of each kernel's C
    log_determinants: Array  # (G,), of those
    log_size_mean: float
    log_size_sd: float
    log_size_step: float  # the SD of a proposal

    @classmethod
    def of(cls, precisions: Array, height: float, tuning: CurvePrior) -> "Smoothness":
        """For a curve whose root mean square is about `height`."""
        if not len(precisions):
            raise InputError("The curve's prior has no kernel left. Set prior.rough_kernel or prior.gaussian_kernel.")
        return cls(
            precisions=precisions,
            log_determinants=np.linalg.slogdet(precisions)[1],
            log_size_mean=float(np.log(tuning.median_size * height)),
            log_size_sd=tuning.log_size_sd,
            log_size_step=tuning.log_size_step,
        )

    @property
    def n_atoms(self) -> int:
        """K."""
        n_increments = self.precisions.shape[1]
        return n_increments + 1 if n_increments else 0


NO_SMOOTH_PART = Smoothness.of(np.empty((1, 0, 0)), 1.0, CurvePrior())


def open_smoothness(knots: Array, axis: QuantileAxis, height: float, tuning: CurvePrior) -> Smoothness:
    """The prior of a cubic spline on these knots, for an f with no period."""
    places = _eased(axis(_greville_points(knots), 0.0))
    precisions = [_precision(variogram, places, tuning) for variogram in _slope_variograms(tuning)]
    return Smoothness.of(np.array(precisions), height, tuning)


def periodic_smoothness(n_atoms: int, height: float, tuning: CurvePrior) -> Smoothness:
    """The prior of a periodic cubic spline on evenly spaced knots, whose covariance is circulant."""
    harmonics = np.arange(1, n_atoms // 2 + 1)
    frequencies = 2 * np.pi * harmonics
    phases = np.arange(n_atoms) / n_atoms
    angles = np.subtract.outer(phases, phases)[..., None] * frequencies
    multiplicities = np.where(2 * harmonics == n_atoms, 1, 2)  # the Nyquist frequency has no twin
    cosines = np.cos(angles) * multiplicities / n_atoms

    slope_spectra = []
    if tuning.rough_kernel:
        slope_spectra += [1 / (1 + (frequencies * slope_range) ** 2) for slope_range in _ranges(tuning)]
    if tuning.gaussian_kernel:
        slope_spectra += [np.exp(-((frequencies * slope_range) ** 2) / 2) for slope_range in _ranges(tuning)]

    second_difference_gain = (2 - 2 * np.cos(frequencies * tuning.probe_distance)) ** 2
    random_walk = tuning.random_walk_share / tuning.probe_distance / frequencies**2
    precisions = []
    for slope_spectrum in slope_spectra:
        spectrum = slope_spectrum / frequencies**2
        spectrum /= 2 * spectrum @ second_difference_gain
        covariance = cosines @ (n_atoms * (spectrum + random_walk))
        of_increments = np.diff(np.diff(covariance, axis=0), axis=1)
        precisions.append(np.linalg.inv(of_increments))
    return Smoothness.of(np.array(precisions), height, tuning)


def _ranges(tuning: CurvePrior) -> Array:
    return tuning.shortest_range * tuning.range_ratio ** np.arange(tuning.n_ranges)


def _slope_variograms(tuning: CurvePrior) -> list[Variogram]:
    variograms: list[Variogram] = []
    if tuning.rough_kernel:
        variograms += [partial(_rough_variogram, slope_range=each) for each in _ranges(tuning)]
    if tuning.gaussian_kernel:
        variograms += [partial(_gaussian_variogram, slope_range=each) for each in _ranges(tuning)]
    return variograms


def _rough_variogram(distances: Array, slope_range: float) -> Array:
    """Of a curve whose slope has an exponential correlation."""
    x = distances / slope_range
    return np.expm1(-x) + x


def _gaussian_variogram(distances: Array, slope_range: float) -> Array:
    """Of a curve whose slope has a Gaussian correlation."""
    x = distances / slope_range / np.sqrt(2)
    return np.expm1(-(x**2)) + np.sqrt(np.pi) * x * erf(x)


def _greville_points(knots: Array) -> Array:
    """The points at which a cubic spline's coefficients are nearly its values."""
    padded = np.pad(knots, 2, mode="edge")
    return (padded[:-2] + padded[1:-1] + padded[2:]) / 3


def _eased(places: Array) -> Array:
    """Shorten distances beyond the data, which span [0, 1], so that a steep end eases off."""
    inside = np.clip(places, 0, 1)
    return inside + np.arcsinh(2 * (places - inside)) / 2


def _precision(variogram: Variogram, places: Array, tuning: CurvePrior) -> Array:
    """The inverse of C, for coefficients at these places."""
    differences = np.diff(np.eye(len(places)), axis=0)
    distances = np.abs(np.subtract.outer(places, places))
    near, far = variogram(tuning.probe_distance * np.arange(1, 3))
    covariance = -differences @ variogram(distances) @ differences.T / (8 * near - 2 * far)
    gaps = distances.diagonal(1)
    covariance += tuning.random_walk_share * np.diag(gaps) / tuning.probe_distance
    return np.linalg.inv(covariance)
