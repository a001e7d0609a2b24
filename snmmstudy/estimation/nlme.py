"""The estimator for a nonlinear mixed-effects model whose mean function is known."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation import expressions, options
from snmmstudy.estimation.compiling import announcing_compilation
from snmmstudy.estimation.covariates import Covariates, formula_columns, formulas_by_effect
from snmmstudy.estimation.effects import Parameters, Structure
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.fitted import Fitted
from snmmstudy.estimation.linearisation import run_linearisation
from snmmstudy.estimation.means import KnownShape, Mean
from snmmstudy.estimation.numerics import Array, square_root
from snmmstudy.estimation.observations import check_fittable, gather
from snmmstudy.estimation.saem import Saem
from snmmstudy.estimation.state import Chains, KnownStep, Labels, Problem, Solution


class NLME(MixedEffectsEstimator):
    """Fit ``y = g(t, phi) + noise`` with a known function g, and normal or log-normal effects phi.

    See `MixedEffectsEstimator` for the fitted attributes, and `SNMM` for the options not described here.

    Parameters
    ----------
    model : callable or str
        A NumPy function ``g(t, effect_1, ..., column_1, ...)``. Its arguments after the first are named after the
        effects, which arrive with shape (chains, n), and after any other columns that it reads, of shape (n,).
        Or an expression in ``t`` and those names.
    start : mapping
        Each effect's name and a rough value, on its own scale.
    method : {"saem", "linearisation"}
    lognormal : list of str
        The effects whose logarithm is Gaussian. `fixed_effects_` holds their medians; their variances, random
        effects and covariates are on the log scale.
    """

    def __init__(
        self,
        model: str | Callable[..., Any],
        start: Mapping[str, float] | None = None,
        method: str = "saem",
        criterion: str = "reml",
        covariance: str = "diagonal",
        *,
        lognormal: Sequence[str] = (),
        random_effects: Sequence[str] | None = None,
        covariates: str | Mapping[str, str] | None = None,
        start_variances: ArrayLike | None = None,
        start_residual_variance: float | None = None,
        n_iterations: int | None = None,
        burn_in: int | None = None,
        n_chains: int | None = None,
        n_sweeps: int = 2,
        max_iterations: int | None = None,
        random_state: int | np.random.Generator | None = None,
        verbose: bool = True,
    ) -> None:
        self.model = model
        self.start = start
        self.method = method
        self.criterion = criterion
        self.covariance = covariance
        self.lognormal = lognormal
        self.random_effects = random_effects
        self.covariates = covariates
        self.start_variances = start_variances
        self.start_residual_variance = start_residual_variance
        self.n_iterations = n_iterations
        self.burn_in = burn_in
        self.n_chains = n_chains
        self.n_sweeps = n_sweeps
        self.max_iterations = max_iterations
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, frame: pd.DataFrame, subject: str = "subject", time: str = "time", response: str = "response"
    ) -> Self:
        """Fit to a long table with a row an observation. Rows with a missing response are left out, with a warning."""
        check_choice("method", self.method, ("saem", "linearisation"))
        options.check_common(self)
        shape, means, columns = self._shape_and_start(frame)
        effects, formulas = list(shape.effects), formulas_by_effect(self.covariates, shape.effects)
        random = options.random_mask(self.random_effects, effects)

        data = gather(frame, (subject, time, response), columns, formula_columns(formulas))
        check_fittable(data, least_times=1)
        covariates = Covariates(formulas, effects, data.covariates, len(data.ids))
        nothing = np.zeros(len(covariates.targets), bool)
        structure = Structure(
            covariates.matrix, covariates.targets, random, self.covariance == "full", nothing, nothing * 0.0
        )
        mean = shape.mean(data.panel)
        spreads = _spreads(mean, means, shape)
        labels = Labels(effects, covariates.names(effects), numbered=False)
        problem = Problem(data.panel, structure, labels, self.criterion == "reml", spreads)

        rng = np.random.default_rng(self.random_state)
        with announcing_compilation(self.verbose):
            problem, start = self._start(problem, shape, np.pad(means, (0, len(covariates.terms))))
            solution = self._solve(problem, shape, start, rng)
        fit = Fitted(data, covariates, problem, shape, solution, nothing, int(rng.integers(2**62)))
        return self._adopt(fit if self.method == "linearisation" else _about_the_estimate(fit, rng))

    def _shape_and_start(self, frame: pd.DataFrame) -> tuple[KnownShape, Array, list[str]]:
        if callable(self.model):
            signature = list(inspect.signature(self.model).parameters.values())[1:]
            names = [p.name for p in signature if p.default is p.empty or p.name in (self.start or ())]
            if signature and signature[-1].kind is inspect.Parameter.VAR_KEYWORD:
                names = [*names[:-1], *(name for name in self.start or () if name not in names)]
        else:
            names = sorted(expressions.variables(self.model) - {"t"})
        start = self.start or {name: 1.0 for name in names if name not in getattr(frame, "columns", ())}
        if not isinstance(start, Mapping) or not start:
            raise InputError("start must map each effect's name to a rough value, such as {'rate': 0.5}")
        for name in start:
            check_choice("argument of the model in start", name, names)
        logged = options.marked(self.lognormal, list(start), "lognormal")
        means = np.asarray(options.vector(list(start.values()), len(start), "start"))
        options.vector(means[logged].tolist(), logged.sum(), "the start of a log-normal effect", positive=True)
        shape = KnownShape(self.model, list(start), logged.tolist())
        return shape, np.log(means, out=means, where=logged), [name for name in names if name not in start]

    def _start(self, problem: Problem, shape: KnownShape, fixed: Array) -> tuple[Problem, Parameters]:
        """The given theta; or what is missing from it, by least squares on the pooled subjects."""
        covariance, variance = options.given_variances(self, problem)
        if covariance is not None and variance is not None:
            return problem, Parameters(fixed, covariance, variance)
        structure, mean = problem.structure, shape.mean(problem.panel)
        units = problem.spreads[structure.targets] / np.sqrt((structure.covariates**2).mean(axis=0))

        def residuals(change: Array) -> Array:
            values = problem.panel.responses - mean.values(structure.means((fixed + change * units)[None]))[0]
            return values / np.std(problem.panel.responses)

        best = least_squares(residuals, np.zeros(len(fixed)), max_nfev=200)
        fixed = fixed + best.x * units
        problem = replace(problem, spreads=_spreads(mean, fixed[: len(problem.spreads)], shape))
        if covariance is None:
            covariance = np.diag(problem.spreads**2 * structure.random)
        pooled = max(float(np.mean(best.fun**2)) / 2, 1e-10) * float(np.var(problem.panel.responses))
        return problem, Parameters(fixed, covariance, variance or pooled)

    def _solve(self, problem: Problem, shape: KnownShape, start: Parameters, rng: np.random.Generator) -> Solution:
        centres = problem.structure.means(start.fixed[None])
        if self.method == "linearisation":
            step, chains = KnownStep(problem, shape, 1), Chains(centres, start.fixed[None].copy())
            return run_linearisation(problem, step, chains, start, self.max_iterations or 100, 1e-5, rng)
        n_chains = self.n_chains or min(-(-400 // centres.shape[1]), 40)
        chains = options.start_chains(problem, start, centres, n_chains, rng)
        schedule = options.make_schedule(self, chains.effects[..., 0].size, 600, 0.1, None)
        return Saem(problem, KnownStep(problem, shape, n_chains), chains, start, schedule).run(rng, self.verbose)


def _spreads(mean: Mean, means: Array, shape: KnownShape) -> Array:
    """For each effect, the change that moves the mean by half the response's standard deviation, within reason."""
    sizes = np.where(np.array(shape.logged) | (means == 0), 1, np.abs(means))
    points = means + np.concatenate([np.zeros((1, len(means))), np.diag(1e-4 * sizes)])
    try:
        values = mean.values(np.repeat(points[:, None], len(mean.panel.counts), axis=1))
    except Exception as error:
        raise InputError(f"the model failed on NumPy arrays: {type(error).__name__}: {error}") from error
    if not np.isfinite(values[0]).all():
        raise InputError(f"the model is not finite at the starting values of {', '.join(shape.effects)}; try others")
    slopes = np.sqrt(np.nan_to_num(((values[1:] - values[0]) ** 2).mean(axis=1))) / (1e-4 * sizes)
    spreads = np.where(slopes > 0, 0.5 * np.std(mean.panel.responses) / np.maximum(slopes, 1e-300), sizes)
    return np.where(shape.logged, np.minimum(spreads, 1), spreads)


def _about_the_estimate(fit: Fitted, rng: np.random.Generator) -> Fitted:
    """With no f to slide against them, the fixed effects are the estimate itself and its Gaussian uncertainty."""
    solution = fit.solution
    fixed = np.tile(solution.parameters.fixed, (len(solution.spread.fixed), 1))
    drawn = fixed + rng.standard_normal(fixed.shape) @ square_root(fit.marginal.fixed_covariance).T
    average, spread = (
        replace(solution.average, fixed=fixed[: len(solution.average.fixed)]),
        replace(solution.spread, fixed=drawn),
    )
    return replace(fit, solution=replace(solution, average=average, spread=spread))
