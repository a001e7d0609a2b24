"""Opening a saved fit of either estimator."""

from os import PathLike
from typing import Any

from snmmstudy.estimation.nlme import NLME
from snmmstudy.estimation.snmm import SNMM


def load(path: str | PathLike[str], model: Any = None) -> SNMM | NLME:
    """Read a fit that `save` wrote. Pass `model` again if it was written as Python functions."""
    return SNMM.load(path, model)
