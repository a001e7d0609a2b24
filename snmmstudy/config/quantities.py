"""The setting `quantities`: each is written as ``auc between=0,21 target=mean``, or as a mapping."""

import shlex
from collections.abc import Mapping
from typing import Any

from snmmstudy.errors import InputError, check_choice

_KEYS = ("between", "time", "value", "fraction", "target", "ratio")


def read_quantity(given: str | Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Its label, and the arguments of `estimate`."""
    if isinstance(given, str):
        try:
            name, *words = shlex.split(given)
            arguments = {"quantity": name} | {key: _value(text) for key, text in (x.split("=", 1) for x in words)}
        except ValueError:
            raise InputError(f"cannot read the quantity {given!r}; write it as 'auc between=0,21'") from None
    else:
        arguments = {"quantity": None, **given}
    for key in arguments.keys() - {"quantity"}:
        check_choice("argument of a quantity", key, _KEYS)
    return given if isinstance(given, str) else " ".join(map(str, arguments.values())), arguments


def _value(text: str) -> Any:
    """Numbers, a switch, or else text such as a date."""
    if "," in text:
        return [_value(part) for part in text.split(",")]
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
