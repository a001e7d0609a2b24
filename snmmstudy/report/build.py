"""The report that a result folder calls for."""

from pathlib import Path

from snmmstudy.report import auction, fit, index, simulation, sweep, theory
from snmmstudy.study.folders import read_manifest

_WRITERS = {
    "parametric": simulation.report,
    "semiparam": simulation.report,
    "auction": auction.report,
    "fit": fit.report,
    "theory": theory.report,
    "paper": index.report,
    "sweep": sweep.report,
}


def build(folder: Path) -> str:
    """Write the folder's tables, figures and page; return what the terminal should show."""
    return _WRITERS[read_manifest(folder)["experiment"]](folder)
