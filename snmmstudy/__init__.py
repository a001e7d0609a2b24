"""Semiparametric nonlinear mixed-effects models, and the simulation studies of the LASSO-SAEM paper."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from snmmstudy.data.reader import read_table
    from snmmstudy.errors import FitWarning, InputError
    from snmmstudy.estimation.cross_validation import compare
    from snmmstudy.estimation.dictionary.dictionaries import Dictionary
    from snmmstudy.estimation.loading import load
    from snmmstudy.estimation.models.model import Model
    from snmmstudy.estimation.nlme import NLME
    from snmmstudy.estimation.snmm import SNMM
    from snmmstudy.report.plotting import plot
    from snmmstudy.runs.results import load_results
    from snmmstudy.study.external import ExternalEstimator
    from snmmstudy.study.study import Study

__all__ = [
    "NLME",
    "SNMM",
    "Dictionary",
    "FitWarning",
    "InputError",
    "Model",
    "load",
    "load_results",
    "read_table",
    "compare",
    "plot",
    "ExternalEstimator",
    "Study",
]

# Imported on first use, so that the command line answers without waiting for Numba.
_HOMES = {
    "Dictionary": "estimation.dictionary",
    "ExternalEstimator": "study.external",
    "FitWarning": "errors",
    "InputError": "errors",
    "Model": "estimation.models",
    "NLME": "estimation.nlme",
    "SNMM": "estimation.snmm",
    "compare": "estimation.cross_validation",
    "plot": "report.plotting",
    "load": "estimation.loading",
    "load_results": "runs.results",
    "Study": "study.study",
    "read_table": "data.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'snmmstudy' has no attribute {name!r}")
    return getattr(import_module(f"snmmstudy.{_HOMES[name]}"), name)
