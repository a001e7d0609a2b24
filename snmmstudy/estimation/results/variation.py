"""How much each effect varies between clusters and within them, in the user's units."""

import numpy as np
import pandas as pd
from scipy.special import expit

from snmmstudy.errors import InputError
from snmmstudy.estimation.models.model import SHAPE_INVARIANT, SITAR
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.periods import population_period


def variation_table(fit: Fitted) -> pd.DataFrame:
    """For a fit with `cluster`, a row for each random effect: ``quantity, unit, between, within, icc``.

    ``between`` and ``within`` are its SDs between clusters and within one, in the data's own units, and ``icc``
    is the intraclass correlation.
    """
    theta = fit.solution.parameters
    if theta.cluster_covariance is None:
        raise InputError("variation needs a fit with cluster=")
    rows = {}
    for k, (quantity, unit, factor) in enumerate(_units(fit)):
        if fit.problem.structure.random[k]:
            between, within = theta.cluster_covariance[k, k], theta.covariance[k, k]
            sds = factor * np.sqrt([between, within])
            rows[fit.problem.labels.effects[k]] = (quantity, unit, *sds, between / (between + within))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["quantity", "unit", "between", "within", "icc"])


def variation_in_words(fit: Fitted) -> list[str]:
    """A sentence for each random effect; none if the fit has one level."""
    if fit.data.cluster is None:
        return []
    return [
        f"{row.quantity}: SD {row.between:.2g}{_spaced(row.unit)} between clusters ({fit.data.cluster}), "
        f"{row.within:.2g}{'%' * (row.unit == '%')} within one (intraclass correlation {row.icc:.2f})"
        for row in variation_table(fit).itertuples()
    ]


def _spaced(unit: object) -> str:
    return "%" if unit == "%" else f" ({unit})" if unit else ""


def _units(fit: Fitted) -> list[tuple[str, str, float]]:
    """What each effect is, its unit, and what one of the effect's own is in that unit, to first order."""
    data, shape = fit.data, fit.shape
    if not isinstance(shape, CurveShape):
        logged = zip(shape.effects, shape.logged, strict=True)
        return [(name, "%", 100.0) if is_logged else (name, "", 1.0) for name, is_logged in logged]
    model, scale = shape.model, fit.problem.response_scale.name
    if model.kernel is None:
        return [(name, "", 1.0) for name in model.meanings or model.effects]
    level_unit = data.response if scale == "identity" else f"{scale} {data.response}"
    time_unit, per_time = (data.time, 1.0) if data.clock.kind == "number" else ("hours", 24.0)
    kind = model.kernel[0]
    if kind == SITAR:
        return [("size", level_unit, 1.0), ("timing", time_unit, per_time), ("intensity", "%", 100.0)]
    first_two = [("level", level_unit, 1.0), ("amplitude", "%", 100.0)]
    if kind == SHAPE_INVARIANT:
        return [*first_two, ("timing", time_unit, per_time)]
    phases = expit(fit.problem.structure.means(fit.fixed[None])[0, :, 2])
    period = per_time * population_period(fit, None)
    peak_time = ("peak time", time_unit, period * float(np.mean(phases * (1 - phases))))
    return [*first_two, peak_time, ("period", time_unit, period)][: len(model.effects)]
