"""The paper's section 3.2 by simulation, with the LASSO solver that the estimator uses."""

import json
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import hadamard
from threadpoolctl import threadpool_limits

from snmmstudy.config.settings import Settings
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves import lasso
from snmmstudy.estimation.dictionary.families import Fourier
from snmmstudy.estimation.dictionary.regression import from_matrix
from snmmstudy.formats.files import write_text
from snmmstudy.paper.assumptions import correlations, least_inflation, restricted_constants
from snmmstudy.paper.results import THEORY
from snmmstudy.paper.truth import check_effects, draw_effects
from snmmstudy.runs.builders import build_dictionary, build_model

_S = 2
Rows = list[dict[str, Any]]


class Experiment:
    """y = X lambda + noise with sigma = 1, where X (n, M) holds b_i times the atoms."""

    def __init__(self, design: Array, truth: Array) -> None:
        self.design, self.truth = design, truth
        self.gram = design.T @ design / len(design)
        self._regression, self._workspace = (
            from_matrix(design, np.zeros(len(design))),
            lasso.WorkingSet.empty(len(truth)),
        )

    def weights(self, gamma: float) -> Array:
        """r_nj."""
        return lasso.threshold(1.0, gamma, len(self.truth)) * np.sqrt(np.diag(self.gram) / len(self.design))

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Lemma 1's V, for `count` draws of the errors; (count, M)."""
        return rng.standard_normal((count, len(self.design))) @ self.design / len(self.design)

    def estimates(self, noise: Array, gamma: float) -> Array:
        """The LASSO of each draw, (count, M)."""
        found, level = np.zeros(noise.shape), lasso.threshold(1.0, gamma, len(self.truth))
        for coefficients, products in zip(found, (self.gram @ self.truth + noise) * len(self.design), strict=True):
            lasso.solve(self._regression._replace(products=products), level, coefficients, self._workspace, 1e-8)
        return found

    def losses(self, estimates: Array) -> Array:
        """The squared empirical norm of each estimate's error."""
        return (((estimates - self.truth) @ self.gram) * (estimates - self.truth)).sum(axis=1)


def _fourier(n: int, n_atoms: int, rng: np.random.Generator) -> Array:
    """Waves on a regular grid, times unequal weights b_i."""
    return rng.uniform(0.8, 1.2, (n, 1)) * np.sqrt(2) * Fourier(range(1, n_atoms // 2 + 1))(np.arange(n) / n)


def _sparse(n_atoms: int, s: int, rng: np.random.Generator) -> Array:
    truth = np.zeros(n_atoms)
    truth[rng.choice(n_atoms, s, replace=False)] = 2.0 * rng.choice([-1, 1], s)
    return truth


def check_design(
    name: str, experiment: Experiment, gamma: float, count: int, rng: np.random.Generator
) -> tuple[dict[str, Any], Rows]:
    """A design's constants, and how often each statement fails on it.

    The oracle inequalities are taken at the true lambda, its s largest coordinates and the best alpha. Theorem 2
    and Corollary 1 have the forms that their proofs give.
    """
    truth, (n, n_atoms), constants = (
        experiment.truth,
        experiment.design.shape,
        restricted_constants(experiment.gram, _S),
    )
    c = float(np.count_nonzero(truth) * correlations(experiment.gram)[truth != 0].max())
    facts = {"design": name, "n": n, "M": n_atoms, "s": _S, "nu_min": constants.nu, "delta": constants.delta}
    facts |= {
        "exact": constants.exact,
        "A1_holds": constants.nu > constants.delta,
        "kappa": constants.kappa,
        "s_rho": c,
    }
    noise, weights, outside = experiment.noise(count, rng), experiment.weights(gamma), np.argsort(-np.abs(truth))[_S:]
    exceeded, rare, rows = np.abs(noise) >= weights, n_atoms ** (1 - gamma / 2), []

    def record(statement: str, failed: Any, bound: float, slack: Array | None = None) -> None:
        share = failed.reshape(count, -1).mean(axis=1)
        rows.append(
            {
                "design": name,
                "statement": statement,
                "draws": count,
                "failure_rate": share.mean(),
                "mcse": share.std() / np.sqrt(count),
            }
            | {"allowed_rate": min(bound, 1.0), "median_slack": np.nan if slack is None else np.median(slack)}
            | {"least_slack": np.nan if slack is None else slack.min()}
        )

    def oracle(bias_squared: Array, factor: int) -> Array:
        bias, variance = (
            (1 + 2 * constants.mu / constants.kappa) ** 2 * bias_squared / _S,
            factor * _S * weights.max() ** 2,
        )
        return 2 * np.sqrt(bias * variance) + variance / constants.kappa**2

    record("Lemma 1, each atom", exceeded, n_atoms ** (-gamma / 2))
    record("Lemma 1, any atom", exceeded.any(axis=1), rare)
    if facts["A1_holds"]:
        estimates, tail = experiment.estimates(noise, gamma), np.abs(truth[outside]).sum()
        losses = experiment.losses(estimates)
        bound = oracle((tail + np.maximum(np.abs(estimates).sum(axis=1) - np.abs(truth).sum(), 0) / 2) ** 2, 16)
        record("Theorem 1", losses > bound, rare, bound / losses)
        bound = oracle(tail**2 + np.abs(estimates[:, outside]).sum(axis=1) ** 2, 32)
        # The true lambda may stand in Theorem 2 only if it meets the Dantzig constraints.
        record("Theorem 2", (losses > bound) | exceeded.any(axis=1), rare, bound / losses)
    if facts["A1_holds"] and np.count_nonzero(truth) == _S and c < 1 / 3:
        facts["gamma_tilde"] = inflated = gamma * least_inflation(c)
        estimates = experiment.estimates(noise, inflated)
        record("Theorem 3", estimates[:, truth == 0].any(axis=1), 2 * rare)
        losses, limit = (
            experiment.losses(estimates),
            32 * _S * experiment.weights(inflated).max() ** 2 / constants.kappa**2,
        )
        record("Corollary 1", losses > limit, 4 * rare, limit / losses)
    return facts, rows


def _rates(gamma: float, count: int, rng: np.random.Generator) -> Rows:
    rows = []
    for n, n_atoms, s in product((256, 1024, 4096), (16, 96), (1, 2, 4)):
        experiment = Experiment(_fourier(n, n_atoms, rng), _sparse(n_atoms, s, rng))
        constants = restricted_constants(experiment.gram, s)
        losses = experiment.losses(experiment.estimates(experiment.noise(count, rng), gamma))
        rows.append(
            {"n": n, "M": n_atoms, "s": s, "A1_holds": constants.nu > constants.delta, "rate": s * np.log(n_atoms) / n}
            | {"mean_loss": losses.mean(), "mcse": losses.std() / np.sqrt(count)}
        )
    return rows


def _coherence(settings: Settings, rng: np.random.Generator) -> Rows:
    """The assumptions at s = 1, where they are weakest, on the paper's dictionaries with columns of unit norm."""
    _, b, c = (term.ravel() for term in build_model(settings).terms(*draw_effects(settings, rng)))
    rows = []
    for name, entry in settings.theory.dictionaries.items():
        if (dictionary := build_dictionary(entry)) is None:
            continue
        on_grid = name == "auction"
        design = dictionary(np.linspace(0, 7, 1000)) if on_grid else b[:, None] * dictionary(c)
        used = design.any(axis=0)
        matrix = correlations(design[:, used].T @ design[:, used])
        delta = float(np.sqrt((np.sort(matrix, axis=1)[:, -2:] ** 2).sum(axis=1).max()))
        rows.append(
            {
                "dictionary": name,
                "points": "a regular grid on [0, 7]" if on_grid else "one simulated data set",
                "M": design.shape[1],
            }
            | {
                "empty": int((~used).sum()),
                "with_a_twin": int((matrix.max(axis=1) > 1 - 1e-9).sum()),
                "coherence": matrix.max(),
            }
            | {"nu_min": max(1 - matrix.max(), 0), "delta": delta, "A1_holds": bool(1 - matrix.max() > delta)}
            | {"atoms_with_rho_below_a_third": int((matrix.max(axis=1) < 1 / 3).sum())}
        )
    return rows


def check(settings: Settings, data: None) -> None:
    """Build the model and the dictionaries, so that a fault in them shows before the simulation."""
    check_effects(settings)
    _coherence(settings, np.random.default_rng(0))


def run(settings: Settings, data: None, folder: Path) -> None:
    """Simulate and store, unless that is done."""
    if (folder / THEORY).exists():
        return
    rng, gamma, count = (
        np.random.default_rng(settings.seed),
        settings.theory.gamma,
        settings.replicates * settings.theory.draws,
    )
    with threadpool_limits(1):
        waves, sparse = _fourier(256, 20, rng), _sparse(20, _S, rng)
        experiments = {
            "weighted waves": Experiment(waves, sparse),
            "weighted waves, dense truth": Experiment(waves, sparse + 0.2 * 0.7 ** np.arange(20)),
            "spikes and Walsh functions": Experiment(
                np.hstack([16 * np.eye(256), hadamard(256)]), _sparse(512, _S, rng)
            ),
        }
        checks = [check_design(name, experiment, gamma, count, rng) for name, experiment in experiments.items()]
        tables = {"designs": [facts for facts, _ in checks], "events": [row for _, rows in checks for row in rows]}
        tables |= {"rates": _rates(gamma, max(count // 10, 2), rng), "coherence": _coherence(settings, rng)}
    write_text(folder / THEORY, json.dumps(tables, indent=1))
