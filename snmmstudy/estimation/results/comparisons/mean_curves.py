"""The groups' mean curves, from a regression that does not assume a shared shape.

    mean(t, x) = baseline(t) + sum_k a_k A_k(t) + sum_jk x_j b_jk B_k(t)

The baseline and the weights are the fitted model's, with the groups hidden: with them, the fit's own error in the
groups' difference would come back as bias. The A_k correct the baseline. The B_k are as few as the data allow, by
Lepski's rule: the first of a ladder of bases from which no larger one plainly differs. The ladder has only bases that
each group's own times determine.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from snmmstudy.estimation.base.numerics import Array, even_normals, symmetric_root
from snmmstudy.estimation.inputs.groups import MOST_GROUPS, categories
from snmmstudy.estimation.results.comparisons.sandwich import Sandwich
from snmmstudy.estimation.results.comparisons.terms import Basis, crossed, distinct_terms, regress, time_basis
from snmmstudy.estimation.results.comparisons.weights import Weights, responses
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import Rows, fitted_rows, mean_curve
from snmmstudy.estimation.results.score_products import totals_by

N_DRAWS = 4000
_SPLINES, _WAVES = (5, 7, 10, 14, 20), (5, 9, 15)  # the ladders
_COMMON = 12  # the fewest A_k, if there are rows enough
_FEW_VISITS = 7  # each then has its own mean; five functions for six visits biased a last visit by 7%
_ROWS_A_FUNCTION = 4
_MOST_LEVERAGE = 2  # the variance of a fitted value over that of one row; at an observed row it is at most 1
_NEEDLESS_STEP = 0.15  # the chance that one larger basis differs plainly, where the smaller one is right


def grouping_effects(fit: Fitted) -> Array:
    """Which fixed effects (q,) involve a covariate that divides the rows into groups."""
    groupings = categories(fit.data).keys()
    return np.array([False] * fit.problem.n_own + [bool(reads & groupings) for reads in fit.covariates.reads])


def blind_weights(fit: Fitted) -> Weights:
    """Those that know nothing of the groups."""
    return fit.remember("blind weights", lambda: Weights(fit, fitted_rows(fit).blind_to(grouping_effects(fit))))


def baseline(fit: Fitted, rows: Rows) -> Array:
    """The model's mean curve (n,), with the groups hidden."""
    return mean_curve(fit, rows.blind_to(grouping_effects(fit)))


def baseline_residuals(fit: Fitted) -> Array:
    """The responses less their `baseline`, (n,)."""
    return fit.remember("baseline residuals", lambda: responses(fit) - baseline(fit, fitted_rows(fit)))


def common_basis(fit: Fitted, least: int = 0) -> Basis:
    """The A_k."""
    return time_basis(fit, max(min(_COMMON, len(fit.problem.panel) // (2 * _ROWS_A_FUNCTION)), least, 2))


class _Design(NamedTuple):
    """One rung of the ladder."""

    common: Basis
    by_covariate: Basis

    def columns(self, times: Array, covariates: Array) -> Array:
        return np.vstack([self.common(times), crossed(covariates, self.by_covariate(times))])


class MeanCurves:
    """The regression on the chosen bases."""

    def __init__(self, fit: Fitted) -> None:
        self._fit, self._places = fit, distinct_terms(fit)
        times, covariates = fit.problem.panel.times, fitted_rows(fit).covariates[:, self._places]
        weights, residuals = blind_weights(fit), baseline_residuals(fit)
        rungs = [(each, regress(fit, weights, each.columns(times, covariates), residuals)) for each in self._ladder()]
        self._design, self.sandwich = next(
            rung
            for place, rung in enumerate(rungs)
            if not any(self._differ(*rung, *larger) for larger in rungs[place + 1 :])
        )
        root = self.sandwich.root
        scales = np.linalg.norm(root, axis=1)[:, None]
        correlations = (root / scales) @ self.sandwich.spread @ (root / scales).T
        normals = even_normals(N_DRAWS, len(root) + 1)
        self.spare_normals = normals[:, -1:]  # (D, 1), independent of the errors
        self._deviations = normals[:, :-1] @ symmetric_root(correlations) * scales.T

    @classmethod
    def of(cls, fit: Fitted) -> "MeanCurves":
        """Those of a fit, which are made once."""
        return fit.remember("mean curves", lambda: cls(fit))

    def _ladder(self) -> list[_Design]:
        fit, designs = self._fit, {}
        most = len(fit.problem.panel) / (_ROWS_A_FUNCTION * (1 + len(self._places)))
        first, *others = _SPLINES if fit.period is None else _WAVES
        for size in [first, *(size for size in others if size <= most)]:
            basis = time_basis(fit, size)
            for design in (_Design(basis, basis), _Design(common_basis(fit, size), basis)):
                if self._is_determined(design):
                    designs[len(basis(np.zeros(1)))] = design
        n_visits = len(np.unique(fit.problem.panel.times))
        if n_visits <= _FEW_VISITS and n_visits in designs:
            return [designs[n_visits]]
        smaller = [_Design(basis, basis) for basis in (time_basis(fit, size) for size in range(first - 1, 1, -1))]
        return list(designs.values()) or [next(filter(self._is_determined, smaller), smaller[-1])]

    def _is_determined(self, design: _Design) -> bool:
        """Whether each group's curve is pinned down between its own times, where the other groups were seen."""
        fit, times = self._fit, self._fit.problem.panel.times
        covariates = fitted_rows(fit).covariates[:, self._places]
        columns = design.columns(times, covariates)
        sizes = np.linalg.norm(columns, axis=1, keepdims=True) + 1e-100
        inverse = np.linalg.inv((columns / sizes) @ (columns / sizes).T + 1e-8 * np.eye(len(columns)))
        all_times = np.unique(np.quantile(times, np.linspace(0, 1, 100), method="nearest"))
        labels = covariates[:, grouping_effects(fit)[self._places]]
        groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        for group in range(min(groups.max() + 1, 2 * MOST_GROUPS)):
            own = times[groups == group]
            between = all_times[(own.min() <= all_times) & (all_times <= own.max())]
            typical = np.tile(covariates[groups == group].mean(axis=0), (len(between), 1))
            asked = design.columns(between, typical) / sizes
            if np.any(np.sum(asked * (inverse @ asked), axis=0) > _MOST_LEVERAGE):
                return False
        return True

    def _differ(self, design: _Design, sandwich: Sandwich, larger: _Design, larger_sandwich: Sandwich) -> bool:
        """Whether two rungs plainly differ at some time: in a covariate's effect or, with none, in the curve."""
        size, n_terms = len(larger.by_covariate(np.zeros(1))), len(self._places)
        times = np.quantile(np.unique(self._fit.problem.panel.times), np.linspace(0, 1, 2 * size), method="nearest")

        def contrasts(rung: _Design) -> Array:
            at_zero = rung.columns(times, np.zeros((len(times), n_terms)))
            effects = [rung.columns(times, np.tile(unit, (len(times), 1))) - at_zero for unit in np.eye(n_terms)]
            return np.hstack(effects or [at_zero]).T

        own, other = contrasts(design), contrasts(larger)
        gaps = other @ larger_sandwich.coefficients - own @ sandwich.coefficients
        row_weights = larger_sandwich.row_weights(other) - sandwich.row_weights(own)
        influences = totals_by(sandwich.units, row_weights * larger_sandwich.residuals[:, None])
        errors = np.sqrt(np.sum(influences**2, axis=0))
        df = max(len(influences) - n_terms - 1, 1)
        critical_value = stdtrit(df, 1 - _NEEDLESS_STEP / (2 * size * max(n_terms, 1)))
        least_errors = 0.1 * np.linalg.norm(own @ sandwich.root, axis=1)  # a gap far below the error does no harm
        return bool(np.any(np.abs(gaps) > critical_value * np.maximum(errors, least_errors)))

    def columns(self, rows: Rows) -> Array:
        """What the coefficients multiply at some rows, (k, n)."""
        return self._design.columns(rows.panel.times, rows.covariates[:, self._places])

    def estimate(self, rows: Rows) -> Array:
        """The mean curve (n,), on the fitted scale."""
        return baseline(self._fit, rows) + self.sandwich.coefficients @ self.columns(rows)

    def errors(self, rows: Rows) -> Array:
        """Normal draws (D, n) of its error."""
        return self._deviations @ self.columns(rows)
