"""The families of atoms, under their public name."""

from snmmstudy.estimation.dictionary.families import (
    NAMED,
    BSplines,
    Bumps,
    Constant,
    Exponentials,
    Family,
    Fourier,
    Haar,
    HaarBoxes,
    Linear,
    Logistics,
    Powers,
)

__all__ = [
    "BSplines",
    "Bumps",
    "Constant",
    "Exponentials",
    "Family",
    "Fourier",
    "Haar",
    "HaarBoxes",
    "Linear",
    "Logistics",
    "NAMED",
    "Powers",
]
