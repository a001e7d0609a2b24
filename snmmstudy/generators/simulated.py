"""Curves in subjects, from a model that is written down."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import ValidationError
from scipy.special import expit, logit

from snmmstudy.config.sections import TrueNoise
from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.base.numerics import Array, cholesky, even_normals
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.models import expressions
from snmmstudy.estimation.models.model import Model, resolve_model
from snmmstudy.estimation.models.response_scales import SCALES
from snmmstudy.estimation.results.population import At
from snmmstudy.generators import true_noise
from snmmstudy.generators.estimands import Estimands, with_truth

Covariate = Sequence[str] | Mapping[str, float]
_NODES = 2000  # subjects whose curves make the true mean curve


def curves(
    rng: np.random.Generator,
    n_subjects: int = 30,
    times: Sequence[float] = tuple(range(11)),
    curve: str | Callable[[Array], Array] = "5 * exp(-(t - 5)**2 / 5)",
    model: str | Model = "shape_invariant",
    period: float | None = None,
    means: ArrayLike | None = None,
    covariance: ArrayLike = (0.5, 0.01, 0.1),
    sigma2: float = 0.16,
    noise: str | Mapping[str, Any] = "white",
    arms: Sequence[str] = (),
    covariates: Mapping[str, Covariate] | None = None,
    shifts: Mapping[str, str] | None = None,
    cluster_size: int | None = None,
    cluster_covariance: ArrayLike | None = None,
    jitter: float = 0.0,
    response_scale: str = "identity",
    dropout: float = 0.0,
    dropout_slope: float = 0.0,
    estimands: Estimands | None = None,
    **constants: float,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Subjects whose curves are ``a + b f(c)``, with p effects.

    Parameters
    ----------
    rng : Generator
    n_subjects : int
    times : list of float
        The visits. Each is moved by up to `jitter` either way.
    curve : str or callable
        f, as an expression in ``t``. Like the `shifts`, it may use the covariates and the `constants`.
    model, period
        As in `SNMM`. A model that centres time does so on the mean of `times`.
    means : array of shape (p,), optional
        Of the effects; by default, zeros.
    covariance, cluster_covariance : array of shape (p,) or (p, p)
        The effects' variances, or their full covariance: within a cluster, and between clusters.
    sigma2, noise
        The noise's mean variance, and its kind as in the setting ``truth.noise``.
    arms : list of str
        The values of the column ``arm``. Subjects, or whole clusters, are dealt to them in turn.
    covariates : mapping, optional
        By column: a list of labels, which are balanced within the arms; or ``{mean: 50, sd: 10}`` for a normal number.
    shifts : mapping, optional
        By effect, an expression that is added to it, such as ``{phi3: delay * drug}``. A label, such as ``drug``,
        stands for 1 in its subjects and 0 in the others.
    cluster_size : int, optional
        The subjects in each value of the column ``cluster``.
    response_scale : {"identity", "sqrt", "log"}
        On which the model holds.
    dropout, dropout_slope : float
        The chance of leaving after each visit; and the rise in its log odds for each unit by which that visit's value,
        on the model's scale, is above the population's typical curve.
    estimands : mapping, optional
        Each one's meaning, such as ``{quantity: auc, at: {arm: drug}, versus: {arm: control}}``. By default, the
        typical ``curve`` and ``sigma2``.
    **constants : float
        Any other names in the expressions, which a study can then sweep.

    Returns
    -------
    DataFrame, dict

    Examples
    --------
    >>> import numpy as np
    >>> from snmmstudy.generators import curves
    >>> peak = {"quantity": "time_of_maximum", "at": {"arm": "drug"}, "versus": {"arm": "control"}}
    >>> design = {"arms": ["control", "drug"], "shifts": {"phi3": "delay * drug"}, "estimands": {"peak": peak}}
    >>> data, truth = curves(np.random.default_rng(0), delay=0.5, **design)
    >>> round(truth["peak"], 2)
    0.5
    """
    check_choice("response_scale", response_scale, SCALES)
    visits, resolved = np.array(times, float), resolve_model(model, period)
    size, scale = len(resolved.effects), SCALES[response_scale]
    described = ({"arm": list(arms)} if arms else {}) | dict(covariates or {})
    centres = np.zeros(size) if means is None else np.array(means, float)
    if centres.shape != (size,) or not 0 <= dropout < 1 or sigma2 < 0 or n_subjects < 1:
        raise InputError(
            f"means needs {size} values, dropout must be a chance below 1, and sigma2 and n_subjects positive"
        )
    within = _matrix("covariance", covariance, size)
    between = _matrix("cluster_covariance", np.zeros(size) if cluster_covariance is None else cluster_covariance, size)
    if (cluster_size is None) != (cluster_covariance is None):
        raise InputError("cluster_size and cluster_covariance go together")
    origin = visits.mean() * resolved.centre_time
    population = _Population(resolved, curve, centres, within + between, described, shifts or {}, constants, origin)

    clusters = np.arange(n_subjects) // (cluster_size or 1)
    people = _draw_covariates(described, clusters, rng)
    deviations = rng.standard_normal((n_subjects, size)) @ cholesky(within).T
    deviations += (rng.standard_normal((n_subjects, size)) @ cholesky(between).T)[clusters]
    own_times = np.sort(visits + rng.uniform(-jitter, jitter, (n_subjects, len(visits))))
    variables = population.variables(people)
    own, typical = (population.values(own_times, variables, x) for x in (deviations, np.zeros(deviations.shape)))
    subjects = np.repeat(np.arange(n_subjects), len(visits))
    kind, panel = _noise(noise), Panel(subjects, own_times.ravel(), own.ravel())
    errors = true_noise.draw(kind, sigma2, panel, own.ravel(), typical.ravel(), rng) if sigma2 else 0.0

    frame = pd.DataFrame({"subject": subjects + 1, "time": panel.times, "response": own.ravel() + errors})
    frame = frame.assign(**{name: values[subjects] for name, values in people.items()})
    frame = frame.assign(cluster=clusters[subjects] + 1) if cluster_size else frame
    excess = frame["response"].to_numpy().reshape(own.shape) - population.curve(visits, None, "typical")
    leaves = rng.random(own.shape) < expit(logit(dropout) + dropout_slope * excess)
    has_left = (np.cumsum(leaves, axis=1) - leaves).ravel() > 0
    frame = true_noise.spoil(kind, sigma2, frame[~has_left].reset_index(drop=True), rng)
    frame["response"] = scale.inverse(frame["response"].to_numpy())

    parameters = {f"gamma{k}": float(variance) for k, variance in enumerate(within.diagonal(), 1)} | {"sigma2": sigma2}
    asked = estimands or {"curve": None, "sigma2": None}
    return with_truth(frame, asked, lambda *where: scale.inverse(population.curve(*where)), visits, parameters)


def _noise(given: str | Mapping[str, Any]) -> TrueNoise:
    try:
        return TrueNoise.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
        raise InputError(f"noise {'.'.join(map(str, error['loc']))}: {error['msg']}") from None


def _matrix(name: str, given: ArrayLike, size: int) -> Array:
    matrix = np.diag(np.array(given, float)) if np.ndim(given) == 1 else np.array(given, float)
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < -1e-12:
        raise InputError(f"{name} must be {size} variances, or a covariance matrix of that size, not {given!r}")
    return matrix


def _draw_covariates(described: Mapping[str, Covariate], clusters: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Each subject's. Labels are dealt in turn, one factor within another, which crosses them evenly."""
    people, turns = {}, clusters
    for name, kind in described.items():
        if isinstance(kind, Mapping):
            people[name] = rng.normal(kind.get("mean", 0.0), kind.get("sd", 1.0), len(clusters))
        else:
            people[name], turns = np.array(kind)[turns % len(kind)], turns // len(kind)
    return people


@dataclass(frozen=True)
class _Population:
    """The true curves, on the model's scale."""

    model: Model
    f: str | Callable[[Array], Array]
    means: Array  # (p,)
    covariance: Array  # (p, p), of both levels together
    covariates: Mapping[str, Covariate]
    shifts: Mapping[str, str]
    constants: Mapping[str, float]
    origin: float  # of the model's t

    def __post_init__(self) -> None:
        known = [
            name
            for column, kind in self.covariates.items()
            for name in ([column] if isinstance(kind, Mapping) else kind)
        ]
        if len(set(known)) < len(known):
            raise InputError("each label and each numeric covariate needs a name of its own")
        for effect, text in self.shifts.items():
            check_choice("effect in shifts", effect, self.model.effects)
            expressions.check_variables(str(text), [*known, *self.constants])
        if not callable(self.f):
            expressions.check_variables(self.f, ["t", *known, *self.constants])
        texts = [str(text) for text in (*self.shifts.values(), self.f) if not callable(text)]
        for name in self.constants.keys() - set().union(*map(expressions.variables, texts)):
            raise InputError(f"{name!r} is no argument of this generator, and is in none of its expressions")

    def variables(self, people: Mapping[str, Array]) -> dict[str, Array]:
        """What the expressions see of N subjects, each (N, 1)."""
        variables: dict[str, Array] = {}
        for name, kind in self.covariates.items():
            own = {name: people[name]} if isinstance(kind, Mapping) else {x: people[name] == x for x in kind}
            variables |= {label: values[:, None].astype(float) for label, values in own.items()}
        return variables

    def values(self, times: Array, variables: Mapping[str, Array], deviations: Array) -> Array:
        """The curves (N, n) of subjects with these random effects (N, p), at times that broadcast to that shape."""
        names = {**variables, **self.constants}
        effects = (self.means + deviations).T[:, :, None] + np.zeros(times.shape[-1])
        for effect, text in self.shifts.items():
            effects[list(self.model.effects).index(effect)] += expressions.evaluate(str(text), names)
        a, b, c = self.model.terms(effects, times - self.origin)
        return a + b * (self.f(c) if callable(self.f) else expressions.evaluate(self.f, names | {"t": c}))

    def curve(self, times: Array, at: At, target: str) -> Array:
        """The typical or the mean curve (n,). A covariate that is not given is averaged, as in a fit."""
        given = dict(at or {})
        for name, value in given.items():
            check_choice("covariate in at or versus", name, self.covariates)
            if not isinstance(self.covariates[name], Mapping):
                check_choice(f"value of {name}", value, self.covariates[name])
        rng = np.random.default_rng(0)  # these subjects are a quadrature, and the same for every data set
        people = _draw_covariates(self.covariates, np.arange(_NODES), rng)
        variables = self.variables(people | {name: np.full(_NODES, value) for name, value in given.items()})
        if target == "mean":
            deviations = even_normals(_NODES, len(self.means)) @ cholesky(self.covariance).T
            return self.values(times, variables, deviations).mean(axis=0)
        averages = {name: values.mean(keepdims=True) for name, values in variables.items()}
        for name, kind in self.covariates.items():
            if isinstance(kind, Mapping):
                averages[name] = np.full((1, 1), given.get(name, kind.get("mean", 0.0)))
        return self.values(times, averages, np.zeros((1, len(self.means))))[0]
