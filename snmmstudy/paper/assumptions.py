"""The constants of the paper's section 3.2, computed from a Gram matrix."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array

_MOST_ENUMERATED = 24  # atoms


class Constants(NamedTuple):
    """nu_min(2s) and delta_{s,2s}; or, if not `exact`, bounds under which the theorems still hold."""

    nu: float
    delta: float
    exact: bool

    @property
    def kappa(self) -> float:
        """kappa_s."""
        return float(np.sqrt(self.nu) * (1 - self.delta / self.nu))

    @property
    def mu(self) -> float:
        """mu_s."""
        return float(self.delta / np.sqrt(self.nu))


def correlations(gram: Array) -> Array:
    """The atoms' absolute correlations, with a zero diagonal."""
    norms = np.sqrt(np.diag(gram))
    return np.abs(gram / np.outer(norms, norms)) * (1 - np.eye(len(gram)))


def restricted_constants(gram: Array, s: int) -> Constants:
    """By enumerating the subsets where that is feasible, and else by Gershgorin's and Frobenius's bounds."""
    if len(gram) > _MOST_ENUMERATED or s > 2:
        largest = -np.sort(-np.abs(gram - np.diag(np.diag(gram))), axis=1)
        nu = (np.diag(gram) - largest[:, : 2 * s - 1].sum(axis=1)).min()
        return Constants(float(nu), float(np.sqrt(s * (largest[:, : 2 * s] ** 2).sum(axis=1).max())), False)
    large = np.array(list(combinations(range(len(gram)), 2 * s)))
    nu, delta = np.linalg.eigvalsh(gram[large[:, :, None], large[:, None]])[:, 0].min(), 0.0
    for small in map(list, combinations(range(len(gram)), s)):
        blocks = gram[small][:, large[~np.isin(large, small).any(axis=1)]].transpose(1, 0, 2)
        delta = max(delta, np.sqrt(np.linalg.eigvalsh(blocks @ blocks.transpose(0, 2, 1))[:, -1].max()))
    return Constants(float(nu), float(delta), True)


def least_inflation(c: float) -> float:
    """The least ratio of gamma-tilde to gamma that Theorem 3 allows, for c below 1/3."""
    return ((1 + c) / (1 - 3 * c)) ** 2
