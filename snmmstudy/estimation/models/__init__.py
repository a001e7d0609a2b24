"""The functions a, b and c, and the law of the effects. Start with `model.py`."""

from snmmstudy.estimation.models.model import (
    CIRCADIAN,
    NAMED,
    SHAPE_INVARIANT,
    SITAR,
    Model,
    Term,
    circadian,
    resolve_model,
    shape_invariant,
    sitar,
)

__all__ = [
    "CIRCADIAN",
    "Model",
    "NAMED",
    "SHAPE_INVARIANT",
    "SITAR",
    "Term",
    "circadian",
    "resolve_model",
    "shape_invariant",
    "sitar",
]
