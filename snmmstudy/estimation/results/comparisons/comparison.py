"""The one path to a population curve's uncertainty: its estimate and its draws, for one group or for two.

There are two sources. `DataCurves` follow each group's data, and serve the mean curve and `curve_by`. `ModelCurves`
are the fitted model's own draws, widened where the subjects vary more than the model says. Either way the draws are
scaled to follow Student's t, with the degrees of freedom of what was asked.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from snmmstudy.errors import check_choice
from snmmstudy.estimation.base.numerics import Array, even_normals, symmetric_root
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.comparisons.mean_curves import MeanCurves, blind_weights, grouping_effects
from snmmstudy.estimation.results.comparisons.sandwich import Sandwich
from snmmstudy.estimation.results.comparisons.terms import regress, unit_groups
from snmmstudy.estimation.results.comparisons.weights import Weights, responses, secants
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import (
    At,
    Rows,
    blur,
    fitted_rows,
    mean_curve,
    typical_curves,
    typical_subject,
)

TARGETS = ("typical", "mean")
Curves = Callable[[Array], Array]  # from the model's t (n,) to the estimate and the draws (1 + D, n)
_DF_TIMES = np.linspace(0.1, 0.9, 5)  # quantiles of the times, at which the degrees of freedom are found
_COPIES = 4  # of each draw that is widened, each with its own scale; the limits then move a fifth less with the seed


def compare_at(fit: Fitted, settings: Sequence[At], target: str = "typical") -> "Comparison":
    """The curves at one setting of the covariates, or at two, of which the second is to be subtracted."""
    check_choice("target", target, TARGETS)
    if _follows_data(fit, target):
        return DataCurves(fit, settings, target)
    is_about_covariates = any(set(at or ()) & set(fit.covariates.columns) for at in settings)
    return (WidenedCurves if is_about_covariates else ModelCurves)(fit, settings, target)


def _follows_data(fit: Fitted, target: str) -> bool:
    """Rhythms of unknown periods drift apart, which no few functions of time can follow."""
    has_free_period = isinstance(fit.shape, CurveShape) and fit.shape.model.has_free_period
    return (target == "mean" or fit.groups_follow_data) and not has_free_period


def typical_correction(fit: Fitted, rows: Rows) -> Array:
    """What the estimate of the typical curve adds to the model's own, (n,)."""
    if not _follows_data(fit, "typical"):
        return np.zeros(len(rows.panel))
    return MeanCurves.of(fit).estimate(rows) - blur(fit, rows) - typical_curves(fit, fit.solution.pooled, rows)[0]


def effects_regression(fit: Fitted) -> tuple[Sandwich, Weights]:
    """The regression of the residuals on the model's slopes in the fixed effects, and its weights."""

    def make() -> tuple[Sandwich, Weights]:
        rows = fitted_rows(fit)
        weights = Weights(fit, rows)
        columns = weights.slopes[fit.covariates.acts_on] * rows.covariates.T
        return regress(fit, weights, columns, responses(fit) - mean_curve(fit, rows)), weights

    return fit.remember("effects regression", make)


class Comparison(ABC):
    """Every array of curves has the estimate in its first row, and D draws in the others."""

    are_dependent = False  # whether the draws are those of Markov chains

    def __init__(self, fit: Fitted, settings: Sequence[At], target: str) -> None:
        self.fit, self.settings, self.target = fit, settings, target

    @property
    @abstractmethod
    def df(self) -> float:
        """The degrees of freedom of the uncertainty."""

    @abstractmethod
    def _curves(self, rows: Rows, is_first: bool) -> Array:
        """One setting's curves (1 + D, n), on the fitted scale."""

    def curves(self, times: Array, which: int = 0) -> Array:
        """One setting's curves (1 + D, n) at the model's t, in the user's units."""
        return self.fit.to_user(self._curves(typical_subject(self.fit, times, self.settings[which]), which == 0))

    def each(self, function: Callable[[Curves], Array]) -> list[Array]:
        """For each setting, a function of its `curves`, which it may ask for at any times."""
        return [function(partial(self.curves, which=which)) for which in range(len(self.settings))]

    def difference(self, function: Callable[[Curves], Array]) -> Array:
        """That of the first setting, less any of the second."""
        own, *other = self.each(function)
        return own - sum(other)

    def _df_of(self, sandwich: Sandwich, weights: Weights, columns: Callable[[Rows], Array]) -> float:
        """The harmonic mean of those at a few times; `columns` gives what the coefficients multiply."""
        times = np.quantile(self.fit.problem.panel.times, _DF_TIMES)
        own, *other = (columns(typical_subject(self.fit, times, at)) for at in self.settings)
        contrasts = [contrast for contrast in (own - sum(other)).T if contrast.any()] or own.T
        named = {name for at in self.settings for name in at or ()}
        places = self.fit.problem.n_own + np.flatnonzero([bool(reads & named) for reads in self.fit.covariates.reads])
        groups = unit_groups(self.fit, weights, places)
        return float(1 / np.mean([1 / sandwich.degrees_of_freedom(contrast[None], groups) for contrast in contrasts]))

    def _with_t_tails(self, estimate: Array, errors: Array) -> Array:
        """Each draw of the errors (D, n) gets a scale of its own, evenly spread over that of the t distribution."""
        shares = (np.arange(len(errors)) * (np.sqrt(5) - 1) / 2 + 0.5 / len(errors)) % 1
        scales = np.sqrt(self.df / chdtri(self.df, shares))
        return np.vstack([estimate, estimate + scales[:, None] * errors])


class DataCurves(Comparison):
    """Those of `mean_curves.py`. The typical curve is the mean curve, less what the model says that averaging adds."""

    @cached_property
    def df(self) -> float:
        means = MeanCurves.of(self.fit)
        return self._df_of(means.sandwich, blind_weights(self.fit), means.columns)

    def _curves(self, rows: Rows, is_first: bool) -> Array:
        means = MeanCurves.of(self.fit)
        estimate, errors = means.estimate(rows), means.errors(rows)
        if self.target == "mean":
            return self._with_t_tails(estimate, errors)
        own, common = blur(self.fit, rows), blur(self.fit, rows.blind_to(grouping_effects(self.fit)))
        # How the groups differ in it rests on the model alone, so a 95% band allows that they do not.
        return self._with_t_tails(estimate - own, errors + means.spare_normals * (own - common) / 2)


class ModelCurves(Comparison):
    """The fit's own draws."""

    def __init__(self, fit: Fitted, settings: Sequence[At], target: str) -> None:
        super().__init__(fit, settings, target)
        self.are_dependent = len(fit.smooth_atoms) > 0

    @property
    def df(self) -> float:
        return 1e8  # the draws are taken as they are

    def _curves(self, rows: Rows, is_first: bool) -> Array:
        solution = self.fit.solution
        curves = np.vstack([typical_curves(self.fit, draws, rows) for draws in (solution.pooled, solution.uncertainty)])
        return curves + blur(self.fit, rows) if self.target == "mean" else curves


class WidenedCurves(ModelCurves):
    """The same for some covariates. In each direction of the effects, a 95% interval is the model's or the sandwich's,
    whichever is wider.
    """

    @cached_property
    def df(self) -> float:
        return self._df_of(*effects_regression(self.fit), self._gradient)

    def _gradient(self, rows: Rows) -> Array:
        return secants(self.fit, rows)[1][self.fit.covariates.acts_on] * rows.covariates.T

    @cached_property
    def _normal_over_t(self) -> float:
        return float(ndtri(0.975) / stdtrit(self.df, 0.975))

    @cached_property
    def _excess(self) -> Array:
        """Draws (D, p) of the effects' means, with the covariance by which the sandwich's exceeds the model's."""
        fit = self.fit
        acts_on = np.arange(fit.problem.n_own)[:, None] == fit.covariates.acts_on
        own, *other = (acts_on * typical_subject(fit, np.zeros(1), at).covariates for at in self.settings)
        model, robust = effects_regression(fit)[0].covariances(own - sum(other))
        sds = np.sqrt(model.diagonal())[:, None] + 1e-300
        root = symmetric_root(model / sds / sds.T)
        standardise = np.linalg.pinv(root, 1e-6, hermitian=True) / sds.T
        excess = standardise @ (robust - self._normal_over_t**2 * model) @ standardise.T
        count = _COPIES * len(fit.solution.uncertainty.fixed)
        return even_normals(2 * max(count, 50), len(model))[:count] @ symmetric_root(excess) @ root * sds.T

    def _curves(self, rows: Rows, is_first: bool) -> Array:
        estimate, *draws = super()._curves(rows, is_first)
        halves = np.array_split(self._normal_over_t * (draws - estimate), 2)  # kept apart, to cross-validate a band
        errors = np.vstack([np.tile(half, (_COPIES, 1)) for half in halves])
        if is_first:
            errors += self._excess @ secants(self.fit, rows)[1][: self.fit.problem.n_own]
        return self._with_t_tails(estimate, errors)
