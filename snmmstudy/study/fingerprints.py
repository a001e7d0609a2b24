"""A fingerprint of a method or a generator, so that stored fits belong to the code that made them.

It is taken from the code that is loaded, and not from its file, so comments, blank lines and other functions do not
count, and a notebook's functions have one too. It follows the names that the code uses, as far as they are the user's
own. A library's function counts by its name alone.
"""

import dis
import hashlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from functools import cached_property, partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError

Fingerprint = dict[str, str]  # a digest of each part, by what the user calls it
_PYTHON, _FILE = "Python", "the file "
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MUTATORS = {"append", "extend", "add", "update", "setdefault", "insert", "pop", "clear", "write"}
_PLAIN = (str, bytes, int, float, complex, range, slice, PurePath, Enum, np.generic, type(None), type(...))


def fingerprint(thing: Any, depends: Iterable[str | os.PathLike[str]] = ()) -> Fingerprint:
    """That of a function, an estimator or a program, and of the files that it `depends` on."""
    parts = {"its code or options": digest(thing), _PYTHON: sys.implementation.cache_tag or ""}
    own_files = thing.files() if hasattr(type(thing), "files") else []
    for path in [*own_files, *depends]:
        try:
            with Path(path).expanduser().open("rb") as file:
                parts[f"{_FILE}{path}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        except OSError as error:
            raise InputError(f"cannot read '{path}', on which the study depends: {error.strerror}") from None
    return parts


def is_comparable(old: Fingerprint, new: Fingerprint) -> bool:
    """Another version of Python compiles the same source to other code."""
    return old.get(_PYTHON) == new.get(_PYTHON)


def changes(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The parts that differ. A file that was not there before is a program's own output, such as its log."""
    return [part for part in old if old[part] != new.get(part)]


def digest(thing: Any) -> str:
    """Sixteen hexadecimal digits that stand for any object."""
    return hashlib.sha256("\0".join(_describe(thing, set())).encode(errors="replace")).hexdigest()[:16]


def _is_own(thing: Any) -> bool:
    """Whether a function, a class or a module is the user's, and not a library's."""
    name = thing.__name__ if isinstance(thing, ModuleType) else str(getattr(thing, "__module__", ""))
    if name.partition(".")[0] in ("snmmstudy", *sys.stdlib_module_names):
        return False
    return not str(getattr(sys.modules.get(name), "__file__", "")).startswith(_LIBRARIES)


def _describe(thing: Any, within: set[int]) -> Iterator[str]:
    """Words that change if the thing does. `within` holds the objects that lead to it, which ends any cycle."""
    if isinstance(thing, _PLAIN):
        yield repr(thing.item() if isinstance(thing, np.generic) else thing)
    elif id(thing) not in within:
        yield type(thing).__qualname__
        for part in _parts(thing, is_root=not within):
            yield from _describe(part, within | {id(thing)})


def _parts(thing: Any, is_root: bool) -> Iterable[Any]:
    if isinstance(thing, np.ndarray):
        return thing.shape, thing.tolist() if thing.dtype == object else hashlib.sha256(thing.tobytes()).hexdigest()
    if isinstance(thing, pd.Series | pd.DataFrame | pd.Index):
        return (hashlib.sha256(pd.DataFrame(thing).to_csv().encode()).hexdigest(),)
    if isinstance(thing, Mapping):
        return sorted(thing.items(), key=lambda item: digest(item[0]))
    if isinstance(thing, set | frozenset):
        return sorted(map(digest, thing))
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, partial):
        return digest(thing.func) if is_root else thing.func, thing.args, thing.keywords
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
    if inspect.ismethod(thing):
        return thing.__func__, thing.__self__
    if isinstance(thing, property | cached_property):
        return (thing.fget if isinstance(thing, property) else thing.func,)
    if isinstance(thing, ModuleType):
        return (thing.__name__,)
    if isinstance(thing, FunctionType) and (
        _is_own(thing) or is_root and not thing.__module__.startswith("snmmstudy.")
    ):
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, _names_used(thing)
    if isinstance(thing, type) and _is_own(thing):
        members = vars(thing).items()
        own = {name: value for name, value in members if _is_written_out(name, value)}
        return thing.__bases__, own
    if hasattr(thing, "__wrapped__"):  # by a cache, a compiler or the like
        return (thing.__wrapped__,)
    if isinstance(thing, type) or inspect.isroutine(thing) or isinstance(thing, np.ufunc):
        return (getattr(thing, "__qualname__", getattr(thing, "__name__", "")),)
    if hasattr(thing, "get_params"):
        return type(thing), thing.get_params(deep=False)
    return type(thing), _attributes(thing)


def _is_written_out(name: str, member: Any) -> bool:
    """Whether a class's member is the user's own, and not one that Python or a base class has added."""
    if isinstance(member, FunctionType | staticmethod | classmethod | property | cached_property):
        return True
    return not name.startswith(("__", "_abc", "_sklearn")) and not inspect.ismethoddescriptor(member)


def _attributes(thing: Any) -> dict[str, Any]:
    """Of a library's object, only the public ones that are plain data: the others hold its caches and its state."""
    attributes = getattr(thing, "__dict__", {})
    if _is_own(type(thing)) or type(thing).__module__.startswith("snmmstudy."):
        fields = getattr(thing, "__dataclass_fields__", attributes)
        return {name: value for name, value in attributes.items() if name in fields}
    public = {name: value for name, value in attributes.items() if not name.startswith("_")}
    return {name: value for name, value in public.items() if isinstance(value, (*_PLAIN, tuple, dict, np.ndarray))}


def _names_used(function: FunctionType) -> dict[str, Any]:
    """The module's and the closure's values that a function reads. One that it writes is a cache or a counter."""
    steps = list(_instructions(function.__code__))
    stored_into = {_start(step) for step in steps if step.opname == "STORE_SUBSCR"}
    read, written = set[str](), {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for step, following in zip(steps, steps[1:], strict=False):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME"):
            is_mutated = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and following.argval in _MUTATORS
            (written if is_mutated or _start(step) in stored_into else read).add(step.argval)
    known = function.__globals__ | dict(inspect.getclosurevars(function).nonlocals)
    values = {name: known[name] for name in (read - written) & known.keys()}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    for name, module in list(values.items()):
        if isinstance(module, ModuleType) and _is_own(module):
            values |= {f"{name}.{key}": vars(module)[key] for key in attributes & vars(module).keys()}
    return values


def _start(step: dis.Instruction) -> tuple[Any, Any]:
    return (step.positions.lineno, step.positions.col_offset) if step.positions else (None, None)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
