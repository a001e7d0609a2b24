"""Arithmetic written as text, such as ``"exp(phi2) * t"``, for models and curves in YAML and in saved fits."""

import ast
from collections.abc import Collection
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
from scipy.special import expit, logit

from snmmstudy.errors import InputError

_NUMPY = ("abs", "arctan", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2", "maximum", "minimum")
FUNCTIONS = {name: getattr(np, name) for name in (*_NUMPY, "sign", "sin", "sqrt", "tan", "tanh", "where")}
FUNCTIONS |= {"expit": expit, "logit": logit}
_GLOBALS = {"__builtins__": {}, "pi": np.pi, **FUNCTIONS}
_NODES = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.Load, ast.List, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop)


@lru_cache(maxsize=256)
def variables(text: str, functions: Collection[str] = tuple(FUNCTIONS)) -> frozenset[str]:
    """The variables of an expression, after checking that it is arithmetic and calls only `functions`."""
    try:
        tree = ast.parse(text.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"cannot read the expression {text!r}: {getattr(error, 'msg', error)}") from None
    called = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            if not isinstance(node.func, ast.Name) or node.func.id not in functions:
                raise InputError(f"{text!r} calls {ast.unparse(node.func)}; choose from: {', '.join(functions)}")
            called.add(node.func.id)
        elif isinstance(node, ast.BitXor):
            raise InputError(f"in {text!r}, write a power with ** and not with ^")
        elif not isinstance(node, _NODES + _OPERATORS) or _may_swell(node):
            raise InputError(f"{text!r} may hold only numbers, names, arithmetic and calls of functions")
    return frozenset(node.id for node in ast.walk(tree) if isinstance(node, ast.Name)) - called - {"pi"}


def _may_swell(node: ast.AST) -> bool:
    """Whether an operation could fill the memory: repeating text or a list, shifting bits, or a tower of powers."""
    if not isinstance(node, ast.BinOp):
        return False
    sides = node.left, node.right
    if any(isinstance(side, ast.List) or isinstance(getattr(side, "value", 0), str | bytes) for side in sides):
        return True
    parts = list(ast.walk(node))
    if any(isinstance(part, ast.Name) for part in parts):
        return False
    powers = [part for part in parts if isinstance(part, ast.BinOp) and isinstance(part.op, ast.Pow | ast.LShift)]
    return len(powers) > 1 or any(
        abs(getattr(part, "value", 0) or 0) > 400 for power in powers for part in ast.walk(power.right)
    )


def check_variables(text: str, known: Collection[str]) -> None:
    """Raise an `InputError` if the expression uses a variable that is not known."""
    if unknown := sorted(variables(text) - set(known)):
        raise InputError(f"{text!r} uses the unknown name {unknown[0]!r}; choose from: {', '.join(known)}")


def evaluate(text: str, values: dict[str, Any]) -> Any:
    """The value of an expression, given its variables."""
    return eval(_code(text), _GLOBALS, values)


@lru_cache(maxsize=256)
def _code(text: str) -> CodeType:
    variables(text)
    return compile(text.strip(), "<expression>", "eval")
