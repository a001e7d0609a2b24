"""The estimators' options, checked, as the frozen records that the layers below are given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.dictionaries import Dictionary, resolve_dictionary
from snmmstudy.estimation.inputs.formulas import formulas_by_effect
from snmmstudy.estimation.inputs.groups import with_curve_by
from snmmstudy.estimation.models.response_scales import SCALES
from snmmstudy.estimation.noise.request import AUTO, WHITE, NoiseRequest, resolve_request
from snmmstudy.estimation.saem.schedule import AutomaticSchedule, FixedSchedule, Schedule
from snmmstudy.estimation.tuning.records import Tuning
from snmmstudy.estimation.tuning.registry import METHODS, Method

Given = Mapping[str, Any]  # an estimator's parameters, as the user set them


@dataclass(frozen=True)
class Options:
    """What `SNMM` and `NLME` share, for p effects."""

    method: Method
    restricted: bool
    full: bool
    random: Array  # (p,)
    formulas: dict[str, str]  # by effect
    start_covariance: Array | None  # (p, p)
    start_residual_variance: float | None
    n_iterations: int | None
    burn_in: int | None
    n_chains: int | None
    n_sweeps: int
    max_iterations: int | None
    verbose: bool
    noise: NoiseRequest
    tuning: Tuning
    reference: dict[str, Any]  # by covariate, the group that the others are compared with

    def schedule(self, n_draws: int, first_check: int, precision: float, n_averaged: int | None) -> Schedule:
        """The paper's schedule if `n_iterations` is set. `n_draws` counts the subjects of all the chains."""
        tuning = self.tuning.schedule
        if self.n_iterations is None:
            limit = self.max_iterations or 6000
            return AutomaticSchedule.of(first_check, limit, precision, n_draws, self.n_sweeps, tuning)
        burn_in = self.n_iterations * 5 // 8 if self.burn_in is None else self.burn_in
        n_averaged = n_averaged or self.n_iterations - burn_in
        return FixedSchedule(self.n_iterations, burn_in, n_averaged, self.n_sweeps, tuning)


@dataclass(frozen=True)
class CurveOptions:
    """What only `SNMM` has."""

    dictionary: Dictionary | None
    lasso_gamma: float
    smoothing: str
    start: Array | None  # (p,)
    n_averaged: int | None
    anchor: bool
    response_scale: str
    curve_by: str | None


def check_options(given: Given, effects: Sequence[str], methods: Sequence[str]) -> Options:
    """Check the options that `SNMM` and `NLME` share."""
    check_choice("method", given["method"], methods)
    check_choice("criterion", given["criterion"], ("reml", "ml"))
    check_choice("covariance", given["covariance"], ("diagonal", "full"))
    counts = {name: _count(given[name], name) for name in ("n_iterations", "burn_in", "n_chains", "max_iterations")}
    if given["burn_in"] is not None and not given["burn_in"] < (given["n_iterations"] or 0):
        raise InputError(
            f"burn_in ({given['burn_in']}) needs an n_iterations that is larger, not {given['n_iterations']}"
        )
    if not isinstance(given["reference"], Mapping | None):
        raise InputError(f"reference must map a covariate to a group, as {{'sex': 'male'}}, not {given['reference']!r}")
    random = random_mask(given["random_effects"], effects)
    variances = vector(given["start_variances"], len(effects), "start_variances", positive=True)
    residual = vector(given["start_residual_variance"], 1, "start_residual_variance", positive=True)
    return Options(
        method=METHODS[given["method"]],
        restricted=given["criterion"] == "reml",
        full=given["covariance"] == "full",
        random=random,
        formulas=with_curve_by(formulas_by_effect(given["covariates"], effects), effects, given.get("curve_by")),
        start_covariance=None if variances is None else np.diag(variances * random),
        start_residual_variance=None if residual is None else float(residual[0]),
        n_sweeps=_count(given["n_sweeps"], "n_sweeps") or 2,
        verbose=bool(given["verbose"]),
        noise=_noise(given["noise"], METHODS[given["method"]]),
        tuning=Tuning.of(given["tuning"]),
        reference=dict(given["reference"] or {}),
        **counts,
    )


def check_curve_options(given: Given, n_effects: int) -> CurveOptions:
    """Check the options of the curve."""
    check_choice("response_scale", given["response_scale"], (*SCALES, "auto"))
    check_choice("smoothing", given["smoothing"], ("gcv", "gml"))
    if given["dictionary"] is not None and not METHODS[given["method"]].has_atoms:
        raise InputError(f"{given['method']} fits a smoothing spline; a dictionary is for joint_saem and lasso_saem")
    if given["curve_by"] is not None and (not METHODS[given["method"]].draws_f or given["dictionary"] is not None):
        raise InputError("curve_by is for joint_saem, with its default dictionary")
    vector(given["lasso_gamma"], 1, "lasso_gamma", positive=True)
    start = given["start"]
    if isinstance(start, pd.Series):  # an earlier fit's fixed effects, of which the means come first
        start = start.iloc[:n_effects]
    return CurveOptions(
        dictionary=None if given["dictionary"] is None else resolve_dictionary(given["dictionary"]),
        lasso_gamma=given["lasso_gamma"],
        smoothing=given["smoothing"],
        start=vector(start, n_effects, "start"),
        n_averaged=_count(given["n_averaged"], "n_averaged"),
        anchor=bool(given["anchor"]),
        response_scale=given["response_scale"],
        curve_by=given["curve_by"],
    )


def capable(method: Method) -> str:
    """The same estimator's method that takes any noise, and censoring."""
    return "method='saem'" if method.is_told_f else "joint_saem"


def _noise(value: object, method: Method) -> NoiseRequest:
    request = (AUTO if method.draws_f else WHITE) if value is None else resolve_request(value)
    if request != WHITE and not method.takes_any_noise:
        raise InputError(f"{method.name} takes white noise only, and not '{request}'; {capable(method)} takes any")
    return request


def _count(value: object, name: str) -> int | None:
    least = 0 if name == "burn_in" else 1
    if value is not None and (not isinstance(value, Integral) or int(value) < least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return None if value is None else int(value)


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
