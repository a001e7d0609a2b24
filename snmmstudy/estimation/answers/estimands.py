"""A fit's answers to a simulation study, which names its estimands and may say what each means."""

from collections.abc import Mapping
from typing import Any

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.answers import curves, quantities, rhythms
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import parameter_rows
from snmmstudy.estimation.results.shape_difference import test_shape

_RHYTHM = (*rhythms.QUANTITIES, "period")
KINDS = (*quantities.NAMED, *_RHYTHM, "curve", "parameter", "test", "test_shape", "test_rhythm")


def answers(fit: Fitted, questions: Mapping[str, Mapping[str, Any]], level: float = 0.95) -> dict[str, Any]:
    """For each estimand that this fit can speak of, what a method of a `Study` returns.

    A question's ``quantity`` is one of `estimate`'s, a row of `rhythm`, ``curve``, ``parameter``, ``test``,
    ``test_shape`` or ``test_rhythm``; its other keys are that method's arguments. With no ``quantity``, the estimand's
    own name may be one of these, a row of `parameters`, or a covariate to test.
    """
    found = {}
    for name, question in questions.items():
        asked = dict(question)
        kind = asked.pop("quantity", None) or ("curve" if "times" in asked else name)
        if "quantity" in question:
            check_choice(f"quantity of {name!r}", kind, KINDS)
        if kind in (*fit.covariates.columns, *fit.covariates.labels) and "quantity" not in question:
            kind, asked = "test", asked | {"term": kind}
        if (answer := _answer(fit, name, kind, asked, level)) is not None:
            found[name] = answer
    return found


def _answer(fit: Fitted, name: str, kind: str, asked: dict[str, Any], level: float) -> Any:
    if kind in quantities.NAMED:
        return quantities.estimate(fit, kind, level=level, **asked)
    if kind in _RHYTHM:
        return rhythms.rhythm(fit, level=level, **asked).loc[kind]
    if kind == "curve":
        return (curves.contrast if "versus" in asked else curves.curve)(fit, level=level, **asked)
    tests = {"test": curves.test, "test_shape": test_shape, "test_rhythm": rhythms.test_rhythm}
    if kind in tests:
        return {"p_value": tests[kind](fit, **asked).p_value}  # type: ignore[operator]
    rows = {row[0]: row[1:5] for row in fit.remember(("parameters", level), lambda: parameter_rows(fit, level))}
    if (parameter := asked.get("name", name)) in rows:
        return dict(zip(("estimate", "std_error", "lower", "upper"), rows[parameter], strict=True))
    if kind == "parameter":
        raise InputError(f"the fit has no parameter {parameter!r}; choose from: {', '.join(rows)}")
    return None
