"""Atoms, and the regression on them. Start with `composing.py`."""

from snmmstudy.estimation.dictionary.composing import Dictionary, default_dictionary, resolve_dictionary

__all__ = ["Dictionary", "default_dictionary", "resolve_dictionary"]
