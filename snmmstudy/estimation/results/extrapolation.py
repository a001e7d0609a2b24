"""Where the data can speak: each group's times, and each covariate's range. Answers from far outside them warn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from snmmstudy.errors import warn
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.groups import describe_group, rows_of_group
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.fitted import Fitted

At = Mapping[str, Any] | None
_FAR = 0.15  # of a range; the ends of two groups' series often differ by less


def times_of(fit: Fitted, at: At) -> Array:
    """The model's t at a group's rows; or at all the rows, if no subject has that combination of covariates."""
    times = fit.problem.panel.times
    own = times[rows_of_group(fit.data, at or {})]
    return own if len(own) else times


def shared_range(fit: Fitted, groups: Sequence[At]) -> tuple[float, float]:
    """The first and last t at which all these groups were seen; those of all the rows, if there are none."""
    own = [times_of(fit, at) for at in groups]
    first, last = max(times.min() for times in own), min(times.max() for times in own)
    if first < last and _fixed_period(fit) is None:
        return first, last
    return fit.problem.panel.times.min(), fit.problem.panel.times.max()


def warn_if_outside(fit: Fitted, times: Array, groups: Sequence[At]) -> None:
    """Warn of each group that is asked about far from its own times, or from the fitted covariates."""
    notes = [note for at in groups for note in _time_notes(fit, times, at)]
    for at in groups:
        notes += covariate_notes(fit, {name: [value] for name, value in (at or {}).items()})
    for note in dict.fromkeys(notes):
        warn(note)


def _fixed_period(fit: Fitted) -> float | None:
    """In the model's t. Only then does one cycle tell of any other."""
    if not isinstance(fit.shape, CurveShape) or fit.shape.model.has_free_period:
        return None
    return fit.period


def _time_notes(fit: Fitted, times: Array, at: At) -> list[str]:
    own, period = times_of(fit, at), _fixed_period(fit)
    if period is None:
        distances = np.maximum(own.min() - times, times - own.max()) / max(np.ptp(fit.problem.panel.times), 1e-300)
    else:
        phases = np.unique(own / period % 1)
        around = np.concatenate([phases - 1, phases, phases + 1])
        asked = times / period % 1
        after = np.searchsorted(around, asked)
        distances = np.minimum(around[after] - asked, asked - around[after - 1])
    if not (distances > _FAR).any():
        return []
    shown = fit.data.clock.to_user(np.array([own.min(), own.max(), times[np.nanargmax(distances)]]))
    first, last, farthest = (f"{time:.6g}" if isinstance(time, float) else str(time) for time in shown)
    group = describe_group(at if len(own) < len(fit.problem.panel) else None)
    return [
        f"The data of {group} run from {fit.data.time} {first} to {last}, and {farthest} is far outside them. An "
        "answer there is an extrapolation, which rests on the model alone."
    ]


def covariate_notes(fit: Fitted, asked: Mapping[str, Sequence[Any]]) -> list[str]:
    """A warning for each numeric covariate that is asked about far from its fitted values."""
    notes = []
    for name, values in asked.items():
        fitted = np.asarray(fit.covariates.values.get(name, fit.problem.panel.columns.get(name)))
        if fitted.dtype.kind not in "if":
            continue
        distances = np.abs(np.asarray(values, float) - (fitted.min() + fitted.max()) / 2)
        if (distances > (0.5 + _FAR) * np.ptp(fitted) + 1e-9 * np.abs(fitted).max()).any():
            farthest = float(values[int(np.nanargmax(distances))])
            notes.append(
                f"The fitted values of {name!r} run from {fitted.min():g} to {fitted.max():g}, and "
                f"{farthest:g} is far outside them. An answer there is an extrapolation."
            )
    return notes
