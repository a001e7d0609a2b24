"""Formulas of covariates. One may come from a saved fit, so it is held to a small grammar before it is evaluated."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.models import expressions

_TRANSFORMS = ("C", "I", "bs", "center", "exp", "log", "log10", "log2", "poly", "scale")
_LONGEST = 2000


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
    """A checked formula. Formulaic would rewrite backticks after any check, so it is given plain aliases instead."""

    def __init__(self, text: str) -> None:
        import formulaic  # slow to import, and most fits have no covariates

        self.text, quoted = text, list(dict.fromkeys(re.findall(r"`([^`]+)`", text)))
        self._aliases = {f"_quoted{k}_": name for k, name in enumerate(quoted)}
        plain = re.sub(r"`([^`]+)`", lambda found: f"_quoted{quoted.index(found[1])}_", text)
        if "~" in plain or "|" in plain:
            raise InputError(f"the formula {text!r} must list covariates only, such as 'sex + age'")
        try:
            if "`" in plain or len(plain) > _LONGEST or re.search(r"\)\s*(\*\*|\^)\s*(\d\d|[5-9])", plain):
                raise SyntaxError("it has an unpaired backtick, or is too large.")
            self._parsed: Any = formulaic.Formula(plain)
        except Exception as error:
            raise InputError(
                f"cannot read the formula {text!r}: {self._first_line(error)} A name with spaces or signs needs "
                "backticks: `dose (mg)`."
            ) from None
        self._reads = {term: set().union(*map(self._variables, term.factors)) for term in self._parsed}
        self._names = sorted(set().union(*self._reads.values()))
        self.columns = {self._named(name) for name in self._names}

    def _variables(self, factor: Any) -> set[str]:
        if factor.eval_method.value == "python":
            return set(expressions.variables(factor.expr, _TRANSFORMS))
        return {factor.expr} if factor.eval_method.value == "lookup" else set()

    def _named(self, text: str) -> str:
        return re.sub(r"_quoted\d+_", lambda found: self._aliases.get(found[0], found[0]), text)

    def _first_line(self, error: Exception) -> str:
        return self._named(str(error).partition("\n")[0])

    def _evaluate(self, source: Any, frame: pd.DataFrame, **options: str) -> Any:
        try:
            data = pd.DataFrame({name: frame[self._named(name)] for name in self._names}, frame.index)
            with np.errstate(all="ignore"):
                return source.get_model_matrix(data, **options)
        except Exception as error:
            raise InputError(f"cannot evaluate the formula {self.text!r}: {self._first_line(error)}") from None

    def learn(self, frame: pd.DataFrame) -> list[tuple[str, set[str]]]:
        """Fix the levels and the transforms from a frame.

        Return each column's name, and the covariates that it reads.
        """
        matrix = self._evaluate(self._parsed, frame, na_action="raise")
        if "Intercept" not in matrix.columns:
            raise InputError(f"the formula {self.text!r} must keep its intercept")
        self._specification = matrix.model_spec
        reads = [self._reads[entry.term] for entry in matrix.model_spec.structure for _ in entry.columns]
        return [
            (self._named(name), set(map(self._named, own))) for name, own in zip(matrix.columns, reads, strict=True)
        ][1:]

    def __call__(self, frame: pd.DataFrame) -> Array:
        """The columns (rows, k), without the intercept."""
        return np.asarray(self._evaluate(self._specification, frame).to_numpy(float)[:, 1:])
