"""Compiling kernels with Numba.

A kernel allocates nothing and uses no negative index: its caller passes the arrays to write to, and any scratch. So it
counts no references, which would double the time to compile it.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any

from numba.core import types
from numba.core.event import Listener, install_listener
from numba.core.registry import CPUDispatcher

from snmmstudy.estimation.base.caching import KernelCache
from snmmstudy.estimation.base.lowering import Pipeline

# Sums may be reordered; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "forceinline": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


class _Part(CPUDispatcher):
    """A function as other kernels call it."""

    def __init__(self, function: Callable[..., Any], inline: bool) -> None:
        options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": inline}
        super().__init__(function, targetoptions=options, pipeline_class=Pipeline)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """One version serves every constant argument."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _Kernel(CPUDispatcher):
    """A function as Python calls it, with a cache on disk wherever there is a folder to write to."""

    def __init__(self, function: Callable[..., Any], inline: bool) -> None:
        super().__init__(function, targetoptions=_OPTIONS, pipeline_class=Pipeline)
        self._inline = inline

    def compile(self, signature: Any) -> Any:
        if not self.overloads:
            with suppress(RuntimeError, OSError):  # a read-only install and a read-only home
                self._cache = KernelCache(self.py_func)
        return super().compile(signature)

    @cached_property
    def _part(self) -> Any:
        return _Part(self.py_func, self._inline)

    @property
    def _numba_type_(self) -> types.Dispatcher:
        return types.Dispatcher(self._part)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel when it is first called, from Python or from another kernel."""
    return _Kernel(function, inline=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `compiled`, for a small function that its callers take in whole."""
    return _Kernel(function, inline=True)


class _Notice(Listener):
    shown = False

    def on_start(self, event: Any) -> None:
        if not _Notice.shown:
            _Notice.shown = True
            print("snmmstudy: compiling, which is needed only once", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


def announcing_compilation(verbose: bool) -> AbstractContextManager[Any]:
    """A context that explains the wait if the disk cache is cold."""
    return install_listener("numba:compile", _Notice()) if verbose else nullcontext()
