"""A result folder's manifest, which says what made it; and its lock."""

import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from snmmstudy import __version__
from snmmstudy.errors import InputError
from snmmstudy.formats.files import write_text
from snmmstudy.study.store import READ_ONLY

FORMAT_VERSION, MANIFEST = 4, "manifest.json"
_PACKAGES = ("numpy", "scipy", "pandas", "numba", "scikit-learn", "joblib", "hydra-core")
_OURS = (
    "report.*",
    "estimates.csv",
    "summary.csv",
    "parameters.csv",
    "subjects.csv",
    "fitted.csv",
    "curve.csv",
    "tables",
    "figures",
    "latex",
    "fit*.zip",
    "fits.sqlite",
    "theory.json",
    "*/manifest.json",
)


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Name the manifest, whatever is wrong with it."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"'{folder}' is not a result folder: it has no {MANIFEST}") from None
    except OSError as error:
        raise InputError(f"cannot read '{folder / MANIFEST}': {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"'{folder / MANIFEST}' is damaged, or is not snmmstudy's") from None


def read(folder: Path) -> dict[str, Any]:
    """A folder's manifest as it was written, if this version can read it."""
    with explained(folder):
        manifest = dict(json.loads((folder / MANIFEST).read_text(encoding="utf-8")))
        version = int(manifest["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{folder}' is in format version {version}; snmmstudy {__version__} reads up to {FORMAT_VERSION}, so "
            "upgrade it"
        )
    return manifest


def write(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Replace a folder's manifest."""
    write_text(folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder and have it alone. The system drops the lock if the process dies."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"'{folder}' is in use by another run; wait for it, or set another output_dir") from None
    except OSError as error:
        advice = READ_ONLY if os.path.exists(folder / MANIFEST) else "set another output_dir"
        raise InputError(f"cannot write to '{folder}' ({error.strerror}); {advice}") from None
    try:
        yield
    finally:
        lock.release()


def is_occupied(folder: Path) -> bool:
    """Whether a folder holds results of ours. A run that failed before it stored anything has no claim on it."""
    ours = (folder / MANIFEST).exists()
    taken = [path for pattern in _OURS for path in folder.glob(pattern) if path.name != MANIFEST or ours]
    if taken and not ours:
        raise InputError(
            f"'{folder}' holds '{taken[0].name}' but no {MANIFEST}, so it is not ours to overwrite; set another "
            "output_dir"
        )
    return bool(taken)


def new(experiment: str, seed: int | None) -> dict[str, Any]:
    """The manifest of a run that starts now, and has no settings."""
    versions = {"snmmstudy": __version__, "python": platform.python_version()}
    return {
        "format_version": FORMAT_VERSION,
        "experiment": experiment,
        "seed": seed,
        "settings": None,
        "inputs": {},
        "method_options": {},
        "versions": versions | {name: _version(name) for name in _PACKAGES},
        "commit": _commit(),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "earlier_versions": [],
    }


def continued(folder: Path, old: Mapping[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """The manifest of a resumed run."""
    was, runs = ({**manifest["versions"], "commit": manifest["commit"]} for manifest in (old, now))
    if changed := [key for key in sorted(was | runs) if was.get(key) != runs.get(key)]:
        changes = ", ".join(f"{key} {was.get(key)} -> {runs.get(key)}" for key in changed)
        print(f"warning: '{folder}' was made with other versions ({changes})", file=sys.stderr)
    return now | {"created": old["created"], "earlier_versions": old["earlier_versions"] + [was] * bool(changed)}


@contextmanager
def claim(folder: Path, seed: int) -> Iterator[None]:
    """Lock the folder of a `Study` in Python, check that it is new or such a study's, and write its manifest."""
    with locked(folder):
        manifest = new("study", seed)
        if is_occupied(folder):
            with explained(folder):
                if (old := read(folder))["experiment"] != "study" or old["settings"]:
                    raise InputError(f"'{folder}' holds the results of a command; set another output_dir")
                manifest = continued(folder, old, manifest)
        write(folder, manifest)
        yield


_version = cache(metadata.version)


@cache
def _commit() -> str | None:
    """The commit of the checkout that this code runs from, or of the git URL that it was installed from."""
    root = Path(__file__).resolve().parents[2]
    try:
        if (root / ".git").exists():
            command = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        return str(
            json.loads(metadata.distribution("snmmstudy").read_text("direct_url.json") or "")["vcs_info"]["commit_id"]
        )
    except (OSError, ValueError, KeyError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return None
