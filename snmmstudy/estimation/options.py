"""Checking the estimators' options, and turning them into a structure and a schedule."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.effects import Parameters
from snmmstudy.estimation.numerics import Array
from snmmstudy.estimation.schedule import AutomaticSchedule, FixedSchedule, Schedule
from snmmstudy.estimation.state import Chains, Problem


def check_common(options: Any) -> None:
    """Check the options that `SNMM` and `NLME` share."""
    check_choice("criterion", options.criterion, ("reml", "ml"))
    check_choice("covariance", options.covariance, ("diagonal", "full"))
    for name in ("n_iterations", "burn_in", "n_chains", "n_sweeps", "n_averaged", "max_iterations"):
        value, least = getattr(options, name, None), 0 if name == "burn_in" else 1
        if value is not None and (not isinstance(value, Integral) or int(value) < least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if options.burn_in is not None and not options.burn_in < (options.n_iterations or 0):
        raise InputError(
            f"burn_in ({options.burn_in}) needs an n_iterations that is larger, not {options.n_iterations}"
        )


def marked(names: Sequence[str] | str, effects: Sequence[str], option: str) -> Array:
    """Which of the effects (p,) are named."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        check_choice(f"effect in {option}", name, effects)
    return np.array([effect in names for effect in effects])


def random_mask(names: Sequence[str] | None, effects: Sequence[str]) -> Array:
    """Which effects have a random part."""
    mask = marked(effects if names is None else names, effects, "random_effects")
    if not mask.any():
        raise InputError(f"at least one effect must be random; choose from: {', '.join(effects)}")
    return mask


def vector(values: Any, size: int, option: str, positive: bool = False) -> Array | None:
    """An optional list of numbers, checked."""
    if values is None:
        return None
    try:
        result = np.array(values, float).reshape(size)
    except (TypeError, ValueError):
        raise InputError(f"{option} must hold {size} number{'s' * (size > 1)}, not {values!r}") from None
    if not np.isfinite(result).all() or (positive and (result <= 0).any()):
        raise InputError(f"{option} must be {'positive' if positive else 'finite'}, not {values!r}")
    return result


def given_variances(options: Any, problem: Problem) -> tuple[Array | None, float | None]:
    """The starting Gamma and sigma^2, where the user gave them."""
    random = problem.structure.random
    variances = vector(options.start_variances, len(random), "start_variances", positive=True)
    residual = vector(options.start_residual_variance, 1, "start_residual_variance", positive=True)
    return None if variances is None else np.diag(variances * random), None if residual is None else float(residual[0])


def make_schedule(options: Any, n_units: int, first_check: int, precision: float, n_averaged: int | None) -> Schedule:
    """The paper's schedule if `n_iterations` is set. `n_units` counts the subjects of all the chains."""
    if options.n_iterations is None:
        least_step = float(np.clip(n_units / 250, 0.2, 1))
        return AutomaticSchedule(first_check, options.max_iterations or 6000, least_step, precision, options.n_sweeps)
    burn_in = options.n_iterations * 5 // 8 if options.burn_in is None else options.burn_in
    return FixedSchedule(options.n_iterations, burn_in, n_averaged or options.n_iterations - burn_in, options.n_sweeps)


def start_chains(
    problem: Problem, start: Parameters, effects: Array | None, n_chains: int, rng: np.random.Generator
) -> Chains:
    """Chains at the given effects (1, N, p), or else drawn from the starting law."""
    fixed = np.tile(start.fixed, (n_chains, 1))
    if effects is not None:
        return Chains(np.repeat(effects, n_chains, axis=0), fixed)
    centres = problem.structure.means(fixed)
    return Chains(centres + rng.standard_normal(centres.shape) @ start.root.T, fixed)
