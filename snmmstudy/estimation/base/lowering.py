"""Shortcuts through Numba's compiler, which halve the time of a first fit and change no kernel's meaning.

They rest on Numba's internals, so a version that they have not been tried with takes its own way.
"""

import operator
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

KNOWN_NUMBA = (0, 63) <= numba.version_info.short <= (0, 68)


def address(context: Any, builder: Any, kind: types.Array, array: Any, kinds: Any, index: Any, count: int = 1) -> Any:
    """The pointer to `count` entries of a C-ordered array. The `index` is a list of integers of these `kinds`."""
    model = context.data_model_manager[kind]
    shape = cgutils.unpack_tuple(builder, model.get(builder, array, "shape"))
    places = [context.cast(builder, value, own, types.intp) for value, own in zip(index, kinds, strict=True)]
    if context.enable_boundscheck:
        last = builder.add(places[-1], places[-1].type(count - 1))
        for place, length in zip([*places, last], [*shape, shape[-1]], strict=True):
            cgutils.do_boundscheck(context, builder, place, length)
    offset = places[0]
    for place, length in zip(places[1:], shape[1:], strict=True):
        offset = builder.add(builder.mul(offset, length), place)
    return builder.gep(model.get(builder, array, "data"), [offset], inbounds=True)


def names_an_entry(kind: Any, kinds: Any) -> bool:
    """Whether `address` can index an array of this kind with integers of these."""
    whole = isinstance(kind, types.Array) and kind.layout == "C" and len(kinds) == kind.ndim
    return whole and all(isinstance(own, types.Integer) for own in kinds)


class _Lower(Lower):
    """Reads and writes an entry in a few instructions. Numba's own way allows for a negative index, and takes fifty."""

    def _entry(self, array: Any, index: Any) -> Any:
        kind, kinds = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(kinds, types.BaseTuple)
        if not names_an_entry(kind, kinds := kinds if several else [kinds]):
            return None
        value = self.loadvar(index.name)
        values = [self.builder.extract_value(value, k) for k in range(len(kinds))] if several else [value]
        return address(self.context, self.builder, kind, self.loadvar(array.name), kinds, values)

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._entry(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, signature)
        stored = self.typeof(array.name).dtype
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, stored, pointer), stored, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (pointer := self._entry(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        stored = self.typeof(array.name).dtype
        number = self.context.cast(self.builder, self.loadvar(value.name), self.typeof(value.name), stored)
        return self.context.pack_value(self.builder, stored, number, pointer)

    def lower_binop(self, kind: Any, expression: Any, function: Any) -> Any:
        """A square is a product. Numba's is a loop, which it leaves LLVM to unroll."""
        if (
            function is operator.pow
            and expression.static_rhs == 2
            and self.typeof(expression.lhs.name) == types.float64
        ):
            value = self.loadvar(expression.lhs.name)
            return self.builder.fmul(value, value)
        return super().lower_binop(kind, expression, function)


class _KernelLibrary(JITCodeLibrary):
    """Optimised in one pass. Its loops are short and use `quads`, so LLVM neither widens nor unrolls them."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _PartLibrary(_KernelLibrary):
    """Only ever linked into a kernel, so it needs no optimising and no machine code of its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "snmmstudy_lowering"
    lowering_class = _Lower

    def run_pass(self, state: Any) -> bool:
        state.flags.no_compile = is_part = state.flags.no_cpython_wrapper
        state.library = (_PartLibrary if is_part else _KernelLibrary)(
            state.targetctx.codegen(), state.func_id.func_name
        )
        state.library.enable_object_caching()
        super().run_pass(state)
        if is_part:  # callers find a function by its entry point, for which any new built-in method can stand
            state.cr = state.cr._replace(cfunc=[].copy)
            state.targetctx.insert_user_function(state.cr.cfunc, state.cr.fndesc, [state.library])
        return True


class Pipeline(Compiler):
    """Numba's passes, with the lowering above."""

    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        if KNOWN_NUMBA:
            manager.passes = [(_Lowering if step is NativeLowering else step, text) for step, text in manager.passes]
            manager.finalize()
        return [manager]
