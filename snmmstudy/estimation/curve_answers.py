"""What a fit with an unknown curve can be asked: its atoms, velocities, peaks, rhythms and tests."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snmmstudy.errors import FitWarning, InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.fitter import Fitter
from snmmstudy.estimation.inputs.options import (
    SPLINE_METHODS,
)
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.problem.state import Draws
from snmmstudy.estimation.results import diagnostics, growth, prediction, rhythm_evidence, rhythms
from snmmstudy.estimation.results.inference import check_level
from snmmstudy.estimation.results.score_products import TestResult
from snmmstudy.estimation.results.shape_difference import test_shape

_LIMITS = ["estimate", "lower", "upper"]


class CurveAnswers(Fitter):
    """The results that only `SNMM` has."""

    @property
    def response_scale_(self) -> str:
        """The scale on which the response was modelled."""
        return self._fit.problem.response_scale.name

    @property
    def _shape(self) -> CurveShape:
        assert isinstance(self._fit.shape, CurveShape)
        return self._fit.shape

    @property
    def atoms_(self) -> pd.DataFrame:
        """For each atom, its mean ``coefficient`` and the share of the kept curves that include it, ``inclusion``.

        For `joint_saem` that share is the posterior inclusion probability.
        """
        inclusion = self._fit.inclusion
        columns = {"coefficient": self._fit.coefficients[0, : len(inclusion)], "inclusion": inclusion}
        return pd.DataFrame(columns, pd.Index(self._shape.table.names, name="atom"))

    @property
    def n_atoms_(self) -> float:
        """The mean number of atoms in a kept curve, any smooth part aside; or a spline's degrees of freedom."""
        solution = self._fit.solution
        if self.method in SPLINE_METHODS:
            return float(solution.curve_df)
        is_included = solution.average.coefficients[:, : len(self._fit.inclusion)] != 0
        return float(np.delete(is_included, self._fit.smooth_atoms, axis=1).sum(axis=1).mean())

    def aligned(self) -> pd.DataFrame:
        """The observations as a subject without random effects would have given them: ``subject, time, response``."""
        times, responses = diagnostics.to_population(self._fit, self._shape)
        data = self._fit.data
        columns = {
            "subject": pd.Index(data.ids)[data.panel.subjects],
            "time": data.clock.to_user(times),
            "response": responses,
        }
        return pd.DataFrame(columns)

    def velocity(
        self,
        times: ArrayLike | None = None,
        level: float = 0.95,
        at: Mapping[str, Any] | None = None,
        versus: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The slope of `curve`, less any at `versus`, with a pointwise band: ``time, estimate, lower, upper``."""
        fit = self._fit

        def slopes(draws: Draws, t: Array) -> Array:
            own, *other = (
                growth.slopes(fit, partial(prediction.population, fit, draws, given=x), t)
                for x in [at, versus][: 1 + (versus is not None)]
            )
            return own - sum(other)

        return self._band(times, level, "pointwise", slopes, [at, versus])

    def peak_velocity(
        self,
        level: float = 0.95,
        at: Mapping[str, Any] | None = None,
        versus: Mapping[str, Any] | None = None,
        between: Sequence[Any] | None = None,
    ) -> pd.DataFrame:
        """The most prominent peak of the velocity.

        Parameters
        ----------
        level : float
        at, versus : mapping, optional
            Values of the covariates; by default, their averages. With `versus`, the result is the difference.
        between : pair of times, optional
            Where to look; by default, over the observed times.

        Returns
        -------
        DataFrame with the rows ``time`` and ``velocity``: ``estimate, lower, upper, interior, agreement``
            ``agreement`` is the share of the draws that have this peak. ``interior`` is false if that is under 95%, or
            if the velocity is merely highest at one end.
        """
        check_level(level)
        clock, peak = self._fit.data.clock, growth.population_peak(self._fit, at, self._between(between))
        (times, velocities), agreement = peak.rows(level), peak.agreement
        if versus is not None:
            other = growth.population_peak(self._fit, versus, self._between(between))
            (times, velocities), agreement = peak.less(other, level), min(agreement, other.agreement)
        times = clock.to_user(times) if versus is None else clock.spans(times)
        table = pd.DataFrame([list(times), velocities.tolist()], ["time", "velocity"], _LIMITS)
        return table.assign(interior=agreement >= growth.AGREEMENT, agreement=agreement)

    def subject_peaks(self, level: float = 0.95, between: Sequence[Any] | None = None) -> pd.DataFrame:
        """The population's `peak_velocity` as it falls in each subject's ``a + b f(c)``, without its departures.

        Returns
        -------
        DataFrame with N rows, indexed like `random_effects_`
            ``time, time_lower, time_upper, velocity, velocity_lower, velocity_upper``, and ``observed``: whether the
            peak lies within the subject's own times.
        """
        check_level(level)
        fit, times = self._fit, self._fit.problem.panel.times
        if (peak := growth.population_peak(fit, None, self._between(between))).agreement < growth.AGREEMENT:
            warnings.warn(
                "The population's velocity has no clear peak, so the subjects' mean little.", FitWarning, stacklevel=2
            )
        rows, starts = growth.subject_peaks(fit, peak, level), fit.problem.panel.starts
        columns = {
            f"time{end}": fit.data.clock.to_user(rows[:, 0, k]) for k, end in enumerate(("", "_lower", "_upper"))
        }
        columns |= {f"velocity{end}": rows[:, 1, k] for k, end in enumerate(("", "_lower", "_upper"))}
        columns["observed"] = (times[starts[:-1]] <= rows[:, 0, 0]) & (rows[:, 0, 0] <= times[starts[1:] - 1])
        return pd.DataFrame(columns).set_axis(self.random_effects_.index)

    def _between(self, between: Sequence[Any] | None) -> tuple[float, float] | None:
        if between is None:
            return None
        if len(t := self._times(between)[1]) != 2 or not t[0] < t[1]:
            raise InputError(f"between must be an earlier time and a later one, not {between!r}")
        return t[0], t[1]

    def rhythm(
        self, at: Mapping[str, Any] | None = None, versus: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A periodic curve's mean, half its range, and when it is highest and lowest.

        `at` and `versus` are as in `peak_velocity`. Times lie within one period, counted from zero or from midnight,
        and their differences go the short way round. An interval is not wrapped, so it may pass the period's ends.

        Returns
        -------
        DataFrame with the rows ``mesor, amplitude, peak_time, trough_time``: ``estimate, lower, upper``
            With `estimate_period`, the times are those of the first cycle, and a last row has the ``period``.

        Warns
        -----
        FitWarning
            Where `test_rhythm` finds no rhythm. Noise alone then gives an amplitude above zero, and a peak somewhere.
        """
        check_level(level)
        fit, clock = self._fit, self._fit.data.clock
        values = rhythms.rhythm(fit, at, versus, level)
        rows = dict(zip(rhythms.QUANTITIES, [*values[:2], *map(clock.spans, values[2:])], strict=True))
        if self._shape.model.has_free_period:
            rows["period"] = clock.spans(rhythms.period_row(fit, at, versus, level))
        for note in rhythm_evidence.rhythm_notes(fit, [at] if versus is None else [at, versus]):
            warnings.warn(note, FitWarning, stacklevel=2)
        return pd.DataFrame([list(row) for row in rows.values()], list(rows), _LIMITS)

    def test_rhythm(self, at: Mapping[str, Any] | None = None) -> TestResult:
        """Test that there is no rhythm, allowing for correlated noise: ``statistic, df, p_value``.

        `at` chooses a group; of a continuous covariate, it takes the third of the rows that are nearest to its value.
        """
        result, may_be_drift = rhythm_evidence.test_rhythm(self._fit, at)
        if may_be_drift:
            warnings.warn(rhythm_evidence.drift_note(at), FitWarning, stacklevel=2)
        return result

    def test_shape(self, term: str) -> TestResult:
        """Test that a covariate changes the curve by no more than the effects can: ``statistic, df, p_value``.

        The p-value comes from up to 2000 permutations of the subjects, or of the clusters.
        """
        return test_shape(self._fit, term)
