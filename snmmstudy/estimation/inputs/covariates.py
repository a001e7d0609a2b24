"""Subject-level covariates by formula: the columns of the paper's A_i."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.observations import id_text
from snmmstudy.estimation.models import expressions

# Formulas may come from a saved fit, so they call nothing but these.
_TRANSFORMS = ("C", "I", "bs", "center", "exp", "log", "log10", "log2", "poly", "scale")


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
    names: set[str] = set()
    for text in formulas.values():
        for term in _parse(text):
            for factor in term.factors:
                if factor.eval_method.value == "lookup":
                    names.add(factor.expr)
                elif factor.eval_method.value == "python":
                    names |= expressions.variables(factor.expr, _TRANSFORMS)
    return sorted(names)


def _parse(text: str) -> Any:
    from formulaic import Formula  # slow to import, and most fits have no covariates
    from formulaic.errors import FormulaicError

    if "~" in text or "|" in text:
        raise InputError(f"the formula {text!r} must list covariates only, such as 'sex + age'")
    try:
        return Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f"cannot read the formula {text!r}: {str(error).splitlines()[0]} A name with spaces or signs needs "
            "backticks: `dose (mg)`."
        ) from None


class Covariates:
    """The formulas' columns, centred on the fitted subjects' means, after one constant column for each effect."""

    def __init__(
        self, formulas: Mapping[str, str], effects: Sequence[str], values: Mapping[str, list[Any]], n_subjects: int
    ) -> None:
        self.n_effects, self.values, self.columns = len(effects), values, formula_columns(formulas)
        self.terms: list[str] = []
        targets, self._specifications = list(range(len(effects))), []
        for effect, text in formulas.items():
            try:
                matrix = _parse(text).get_model_matrix(pd.DataFrame(values, index=range(n_subjects)), na_action="raise")
            except Exception as error:
                raise InputError(f"cannot evaluate the formula {text!r}: {str(error).splitlines()[0]}") from None
            block = matrix.to_numpy(float)
            if "Intercept" not in matrix.columns:
                raise InputError(f"the formula {text!r} must keep its intercept")
            if not np.isfinite(block).all():
                raise InputError(f"the formula {text!r} is not finite for every subject")
            centred = block[:, 1:] - block[:, 1:].mean(axis=0)
            centred /= np.maximum(np.abs(block[:, 1:]).max(axis=0, initial=0), 1e-300)
            if block.shape[1] >= n_subjects or np.linalg.matrix_rank(centred, 1e-9) < centred.shape[1]:
                raise InputError(
                    f"the formula {text!r} has constant or collinear terms, or too many for {n_subjects} subjects"
                )
            self._specifications.append(matrix.model_spec)
            self.terms += list(matrix.columns[1:])
            targets += [list(effects).index(effect)] * centred.shape[1]
        self.targets = np.array(targets)
        raw = self._raw(values, n_subjects)
        self.centres = raw.mean(axis=0) * (np.arange(len(targets)) >= len(effects))
        self._columns = raw

    @property
    def matrix(self) -> Array:
        """The centred columns of the fitted subjects, (N, q)."""
        return self._columns - self.centres

    def centred_on(self, weights: Array) -> "Covariates":
        """A copy with each effect's columns centred on a weighted mean of the subjects; `weights` has shape (N, p)."""
        other, shares = copy(self), weights[:, self.targets].clip(1e-300)
        slopes = np.arange(len(self.targets)) >= self.n_effects
        other.centres = np.average(self._columns, axis=0, weights=shares) * slopes
        return other

    def names(self, means: list[str]) -> list[str]:
        """The q fixed effects' names, given those of the p means."""
        return [*means, *(f"{means[k]}:{term}" for k, term in zip(self.targets[len(means) :], self.terms, strict=True))]

    def at(self, given: Mapping[str, Any]) -> Array:
        """The centred columns (1, q) at some covariates' values, averaged over the subjects' values of the others."""
        count = len(self._columns)
        values = {name: [given[name]] * count if name in given else self.values[name] for name in self.columns}
        return self.for_subjects(values, count).mean(axis=0, keepdims=True)

    def for_subjects(self, values: Mapping[str, list[Any]], count: int) -> Array:
        """The centred columns (count, q) of other subjects."""
        for name in self.columns:
            if isinstance(self.values[name][0], str):
                values = {**values, name: [id_text(value) for value in values[name]]}
                for value in set(values[name]):
                    check_choice(f"value of {name}", value, sorted(set(self.values[name])))
        return self._raw(values, count) - self.centres

    def uncentre(self) -> Array:
        """The matrix (q, q) that turns the fixed effects into those of the formulas as written."""
        transform = np.eye(len(self.targets))
        transform[self.targets, np.arange(len(self.targets))] -= self.centres
        return transform

    def _raw(self, values: Mapping[str, list[Any]], count: int) -> Array:
        blocks = [np.ones((count, self.n_effects))]
        for specification in self._specifications:
            try:
                blocks.append(
                    specification.get_model_matrix(pd.DataFrame(values, index=range(count))).to_numpy(float)[:, 1:]
                )
            except Exception as error:
                raise InputError(f"cannot use these covariates: {str(error).splitlines()[0]}") from None
        return np.hstack(blocks)
