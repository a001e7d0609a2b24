"""The factors of a formula: the columns and calls, such as ``sex`` and ``log(dose)``, between its operators."""

import ast
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, listing
from snmmstudy.estimation.models.expressions import Evaluator, Expression

_STATEFUL = ("bs", "center", "poly", "scale")  # they treat new values as they did the fitted ones
_LARGEST_BASIS = 100
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_STRING_OR_BACKTICKS = re.compile(rf"{_STRING}|`(?P<column>[^`]+)`")
_STRING_OR_BRACKET = re.compile(rf"{_STRING}|`[^`]+`|(?P<opening>[(\[{{])|(?P<closing>[)\]}}])")
_PIECE = re.compile(
    r"(?P<operator>[-+*/:^()\[\]\s]|%in%|[0-9.]+(?![\w.]))"  # a number counts as one: a + 1, (a + b)**2
    r"|(?P<call>[\w.]+\(|\{)"
    r"|(?P<name>[\w.]+)"
    r"|`(?P<quoted>[^`]+)`"
)


@dataclass(frozen=True)
class Column:
    """A factor that is a column of the data."""

    label: str

    @property
    def columns(self) -> set[str]:
        """The columns that it reads."""
        return {self.label}

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Its values."""
        return frame[self.label]


@dataclass
class Computed:
    """A factor that is computed from columns, such as ``poly(age, 2)`` or ``{weight / height**2}``."""

    label: str  # as in the parameters' names
    text: str  # with an alias for each name that was in backticks
    column_of: dict[str, str]  # by variable of `text`
    states: dict[str, dict[str, Any]] = field(default_factory=dict)  # by call: the knots, the mean, and so on

    @classmethod
    def parse(cls, written: str) -> "Computed":
        """Check a factor as the user wrote it."""
        aliases: dict[str, str] = {}

        def to_alias(found: re.Match[str]) -> str:
            if found["column"] is None:
                return found[0]
            return aliases.setdefault(found["column"], f"_quoted{len(aliases)}_")

        text = _STRING_OR_BACKTICKS.sub(to_alias, written)
        quoted = {alias: column for column, alias in aliases.items()}
        try:
            expression = _FactorExpression(text, {})
        except InputError as error:
            raise InputError(restore_names(str(error), quoted)) from None
        column_of = {variable: quoted.get(variable, variable) for variable in expression.variables}
        return cls(restore_names(expression.normalised, quoted), text, column_of)

    @property
    def columns(self) -> set[str]:
        """The columns that it reads."""
        return set(self.column_of.values())

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Its values: one column, or several. The first frame fixes the `states`."""
        values = {variable: frame[column] for variable, column in self.column_of.items()}
        return _FactorExpression(self.text, self.states)(values)


Factor = Column | Computed


def split_factors(formula: str) -> tuple[str, dict[str, Factor]]:
    """A formula with a name of ours in place of each factor, and the factors by those names.

    ``"sex * log(dose)"`` becomes ``"_factor0_ * _factor1_"``, so that only operators and numbers are left of its text.
    """
    pieces, position = [], 0
    factors: dict[str, Factor] = {}
    names: dict[str, str] = {}  # by label
    while position < len(formula):
        found = _PIECE.match(formula, position)
        if found is None:
            raise _unreadable(formula, formula[position])
        position = found.end()
        if found["operator"]:
            pieces.append(found[0])
            continue
        factor: Factor
        if found["call"]:
            position = _end_of_brackets(formula, position - 1)
            written = formula[found.start() : position]
            factor = Computed.parse(written[1:-1] if written.startswith("{") else written)
        else:
            factor = Column(found["name"] or found["quoted"])
        name = names.setdefault(factor.label, f"_factor{len(names)}_")
        if factors.setdefault(name, factor).columns != factor.columns:
            raise InputError(f"in the formula {formula!r}, two different terms would be named {factor.label!r}")
        pieces.append(f" {name} ")  # with spaces, so that a bracket after it never makes it a call
    return "".join(pieces), factors


def restore_names(text: str, originals: Mapping[str, str]) -> str:
    """Put the user's own names back in place of ours."""
    return re.sub(r"_(?:factor|quoted)\d+_", lambda found: originals.get(found[0], found[0]), text)


def _end_of_brackets(formula: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for found in _STRING_OR_BRACKET.finditer(formula, start):
        depth += bool(found["opening"]) - bool(found["closing"])
        if depth == 0:
            return found.end()
    raise InputError(f"cannot read the formula {formula!r}: a bracket is not closed")


def _unreadable(formula: str, character: str) -> InputError:
    if character in "~|":
        return InputError(f"the formula {formula!r} must list covariates only, such as 'sex + age'")
    return InputError(
        f"cannot read the formula {formula!r}: {character!r} is out of place. A name with spaces or signs needs a "
        "pair of backticks: `dose (mg)`."
    )


class _FactorExpression(Expression):
    """An expression that may also hold text and lists, as in ``C(arm, levels=['b', 'a'])``."""

    def __init__(self, text: str, states: dict[str, dict[str, Any]]) -> None:
        self._states = states
        super().__init__(text, _transforms())

    def translate(self, node: ast.expr) -> Evaluator:
        match node:
            case ast.Constant(value=str() | None as constant):
                return lambda values: constant
            case ast.List(elts=elements):
                entries = [self.translate(element) for element in elements]
                return lambda values: [entry(values) for entry in entries]
        return super().translate(node)

    def operation(self, symbol: ast.AST) -> Callable[..., Any]:
        operation = super().operation(symbol)
        return partial(_on_numbers, operation) if isinstance(symbol, ast.Mult | ast.Mod | ast.Pow) else operation

    def function(self, call: ast.Call) -> Callable[..., Any]:
        function = super().function(call)
        if ast.unparse(call.func) not in _STATEFUL:
            return function
        state = self._states.setdefault(ast.unparse(call), {})
        return partial(_with_state, function, state)


def check_levels(label: str, values: Any, levels: Sequence[Any]) -> None:
    """Refuse a value that is none of a factor's levels, to which formulaic would give the reference's columns."""
    unknown = [value for value in pd.unique(np.asarray(values)) if value not in levels]
    if unknown:
        raise InputError(f"{label} has no level {listing(unknown)}; its levels are {listing(list(levels))}")


@cache
def _transforms() -> dict[str, Callable[..., Any]]:
    from formulaic import transforms  # slow to import, and most fits have no covariates

    def categorical(data: pd.Series, *arguments: Any, levels: Sequence[Any] | None = None, **options: Any) -> Any:
        if levels is not None:
            check_levels(f"C({data.name})", data, levels)
        return transforms.C(data, *arguments, levels=levels, **options)

    return {
        "C": categorical,
        "I": transforms.identity,
        "bs": transforms.basis_spline,
        "center": transforms.center,
        "exp": np.exp,
        "log": np.log,
        "log10": np.log10,
        "log2": np.log2,
        "poly": transforms.poly,
        "scale": transforms.scale,
        "sqrt": np.sqrt,
    }


def _on_numbers(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Python would repeat text or a list, and could fill the memory."""
    for side in (left, right):
        is_numeric = isinstance(side, int) or np.asarray(side).dtype.kind in "biuf"
        if isinstance(side, list) or not is_numeric:
            raise TypeError("*, % and ** take numbers, and not text or a list")
    return operation(left, right)


def _with_state(transform: Callable[..., Any], state: dict[str, Any], *arguments: Any, **options: Any) -> Any:
    given = inspect.signature(transform).bind(*arguments, **options).arguments
    for name in ("degree", "df"):
        if (given.get(name) or 0) > _LARGEST_BASIS:
            raise ValueError(f"{name} may be at most {_LARGEST_BASIS}")
    return transform(*arguments, **options, _state=state)
