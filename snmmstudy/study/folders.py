"""A result folder: its manifest, its lock, and the refusal to mix results of different settings."""

import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from snmmstudy import __version__
from snmmstudy.config.sections import WHITE
from snmmstudy.config.settings import EXPERIMENTS, Settings, differences, parse
from snmmstudy.errors import InputError
from snmmstudy.formats.files import write_text
from snmmstudy.study.store import READ_ONLY

FORMAT_VERSION, MANIFEST = 3, "manifest.json"
Conflicts = dict[str, tuple[Any, Any]]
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


def read_manifest(folder: Path) -> dict[str, Any]:
    """A folder's manifest, if this version can read it."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version = int(manifest["format_version"])
        if version <= FORMAT_VERSION:
            manifest = _migrated(dict(manifest), version)
            _check_entries(manifest)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"'{folder}' is not a result folder: it has no {MANIFEST}") from None
    except OSError as error:
        raise InputError(f"cannot read '{folder / MANIFEST}': {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"'{folder / MANIFEST}' is damaged, or is not snmmstudy's") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{folder}' is in format version {version}; snmmstudy {__version__} reads up to {FORMAT_VERSION}, so "
            "upgrade it"
        )
    return manifest


def _check_entries(manifest: Mapping[str, Any]) -> None:
    """Among other things, that no name leads out of the folder, or to a module."""
    names = [*manifest.get("parts", ()), *(point["folder"] for point in manifest.get("points", ()))]
    kind, texts = manifest["experiment"], [manifest["created"], manifest["versions"]["snmmstudy"]]
    if (
        kind not in (*EXPERIMENTS, "sweep")
        or not all(re.fullmatch(r"(?!\.+$)[\w.,=+-]+", name) for name in names)
        or not all(isinstance(text, str) for text in texts)
        or not isinstance(manifest["inputs"], dict)
        or not isinstance(manifest.get("unread", []), list)
        or not (isinstance(manifest["points"], list) if kind == "sweep" else manifest["settings"]["name"] == kind)
    ):
        raise ValueError(kind)


def _migrated(manifest: dict[str, Any], version: int) -> dict[str, Any]:
    """A manifest in today's format. A sweep has no settings, and its own has not changed."""
    for migrate in (_from_version_1, _from_version_2)[max(version, 1) - 1 :] if manifest.get("settings") else ():
        manifest = migrate(manifest)
    return manifest


def _from_version_2(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Every study ran all its replicates. Its rows lack standard errors and interval ends, which read as missing."""
    return {**manifest, "settings": manifest["settings"] | {"target_mcse": None}}


def _from_version_1(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """All noise was white, whichever methods the last run happened to name."""
    settings = manifest["settings"] | {"noise": WHITE}
    settings["estimators"] = {
        name: entry | {"noise": "white"} if _chooses_noise(entry) else entry
        for name, entry in settings["estimators"].items()
    }
    options = {name: {"noise": WHITE} for name in ("joint_saem", "known_saem")} | parse(settings).method_options()
    return {**manifest, "settings": settings, "method_options": options}


def _chooses_noise(entry: Mapping[str, Any]) -> bool:
    return (
        bool(re.fullmatch(r"snmmstudy\..*SNMM", str(entry.get("_target_"))))
        and entry.get("method", "joint_saem") == "joint_saem"
    )


def read_settings(folder: Path) -> Settings:
    """The settings of the last run into a folder."""
    return parse(read_manifest(folder)["settings"])


def amend(folder: Path, entries: Mapping[str, Any]) -> None:
    """Add to a folder's manifest."""
    _write(folder, read_manifest(folder) | dict(entries))


def _write(folder: Path, manifest: Mapping[str, Any]) -> None:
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


def _occupied(folder: Path) -> bool:
    """Whether a folder holds results of ours. A run that failed before it stored anything has no claim on it."""
    ours = (folder / MANIFEST).exists()
    taken = [path for pattern in _OURS for path in folder.glob(pattern) if path.name != MANIFEST or ours]
    if taken and not ours:
        raise InputError(
            f"'{folder}' holds '{taken[0].name}' but no {MANIFEST}, so it is not ours to overwrite; set another "
            "output_dir"
        )
    return bool(taken)


def conflicts(manifest: Mapping[str, Any], settings: Settings | None, inputs: Mapping[str, str]) -> Conflicts:
    """What keeps a run out of a folder: each setting's stored value and its new one. A sweep has no `settings`."""
    if manifest["experiment"] != (name := settings.name if settings else "sweep"):
        return {"experiment": (manifest["experiment"], name)}
    files = {
        f"sha256 of.{key}": (manifest["inputs"].get(key), inputs.get(key))
        for key in differences(manifest["inputs"], inputs)
    }
    return (parse(manifest["settings"]).conflicts(manifest["method_options"], settings) if settings else {}) | files


def refuse(folder: Path, found: Conflicts) -> None:
    """Raise the error for a folder of other settings, if there are conflicts."""
    if found:
        changes = "; ".join(
            f"{key} was {str(old)[:40]} and is now {str(new)[:40]}" for key, (old, new) in found.items()
        )
        raise InputError(f"'{folder}' holds results of other settings ({changes}); set another output_dir")


def check(folder: Path, settings: Settings | None, inputs: Mapping[str, str]) -> dict[str, Any] | None:
    """Refuse a folder that a run may not add to, and write nothing. Return its manifest if it holds results."""
    if not _occupied(folder):
        return None
    old = read_manifest(folder)
    refuse(folder, conflicts(old, settings, inputs))
    if settings is not None and old["versions"]["snmmstudy"] != __version__ and not settings.allow_other_version:
        raise InputError(
            f"'{folder}' was made by snmmstudy version {old['versions']['snmmstudy']}, and this is {__version__}; "
            "set allow_other_version=true to add to it, or set another output_dir"
        )
    return old


def find(preferred: Path, pattern: str, suits: Callable[[Path], bool]) -> Path:
    """The `preferred` folder, unless it is absent and one beside it `suits`: names have not always been made alike."""
    for folder in [] if preferred.exists() else sorted(preferred.parent.glob(pattern)):
        try:
            if suits(folder):
                return folder
        except InputError:  # how the checks say that it holds something else
            continue
        except OSError as error:
            print(f"warning: cannot look for earlier results in '{folder}' ({error.strerror})", file=sys.stderr)
    return preferred


@contextmanager
def claim(
    folder: Path, settings: Settings | None, inputs: Mapping[str, str], extra: Mapping[str, Any]
) -> Iterator[None]:
    """Lock a folder, check that it is new or this run's own, and write its manifest. A sweep has no `settings`."""
    with locked(folder):
        versions = {"snmmstudy": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _PACKAGES}
        new: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "experiment": settings.name if settings else "sweep",
            "seed": settings.seed if settings else None,
            "settings": settings.model_dump(mode="json") if settings else None,
            "inputs": dict(inputs),
            "method_options": settings.method_options() if settings else {},
            "versions": versions,
            "commit": _commit(),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "earlier_versions": [],
            **extra,
        }
        old = check(folder, settings, inputs)
        _write(folder, new if old is None else _continued(folder, old, new))
        yield


def _continued(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The manifest of a resumed run."""
    if new["settings"]:
        new["settings"]["estimators"] = old["settings"]["estimators"] | new["settings"]["estimators"]
        new["method_options"] = old["method_options"] | new["method_options"]
    was, runs = ({**manifest["versions"], "commit": manifest["commit"]} for manifest in (old, new))
    if changed := differences(was, runs):
        changes = ", ".join(f"{key} {was.get(key)} -> {runs.get(key)}" for key in changed)
        print(f"warning: '{folder}' was made with other versions ({changes})", file=sys.stderr)
    return new | {"created": old["created"], "earlier_versions": old["earlier_versions"] + [was] * bool(changed)}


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
