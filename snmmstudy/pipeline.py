"""A run from start to end: claim the folder, do what is missing, and report."""

from pathlib import Path

from snmmstudy.errors import InputError
from snmmstudy.settings import SIMULATIONS
from snmmstudy.study import folders, simulation, single_fit, theory
from snmmstudy.study.plan import Plan


def execute(plan: Plan, folder: Path | None = None) -> Path:
    """Carry out a plan, in `folder` or else in the plan's own, and return the folder."""
    settings = plan.settings
    source = single_fit.read_source(settings) if settings.name in ("fit", "auction") else None
    inputs = {"data": source.sha256} if source else {}
    if settings.name in SIMULATIONS:
        simulation.check(settings)
    folder = folder or plan.default_folder(inputs)
    with folders.claim(folder, settings, inputs, {"departures": plan.departures}):
        if source is not None:
            single_fit.run(settings, source, folder)
        elif settings.name == "theory":
            theory.run(settings, folder)
        elif settings.name == "paper":
            _run_parts(plan, folder)
        else:
            simulation.run(settings, folder)
        publish(folder)
    return folder


def _run_parts(plan: Plan, folder: Path) -> None:
    """Run each study of the paper. Only the auction data may be missing."""
    missing = {}
    folders.amend(folder, {"parts": [part.settings.name for part in plan.parts]})
    for part in plan.parts:
        print(f"== {part.settings.name}", flush=True)
        try:
            execute(part, folder / part.settings.name)
        except InputError as error:
            if part.settings.name != "auction" or (folder / "auction" / folders.MANIFEST).exists():
                raise
            missing["auction"] = str(error)
    folders.amend(folder, {"missing": missing})


def publish(folder: Path) -> None:
    """Write a folder's report, and print its main tables."""
    from snmmstudy.report.build import build  # seaborn is slow to import, and workers never need it

    print(build(folder), flush=True)
