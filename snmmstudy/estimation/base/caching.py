"""A disk cache of compiled kernels that neither goes stale nor stops a fit."""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

from snmmstudy.estimation.base.lowering import KNOWN_NUMBA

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


class KernelCache(FunctionCache):
    """Numba's own watches one file, though a compiled function holds a copy of all that it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(function.__code__.co_filename).resolve()
        digests = _sources(path, path.parents[function.__module__.count(".")]).values()
        # The version is compared before the rest of the index is unpickled, which could name classes that are gone.
        self._cache_file._version += hashlib.sha256(b"".join(sorted(digests))).hexdigest()

    def load_overload(self, *arguments: Any) -> Any:
        try:
            # The public method first sets up the whole compiler, which code that allocates nothing can do without.
            return (super()._load_overload if KNOWN_NUMBA else super().load_overload)(*arguments)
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
