"""The mean of the response given the effects, for m chains at once: with an unknown curve, or with a known function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiler import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.base.simd import store
from snmmstudy.estimation.dictionary.table import Table, evaluate_curves
from snmmstudy.estimation.models import expressions
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.noise.whitening import IDENTITY, Whitener
from snmmstudy.estimation.problem.named_models import CurveCache, NamedModel, named_squares, named_terms, named_values


class BoundFunction(NamedTuple):
    """A known function whose arguments are laid out once, for the compiled moves."""

    # The responses (1, n), the subjects' starts, which effects are logged, and phi (p, m, n), which the moves write.
    arrays: tuple[Array, Array, Array, Array]
    evaluate: Callable[[], Array]  # the mean (m, n) at that phi


class Mean(ABC):
    """g(phi) on one panel."""

    panel: Panel
    whitener: Whitener = IDENTITY

    def under(self, whitener: Whitener) -> "Mean":
        """The same mean, with its residuals whitened."""
        if whitener is self.whitener:
            return self
        other = copy(self)
        other.whitener = whitener
        return other

    def first(self, count: int) -> "Mean":
        """The unwhitened mean of the first few chains."""
        return self.under(IDENTITY)

    @property
    def named(self) -> NamedModel | None:
        """For a named model, what `named_squares` needs of it."""
        return None

    @abstractmethod
    def values(self, effects: Array) -> Array:
        """The mean of each observation, (m, n), for effects of shape (m, N, p)."""

    def squares(self, effects: Array) -> Array:
        """Each subject's sum of whitened squares, (m, N). It is not finite where the mean is undefined."""
        return self.whitener.squares(self.panel, self.values(effects))

    def bound(self, n_chains: int) -> BoundFunction | None:
        """That of a known function with white noise."""
        return None


def terms(model: Model, panel: Panel, effects: Array) -> tuple[Array, Array, Array]:
    """The model's a, b and c at each observation, each (m, n)."""
    if model.kernel is None or panel.varying:
        phi = np.empty((effects.shape[2], len(effects), len(panel)))
        expand(np.ascontiguousarray(effects), panel.starts, np.zeros(len(phi), bool), phi)
        return model.terms(_vary(phi, panel), panel.times)
    out = np.empty((3, len(effects), len(panel)))
    named_terms(model.code, np.ascontiguousarray(effects), panel.starts, panel.times, out)
    return out[0], out[1], out[2]


def _vary(phi: Array, panel: Panel, logged: Array | None = None) -> Array:
    """Let the covariates that change within a subject act on phi (p + w, m, n), in place; return its first p rows."""
    columns, targets = panel.varying or (np.empty((0, 0)), ())
    for j, target in enumerate(targets, len(phi) - len(targets)):
        change = phi[j] * columns[:, j - len(phi)]
        phi[target] = phi[target] * np.exp(change) if logged is not None and logged[target] else phi[target] + change
    return phi[: len(phi) - len(targets)]


class CurveMean(Mean):
    """a + b f(c), with one f a chain or one for all."""

    def __init__(self, shape: "CurveShape", panel: Panel, coefficients: Array) -> None:
        self.model = shape.model
        self.panel = panel
        self.grid = shape.table.grid
        self.n_curves = shape.n_curves
        self.curves = shape.table.curves(coefficients.reshape(len(coefficients) * shape.n_curves, -1))

    def first(self, count: int) -> Mean:
        other = copy(self)
        other.curves, other.whitener = self.curves[: count * self.n_curves], IDENTITY
        return other

    @property
    def named(self) -> NamedModel | None:
        if self.model.kernel is None or self.panel.varying:
            return None
        panel, whitener = self.panel, self.whitener
        return NamedModel(
            self.model.code,
            panel.starts,
            panel.times,
            whitener.responses(panel),
            whitener.gains,
            self.grid,
            self.curves,
            self.n_curves,
            panel.subject_groups,
        )

    def values(self, effects: Array) -> Array:
        named = self.named
        if named is not None:
            values = np.empty((len(effects), len(self.panel)))
            named_values(named, np.ascontiguousarray(effects), values)
            return values
        a, b, c = terms(self.model, self.panel, effects)
        with np.errstate(all="ignore"):
            return a + b * np.where(np.isnan(c), np.nan, self._heights(c))

    def squares(self, effects: Array) -> Array:
        named = self.named
        if named is None:
            return super().squares(effects)
        effects, squares = np.ascontiguousarray(effects), np.empty(effects.shape[:2])
        named_squares(named, CurveCache.empty(len(effects), self.panel), effects, effects, squares)
        return squares

    def _heights(self, c: Array) -> Array:
        """f at the points (m, n), each on its own row's curve."""
        heights = evaluate_curves(self.grid, np.ascontiguousarray(self.curves[:: self.n_curves]), c)
        for group in range(1, self.n_curves):
            rows = np.flatnonzero(self.panel.groups == group)
            heights[:, rows] = evaluate_curves(self.grid, self.curves[group :: self.n_curves].copy(), c.take(rows, 1))
        return heights


@dataclass(frozen=True)
class CurveShape:
    """A model and its tabulated dictionary: all that a mean needs but the data and the coefficients."""

    model: Model
    table: Table
    n_curves: int = 1  # the common curve, and then any groups'; their coefficients stand side by side

    def mean(self, panel: Panel, coefficients: Array) -> Mean:
        """The mean on a panel, for coefficients of shape (m or 1, n_curves * M)."""
        return CurveMean(self, panel, coefficients)


@dataclass(frozen=True)
class KnownShape:
    """A known mean function ``function(t, *effects, **columns)``, or an expression in those names."""

    function: str | Callable[..., Any]
    effects: Sequence[str]
    logged: Sequence[bool]  # effects that are normal on the log scale

    def mean(self, panel: Panel, coefficients: Array | None = None) -> Mean:
        """The mean on a panel. It has no coefficients."""
        return KnownMean(self, panel)


class KnownMean(Mean):
    """A known function of time, the effects and other columns."""

    def __init__(self, shape: KnownShape, panel: Panel) -> None:
        self.shape = shape
        self.panel = panel
        n_varying = len(panel.varying.targets) if panel.varying else 0
        self._logged = np.pad(shape.logged, (0, n_varying))

    def values(self, effects: Array) -> Array:
        phi, call = self._bind(len(effects))
        expand(np.ascontiguousarray(effects), self.panel.starts, self._logged, phi)
        with np.errstate(all="ignore"):
            return call()

    def bound(self, n_chains: int) -> BoundFunction | None:
        if not self.whitener.is_identity:
            return None
        phi, call = self._bind(n_chains)
        return BoundFunction((self.panel.responses[None], self.panel.starts, self._logged, phi), call)

    def _bind(self, n_chains: int) -> tuple[Array, Callable[[], Array]]:
        """Lay out the function's arguments once: on small data that costs as much as a call."""
        function, panel, logged = self.shape.function, self.panel, self._logged
        phi = np.empty((len(logged), n_chains, len(panel)))
        names, shape = panel.columns | dict(zip(self.shape.effects, phi, strict=False)), phi.shape[1:]
        if callable(function):
            evaluate = partial(function, panel.times, **names)
        else:
            evaluate = partial(expressions.evaluate, function, names | {"t": panel.times})

        def call() -> Array:
            if panel.varying:
                _vary(phi, panel, logged)
            values = np.asarray(evaluate(), float, order="C")
            return values if values.shape == shape else np.broadcast_to(values, shape).copy()

        return phi, call


Shape = CurveShape | KnownShape


@compiled
def expand(effects: Array, starts: Array, logged: Array, phi: Array) -> None:
    """Write effects (m, N, p) at each observation into phi (p, m, n); those marked in `logged` are exponentiated."""
    for k in range(len(phi)):
        for chain in range(len(effects)):
            for i in range(effects.shape[1]):
                value = math.exp(effects[chain, i, k]) if logged[k] else effects[chain, i, k]
                whole = starts[i + 1] - (starts[i + 1] - starts[i]) % 4
                for row in range(starts[i], whole, 4):
                    store(value, phi, k, chain, row)
                for row in range(whole, starts[i + 1]):
                    phi[k, chain, row] = value
