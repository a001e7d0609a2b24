"""The user's own code, which the settings name by `_target_`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import hydra.utils
from hydra.errors import InstantiationException

from snmmstudy.errors import InputError

Entry = Mapping[str, Any]


@contextmanager
def _explained(entry: Entry) -> Iterator[None]:
    try:
        yield
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ImportError):  # Hydra's own says only that it failed
            cause = cause.__cause__ or cause
        reason = str(cause).partition("\n")[0] or type(cause).__name__
        raise InputError(f"cannot build the _target_ {entry['_target_']}: {reason}") from cause


def instantiate(entry: Entry, *without: str) -> Any:
    """Call a `_target_` with the keys beside it."""
    with _explained(entry):
        return hydra.utils.instantiate({key: x for key, x in entry.items() if key not in without}, _convert_="all")


def locate(entry: Entry) -> Any:
    """The function or the class that a `_target_` names."""
    return instantiate({"_target_": entry["_target_"], "_partial_": True}).func


def depends_of(entry: Entry) -> list[str]:
    """The files that an entry says it reads."""
    files = entry.get("depends") or []
    return [files] if isinstance(files, str) else list(files)
