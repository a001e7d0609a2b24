"""A result folder: its settings, their migrations, and the refusal to mix results of different settings."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from snmmstudy import __version__
from snmmstudy.config.experiments import EXPERIMENTS
from snmmstudy.config.sections import WHITE
from snmmstudy.config.settings import Settings, differences, parse
from snmmstudy.errors import InputError
from snmmstudy.study import manifests

SWEEP = "sweep"  # in the place of an experiment
Conflicts = dict[str, tuple[Any, Any]]


def read_manifest(folder: Path) -> dict[str, Any]:
    """A folder's manifest, in today's format."""
    manifest = manifests.read(folder)
    with manifests.explained(folder):
        manifest = _migrated(manifest, int(manifest["format_version"]))
        _check_entries(manifest)
    return manifest


def _check_entries(manifest: Mapping[str, Any]) -> None:
    """Among other things, that no name leads out of the folder, or to a module."""
    names = [*manifest.get("parts", ()), *(point["folder"] for point in manifest.get("points", ()))]
    kind, texts = manifest["experiment"], [manifest["created"], manifest["versions"]["snmmstudy"]]
    if (
        kind not in (*EXPERIMENTS, SWEEP)
        or not all(re.fullmatch(r"(?!\.+$)[\w.,=+-]+", name) for name in names)
        or not all(isinstance(text, str) for text in texts)
        or not isinstance(manifest["inputs"], dict)
        or not isinstance(manifest.get("unread", []), list)
        or not (
            isinstance(manifest["points"], list)
            if kind == SWEEP
            else (manifest["settings"] or {"name": "study"})["name"] == kind
        )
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
    manifests.write(folder, read_manifest(folder) | dict(entries))


def conflicts(manifest: Mapping[str, Any], settings: Settings | None, inputs: Mapping[str, str]) -> Conflicts:
    """What keeps a run out of a folder: each setting's stored value and its new one. A sweep has no `settings`."""
    if manifest["experiment"] != (name := settings.name if settings else SWEEP):
        return {"experiment": (manifest["experiment"], name)}
    if settings and not manifest["settings"]:
        return {"the caller": ("Python", "a command")}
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
    if not manifests.is_occupied(folder):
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
    with manifests.locked(folder):
        new = manifests.new(settings.name if settings else SWEEP, settings.seed if settings else None)
        new |= {"inputs": dict(inputs), **extra}
        if settings:
            new |= {"settings": settings.model_dump(mode="json"), "method_options": settings.method_options()}
        if (old := check(folder, settings, inputs)) is not None:
            if settings:
                new["settings"]["estimators"] = old["settings"]["estimators"] | new["settings"]["estimators"]
                new["method_options"] = old["method_options"] | new["method_options"]
            new = manifests.continued(folder, old, new)
        manifests.write(folder, new)
        yield
