"""Formulas of covariates.

One may come from anyone's saved fit, and formulaic would run a call in it as Python. So we compute the factors
ourselves, and formulaic sees only their values, under names of ours. It expands the terms and codes the categories.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.factors import Column, check_levels, restore_names, split_factors

_LONGEST = 10_000
_MOST_STARS = 12  # each one can double the terms
_HIGH_POWER = re.compile(r"\)\s*(\*\*|\^)\s*(\d\d|[5-9])")  # (a + b + c)**20 has too many products to list
_OWN_POWER = re.compile(r"(_factor\d+_)(?:\s*(?:\*\*|\^)\s*(\d+)|\s*[*:]\s*\1)")  # x**2, or x * x


def formulas_by_effect(covariates: str | Mapping[str, str] | None, effects: Sequence[str]) -> dict[str, str]:
    """One formula an effect, in the effects' order; a single formula applies to all."""
    if not isinstance(covariates, str | Mapping | None):
        raise InputError(
            f"covariates must be a formula such as 'sex + age', or one for each effect, not {covariates!r}"
        )
    given = dict.fromkeys(effects, covariates) if isinstance(covariates, str) else dict(covariates or {})
    for effect in given:
        check_choice("effect in covariates", effect, effects)
    return {effect: str(given[effect]).strip().removeprefix("~") for effect in effects if effect in given}


def formula_columns(formulas: Mapping[str, str]) -> list[str]:
    """The columns that the formulas read."""
    return sorted({name for text in formulas.values() for name in Formula(text).columns})


class Formula:
    """A checked formula, which turns a frame of covariates into columns of numbers."""

    def __init__(self, text: str) -> None:
        import formulaic  # slow to import, and most fits have no covariates

        self.text = text
        if len(text) > _LONGEST:
            raise InputError(f"a formula may have at most {_LONGEST:,} characters, and not {len(text):,}")
        outline, factors = split_factors(text)
        self._labels = {name: factor.label for name, factor in factors.items()}
        if _HIGH_POWER.search(outline) or outline.count("*") > _MOST_STARS:
            raise InputError(f"cannot read the formula {text!r}: it has interactions of too high an order")
        try:
            self._terms: Any = formulaic.Formula(outline)
        except Exception as error:  # its parser raises errors of many kinds
            raise InputError(
                f"cannot read the formula {text!r}: {self._first_line(error)} A name with spaces or signs needs "
                "backticks: `dose (mg)`."
            ) from None
        used = {factor.expr for term in self._terms for factor in term.factors}  # "a + b - b" does not read b
        self._factors = {name: factor for name, factor in factors.items() if name in used}
        self.columns = {column for factor in self._factors.values() for column in factor.columns}
        self.bare_columns = {factor.label for factor in self._factors.values() if isinstance(factor, Column)}
        unbracketed = re.sub(r"\(\s*(_factor\d+_)\s*\)", r"\1", outline)
        self.notes = [
            f"In the formula {text!r}, a power of {self._labels[name]} stands for its interactions, and adds nothing. "
            f"For the power itself, write I({self._labels[name]}**{power or 2})."
            for name, power in _OWN_POWER.findall(unbracketed)
        ]

    def learn(self, frame: pd.DataFrame) -> list[tuple[str, set[str]]]:
        """Fix the levels and the transforms from a frame.

        Return each column's name, and the covariates that it reads.
        """
        matrix = self._evaluate(self._terms, frame, na_action="raise")
        if "Intercept" not in matrix.columns:
            raise InputError(f"the formula {self.text!r} must keep its intercept")
        self._specification = matrix.model_spec
        self.term_labels: list[str] = []  # of each column, without any levels
        described = []
        for term, places in self._specification.term_indices.items():
            factors = [self._factors[factor.expr] for factor in term.factors if factor.expr in self._factors]
            reads = {column for factor in factors for column in factor.columns}
            self.term_labels += [":".join(factor.label for factor in factors)] * len(places) * bool(factors)
            described += [(restore_names(matrix.columns[place], self._labels), reads) for place in places]
        return described[1:]

    def __call__(self, frame: pd.DataFrame) -> Array:
        """The columns (rows, k), without the intercept."""
        return np.asarray(self._evaluate(self._specification, frame).to_numpy(float)[:, 1:])

    def _evaluate(self, source: Any, frame: pd.DataFrame, **options: str) -> Any:
        try:
            with np.errstate(all="ignore"):
                # As a context and not as a frame, since a factor such as poly(x, 2) has several columns.
                values = {name: factor(frame) for name, factor in self._factors.items()}
                for factor, coding in getattr(source, "factor_contrasts", {}).items():
                    check_levels(self._labels[factor.expr], values[factor.expr], coding.levels)
                return source.get_model_matrix(pd.DataFrame(index=frame.index), context=values, **options)
        except Exception as error:  # a transform raises whatever its arguments lead to
            raise InputError(f"cannot evaluate the formula {self.text!r}: {self._first_line(error)}") from None

    def _first_line(self, error: Exception) -> str:
        return restore_names(str(error).partition("\n")[0], self._labels)
