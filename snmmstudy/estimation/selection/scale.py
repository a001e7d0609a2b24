"""The scale of the response, chosen as Box and Cox (1964) choose it: by the likelihood with the Jacobian.

The likelihood is that of each scale's pilot, so the choice costs far less than a fit on each.
"""

from dataclasses import replace

from snmmstudy.estimation.curves.pilot import run_pilot
from snmmstudy.estimation.inputs.observations import Observations
from snmmstudy.estimation.inputs.options import CurveOptions, Options
from snmmstudy.estimation.inputs.setup import Setup, set_up_curve
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.models.response_scales import IDENTITY_SCALE, LOG_SCALE, SCALES
from snmmstudy.estimation.selection import pilots
from snmmstudy.estimation.selection.choices import choose
from snmmstudy.estimation.selection.start import Selection, find_start, with_noise

_LEAST_RATIO = 2.0  # of the largest response to the least; within it the log is nearly straight, and is not tried


def select(data: Observations, model: Model, options: Options, curve: CurveOptions) -> Selection:
    """The scale that was asked for or that `auto` takes, the start on it, and the noise at that start."""
    tuning, responses = options.tuning.selection, data.panel.responses
    possible = [name for name, scale in SCALES.items() if scale.accepts(responses).all()]
    starts = {
        name: find_start(set_up_curve(data, model, options, curve, SCALES[name]), model, options, curve)
        for name in (possible if curve.response_scale == "auto" else [curve.response_scale])
    }
    start, *others = starts.values()
    is_wide = LOG_SCALE.name in possible and responses.max() > _LEAST_RATIO * responses.min()
    if others:
        penalties = {name: tuning.scale_penalty * (name != IDENTITY_SCALE.name) for name in starts}
        name, record = choose(
            "response_scale", {name: _score(starts[name], model) - penalties[name] for name in starts}
        )
        start = replace(starts[name], choices=[*record, *starts[name].choices])
    elif curve.response_scale == IDENTITY_SCALE.name and is_wide:
        gain = _quick_score(set_up_curve(data, model, options, curve, LOG_SCALE), model) - _score(start, model)
        if gain > tuning.scale_warning:
            advised = replace(start.setup.data, notes=[*start.setup.data.notes, _advice(data, gain)])
            start = replace(start, setup=replace(start.setup, data=advised))
    return with_noise(start, options, mean_is_known=False) if options.method.draws_f else start


def _score(start: Selection, model: Model) -> float:
    if start.score is not None:
        return start.score
    problem = start.setup.problem.winsorised()
    return pilots.score(problem, start.pilot or run_pilot(problem, model, start.setup.fixed, is_joint=False))


def _quick_score(setup: Setup, model: Model) -> float:
    """That of the random levels alone, if the model has them. The other effects could only raise it."""
    problem = setup.problem.winsorised()
    if pilots.has_submodel(problem):
        return pilots.levels_only(setup, model)[1]
    return pilots.score(problem, run_pilot(problem, model, setup.fixed, is_joint=False))


def _advice(data: Observations, gain: float) -> str:
    return (
        f"The logarithm of {data.response!r} suits the model far better than its own scale, by about {gain:.0f} in "
        "log-likelihood. Fit with response_scale='log' (--response-scale log); the results still come in its own units."
    )
