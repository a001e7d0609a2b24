"""The estimator for a semiparametric nonlinear mixed-effects model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation import bands, diagnostics, growth, options
from snmmstudy.estimation.compiling import announcing_compilation
from snmmstudy.estimation.covariates import Covariates, formula_columns, formulas_by_effect
from snmmstudy.estimation.dictionary import Dictionary
from snmmstudy.estimation.effects import Structure
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.fitted import Fitted
from snmmstudy.estimation.inference import check_level
from snmmstudy.estimation.means import CurveShape
from snmmstudy.estimation.methods import METHODS, Method
from snmmstudy.estimation.models import Model, resolve_model
from snmmstudy.estimation.observations import Observations, check_fittable, gather
from snmmstudy.estimation.roles import Roles, find_roles
from snmmstudy.estimation.state import Labels, Problem

LEAST_TIMES = 4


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

    def fit(
        self, frame: pd.DataFrame, subject: str = "subject", time: str = "time", response: str = "response"
    ) -> Self:
        """Fit to a long table with a row an observation. Rows with a missing response are left out, with a warning."""
        check_choice("method", self.method, METHODS)
        check_choice("smoothing", self.smoothing, ("gcv", "gml"))
        if self.dictionary is not None and self.method in ("semi_saem", "snm"):
            raise InputError(f"{self.method} fits a smoothing spline; a dictionary is for joint_saem and lasso_saem")
        options.check_common(self)
        options.vector(self.lasso_gamma, 1, "lasso_gamma", positive=True)
        model = resolve_model(self.model, self.period)
        effects, formulas = list(model.effects), formulas_by_effect(self.covariates, model.effects)

        data = gather(frame, (subject, time, response), (), formula_columns(formulas), model.centre_time)
        check_fittable(data, LEAST_TIMES)
        covariates = Covariates(formulas, effects, data.covariates, len(data.ids))
        roles = find_roles(model, data.panel, options.vector(self.start, len(effects), "start"))
        data = _check_cycle(data, model, roles.means)

        rng, padding = np.random.default_rng(self.random_state), (0, len(covariates.terms))
        with announcing_compilation(self.verbose):
            method = Method(
                self, self._problem(data, covariates, roles, model), model, np.pad(roles.means, padding), rng
            )
            if covariates.terms:
                # f is anchored on the subjects that show it, so that a group with a flat curve is free to move.
                covariates.centre_on(method.pilot.information)
                method = Method(self, self._problem(data, covariates, roles, model), model, method.fixed, rng)
            problem, (step, solution) = method.problem, method.run()
        unidentified = np.pad(roles.unidentified, padding)
        return self._adopt(
            Fitted(data, covariates, problem, step.shape, solution, unidentified, int(rng.integers(2**62)))
        )

    def _problem(self, data: Observations, covariates: Covariates, roles: Roles, model: Model) -> Problem:
        random, n_effects = options.random_mask(self.random_effects, model.effects), len(model.effects)
        held = roles.unidentified.copy()
        if not self.anchor and self.method != "snm":
            held &= ~random | (np.arange(n_effects) == roles.scale)
        # A weak prior on the covariates' effects keeps a group's log amplitude finite when its amplitude is zero.
        shrinkage = (
            covariates.matrix.var(axis=0) / (2.5 * roles.spreads[covariates.targets]) ** 2 * (self.method != "snm")
        )
        anchored = np.pad(held, (0, len(covariates.terms)))
        structure = Structure(
            covariates.matrix, covariates.targets, random, self.covariance == "full", anchored, shrinkage
        )
        labels = Labels(list(model.effects), covariates.names([f"mu{k + 1}" for k in range(n_effects)]), numbered=True)
        scale = roles.scale if roles.scale is not None and random[roles.scale] else None
        free = roles.constant_is_identified(random, structure.full, model.period is not None)
        return Problem(data.panel, structure, labels, self.criterion == "reml", roles.spreads, roles.level, scale, free)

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
        """The mean number of atoms in a kept curve; for a smoothing spline, its degrees of freedom."""
        if self.method in ("semi_saem", "snm"):
            return float(self._fit.solution.curve_df)
        return float((self._fit.solution.average.coefficients != 0).sum(axis=1).mean())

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
        fit, (shown, t) = self._fit, self._times(times)
        estimate = growth.velocities(fit, fit.solution.average, t).mean(axis=0)
        lower, upper = bands.pointwise(estimate, growth.velocities(fit, fit.solution.spread, t), level)
        return pd.DataFrame({"time": shown, "estimate": estimate, "lower": lower, "upper": upper})

    def peak_velocity(self, level: float = 0.95) -> pd.DataFrame:
        """The rows ``time`` and ``velocity`` of the peak, with ``estimate, lower, upper`` and ``interior``.

        ``interior`` is false if the velocity has no peak within the data, and is merely highest at one end.
        """
        check_level(level)
        table, interior = growth.peak(self._fit, level)
        times = list(self._fit.data.clock.to_user(table.loc["time"].to_numpy()))
        return pd.DataFrame([times, table.loc["velocity"].tolist()], table.index, table.columns).assign(
            interior=interior
        )


def _check_cycle(data: Observations, model: Model, means: np.ndarray) -> Observations:
    """Catch a period in other units than the times."""
    if model.period is None:
        return data
    times = np.unique(data.panel.times)
    cycles = model.terms(np.repeat(means[:, None, None], len(times), axis=2), times)[2][0] / model.period
    if (n_phases := len(np.unique(np.round(cycles - cycles[0], 6) % 1))) < LEAST_TIMES:
        raise InputError(
            f"too few distinct times within a cycle: {data.time!r} has {n_phases}, and at least {LEAST_TIMES} are "
            f"needed; set period to the length of a cycle in the units of {data.time!r}, such as 24 for hours"
        )
    if np.ptp(cycles) < 0.5 or np.median(np.abs(np.diff(cycles))) > 0.4:
        note = f"The times span {np.ptp(cycles):.3g} cycles; check that period is in the units of {data.time!r}."
        return replace(data, notes=[*data.notes, note])
    return data
