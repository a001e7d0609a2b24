"""Small problems for testing the parts of an algorithm alone."""

import numpy as np

from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.problem.state import Labels, Problem


def make_problem(times, responses, n_effects, restricted=False, full=True, **roles):
    """A problem from arrays (N, J), with every effect random and no covariates."""
    n_subjects, n_times = responses.shape
    subjects = np.repeat(np.arange(n_subjects), n_times)
    panel = Panel(subjects, np.broadcast_to(times, responses.shape).ravel().copy(), responses.ravel())
    ones = np.ones(n_effects, bool)
    structure = Structure(
        np.ones((n_subjects, n_effects)), np.arange(n_effects), ones, full, ~ones, np.zeros(n_effects)
    )
    names = [f"phi{k + 1}" for k in range(n_effects)]
    return Problem(panel, structure, Labels(names, names, True), restricted, np.ones(n_effects), **roles)
