"""Covariates by formula: the columns of the paper's A_i, and those that change within a subject.

The coefficient of a column that changes is carried as one more effect, without a random part; see `Varying`. So the
q fixed effects are the model's own p means, then those w coefficients, and then the subject-level ones.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, listing
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel, Varying
from snmmstudy.estimation.inputs.formulas import Formula
from snmmstudy.estimation.inputs.groups import group_numbers, row_values_of
from snmmstudy.estimation.inputs.labels import matching_levels
from snmmstudy.estimation.inputs.observations import Observations

Values = Mapping[str, Sequence[Any]]
_FEW_VALUES = 8  # a number with more is seldom a label


class _Term(NamedTuple):
    """One column of a formula."""

    name: str
    reads: set[str]  # the covariates that it is made of
    label: str  # of the formula's term, without any levels: "sex:age"
    effect: int  # the model's own effect on which it acts
    changes: bool  # within a subject


class Covariates:
    """The formulas' columns, centred on their means in the fit, after one constant column for each effect."""

    def __init__(self, formulas: Mapping[str, str], effects: Sequence[str], data: Observations) -> None:
        self._data = data
        self.formulas = dict(formulas)
        self._formulas = [Formula(text) for text in formulas.values()]
        self.values = data.covariates | data.varying
        self.columns = sorted({name for formula in self._formulas for name in formula.columns})
        self.n_own = len(effects)

        terms = self._learn_terms([list(effects).index(effect) for effect in formulas])
        self._changing = np.array([term.changes for term in terms], bool)  # in the formulas' order
        terms.sort(key=lambda term: not term.changes)
        self.terms = [term.name for term in terms]
        self.reads = [term.reads for term in terms]
        self.labels = [term.label for term in terms]
        self.n_effects = self.n_own + int(self._changing.sum())
        # The model's own effect on which each fixed effect acts, and the effect that carries it; both (q,).
        self.acts_on = np.array([*range(self.n_own), *(term.effect for term in terms)], int)
        self.targets = np.append(np.arange(self.n_effects), self.acts_on[self.n_effects :])

        uncentred = self._uncentred(self._fitted_values(by_row=bool(data.varying)))
        self._rows = uncentred[:, self._changing]
        self._subjects = self._subject_columns(self._one_row_a_subject(uncentred))
        row_centres = self._rows.mean(axis=0)
        subject_centres = self._subjects[:, self.n_effects :].mean(axis=0)
        self.centres = np.concatenate([np.zeros(self.n_own), row_centres, subject_centres])

    def _learn_terms(self, effects: Sequence[int]) -> list[_Term]:
        """Fix each formula's coding from the fitted data. The formulas act on these effects."""
        varying = self._data.varying.keys()
        terms = []
        for effect, formula in zip(effects, self._formulas, strict=True):
            frame = self._frame(self._fitted_values(by_row=bool(formula.columns & varying)))
            for (name, reads), label in zip(formula.learn(frame), formula.term_labels, strict=True):
                terms.append(_Term(name, reads, label, effect, changes=bool(reads & varying)))
            _check_columns(formula, formula(frame))
        return terms

    def _fitted_values(self, by_row: bool) -> dict[str, Sequence[Any]]:
        """The covariates of each fitted row, or of each subject. The ids give a length where there is no covariate."""
        if not by_row:
            return {"": self._data.ids, **self._data.covariates}
        subjects = self._data.panel.subjects
        repeated = {name: [values[i] for i in subjects] for name, values in self._data.covariates.items()}
        return {**repeated, **self._data.varying}

    def _frame(self, values: Values) -> pd.DataFrame:
        orders = self._data.levels
        return pd.DataFrame(
            {name: pd.Categorical(x, orders[name]) if name in orders else x for name, x in values.items()}
        )

    def _uncentred(self, values: Values) -> Array:
        """All the formulas' columns, side by side."""
        n_rows = len(next(iter(values.values())))
        blocks = [formula(self._frame(values)) for formula in self._formulas]
        return np.hstack([np.empty((n_rows, 0)), *blocks])

    def _one_row_a_subject(self, matrix: Array) -> Array:
        """A matrix has a row for each observation if some covariate changes, and otherwise one for each subject."""
        return matrix[self._data.panel.starts[:-1]] if self._data.varying else matrix

    def _subject_columns(self, uncentred: Array) -> Array:
        """A constant for each effect, and then the formulas' columns that do not change; (k, q)."""
        constants = np.ones((len(uncentred), self.n_effects))
        return np.hstack([constants, uncentred[:, ~self._changing]])

    @property
    def _is_subject_covariate(self) -> Array:
        return np.arange(len(self.targets)) >= self.n_effects

    @property
    def _subject_centres(self) -> Array:
        return np.where(self._is_subject_covariate, self.centres, 0.0)

    @property
    def matrix(self) -> Array:
        """The centred columns of the fitted subjects, (N, q)."""
        return self._subjects - self._subject_centres

    @property
    def by_row(self) -> Array:
        """What each fixed effect multiplies at each fitted row, (n, q)."""
        columns = self.matrix[self._data.panel.subjects]
        if self._changing.any():
            columns[:, self.n_own : self.n_effects] = self._rows - self.centres[self.n_own : self.n_effects]
        return columns

    @property
    def variances(self) -> Array:
        """Each column's variance, (q,)."""
        between_subjects = self.matrix.var(axis=0)[self.n_effects :]
        return np.concatenate([np.zeros(self.n_own), self._rows.var(axis=0), between_subjects])

    def attach(self, panel: Panel, columns: Array | None = None) -> Panel:
        """A panel with the centred columns (n, w) that change within a subject; by default, the fitted rows'.

        The fitted rows also get their groups.
        """
        changing = slice(self.n_own, self.n_effects)
        if columns is None and self._data.curve_by is not None:
            values = row_values_of(self._data, self._data.curve_by).tolist()
            panel = replace(panel, groups=group_numbers(self._data, values))
        if columns is None:
            columns = self._rows - self.centres[changing]
        else:
            columns = np.broadcast_to(columns, (len(panel), columns.shape[1]))
        if columns.shape[1] == 0:
            return panel
        return replace(panel, varying=Varying(columns=columns, targets=self.acts_on[changing]))

    def centred_on(self, weights: Array) -> "Covariates":
        """A copy with each effect's columns centred on a weighted mean of the subjects; `weights` has shape (N, p)."""
        column_weights = weights[:, self.targets].clip(1e-300)
        weighted_means = np.average(self._subjects, axis=0, weights=column_weights)
        other = copy(self)
        other.centres = np.where(self._is_subject_covariate, weighted_means, self.centres)
        return other

    def names(self, means: list[str]) -> list[str]:
        """The q fixed effects' names, given those of the p means."""
        effects = self.acts_on[len(means) :]
        slopes = [f"{means[effect]}:{term}" for effect, term in zip(effects, self.terms, strict=True)]
        return [*means, *slopes]

    def places_of(self, term: str) -> Array:
        """The fixed effects that involve a covariate; or those of one term, whose factors may come in any order."""

        def factors(text: str) -> list[str]:
            return sorted(factor.replace("`", "").replace(" ", "") for factor in text.split(":"))

        is_named = [
            term.strip("`") in reads or factors(term) in (factors(label), factors(name))
            for name, reads, label in zip(self.terms, self.reads, self.labels, strict=True)
        ]
        if not any(is_named):
            raise InputError(
                f"{term!r} has no coefficient in this fit, whose covariates are {listing(self.columns) or 'none'}"
            )
        return self.n_own + np.flatnonzero(is_named)

    def testable(self) -> list[str]:
        """The covariates that are used, and then each term that is not all that one of them has."""
        names = sorted(set().union(*self.reads))
        whole = [self.places_of(name).tolist() for name in names]
        return names + [term for term in dict.fromkeys(self.labels) if self.places_of(term).tolist() not in whole]

    def notes(self) -> list[str]:
        """Warnings of formulas that probably do not say what was meant."""
        notes = [note for formula in self._formulas for note in formula.notes]
        for name in sorted({name for formula in self._formulas for name in formula.bare_columns}):
            values = np.unique(self.values[name])
            if values.dtype.kind == "i" and 3 <= len(values) <= min(_FEW_VALUES, len(self.values[name]) / 2):
                column = name if name.isidentifier() else f"`{name}`"
                notes.append(
                    f"{name!r} has only {len(values)} whole values, and is fitted as a number, with a straight-line "
                    f"effect. If they are labels of groups, write C({column}) in the formula."
                )
        return list(dict.fromkeys(notes))

    def at(self, given: Mapping[str, Any]) -> tuple[Array, Array]:
        """`encode` at some covariates' values, averaged over the fitted values of the others; (1, q) and (1, w)."""
        fitted = self._fitted_values(by_row=bool(self._data.varying))
        values = {name: [given[name]] * len(own) if name in given else own for name, own in fitted.items()}
        subject_columns, row_columns = self.encode(values)
        subject_columns = self._one_row_a_subject(subject_columns)
        return subject_columns.mean(axis=0, keepdims=True), row_columns.mean(axis=0, keepdims=True)

    def encode(self, values: Values) -> tuple[Array, Array]:
        """For k values of every covariate, the centred subject-level columns (k, q) and the changing ones (k, w)."""
        for name in self.columns:
            if isinstance(self.values[name][0], str):
                levels = sorted(set(self.values[name]))
                values = {**values, name: matching_levels(f"value of {name}", values[name], levels)}
            else:
                texts = [value for value in values[name] if isinstance(value, str)]
                if texts:
                    raise InputError(f"the covariate {name!r} takes numbers, not {texts[0]!r}")
        uncentred = self._uncentred(values)
        subject_columns = self._subject_columns(uncentred) - self._subject_centres
        row_columns = uncentred[:, self._changing] - self.centres[self.n_own : self.n_effects]
        return subject_columns, row_columns

    def uncentre(self) -> Array:
        """The matrix (q, q) that turns the fixed effects into those of the formulas as written."""
        transform = np.eye(len(self.targets))
        transform[self.acts_on, np.arange(len(self.targets))] -= self.centres
        return transform


def _check_columns(formula: Formula, block: Array) -> None:
    if not np.isfinite(block).all():
        raise InputError(f"the formula {formula.text!r} is not finite for every subject")
    n_rows, n_columns = block.shape
    magnitudes = np.maximum(np.abs(block).max(axis=0, initial=0), 1e-300)
    centred = (block - block.mean(axis=0)) / magnitudes
    too_many = n_columns + 1 >= n_rows
    if too_many or (block.size and np.linalg.matrix_rank(centred, 1e-9) < n_columns):
        raise InputError(
            f"the formula {formula.text!r} has constant or collinear terms, or too many for {len(block)} subjects"
        )
