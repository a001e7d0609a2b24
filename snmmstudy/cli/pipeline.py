"""A run from start to end: claim the folder, do what is missing, and report."""

import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType

from snmmstudy.config.reading import unread_warnings
from snmmstudy.config.settings import SIMULATIONS, Settings
from snmmstudy.errors import InputError
from snmmstudy.study import folders, single_fit
from snmmstudy.study.plan import Plan


def _study(name: str) -> ModuleType:
    """A module of `study`, imported when it is needed: a single fit should not wait for the others."""
    return import_module(f"snmmstudy.study.{name}")


def _read(settings: Settings) -> tuple[single_fit.Source | None, dict[str, str]]:
    source = single_fit.read_source(settings) if settings.name in ("fit", "auction") else None
    if settings.name == "power":
        return None, {"fit": _study("power").sha256(settings)}
    return source, {"data": source.sha256} if source else {}


def inputs_of(settings: Settings) -> dict[str, str]:
    """The hashes of the files that a run reads."""
    return _read(settings)[1]


def warn_of_unread(keys: Sequence[str]) -> None:
    """Name the settings that were given in vain."""
    for text in unread_warnings(keys):
        print(f"warning: {text}", file=sys.stderr)


def check(plan: Plan, folder: Path | None = None) -> tuple[single_fit.Source | None, dict[str, str], Path]:
    """Find every fault that shows without fitting, and write nothing. Return the data, their hashes and the folder."""
    settings = plan.settings
    source, inputs = _read(settings)
    folder = folder or plan.default_folder(inputs)
    folders.check(folder, settings, inputs)
    if source is not None:
        single_fit.check(settings, source)
    elif settings.name in (*SIMULATIONS, "power"):
        _study("simulation").check(settings)
    elif settings.name == "theory":
        _study("theory").check(settings)
    for part in plan.parts:
        if part.settings.name != "auction":  # whose data may be missing
            check(part, folder / part.label)
    return source, inputs, folder


def execute(plan: Plan, folder: Path | None = None) -> Path:
    """Carry out a plan, in `folder` or else in the plan's own, and return the folder."""
    if folder is None:  # a sweep has warned for its points
        warn_of_unread(plan.unread)
    settings, (source, inputs, folder) = plan.settings, check(plan, folder)
    with folders.claim(folder, settings, inputs, {"departures": plan.departures, "unread": plan.unread}):
        if source is not None:
            single_fit.run(settings, source, folder)
        elif settings.name == "theory":
            _study("theory").run(settings, folder)
        elif plan.parts:
            _run_parts(plan, folder)
        else:
            _study("simulation").run(settings, folder)
        publish(folder)
    return folder


def _run_parts(plan: Plan, folder: Path) -> None:
    """Run each study within a plan. Only the auction data may be missing."""
    missing = {}
    folders.amend(folder, {"parts": [part.label for part in plan.parts]})
    for part in plan.parts:
        print(f"== {part.label}", flush=True)
        try:
            execute(part, folder / part.label)
        except InputError as error:
            if part.settings.name != "auction" or (folder / "auction" / folders.MANIFEST).exists():
                raise
            missing["auction"] = str(error)
    folders.amend(folder, {"missing": missing})


def publish(folder: Path) -> None:
    """Write a folder's report, and print its main tables."""
    from snmmstudy.report.build import build  # seaborn is slow to import, and workers never need it

    print(build(folder, trust=True), flush=True)
