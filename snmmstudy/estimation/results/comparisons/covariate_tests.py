"""Does a covariate change the curve? A regression on what it would change, tested by `sandwich.py`.

For the typical curve, those changes are the curve's slopes in the effects on which the covariate acts. They come from
a pilot fit that does not see the covariate: the fit's own f has been bent to suit the groups, and would find a
difference twice too often. For the mean curve, they are a few smooth functions of time.
"""

from dataclasses import replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.pilot import run_known_pilot, run_pilot
from snmmstudy.estimation.linearised.local import slopes
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.comparisons.mean_curves import (
    baseline_residuals,
    blind_weights,
    common_basis,
    grouping_effects,
)
from snmmstudy.estimation.results.comparisons.sandwich import FTest, Sandwich
from snmmstudy.estimation.results.comparisons.terms import crossed, distinct_terms, time_basis, unit_groups
from snmmstudy.estimation.results.comparisons.weights import responses
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import Rows, fitted_rows, mean_curve

_FUNCTIONS = 4  # more would find a narrower difference, and cost power against a broad one
_UNITS_A_FUNCTION = 3
_LEAST_STEP = 0.1  # of the secants, in natural units
_COLLINEAR = 1e-6


def test_covariate(fit: Fitted, term: str, target: str) -> FTest:
    """Test all that involves a covariate; or one term, as the table of parameters names it."""
    return fit.remember(("test", term, target), lambda: _test(fit, term, target))


def _test(fit: Fitted, term: str, target: str) -> FTest:
    weights, times, covariates = blind_weights(fit), fit.problem.panel.times, fitted_rows(fit).covariates
    places, distinct = fit.covariates.places_of(term), distinct_terms(fit)
    names = np.array([""] * fit.problem.n_own + fit.covariates.terms)
    is_tested = np.isin(names[distinct], names[places])
    own, others = covariates[:, distinct[is_tested]], covariates[:, distinct[~is_tested]]
    own_slopes = weights.slopes[: fit.problem.n_own]  # the others are those of covariates that change within a subject
    nuisance = [common_basis(fit)(times), crossed(others, time_basis(fit, _FUNCTIONS)(times)), own_slopes]

    if target == "mean":
        n_units = weights.units.max() + 1
        size = int(np.clip((n_units - len(distinct)) // (_UNITS_A_FUNCTION * own.shape[1]), 2, _FUNCTIONS))
        tested, residuals = crossed(own, time_basis(fit, size)(times)), _residuals_blind_to(fit, places)
    else:
        curve, directions = _blind_slopes(fit, places)
        changes = directions[fit.covariates.acts_on] * covariates.T
        tested, residuals = changes[places], responses(fit) - curve
        nuisance.append(np.delete(changes, places, axis=0))

    nuisance_span = _span(_unit_length(weights.whiten(np.vstack(nuisance))))
    tested = _unit_length(weights.whiten(tested))
    tested_span = _span(tested - tested @ nuisance_span.T @ nuisance_span)
    if not len(tested_span):
        return FTest(0.0, 0, 0.0, 1.0)  # the term cannot be told from time itself, or from the other covariates
    columns = np.vstack([tested_span, nuisance_span])
    sandwich = Sandwich(columns, weights.whiten(residuals[None])[0], weights.units, np.full(len(columns), 1e6))
    return sandwich.test(np.eye(len(tested_span), len(columns)), unit_groups(fit, weights, places))


def _residuals_blind_to(fit: Fitted, places: Array) -> Array:
    """The responses less a mean curve that knows nothing of these fixed effects, (n,)."""
    hidden = grouping_effects(fit)
    if hidden[places].all():
        return baseline_residuals(fit)
    hidden[places] = True
    return responses(fit) - mean_curve(fit, fitted_rows(fit).blind_to(hidden))


def _blind_slopes(fit: Fitted, places: Array) -> tuple[Array, Array]:
    """The population curve (n,) of a pilot without these fixed effects, and its slopes (p, n) in the effects."""
    problem = fit.problem.winsorised()
    hidden = np.isin(np.arange(len(fit.fixed)), places)
    panel, structure = Rows(problem.panel, problem.structure).blind_to(hidden)
    structure = replace(structure, shrinkage=np.where(hidden, 1.0, structure.shrinkage), clusters=None)
    problem = replace(problem, panel=panel, structure=structure)
    fixed = np.where(hidden, 0.0, fit.solution.parameters.fixed)
    if isinstance(fit.shape, CurveShape):
        pilot = run_pilot(problem, fit.shape.model, fixed, is_joint=True)
    else:
        pilot = run_known_pilot(problem, fit.shape, fixed)
    steps = np.sqrt(3 * pilot.parameters.covariance.diagonal()) + _LEAST_STEP * problem.natural_units
    prior_means = structure.means(pilot.parameters.fixed[None])
    return pilot.population_curve[0], slopes(pilot.mean, prior_means, steps)[:, 0]


def _unit_length(columns: Array) -> Array:
    return columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)


def _span(columns: Array) -> Array:
    """An orthonormal basis (r, n) of columns (k, n) that were of unit length."""
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    return directions[sizes > _COLLINEAR]
