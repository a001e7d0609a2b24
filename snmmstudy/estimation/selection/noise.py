"""The kind of noise, by penalised likelihood in the model linearised about a pilot fit.

The parts are chosen in turn, each given the others: the kernel, the variance function, the tails, and the subjects'
factors. One typo can pass for a noisy subject and a noisy subject for typos, so if either shows, all are chosen again.
"""

from dataclasses import replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.quantile_axis import QuantileAxis
from snmmstudy.estimation.curves.pilot import Pilot
from snmmstudy.estimation.linearised.working_model import Maximum, WorkingModel
from snmmstudy.estimation.noise.gross_outliers import robust_sd
from snmmstudy.estimation.noise.kernels import Kernel
from snmmstudy.estimation.noise.latent_rows import Latent
from snmmstudy.estimation.noise.model import Means, Noise
from snmmstudy.estimation.noise.parts import Units
from snmmstudy.estimation.noise.subject_factors import SAME, fit_own_factors
from snmmstudy.estimation.noise.tails import NORMAL, fit_mixture
from snmmstudy.estimation.noise.variance_functions import Constant, LogLinear, VarianceFunction
from snmmstudy.estimation.problem.state import NoiseStart, Problem
from snmmstudy.estimation.selection.choices import Choice, choose

_IGNORED = 1e3  # a row whose SD is this many times its error has no say


def working_model(problem: Problem, pilot: Pilot) -> WorkingModel:
    """The model linearised about a pilot, whose gross outliers are set aside."""
    panel, structure = problem.panel, problem.structure
    deviations = pilot.effects - structure.means(pilot.parameters.fixed[None])
    means = Means(pilot.mean.values(pilot.effects), pilot.population_curve)
    gross_errors = panel.responses - problem.winsorised().panel.responses
    latent = Latent((_IGNORED * gross_errors[None]) ** 2, panel.responses[None])
    steps = problem.tuning.pilot.difference_step * problem.natural_units
    working = WorkingModel.about(pilot.mean, structure, pilot.effects, deviations, steps, means, latent)
    return replace(working, panel=panel, also_estimated=_stand_in_for_the_constant(problem))


def _stand_in_for_the_constant(problem: Problem) -> Array:
    """The entries (p, p) of Gamma that make up for the pilot's centred f, where SAEM will find f's constant.

    Taking k from f adds k times a subject's amplitude to its level, so the two become correlated. Without that
    correlation, departures would be chosen to take its place.
    """
    random = problem.structure.random
    is_involved = random & [effect in (problem.intercept, problem.log_amplitude) for effect in range(len(random))]
    return np.outer(is_involved, is_involved) & problem.free_constant


def rows_to_choose_on(problem: Problem) -> Array:
    """Those that were observed, of no more subjects than it takes to choose."""
    panel, tuning = problem.panel, problem.tuning.selection
    stride = max(min(len(panel.counts) // tuning.enough_subjects, len(panel) // tuning.enough_rows), 1)
    return np.flatnonzero(panel.is_observed & (panel.subjects % stride == 0))


def first_noise(problem: Problem, population_curve: Array, variance: float, mean_is_known: bool) -> NoiseStart:
    """The first of each part's candidates, with about this variance, and with the gross outliers set aside."""
    panel, request, winsorised = problem.panel, problem.noise, problem.winsorised().panel.responses
    axis, response_sd = QuantileAxis.of(panel.times), float(np.std(winsorised))
    units = Units.of(axis, population_curve, response_sd, mean_is_known, problem.resolution)
    noise = Noise.initial(units, variance, request.variance[0](), request.start_of(request.correlation[0], units))
    outlier_variances = (_IGNORED * (panel.responses - winsorised)[None]) ** 2
    return NoiseStart(noise, population_curve, outlier_variances, np.ones((1, len(panel.counts))))


def choose_noise(problem: Problem, pilot: Pilot, mean_is_known: bool) -> tuple[NoiseStart, Array, list[Choice]]:
    """The best noise that the request allows, the Gamma that goes with it, and the record."""
    start = first_noise(problem, pilot.population_curve, pilot.parameters.residual_variance, mean_is_known)
    rows = rows_to_choose_on(problem)
    selection = _Selection(problem, working_model(problem, pilot).take(rows), start.noise, pilot.parameters.covariance)
    selection.ignore_worst_rows()
    selection.choose_covariance()
    selection.choose_tails()
    selection.choose_subject_factors()
    if selection.noise.tails.is_heavy or selection.noise.subjects.are_own:
        selection.choose_tails()
        selection.choose_subject_factors()
        selection.choose_covariance()
        selection.choose_tails()

    noise, factors = selection.noise, start.factors.copy()
    outlier_variances = start.outlier_variances * noise.tails.is_heavy
    outlier_variances[:, rows] = selection.working.latent.outlier_variances
    factors[:, problem.panel.subjects[rows]] = selection.working.means.subject_factors
    choices = [choice for record in selection.records.values() for choice in record]
    return NoiseStart(noise, pilot.population_curve, outlier_variances, factors), selection.covariance, choices


class _Selection:
    """The noise so far; and in the working model, the rows that it discounts and the subjects' factors."""

    def __init__(self, problem: Problem, working: WorkingModel, noise: Noise, covariance: Array) -> None:
        self.request, self.tuning = problem.noise, problem.tuning.selection
        self.working, self.noise, self.covariance = working, noise, covariance
        self.pilot_covariance = covariance
        self.records: dict[str, list[Choice]] = {}

    def _choose(self, part: str, scores: dict[str, float]) -> str:
        name, self.records[part] = choose(f"noise.{part}", scores)
        return name

    def _set_outlier_variances(self, variances: Array) -> None:
        self.working = replace(self.working, latent=self.working.latent._replace(outlier_variances=variances))

    def ignore_worst_rows(self) -> None:
        """Or a kernel would be chosen to excuse one typo."""
        if not self.request.may_have_outliers:
            return
        deleted, variances, _, _ = self.working.residuals(self.noise, self.covariance)
        sizes = np.abs(deleted) / np.sqrt(variances)
        next_worst = np.sort(sizes)[-1 - min(self.tuning.most_ignored, len(sizes) - 1)]
        limit = max(self.tuning.gross_size * robust_sd(sizes[~self.working.panel.heaped]), next_worst)
        self._set_outlier_variances(self.working.latent.outlier_variances + (sizes > limit) * (_IGNORED * deleted) ** 2)

    def choose_covariance(self) -> None:
        """The kernel, given a flexible variance function, lest the largest rows decide alone; then that function."""
        function = LogLinear if LogLinear in self.request.variance else type(self.noise.variance_function)
        best = self._maximum(self._restarted(self.noise, type(self.noise.kernel), function))
        self.pair_discount = self._pair_discount(best)
        kernels = self.request.correlation if self.working.panel.counts.max() > 1 else [type(best.noise.kernel)]
        best = self._best("correlation", {kernel.name: self._refitted(best, kernel, function) for kernel in kernels})

        # The size of a mean means something only where the mean is known to be positive.
        may_follow_mean = self.noise.units.mean_is_known and (self.working.means.own > 0).all()
        functions = [f for f in self.request.variance if f is function or may_follow_mean or not f.follows_own_mean]
        kernel = type(best.noise.kernel)
        best = self._best("variance", {each.name: self._refitted(best, kernel, each) for each in functions})
        self.noise, self.covariance, _ = best

    def _pair_discount(self, flexible: Maximum) -> float:
        """Only where the variance plainly changes. Given always, it would call a third of white noise correlated."""
        constant = self._refitted(flexible, type(flexible.noise.kernel), Constant)
        changes = flexible.log_posterior - constant.log_posterior > self.tuning.penalty_scale * LogLinear.penalty
        return self.tuning.pair_discount * changes

    def _best(self, part: str, maxima: dict[str, Maximum]) -> Maximum:
        scores = {name: maximum.log_posterior - self._penalty(maximum.noise) for name, maximum in maxima.items()}
        return maxima[self._choose(part, scores)]

    def _penalty(self, noise: Noise) -> float:
        is_pair = noise.kernel.is_correlated and not isinstance(noise.variance_function, Constant)
        penalty = noise.kernel.penalty + noise.variance_function.penalty - is_pair * self.pair_discount
        return self.tuning.penalty_scale * penalty

    def _maximum(self, start: Noise) -> Maximum:
        return self.working.maximise(start, self.pilot_covariance, self.tuning.covariance_drift)

    def _refitted(self, best: Maximum, kernel: type[Kernel], function: type[VarianceFunction]) -> Maximum:
        other = self._restarted(best.noise, kernel, function)
        return best if other is best.noise else self._maximum(other)

    def _restarted(self, noise: Noise, kernel: type[Kernel], function: type[VarianceFunction]) -> Noise:
        """With these parts, and with every value that they share with this noise."""
        if kernel is type(noise.kernel) and function is type(noise.variance_function):
            return noise
        if function is type(noise.variance_function):
            variance = np.hypot(*noise.size.sds(noise.units)) ** 2
            start = function().at(noise.variance_function.parameters.values())
        else:
            means = self.working.means
            variance = (noise.variances(self.working.panel.times, means) / means.subject_factors**2).mean()
            start = function()
        other = noise.restarted(variance, start, self.request.start_of(kernel, noise.units))
        shared = dict(noise.parameters)
        if kernel.is_correlated != noise.kernel.is_correlated or function.follows_own_mean:  # the SDs change meaning
            shared = {name: value for name, value in shared.items() if not name.startswith("size.")}
        return other.at(np.array([shared.get(name, value) for name, value in other.parameters.items()]))

    def choose_tails(self) -> None:
        """By a likelihood-ratio test on the deleted residuals. A row in a heap counts only if it is far out."""
        if not self.request.may_have_outliers:
            return
        panel = self.working.panel
        deleted, variances, _, _ = self.working.residuals(self.noise, self.covariance)
        sizes = np.abs(deleted) / np.sqrt(variances)
        counted = ~panel.heaped | (sizes > self.tuning.suspect_size * robust_sd(sizes[~panel.heaped]))
        marginal_variances = self.noise.variances(panel.times, self.working.means)[0]
        mixture = fit_mixture(deleted[counted], variances[counted], marginal_variances[counted])
        scores = {"normal": 0.0, "heavy": mixture.gain - self.tuning.tails_penalty}
        is_heavy = self._choose("tails", {kind.name: scores[kind.name] for kind in self.request.tails}) == "heavy"
        self.noise = replace(self.noise, tails=mixture.tails if is_heavy else NORMAL)

        probabilities = np.zeros(len(panel))
        probabilities[counted] = mixture.outlier_probabilities * is_heavy
        self._set_outlier_variances((probabilities * deleted**2)[None])

    def choose_subject_factors(self) -> None:
        """By a likelihood-ratio test on each subject's sum of squares about its own curve."""
        if not self.request.may_have_own_factors:
            return
        panel, means = self.working.panel, self.working.means
        _, _, squares, counts = self.working.residuals(self.noise, self.covariance)
        squares = squares * np.broadcast_to(means.subject_factors, (1, len(panel)))[0, panel.starts[:-1]] ** 2
        own, gain = fit_own_factors(squares, counts)
        scores = {"same": 0.0, "own": gain - self.tuning.subjects_penalty}
        are_own = self._choose("subjects", {kind.name: scores[kind.name] for kind in self.request.subjects}) == "own"
        factors = own.estimate(squares, counts) if are_own else np.ones(len(counts))
        shared_variance = 1 / np.mean(factors**-2)  # what the factors share belongs to the noise's size
        self.noise = replace(self.noise.times_variance(shared_variance), subjects=own if are_own else SAME)
        factors = factors[None, panel.subjects] / np.sqrt(shared_variance)
        self.working = replace(self.working, means=means._replace(subject_factors=factors))
