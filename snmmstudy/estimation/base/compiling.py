"""Numba's settings, and a disk cache that neither goes stale nor stops a fit."""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.event import Listener, install_listener

# Sums may be reordered, which lets them vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
_WARNED = "SNMMSTUDY_CACHE_WARNED"  # in the environment, so that the workers do not repeat it


@cache
def _sources(path: Path, root: Path) -> dict[Path, bytes]:
    """The digest of a file, and of those under `root` that it imports, however indirectly."""
    text = path.read_bytes()
    found = {path: hashlib.sha256(text).digest()}
    for module, names in re.findall(r"^from ([\w.]+) import (\([^)]*|.*)", text.decode(), re.MULTILINE):
        place = root.joinpath(*module.split("."))
        for other in (place, *(place / name for name in re.findall(r"\w+", names))):
            if other.with_suffix(".py").is_file():
                found |= _sources(other.with_suffix(".py"), root)
    return found


def _warn(error: Exception) -> None:
    if _WARNED not in os.environ:
        os.environ[_WARNED] = "1"
        print(
            f"warning: Numba's cache failed ({type(error).__name__}: {error}), so the fit compiles without it. If "
            "this recurs, set NUMBA_CACHE_DIR to an empty folder on a disk with room.",
            file=sys.stderr,
        )


class _Cache(FunctionCache):
    """Numba's own watches one file, though a compiled function holds a copy of all that it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(function.__code__.co_filename).resolve()
        digests = _sources(path, path.parents[function.__module__.count(".")]).values()
        # The version is compared before the rest of the index is unpickled, which could name classes that are gone.
        self._cache_file._version += hashlib.sha256(b"".join(sorted(digests))).hexdigest()

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception as error:
            _warn(error)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:
            _warn(error)
            with suppress(OSError):  # the index may now point to older code
                os.unlink(self._cache_file._index_path)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, and cache on disk wherever there is a folder to write to."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # a read-only install and a read-only home
        dispatcher._cache = _Cache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small function into its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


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
