"""The joint step for given data: its atoms, their table and their prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.quantile_axis import QuantileAxis
from snmmstudy.estimation.curves.joint import JointStep
from snmmstudy.estimation.curves.pilot import Pilot
from snmmstudy.estimation.curves.points import arguments, distinct_points, reference_points
from snmmstudy.estimation.curves.prior import atom_prior
from snmmstudy.estimation.curves.smoothness import NO_SMOOTH_PART, Smoothness, open_smoothness, periodic_smoothness
from snmmstudy.estimation.dictionary.dictionaries import Dictionary
from snmmstudy.estimation.dictionary.families import Constant, Family, Smooth, WarpedBumps
from snmmstudy.estimation.dictionary.table import tabulate
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.problem.state import Problem

_OUTER_KNOTS = np.array([0.07, 0.25, 0.7, 2.0])  # beyond each end of the data, in lengths of their range
_OVERHANG = 3  # further knots at each end, which let a cubic atom straddle it


@dataclass(frozen=True)
class JointSetup:
    """What a joint step is made from."""

    problem: Problem
    model: Model
    pilot: Pilot
    unaligned: Array  # (n,), where the data see f at the starting means
    n_chains: int
    sparse_from: int  # the iterations before the sparse atoms may enter

    @property
    def points(self) -> Array:
        """Where the data see f after the pilot's alignment, (n,)."""
        return arguments(self.problem, self.model, self.pilot.effects)

    @cached_property
    def n_times(self) -> int:
        """The distinct times; for a periodic f, within one period."""
        return len(distinct_points(self.model, self.unaligned))

    @property
    def has_few_times(self) -> bool:
        """Whether f between the times shows only in the subjects who are early or late."""
        return self.n_times <= self.problem.tuning.prior.wide_gaps_times

    @cached_property
    def has_departures(self) -> bool:
        """Whether the pilot's successive residuals are correlated."""
        panel = self.problem.winsorised().panel
        residuals = panel.responses - self.pilot.mean.values(self.pilot.effects)[0]
        return panel.serial_correlation(residuals) > self.problem.tuning.prior.wide_gaps_correlation

    @property
    def has_wide_gaps(self) -> bool:
        """Whether a peak could hide between the times, and be found. A model that asks for a smooth f has none."""
        return self.has_few_times and not self.model.smooth and not self.has_departures

    @property
    def supported_resolution(self) -> int:
        """The finest resolution of the sparse atoms that the data support.

        A smooth f is wanted for its slope, which only distinct times can show: more rows at one time add nothing.
        """
        n_points = self.n_times if self.model.smooth else len(self.problem.panel)
        return int(np.log2(n_points / self.problem.tuning.prior.rows_per_atom))

    @property
    def is_smooth_part_alone(self) -> bool:
        """Whether f gets no sparse atoms, since they would only fit the differences between subjects."""
        if self.model.smooth:
            # Between close times, an atom would bridge two batches of subjects, and the slope would spike.
            return self.supported_resolution < self.problem.tuning.prior.coarsest_resolution
        # Narrow atoms and small shifts together would fit the departures, and f would ripple.
        return self.has_few_times and self.has_departures

    def burn_in_variances(self) -> Array:
        """The least variances (p,) during the burn-in, as in simulated annealing (Lavielle 2014).

        Over wide gaps, a timing without variance and a curve without the peak would keep each other so for ever.
        """
        problem, points = self.problem, self.points
        moves = np.diag(problem.natural_units)
        shifts_f = [(arguments(problem, self.model, self.pilot.effects + move) != points).any() for move in moves]
        is_held = np.array(shifts_f) & problem.structure.random & self.has_wide_gaps
        return is_held * (problem.tuning.prior.wide_gaps_timing_sd * problem.natural_units) ** 2

    def default_step(self) -> JointStep:
        """With a constant, a smooth part and local atoms."""
        tuning = self.problem.tuning.prior
        points = self.points
        period = self.model.period
        n_intervals = self._n_intervals()
        if period is None:
            axis = QuantileAxis.of(points)
            inner = axis.inverse(np.linspace(0, 1, n_intervals + 1))
            outer = axis.span * _OUTER_KNOTS
            knots = np.concatenate([inner[0] - outer[::-1], inner, inner[-1] + outer])
            spline = Smooth(tuple(knots))
            smoothness = open_smoothness(knots, axis, self.pilot.height, tuning)
            dictionary = Dictionary([Constant(), spline, *self._local_atoms(axis)])
        else:
            start = float(self.unaligned.min())
            end = start + period
            wrapped = start + (points - start) % (end - start)
            axis = QuantileAxis.of(np.append(wrapped, [start, end]))
            spline = Smooth(tuple(np.linspace(start, end, n_intervals + 1)), wrap=True)
            smoothness = periodic_smoothness(n_intervals, self.pilot.height, tuning)
            dictionary = Dictionary([Constant(), spline, *self._local_atoms(axis)], end - start, start)
        low, high = spline.breakpoints(0, 0)[[0, -1]].tolist()
        table = tabulate(dictionary, low, high, period is not None)
        return self._step(dictionary, CurveShape(self.model, table), smoothness)

    def dictionary_step(self, given: Dictionary, shape_of: Callable[[Dictionary], CurveShape]) -> JointStep:
        """With a constant and the user's atoms, which are all sparse. `shape_of` tabulates a dictionary."""
        if not self.problem.tuning.prior.sparse_atoms:
            raise InputError(
                "prior.sparse_atoms must be true with a dictionary of your own, whose atoms are all sparse."
            )
        others = [family for family in given.families if not isinstance(family, Constant)]
        dictionary = Dictionary([Constant(), *others], given.period, given.origin)
        return self._step(dictionary, shape_of(dictionary), NO_SMOOTH_PART)

    def _step(self, dictionary: Dictionary, shape: CurveShape, smoothness: Smoothness) -> JointStep:
        reference = reference_points(self.model, self.points)
        prior = atom_prior(
            self.problem, shape.table, dictionary.groups, smoothness.n_atoms, reference, self.pilot, self.has_wide_gaps
        )
        return JointStep(self.problem, shape, self.n_chains, prior, smoothness, self.sparse_from)

    def _n_intervals(self) -> int:
        """Between the smooth part's knots, across the data."""
        tuning = self.problem.tuning.prior
        by_rows = tuning.intervals_per_root_n * np.sqrt(len(self.unaligned))
        by_rows = int(np.clip(by_rows, tuning.least_intervals, tuning.most_intervals))
        # Between few shared times, ripples and shifts could fit any noise.
        by_times = max(self.n_times + 1, tuning.few_times_intervals)
        return min(by_rows, by_times)

    def _local_atoms(self, axis: QuantileAxis) -> list[Family]:
        """Bumps that are evenly spaced on the quantile axis, a family for each resolution."""
        tuning = self.problem.tuning.prior
        if self.is_smooth_part_alone or not tuning.sparse_atoms:
            return []
        periodic = self.model.period is not None
        overhang = 0 if periodic else _OVERHANG
        limit = tuning.finest_smooth_resolution if self.model.smooth else tuning.finest_resolution
        finest = max(min(self.supported_resolution, limit), tuning.coarsest_resolution)
        coarsest = tuning.coarsest_resolution
        if self.has_wide_gaps:  # the smooth part then has fewer knots, so wider atoms are needed
            coarsest -= 1
        families: list[Family] = []
        for resolution in range(coarsest, finest + 1):
            count = 2**resolution
            knots = axis.inverse(np.arange(-overhang, count + overhang + 1) / count)
            families.append(WarpedBumps(tuple(knots), "cubic" if self.model.smooth else "triangle", periodic))
        return families
