"""The fitted model's population curves: that of a typical subject, and the average of all subjects' curves."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from snmmstudy.errors import InputError, listing
from snmmstudy.estimation.base.numerics import Array, cholesky, even_normals
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.groups import group_numbers
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.problem.state import Draws, PooledDraws
from snmmstudy.estimation.results.fitted import Fitted

At = Mapping[str, Any] | None
_NODES = 128  # subjects whose curves are averaged


class Rows(NamedTuple):
    """Some subjects' rows, and those subjects' covariates."""

    panel: Panel
    structure: Structure

    @property
    def covariates(self) -> Array:
        """What each fixed effect multiplies at each row, (n, q)."""
        columns = self.structure.covariates[self.panel.subjects]
        if self.panel.varying:
            n_effects = len(self.structure.random)
            columns[:, n_effects - len(self.panel.varying.targets) : n_effects] = self.panel.varying.columns
        return columns

    def blind_to(self, hidden: Array) -> "Rows":
        """With the covariates of the `hidden` (q,) fixed effects at their averages, and all on the common curve."""
        n_effects, varying = len(self.structure.random), self.panel.varying
        if varying:
            varying = varying._replace(columns=varying.columns * ~hidden[n_effects - len(varying.targets) : n_effects])
        is_shown = ~hidden | (np.arange(len(hidden)) < n_effects)
        structure = replace(self.structure, covariates=self.structure.covariates * is_shown)
        return Rows(replace(self.panel, varying=varying, groups=None), structure)


def fitted_rows(fit: Fitted) -> Rows:
    """The rows that were fitted."""
    return Rows(fit.problem.panel, fit.problem.structure)


def typical_subject(fit: Fitted, times: Array, given: At) -> Rows:
    """One subject at these times, with the `given` covariates and columns, and the average of the others."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"at and versus must map covariates to values, such as {{'sex': 'female'}}, not {given!r}")
    given, structure, covariates = dict(given or {}), fit.problem.structure, fit.covariates
    for name in given:
        if name not in (known := [*covariates.columns, *fit.problem.panel.columns]):
            raise InputError(f"{name!r} is not a covariate of this fit, which has {listing(known) or 'none'}")
    columns = {name: np.full(len(times), given.get(name, x.mean())) for name, x in fit.problem.panel.columns.items()}
    if given.keys() & set(covariates.columns):
        row, changing = fit.remember(("covariates", repr(given)), lambda: covariates.at(given))
    else:
        row = structure.covariates.mean(axis=0, keepdims=True)
        changing = np.zeros((1, covariates.n_effects - covariates.n_own))
    panel = Panel(np.zeros(len(times), int), times, np.zeros(len(times)), columns)
    if fit.data.curve_by in given:
        panel = replace(panel, groups=group_numbers(fit.data, [given[fit.data.curve_by]]).repeat(len(times)))
    return Rows(covariates.attach(panel, changing), replace(structure, covariates=row, clusters=None))


def typical_curves(fit: Fitted, draws: Draws, rows: Rows) -> Array:
    """The curves (D, n) of subjects whose random effects are zero, on the fitted scale. `PooledDraws` give one."""
    curves = fit.values(rows.panel, rows.structure.means(draws.fixed), draws.coefficients)
    return curves.mean(axis=0, keepdims=True) if isinstance(draws, PooledDraws) else curves


def population(fit: Fitted, draws: Draws, times: Array, given: At = None) -> Array:
    """The `typical_curves` of a `typical_subject`, in the user's units."""
    return fit.to_user(typical_curves(fit, draws, typical_subject(fit, times, given)))


def some_draws(fit: Fitted, count: int) -> tuple[Array, Array]:
    """Beta (count, q) and f (count, M), evenly spaced among those that make the estimate."""
    draws = fit.solution.average
    chosen = np.linspace(0, len(draws.fixed) - 1, count).astype(int)
    return draws.fixed[chosen], draws.coefficients[chosen]


def mean_curve(fit: Fitted, rows: Rows, with_effects: bool = True) -> Array:
    """The average (n,) of the curves of subjects like these, on the fitted scale; or that with no random effects."""
    fixed, coefficients = (np.concatenate([half, half]) for half in some_draws(fit, _NODES // 2))
    covariance = np.sum(fit.solution.parameters.covariances, axis=0)
    deviations = even_normals(_NODES, len(covariance)) @ cholesky(covariance).T
    effects = rows.structure.means(fixed) + with_effects * deviations[:, None]
    curves = fit.values(rows.panel, effects, coefficients)
    return np.ma.masked_invalid(curves).mean(axis=0).filled(np.nan)  # a known function may be undefined in the tails


def blur(fit: Fitted, rows: Rows) -> Array:
    """The mean curve less the typical one, (n,): what the subjects' differences in timing and amplitude make."""
    return mean_curve(fit, rows) - mean_curve(fit, rows, with_effects=False)
