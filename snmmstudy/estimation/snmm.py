"""The estimator for a semiparametric nonlinear mixed-effects model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snmmstudy.estimation.base.compiling import announcing_compilation
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.composing import Dictionary
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.inputs.arranging import Arranged, arrange_curve
from snmmstudy.estimation.inputs.observations import Names
from snmmstudy.estimation.inputs.options import METHODS, CurveOptions, Options, check_curve_options, check_options
from snmmstudy.estimation.methods import Method
from snmmstudy.estimation.models.model import Model, resolve_model
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results import bands, diagnostics, growth, prediction
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import check_level
from snmmstudy.estimation.starting import find_start


class SNMM(MixedEffectsEstimator):
    """Fit ``y = a(phi, t) + b(phi, t) f(c(phi, t)) + noise`` with an unknown curve f and Gaussian effects phi.

    See `MixedEffectsEstimator` for the fitted attributes.

    Parameters
    ----------
    model : {"shape_invariant", "circadian", "sitar"} or Model
    method : {"joint_saem", "lasso_saem", "semi_saem", "snm"}
    criterion : {"reml", "ml"}
    covariance : {"diagonal", "full"}
    period : float, optional
        The length of a cycle in the ``"circadian"`` model; 1 if not set.
    random_effects : list of str, optional
        The effects that vary between subjects, such as ``["phi1", "phi3"]``. By default, all.
    covariates : str or mapping, optional
        A formula in subject-level columns for each effect, such as ``{"phi1": "sex + age"}``, or one for all.
    dictionary : Dictionary or list of families, optional
        The atoms of `joint_saem` and `lasso_saem`. By default they are chosen from the data's range and size.
    lasso_gamma : float
        The paper's gamma in the LASSO's weights.
    smoothing : {"gcv", "gml"}
        How `semi_saem` and `snm` choose the spline's smoothness.
    start, start_variances : array of shape (p,), optional
    start_residual_variance : float, optional
        Starting means and variances. By default they come from a pilot fit.
    n_iterations, burn_in : int, optional
        The paper's schedule: steps of 1 for `burn_in` iterations, and then 1/k. By default the fit runs until it
        has converged, or for `max_iterations`.
    n_averaged : int, optional
        With that schedule, how many last iterations give the curve: the paper's L0. By default 8, and for
        `joint_saem` all after the burn-in.
    n_chains : int, optional
        By default 4, and fewer with many subjects.
    n_sweeps : int
        Metropolis-Hastings sweeps an iteration.
    max_iterations : int, optional
        By default 6000, or 100 passes of `snm`.
    anchor : bool
        Whether to hold the means that f can mimic at their starting values. Without it the mean shift wanders, as in
        the paper's SAEM.
    random_state : int or Generator, optional
    verbose : bool
        Whether a fit that takes more than five seconds shows its progress.
    noise : {"auto", "white"} or mapping, optional
        By default ``"auto"`` for `joint_saem`, which then chooses from the data; the other methods take only
        ``"white"``. A mapping has any of these keys, and one left out has its first value. ``correlation``: none,
        exponential, matern32, auto. ``variance``: constant, proportional, combined, power, smooth, auto. ``tails``:
        normal, heavy, auto.
    """

    def __init__(
        self,
        model: str | Model,
        method: str = "joint_saem",
        criterion: str = "reml",
        covariance: str = "diagonal",
        *,
        period: float | None = None,
        random_effects: Sequence[str] | None = None,
        covariates: str | Mapping[str, str] | None = None,
        dictionary: Dictionary | Sequence[Any] | Mapping[str, Any] | None = None,
        lasso_gamma: float = 1.0,
        smoothing: str = "gcv",
        start: ArrayLike | None = None,
        start_variances: ArrayLike | None = None,
        start_residual_variance: float | None = None,
        n_iterations: int | None = None,
        burn_in: int | None = None,
        n_averaged: int | None = None,
        n_chains: int | None = None,
        n_sweeps: int = 2,
        max_iterations: int | None = None,
        anchor: bool = True,
        random_state: int | np.random.Generator | None = None,
        verbose: bool = True,
        noise: str | Mapping[str, str] | None = None,
    ) -> None:
        self.model = model
        self.method = method
        self.criterion = criterion
        self.covariance = covariance
        self.period = period
        self.random_effects = random_effects
        self.covariates = covariates
        self.dictionary = dictionary
        self.lasso_gamma = lasso_gamma
        self.smoothing = smoothing
        self.start = start
        self.start_variances = start_variances
        self.start_residual_variance = start_residual_variance
        self.n_iterations = n_iterations
        self.burn_in = burn_in
        self.n_averaged = n_averaged
        self.n_chains = n_chains
        self.n_sweeps = n_sweeps
        self.max_iterations = max_iterations
        self.anchor = anchor
        self.random_state = random_state
        self.verbose = verbose
        self.noise = noise

    def fit(
        self,
        frame: pd.DataFrame,
        subject: str = "subject",
        time: str = "time",
        response: str = "response",
        censored: str | None = None,
        limit: float | str | None = None,
    ) -> Self:
        """Fit to a long table with a row an observation. Rows with a missing response are left out, with a warning.

        A response such as ``"<0.5"`` or ``"> 200"`` is censored at that value. So is one whose entry in the column
        `censored` is -1 (below) or 1 (above). `limit`, a number or a column, serves where a cell only says ``"BLQ"``.
        """
        model, options, curve, arranged = self._prepare(frame, Names(subject, time, response, censored, limit))
        rng = np.random.default_rng(self.random_state)
        with announcing_compilation(options.verbose):
            arranged, start = find_start(arranged, model, options, curve, rng)
            step, solution = Method(arranged.problem, model, options, curve, start).run(rng)
        return self._adopt(Fitted.of(arranged, step.shape, solution, rng))

    def _prepare(self, frame: pd.DataFrame, names: Names) -> tuple[Model, Options, CurveOptions, Arranged]:
        """Check the options, and arrange the data."""
        given, model = vars(self), resolve_model(self.model, self.period)
        options, curve = check_options(given, model.effects, METHODS), check_curve_options(given, len(model.effects))
        return model, options, curve, arrange_curve(frame, names, model, options, curve)

    @property
    def _shape(self) -> CurveShape:
        assert isinstance(self._fit.shape, CurveShape)
        return self._fit.shape

    @property
    def atoms_(self) -> pd.DataFrame:
        """For each atom, its mean ``coefficient`` and the share of the kept curves that include it, ``inclusion``.

        For `joint_saem` that share is the posterior inclusion probability.
        """
        coefficients = self._fit.solution.average.coefficients
        columns = {"coefficient": coefficients.mean(axis=0), "inclusion": (coefficients != 0).mean(axis=0)}
        return pd.DataFrame(columns, pd.Index(self._shape.table.names, name="atom"))

    @property
    def n_atoms_(self) -> float:
        """The mean number of atoms in a kept curve, any smooth part aside; for a smoothing spline, its degrees of
        freedom.
        """
        if self.method in ("semi_saem", "snm"):
            return float(self._fit.solution.curve_df)
        return float(
            (np.delete(self._fit.solution.average.coefficients, self._fit.smooth_atoms, axis=1) != 0).sum(axis=1).mean()
        )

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

    def velocity(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The population curve's slope, with a pointwise band: ``time, estimate, lower, upper``."""
        check_level(level)
        shown, t = self._times(times)
        average, draws = self._velocities(t)
        estimate = average.mean(axis=0)
        lower, upper = bands.pointwise(estimate, draws, level)
        return pd.DataFrame({"time": shown, "estimate": estimate, "lower": lower, "upper": upper})

    def _velocities(self, t: Array) -> list[Array]:
        fit = self._fit
        both = (fit.solution.average, fit.solution.spread)
        return [growth.slopes(fit, partial(prediction.population, fit, draws), t) for draws in both]

    def peak_velocity(self, level: float = 0.95) -> pd.DataFrame:
        """The most prominent peak of the velocity: the rows ``time`` and ``velocity``, with ``estimate, lower, upper``.

        ``agreement`` is the share of the draws that have this peak. ``interior`` is false if that is under 95%, or if
        the velocity is merely highest at one end.
        """
        check_level(level)
        observed = self._fit.problem.panel.times
        t, (low, high) = np.linspace(observed.min(), observed.max(), 801), np.quantile(observed, [0.02, 0.98])
        average, draws = self._velocities(t)
        peak = growth.find_peak(t, average.mean(axis=0), draws, (t >= low) & (t <= high))
        times, velocities = peak.rows(level)
        rows = [list(self._fit.data.clock.to_user(times)), velocities.tolist()]
        table = pd.DataFrame(rows, ["time", "velocity"], ["estimate", "lower", "upper"])
        return table.assign(interior=peak.agreement >= growth.AGREEMENT, agreement=peak.agreement)
