"""From settings to models, dictionaries, true curves and estimators."""

import json
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

import snmmstudy
from snmmstudy.config.settings import FIT_OPTIONS, KNOWN_METHODS, DictionarySettings, Plugin, Settings
from snmmstudy.errors import InputError
from snmmstudy.estimation import models
from snmmstudy.estimation.base.compiler import announcing_compilation
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.dictionaries import Dictionary, resolve_dictionary
from snmmstudy.estimation.dictionary.families import Constant, Fourier, HaarBoxes
from snmmstudy.estimation.inputs.columns import Names
from snmmstudy.estimation.models import expressions
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.study import program
from snmmstudy.study.external import ExternalEstimator

Curve = Callable[[Array], Array]
# That of `lasso_saem_boxes`, whatever the study's own dictionary is.
BOXES = Dictionary([Constant(), Fourier((0.5, 1, 2, 3, 4, 5)), HaarBoxes()])


def _instantiate(entry: Mapping[str, Any], *without: str) -> Any:
    """Call a `_target_` with the keys beside it."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    try:
        return instantiate({key: value for key, value in entry.items() if key not in without}, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ImportError):  # Hydra's own says only that it failed
            cause = cause.__cause__ or cause
        reason = str(cause).partition("\n")[0] or type(cause).__name__
        raise InputError(f"cannot build the _target_ {entry['_target_']}: {reason}") from cause


def build_model(settings: Settings) -> Model:
    """The model that is simulated and fitted."""
    if isinstance(settings.model, dict):
        return models.resolve_model(_instantiate(settings.model, "name"))
    options = settings.model.model_dump(exclude_none=True, exclude={"name"})
    return Model(**options) if settings.model.name == "custom" else models.NAMED[settings.model.name](**options)


def build_dictionary(entry: DictionarySettings | Plugin) -> Dictionary | None:
    """The dictionary, or None to let the data choose."""
    if isinstance(entry, dict):
        return resolve_dictionary(_instantiate(entry))
    if entry.families is None:
        return None
    if not any("_target_" in family for family in entry.families):
        return _stock_dictionary(json.dumps([entry.families, entry.period]))
    return Dictionary(
        [_instantiate(family) if "_target_" in family else family for family in entry.families], entry.period
    )


@lru_cache(maxsize=4)
def _stock_dictionary(text: str) -> Dictionary:
    """Every replicate asks for the same one."""
    return Dictionary(*json.loads(text))


def build_curve(settings: Settings) -> Curve:
    """The true f."""
    if isinstance(settings.curve, dict):
        return _instantiate(settings.curve, "name", "expression")
    text = settings.curve.expression
    expressions.check_variables(text, ["t"])
    return lambda x: np.broadcast_to(expressions.evaluate(text, {"t": x}), x.shape)


def build_estimator(
    settings: Settings, method: str, criterion: str, rng: np.random.Generator, verbose: bool = False
) -> Any:
    """A method's estimator. Only the two `known_` methods are told the true curve; none is told the true parameters."""
    if method in settings.estimators:
        estimator = _instantiate(settings.estimators[method])
        if not (hasattr(estimator, "fit") and hasattr(estimator, "get_params")):
            raise InputError(f"estimators.{method} must build an estimator with scikit-learn's fit and get_params")
        offered = {"criterion": criterion, "random_state": rng, "verbose": verbose}
        if isinstance(estimator, ExternalEstimator):
            offered["level"] = settings.level
        return estimator.set_params(**{key: value for key, value in offered.items() if key in estimator.get_params()})
    model, saem, joint = build_model(settings), settings.saem, settings.joint
    options: dict[str, Any] = {
        "criterion": criterion,
        "covariance": settings.covariance,
        "random_state": rng,
        "verbose": verbose,
    }
    options |= {
        "random_effects": settings.random_effects,
        "covariates": settings.covariates,
        "noise": settings.noise_of(method),
    }
    options |= settings.model_dump(include=set(FIT_OPTIONS), exclude_none=True)
    if method == "joint_saem":
        options["random_effects"] = settings.random_effects or joint.random_effects
        dictionary = build_dictionary(settings.dictionary) if joint.use_dictionary else None
        return SNMM(
            model,
            dictionary=dictionary,
            n_chains=joint.chains,
            n_sweeps=joint.sweeps,
            max_iterations=joint.max_iterations,
            tuning=joint.tuning,
            **options,
        )
    options |= {"start_variances": settings.start.gamma, "start_residual_variance": settings.start.sigma2}
    options |= {
        "n_iterations": saem.iterations,
        "burn_in": saem.burn_in,
        "n_chains": saem.chains,
        "n_sweeps": saem.sweeps,
    }
    options["max_iterations"] = settings.snm.max_iterations if method in ("snm", "known_nlme") else saem.max_iterations
    if method in KNOWN_METHODS:
        start = dict(zip(model.effects, settings.start.mu or model.start or np.zeros(len(model.effects)), strict=True))
        return snmmstudy.NLME(
            true_mean(settings), start, "saem" if method == "known_saem" else "linearisation", **options
        )
    options |= {"start": settings.start.mu, "n_averaged": saem.averaged, "anchor": saem.anchor}
    if method in ("lasso_saem", "lasso_saem_boxes"):
        dictionary = build_dictionary(settings.dictionary) if method == "lasso_saem" else BOXES
        return SNMM(model, "lasso_saem", dictionary=dictionary, lasso_gamma=settings.lasso.gamma, **options)
    model = replace(model, period=settings.spline.period or model.period)
    return SNMM(model, method, smoothing=settings.spline.smoothing, **options)


def column_names(frame: pd.DataFrame, names: tuple[str, ...]) -> dict[str, Any]:
    """The arguments of `fit` for simulated data, which may have clusters and a column ``censored``."""
    arguments = dict(zip(("subject", "time", "response", "cluster"), names, strict=False))
    return arguments | {"censored": "censored"} if "censored" in frame else arguments


def rehearse(estimator: Any, frame: pd.DataFrame, names: tuple[str, ...]) -> None:
    """A few iterations of one of our estimators, which show any fault in its options and compile its kernels."""
    if isinstance(estimator, ExternalEstimator):
        program.checked(estimator.command)  # it is not run, since nothing here would limit its time
    if not type(estimator).__module__.startswith("snmmstudy.estimation."):
        return
    with announcing_compilation(True), warnings.catch_warnings(action="ignore"):
        estimator._prepare(frame, Names(**column_names(frame, names)))
        vars(estimator).update(n_iterations=None, burn_in=None, max_iterations=8, verbose=False)
        try:
            estimator.fit(frame, **column_names(frame, names)).curve()
        except InputError:
            raise
        except Exception as error:  # one data set's failure must not stop a study, whose fits record their own
            report_failed_trial(error)


def report_failed_trial(error: Exception) -> None:
    """Say that the short fit before a study went wrong."""
    print(f"warning: a short trial fit failed ({type(error).__name__}: {error}); the study goes on", file=sys.stderr)


def time_origin(settings: Settings, model: Model) -> float:
    """From where a simulated model measures t: the middle of the design, if it centres time."""
    return settings.design.time_step * (settings.design.n_times + 1) / 2 * model.centre_time


def true_mean(settings: Settings) -> Callable[..., Array]:
    """a + b f(c) with the true f, as a function of time and of the effects by name."""
    model, curve = build_model(settings), build_curve(settings)

    def known_curve(t: Array, **effects: Array) -> Array:
        a, b, c = model.terms(np.array([effects[name] for name in model.effects]), t - time_origin(settings, model))
        return a + b * curve(c)

    return known_curve
