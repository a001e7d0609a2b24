"""The model and the prior of the curve in `joint_saem`.

Given the effects, a subject's rows are a linear regression on atoms B_j, each centred to average zero:

    y = a + b f(c) + e,        e ~ N(0, the noise's covariance)

    f = w_0  +  sum_{1 <= j <= K} w_j B_j  +  sum_{j > K} w_j B_j
      constant       smooth part               sparse atoms

Below, h is the root mean square of f in the pilot fit, which makes the prior empirical and free of the response's
units. The names are those of `tuning.curves.CurvePrior`.

The constant is zero if the model cannot identify it. Otherwise

    w_0 ~ N(0, (constant_sd h)^2).

The smooth part is a cubic B-spline with a Gaussian-process prior on the increments d_k = w_{k+1} - w_k:

    d | kernel, size ~ N(0, size^2 C_kernel)
    kernel   ~ uniform on the grid of `smoothness.py`
    log size ~ N(log(median_size h), log_size_sd^2)

A user's dictionary has no smooth part.

The sparse atoms have a spike-and-slab prior. Atom j has the height H_j, and is in a group g of n_g atoms of one width:

    w_j | z_j = 0  is  0,        w_j | z_j = 1  ~  N(0, v_g / H_j^2)
    v_g | s ~ InverseGamma(shape 2, scale 2 s)
    s ~ h^2 chi-squared(1)

The indicators z have a Pólya-urn prior, in which each included atom makes others likelier. With m_j other atoms of
its pool included, the odds of z_j = 1 are

    min(m_j + first_atom_odds, most_counted_atoms) / (max(G, 2) n_g)    with a smooth part; all G groups are one pool
    (m_j + 1) / (n_g^2 / group_size_divisor + n_g)                      without; each group is a pool

Where subjects share only a few times, `wide_gaps_atom_odds` stands for `first_atom_odds`.
"""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.pilot import Pilot
from snmmstudy.estimation.dictionary.table import Table
from snmmstudy.estimation.problem.state import Problem

_GRID = 513  # points at which an atom's height is sought


class AtomPrior(NamedTuple):
    """The fixed parts of the prior of M atoms: the constant, any smooth part, and then the sparse ones."""

    first_sparse: int  # 1 + K
    centres: Array  # (M,), each atom's mean, which is taken from it
    groups: Array  # (M,), of the sparse atoms, from zero; a group shares a slab variance
    n_groups: int
    squared_heights: Array  # (M,), H^2
    log_odds: Array  # (M,), of inclusion, before they are multiplied by the pool's count
    pools: Array  # (M,)
    empty_count: float  # the count of a pool with no atom included
    most_count: float  # at which a count is capped
    curve_height: float  # h
    constant_precision: float  # infinite if f must average zero

    @property
    def has_smooth_part(self) -> bool:
        """Whether K > 0."""
        return self.first_sparse > 1


def atom_prior(
    problem: Problem, table: Table, groups: Array, n_smooth: int, reference: Array, pilot: Pilot, wide_gaps: bool
) -> AtomPrior:
    """The prior of atoms in `groups` (M,), centred over `reference`, which are ordered points on f's axis."""
    tuning = problem.tuning.prior
    first_sparse = 1 + n_smooth
    groups = np.maximum(groups - groups[first_sparse - 1] - 1, 0)
    sizes = np.bincount(groups[first_sparse:], minlength=1).clip(1)  # there may be no sparse atom

    if n_smooth:  # the first atom is dear, and a curve that needs one may well need more
        odds_against = max(len(sizes), 2.0) * sizes
        pools = np.zeros_like(groups)
        empty_count = tuning.wide_gaps_atom_odds if wide_gaps else tuning.first_atom_odds
        most_count = tuning.most_counted_atoms
    else:  # a looser prior lets many narrow atoms join forces to fit the noise
        odds_against = sizes**2 / tuning.group_size_divisor + sizes
        pools = groups
        empty_count = 1.0
        most_count = np.inf

    centres = table.atoms(reference).mean(axis=0)
    centres[0] = 0.0  # the constant stays as it is
    constant_sd = tuning.constant_sd * pilot.height
    return AtomPrior(
        first_sparse=first_sparse,
        centres=centres,
        groups=groups,
        n_groups=len(sizes),
        squared_heights=_squared_heights(table, groups, first_sparse, reference),
        log_odds=-np.log(odds_against)[groups],
        pools=pools,
        empty_count=empty_count,
        most_count=most_count,
        curve_height=pilot.height,
        constant_precision=constant_sd**-2 if problem.free_constant else np.inf,
    )


def _squared_heights(table: Table, groups: Array, first_sparse: int, reference: Array) -> Array:
    """Each atom's peak over the data, squared, (M,)."""
    quantiles = np.interp(np.linspace(0, 1, _GRID), np.linspace(0, 1, len(reference)), reference)
    evenly_spaced = np.linspace(reference[0], reference[-1], _GRID)
    peaks = np.abs(table.atoms(np.append(quantiles, evenly_spaced))).max(axis=0)
    # An atom that barely reaches the data must not get a vast slab, so none counts as lower than its group's median.
    for group in np.unique(groups[first_sparse:]):
        members = first_sparse + np.flatnonzero(groups[first_sparse:] == group)
        peaks[members] = np.maximum(peaks[members], np.median(peaks[members]))
    return np.where(peaks > 0, peaks**2, 1)
