"""Covariates by formula: the columns of the paper's A_i, and those that change within a subject.

The coefficient of a column that changes is carried as one more effect, without a random part; see `Varying`. So the
q fixed effects are the model's own p means, then those w coefficients, and then the subject-level ones.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel, Varying
from snmmstudy.estimation.inputs.columns import id_text
from snmmstudy.estimation.inputs.formulas import Formula
from snmmstudy.estimation.inputs.observations import Observations

Values = Mapping[str, Sequence[Any]]


class Covariates:
    """The formulas' columns, centred on their means in the fit, after one constant column for each effect."""

    def __init__(self, formulas: Mapping[str, str], effects: Sequence[str], data: Observations) -> None:
        self.values, self._data, self.n_own = data.covariates | data.varying, data, len(effects)
        self._formulas = [Formula(text) for text in formulas.values()]
        self.columns = sorted({name for formula in self._formulas for name in formula.columns})
        terms, self.reads, acts_on = list[str](), list[set[str]](), list[int]()
        for effect, formula in zip(formulas, self._formulas, strict=True):
            frame = self._frame(self._fitted_values(bool(formula.columns & data.varying.keys())))
            for term, reads in formula.learn(frame):
                terms, self.reads, acts_on = (
                    [*terms, term],
                    [*self.reads, reads],
                    [*acts_on, list(effects).index(effect)],
                )
            _check_columns(formula, formula(frame))
        self._changing = np.array([bool(reads & data.varying.keys()) for reads in self.reads], bool)
        order = np.argsort(~self._changing, kind="stable")
        self.terms, self.reads = [terms[j] for j in order], [self.reads[j] for j in order]
        self.n_effects = self.n_own + int(self._changing.sum())
        # The model's own effect on which each fixed effect acts, and the effect that carries it; both (q,).
        self.acts_on = np.append(np.arange(self.n_own), np.array(acts_on, int)[order])
        self.targets = np.append(np.arange(self.n_effects), self.acts_on[self.n_effects :])
        rows = self._raw(self._fitted_values(bool(data.varying)))
        self._rows, self._subjects = rows[:, self._changing], rows[data.panel.starts[:-1]] if data.varying else rows
        self._subjects = np.hstack([np.ones((len(data.ids), self.n_effects)), self._subjects[:, ~self._changing]])
        self.centres = np.concatenate(
            [np.zeros(self.n_own), self._rows.mean(axis=0), self._subjects[:, self.n_effects :].mean(axis=0)]
        )

    def _fitted_values(self, by_row: bool) -> dict[str, Sequence[Any]]:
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

    def _raw(self, values: Values) -> Array:
        blocks = [formula(self._frame(values)) for formula in self._formulas]
        return np.hstack([np.empty((len(next(iter(values.values()))), 0)), *blocks])

    @property
    def _subject_centres(self) -> Array:
        return self.centres * (np.arange(len(self.centres)) >= self.n_effects)

    @property
    def matrix(self) -> Array:
        """The centred columns of the fitted subjects, (N, q)."""
        return self._subjects - self._subject_centres

    @property
    def variances(self) -> Array:
        """Each column's variance, (q,)."""
        return np.concatenate([np.zeros(self.n_own), self._rows.var(axis=0), self.matrix.var(axis=0)[self.n_effects :]])

    def attach(self, panel: Panel, columns: Array | None = None) -> Panel:
        """A panel with the centred columns (n, w) that change within a subject; by default, the fitted rows'."""
        extra = slice(self.n_own, self.n_effects)
        columns = (
            self._rows - self.centres[extra]
            if columns is None
            else np.broadcast_to(columns, (len(panel), columns.shape[1]))
        )
        return replace(panel, varying=Varying(columns, self.acts_on[extra])) if columns.shape[1] else panel

    def centred_on(self, weights: Array) -> "Covariates":
        """A copy with each effect's columns centred on a weighted mean of the subjects; `weights` has shape (N, p)."""
        other, shares = copy(self), weights[:, self.targets].clip(1e-300)
        slopes = np.arange(len(self.targets)) >= self.n_effects
        other.centres = np.where(slopes, np.average(self._subjects, axis=0, weights=shares), self.centres)
        return other

    def names(self, means: list[str]) -> list[str]:
        """The q fixed effects' names, given those of the p means."""
        return [*means, *(f"{means[k]}:{term}" for k, term in zip(self.acts_on[len(means) :], self.terms, strict=True))]

    def at(self, given: Mapping[str, Any]) -> tuple[Array, Array]:
        """`encode` at some covariates' values, averaged over the fitted values of the others; (1, q) and (1, w)."""
        values = self._fitted_values(bool(self._data.varying))
        subject, rows = self.encode(
            {name: [given[name]] * len(x) if name in given else x for name, x in values.items()}
        )
        subject = subject[self._data.panel.starts[:-1]] if self._data.varying else subject
        return subject.mean(axis=0, keepdims=True), rows.mean(axis=0, keepdims=True)

    def encode(self, values: Values) -> tuple[Array, Array]:
        """For k values of every covariate, the centred subject-level columns (k, q) and the changing ones (k, w)."""
        for name in self.columns:
            if isinstance(self.values[name][0], str):
                values = {**values, name: [id_text(value) for value in values[name]]}
                for value in set(values[name]):
                    check_choice(f"value of {name}", value, sorted(set(self.values[name])))
            elif text := [value for value in values[name] if isinstance(value, str)]:
                raise InputError(f"the covariate {name!r} takes numbers, not {text[0]!r}")
        raw = self._raw(values)
        subject = np.hstack([np.ones((len(raw), self.n_effects)), raw[:, ~self._changing]])
        return subject - self._subject_centres, raw[:, self._changing] - self.centres[self.n_own : self.n_effects]

    def uncentre(self) -> Array:
        """The matrix (q, q) that turns the fixed effects into those of the formulas as written."""
        transform = np.eye(len(self.targets))
        transform[self.acts_on, np.arange(len(self.targets))] -= self.centres
        return transform


def _check_columns(formula: Formula, block: Array) -> None:
    if not np.isfinite(block).all():
        raise InputError(f"the formula {formula.text!r} is not finite for every subject")
    centred = (block - block.mean(axis=0)) / np.maximum(np.abs(block).max(axis=0, initial=0), 1e-300)
    if block.shape[1] + 1 >= len(block) or (block.size and np.linalg.matrix_rank(centred, 1e-9) < block.shape[1]):
        raise InputError(
            f"the formula {formula.text!r} has constant or collinear terms, or too many for {len(block)} subjects"
        )
