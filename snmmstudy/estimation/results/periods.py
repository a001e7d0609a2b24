"""The period of a periodic fit's population curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import stdtrit

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.cycles import period_in_time
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import typical_subject


def is_periodic(fit: Fitted) -> bool:
    """Whether a fit's curve has a period."""
    return isinstance(fit.shape, CurveShape) and fit.shape.model.period is not None


def periodic_model(fit: Fitted, asker: str) -> Model:
    """The fit's model, which must have a period."""
    if not isinstance(fit.shape, CurveShape) or not is_periodic(fit):
        raise InputError(f"{asker} needs a periodic model, such as 'circadian'")
    return fit.shape.model


def _typical_effects(fit: Fitted, fixed: Array, at: Mapping[str, Any] | None) -> Array:
    """The model's own effects (D, p) of a typical subject, for draws of beta (D, q)."""
    panel, structure = typical_subject(fit, np.zeros(1), at)
    effects = structure.means(fixed)[:, 0]
    own, changing = np.split(effects, [fit.problem.n_own], axis=1)
    if panel.varying:
        own = own + (changing * panel.varying.columns[0]) @ np.eye(fit.problem.n_own)[panel.varying.targets]
    return own


def population_period(fit: Fitted, at: Mapping[str, Any] | None) -> float:
    """The period of the population curve, in the model's time."""
    means = _typical_effects(fit, fit.fixed[None], at)[0]
    return period_in_time(periodic_model(fit, "rhythm"), means, fit.problem.panel.times)


def period_row(fit: Fitted, at: Mapping[str, Any] | None, versus: Mapping[str, Any] | None, level: float) -> Array:
    """The estimate and limits (3,) of a free period, or of the difference between two, by the delta method.

    Draws would not do: where the subjects' periods hardly differ, those of their mean move too slowly.
    """
    covariance = fit.marginal.fixed_covariance
    steps = 1e-3 * np.sqrt(covariance.diagonal())
    fixed = np.vstack([fit.fixed, fit.fixed + np.diag(steps)])
    periods = np.exp(_typical_effects(fit, fixed, at)[:, -1])
    if versus is not None:
        periods -= np.exp(_typical_effects(fit, fixed, versus)[:, -1])
    gradient = (periods[1:] - periods[0]) / steps
    df = fit.prior.fixed_df[fit.problem.n_own - 1]
    half_width = stdtrit(df, (1 + level) / 2) * np.sqrt(gradient @ covariance @ gradient)
    return periods[0] + half_width * np.array([0, -1, 1])
