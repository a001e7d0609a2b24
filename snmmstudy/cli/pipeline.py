"""A run from start to end: claim the folder, do what is missing, and report."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from snmmstudy.config.reading import unread_warnings
from snmmstudy.config.settings import Settings
from snmmstudy.errors import FitWarning, InputError
from snmmstudy.runs import folders
from snmmstudy.runs.plan import Plan
from snmmstudy.runs.results import load_results
from snmmstudy.study.manifests import MANIFEST
from snmmstudy.study.results import hopeless_methods


def _read(settings: Settings) -> tuple[Any, dict[str, str]]:
    return settings.experiment.step("read")(settings) if "read" in settings.experiment.steps else (None, {})


def inputs_of(settings: Settings) -> dict[str, str]:
    """The hashes of the files that a run reads."""
    return _read(settings)[1]


def warn_of_unread(keys: Sequence[str]) -> None:
    """Name the settings that were given in vain."""
    for text in unread_warnings(keys):
        print(f"warning: {text}", file=sys.stderr)


def check(plan: Plan, folder: Path | None = None) -> tuple[Any, dict[str, str], Path]:
    """Find every fault that shows without fitting, and write nothing. Return the data, their hashes and the folder."""
    settings = plan.settings
    data, inputs = _read(settings)
    folder = folder or plan.default_folder(inputs)
    folders.check(folder, settings, inputs)
    if "check" in settings.experiment.steps:
        settings.experiment.step("check")(settings, data)
    for part in plan.parts:
        if not part.settings.experiment.may_be_missing:
            check(part, folder / part.label)
    return data, inputs, folder


def execute(plan: Plan, folder: Path | None = None, with_report: bool = True) -> Path:
    """Carry out a plan, in `folder` or else in the plan's own, and return the folder."""
    settings, (data, inputs, folder) = plan.settings, check(plan, folder)
    with folders.claim(folder, settings, inputs, {"departures": plan.departures, "unread": plan.unread}):
        if plan.parts:
            _run_parts(plan, folder, with_report)
        else:
            with warnings.catch_warnings(action="always", category=FitWarning):
                warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
                settings.experiment.step("run")(settings, data, folder)
        if with_report:
            publish(folder)
    return folder


def _run_parts(plan: Plan, folder: Path, with_report: bool) -> None:
    """Run each study within a plan, but for one whose data cannot be had."""
    missing = {}
    folders.amend(folder, {"parts": [part.label for part in plan.parts]})
    for part in plan.parts:
        print(f"== {part.label}", flush=True)
        try:
            execute(part, folder / part.label, with_report)
        except InputError as error:
            if not part.settings.experiment.may_be_missing or (folder / part.label / MANIFEST).exists():
                raise
            missing[part.label] = str(error)
    folders.amend(folder, {"missing": missing})


def publish(folder: Path) -> None:
    """Write a folder's report, and print its main tables."""
    from snmmstudy.report.build import build  # seaborn is slow to import, and workers never need it

    print(build(folder, trust=True), flush=True)


def refuse_hopeless(folder: Path) -> None:
    """End with an error if all the fits of some method failed."""
    with warnings.catch_warnings(action="ignore"):  # the report has said what it leaves out
        estimates = load_results(folder).tables.get("estimates")
    if estimates is not None and (sentences := hopeless_methods(estimates)):
        raise InputError(f"{' '.join(sentences)} Mend it, and the same command fits it again.")
