"""The true value of each estimand that a stock generator is asked for."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.answers.quantities import NAMED, POINTS, Quantity
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.results.comparisons.comparison import TARGETS
from snmmstudy.estimation.results.population import At

Estimands = Mapping[str, Mapping[str, Any] | None]
TrueCurve = Callable[[Array, At, str], Array]  # at some times, for some covariates and a target
_TESTS = ("test", "test_shape", "test_rhythm")
_OF_A_CURVE = ("at", "versus", "target")
_KEYS = {"curve": (*_OF_A_CURVE, "times", "band"), "parameter": ("name",), "test": ("term", "target")}
_KEYS |= {"test_shape": ("term",), "test_rhythm": ("at",)}  # type: ignore[arg-type]


def with_truth(
    frame: pd.DataFrame, estimands: Estimands, curve: TrueCurve, times: Array, parameters: Mapping[str, float]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The data, which carry what each estimand means, and the truth. `times` are those of a curve by default."""
    if not isinstance(estimands, Mapping) or not all(isinstance(x, Mapping | None) for x in estimands.values()):
        raise InputError("estimands must map each name to its meaning, such as {area: {quantity: auc}}")
    meanings, truth = {}, {}
    for name, given in estimands.items():
        meaning = {"quantity": "parameter" if name in parameters else name, **(given or {})}
        kind = meaning["quantity"]
        check_choice(f"quantity of the estimand {name!r}", kind, [*NAMED, *_KEYS])
        for key in meaning.keys() - {"quantity"}:
            known = _KEYS.get(kind, (*_OF_A_CURVE, "ratio", "between", "time", "value", "fraction"))
            check_choice(f"key of the estimand {name!r}", key, known)
        check_choice("target", meaning.get("target", "typical"), TARGETS)
        if kind in NAMED and kind != "value":  # so that dropout cannot shorten a method's range
            meaning.setdefault("between", [float(times.min()), float(times.max())])
        meanings[name], truth[name] = meaning, _true_value(name, meaning, curve, times, parameters)
    frame.attrs["estimands"] = meanings
    return frame, truth


def _true_value(
    name: str, meaning: Mapping[str, Any], curve: TrueCurve, times: Array, parameters: Mapping[str, float]
) -> float | pd.Series:
    kind, target = meaning["quantity"], meaning.get("target", "typical")
    if kind in _TESTS:
        return math.nan
    if kind == "parameter":
        check_choice("parameter", meaning.get("name", name), parameters)
        return parameters[meaning.get("name", name)]
    settings = [meaning.get("at"), *([meaning["versus"]] if "versus" in meaning else [])]
    if kind == "curve":
        times = np.array(meaning.get("times", times), float)
        own, *other = (curve(times, at, target) for at in settings)
        return pd.Series(own - sum(other), times)
    quantity = Quantity(kind, *(meaning.get(key) for key in ("between", "time", "value", "fraction")))
    first, last = meaning.get("between") or (meaning["time"], meaning["time"])
    times = np.linspace(first, last, POINTS)
    own, *other = (quantity.named(times, curve(times, at, target)[None])[0] for at in settings)
    return float(own / other[0] if other and meaning.get("ratio") else own - sum(other))
