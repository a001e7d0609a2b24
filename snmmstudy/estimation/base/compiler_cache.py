"""Where Numba keeps a module's compiled kernels.

Numba watches only a kernel's own file, though the compiled code holds a copy of every function and constant that it
uses. So each module gets a folder that is named after its source and after all that it imports from its package. An
edit or an upgrade then leads to a new folder, and never to old code. Any of these folders may be deleted at any time.
"""

import hashlib
import os
import re
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numba
from platformdirs import user_cache_path

NUMBA_CONFIG: Any = numba.config  # it has an attribute for each NUMBA_ variable of the environment
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@cache
def _imported_files(path: Path, package: Path) -> list[Path]:
    """The files of a package from which one of its files imports."""
    files = []
    for module, names in _IMPORT.findall(_read(path)):
        top, *parts = module.split(".")
        if top == package.name:
            place = package.joinpath(*parts)
            submodules = [place / f"{name}.py" for name in re.findall(r"\w+", names)]
            files += [file for file in (place.with_suffix(".py"), *submodules) if file.is_file()]
    return files


def _package_folder(module: str) -> Path:
    return Path(sys.modules[module.partition(".")[0]].__path__[0])


@cache
def folder_name(module: str) -> str:
    """A digest of a module's source and of all that it imports from its package, however indirectly."""
    package = _package_folder(module)
    files = [Path(str(sys.modules[module].__file__))]
    for file in files:  # the list grows as it is read
        files += [other for other in dict.fromkeys(_imported_files(file, package)) if other not in files]
    digest = hashlib.sha256("".join(map(_read, files)).encode())
    return digest.hexdigest()[:16]  # short, as Numba adds up to 130 characters, the module's name among them


def without_length_limit(path: str) -> str:
    """An absolute path in the form to which Windows does not apply its limit of 260 characters."""
    if sys.platform != "win32" or path.startswith("\\\\?\\"):
        return path
    return "\\\\?\\" + (f"UNC{path[1:]}" if path.startswith("\\\\") else path)


def writable_folder(module: str) -> Path:
    """A module's folder: under NUMBA_CACHE_DIR, in the package, or in the user's cache; the first that is writable."""
    roots = [_package_folder(module) / "__pycache__", user_cache_path("numba")]
    if NUMBA_CONFIG.CACHE_DIR:
        roots.insert(0, Path(NUMBA_CONFIG.CACHE_DIR))
    refusals = []
    for root in roots:
        folder = Path(without_length_limit(os.path.abspath(root)), "snmmstudy-kernels", folder_name(module))
        try:
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
        except OSError as error:
            refusals.append(f"{root}: {error.strerror}")
        else:
            return folder
    raise OSError("; ".join(refusals))
