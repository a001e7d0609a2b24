"""The report that a result folder calls for."""

from pathlib import Path
from pkgutil import resolve_name

from snmmstudy.config.experiments import EXPERIMENTS
from snmmstudy.errors import NeedsCode
from snmmstudy.runs.folders import SWEEP, read_manifest


def build(folder: Path, trust: bool = False) -> str:
    """Write the folder's tables, figures and page; return what the terminal should show.

    Code that the folder names is run only with `trust`.
    """
    kind = read_manifest(folder)["experiment"]
    write = resolve_name("snmmstudy.report.sweep:report") if kind == SWEEP else EXPERIMENTS[kind].step("report")
    try:
        return str(write(folder, trust))
    except NeedsCode:
        return str(resolve_name("snmmstudy.report.fit:report_without_code")(folder))
