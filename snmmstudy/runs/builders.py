"""From settings to models, dictionaries, true curves and estimators."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from snmmstudy.config.experiments import FIT_OPTIONS
from snmmstudy.config.settings import DictionarySettings, Plugin, Settings
from snmmstudy.errors import InputError
from snmmstudy.estimation import models
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.dictionaries import Dictionary, resolve_dictionary
from snmmstudy.estimation.dictionary.families import Constant, Fourier, HaarBoxes
from snmmstudy.estimation.models import expressions
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.nlme import NLME
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.estimation.tuning.registry import METHODS
from snmmstudy.runs.plugins import instantiate
from snmmstudy.study.external import ExternalEstimator
from snmmstudy.study.fits import is_estimator

Curve = Callable[[Array], Array]
# That of `lasso_saem_boxes`, whatever the study's own dictionary is.
BOXES = Dictionary([Constant(), Fourier((0.5, 1, 2, 3, 4, 5)), HaarBoxes()])


def build_model(settings: Settings) -> Model:
    """The model that is simulated and fitted."""
    if isinstance(settings.model, dict):
        return models.resolve_model(instantiate(settings.model, "name"))
    options = settings.model.model_dump(exclude_none=True, exclude={"name"})
    return Model(**options) if settings.model.name == "custom" else models.NAMED[settings.model.name](**options)


def build_dictionary(entry: DictionarySettings | Plugin) -> Dictionary | None:
    """The dictionary, or None to let the data choose."""
    if isinstance(entry, dict):
        return resolve_dictionary(instantiate(entry))
    if entry.families is None:
        return None
    if not any("_target_" in family for family in entry.families):
        return _stock_dictionary(json.dumps([entry.families, entry.period]))
    return Dictionary(
        [instantiate(family) if "_target_" in family else family for family in entry.families], entry.period
    )


@lru_cache(maxsize=4)
def _stock_dictionary(text: str) -> Dictionary:
    """Every replicate asks for the same one."""
    return Dictionary(*json.loads(text))


def build_curve(settings: Settings) -> Curve:
    """The true f."""
    if isinstance(settings.curve, dict):
        return instantiate(settings.curve, "name", "expression")
    text = settings.curve.expression
    expressions.check_variables(text, ["t"])
    return lambda x: np.broadcast_to(expressions.evaluate(text, {"t": x}), x.shape)


def build_estimator(
    settings: Settings, method: str, criterion: str, rng: np.random.Generator, verbose: bool = False
) -> Any:
    """A method's estimator. Only the two `known_` methods are told the true curve; none is told the true parameters."""
    if method in settings.estimators:
        estimator = instantiate(settings.estimators[method], "depends")
        if not is_estimator(estimator):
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
    entry = METHODS[method]
    if entry.draws_f:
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
    options["max_iterations"] = settings.snm.max_iterations if entry.is_linearised else saem.max_iterations
    if entry.is_told_f:
        start = dict(zip(model.effects, settings.start.mu or model.start or np.zeros(len(model.effects)), strict=True))
        return NLME(true_mean(settings), start, str(entry.alias_of), **options)
    options |= {"start": settings.start.mu, "n_averaged": saem.averaged, "anchor": saem.anchor}
    if entry.has_atoms:
        dictionary = BOXES if entry.has_haar_boxes else build_dictionary(settings.dictionary)
        return SNMM(model, entry.alias_of or method, dictionary=dictionary, lasso_gamma=settings.lasso.gamma, **options)
    model = replace(model, period=settings.spline.period or model.period)
    return SNMM(model, method, smoothing=settings.spline.smoothing, **options)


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
