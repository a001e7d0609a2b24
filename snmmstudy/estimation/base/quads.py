"""Four floats that a kernel loads, adds, multiplies and stores as one.

Rows here have a few dozen entries, on which the checks and remainders of LLVM's own vector loops cost more than the
work. An array that is read in quads is C-ordered, and its rows are `padded`.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from snmmstudy.estimation.base.lowering import address, names_an_entry

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_intrinsic: Any = intrinsic  # a caller leaves out the first argument, which its type does not say
_FLAGS = ("reassoc", "contract")


def padded(length: int) -> int:
    """An odd number of quads, since rows a power of two apart would share the cache's lines."""
    return length + (4 - length) % 8


class _Quad(types.Type):
    pass


_QUAD = _Quad("quad")
register_model(_Quad)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _QUAD:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), 4)(None))


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """From an array and a tuple of integers."""
    index = [builder.extract_value(values[1], k) for k in range(len(kinds[1]))]
    return builder.bitcast(address(context, builder, kinds[0], values[0], kinds[1], index, 4), _VECTOR.as_pointer())


def _call(builder: Any, name: str, quad: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v4f64"), [quad])


def _signature(result: Any, array: Any, index: Any, *before: Any) -> Any:
    if not (names_an_entry(array, index) and array.dtype == types.float64):
        raise TypeError(f"quads are read from C-ordered floats at a whole index, not from {array} at {index}")
    return result(*before, array, types.StarArgTuple.from_types(index))


@_intrinsic
def load(typer: Any, array: Any, *index: Any) -> Any:
    """``load(array, i, j)`` is ``array[i, j : j + 4]``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args, values), align=8)

    return _signature(_QUAD, array, index), build


@_intrinsic
def store(typer: Any, value: Any, array: Any, *index: Any) -> Any:
    """``store(value, array, i, j)`` sets ``array[i, j : j + 4]`` to a quad or a number."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        quad = _widened(context, builder, values[0], signature.args[0])
        builder.store(quad, _pointer(context, builder, signature.args[1:], values[1:]), align=8)
        return context.get_dummy_value()

    return _signature(types.none, array, index, value), build


@_intrinsic
def fill(typer: Any, number: Any) -> Any:
    """A quad of one number."""
    return _QUAD(number), lambda context, builder, signature, values: _widened(context, builder, values[0], number)


@_intrinsic
def gather(typer: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A quad of four floats."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        quad = _VECTOR(None)
        for place, value in enumerate(values):
            quad = builder.insert_element(quad, value, ir.IntType(32)(place))
        return quad

    return _QUAD(*[types.float64] * 4), build


@_intrinsic
def at_least(typer: Any, value: Any, floor: Any) -> Any:
    """A quad or a float, raised to a number. NaN stays."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        least = _widened(context, builder, values[1], types.float64) if value == _QUAD else values[1]
        return builder.select(builder.fcmp_ordered("<", values[0], least), least, values[0])

    return value(value, types.float64), build


@_intrinsic
def root(typer: Any, quad: Any) -> Any:
    """The square roots of a quad."""
    return _QUAD(_QUAD), lambda context, builder, signature, values: _call(builder, "sqrt", values[0])


@_intrinsic
def exp(typer: Any, quad: Any) -> Any:
    """The exponentials of a quad between -700 and 700, to 13 digits: 2^n times Taylor's series of the remainder."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        n = _call(builder, "rint", builder.fmul(values[0], _VECTOR(1 / math.log(2))))
        rest = builder.fsub(values[0], builder.fmul(n, _VECTOR(math.log(2))))
        # Adding this leaves n's biased exponent in the lowest bits.
        shifted, whole = builder.fadd(n, _VECTOR(1.5 * 2**52 + 1023)), ir.VectorType(ir.IntType(64), 4)
        series = _VECTOR(1 / math.factorial(11))
        for power in range(10, -1, -1):
            series = builder.fadd(builder.fmul(series, rest), _VECTOR(1 / math.factorial(power)))
        return builder.fmul(series, builder.bitcast(builder.shl(builder.bitcast(shifted, whole), whole(52)), _VECTOR))

    return _QUAD(_QUAD), build


@_intrinsic
def total(typer: Any, quad: Any) -> Any:
    """The sum of a quad's entries."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], ir.IntType(32)(k)) for k in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_QUAD), build


def _define(function: Any, instruction: str) -> None:
    """An operator between two quads, or a quad and a number."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = (_widened(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return getattr(builder, instruction)(*both, flags=_FLAGS)

    type_callable(function)(lambda context: lambda a, b: _QUAD if _QUAD in (a, b) else None)
    for kinds in ((_Quad, _Quad), (_Quad, types.Number), (types.Number, _Quad)):
        lower_builtin(function, *kinds)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
