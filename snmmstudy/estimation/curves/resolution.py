"""How fine the default dictionary should be. A level L has 2^L bumps to the range at its narrowest.

The prior of `joint_saem` keeps needless atoms out only if the noise is independent and of one variance. Otherwise
narrow atoms, with the shifts, fit each subject's residuals, and the level has to be chosen on visits held out.
"""

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.curves.pilot import distinct_points
from snmmstudy.estimation.dictionary.families import Bumps
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import Shape, terms
from snmmstudy.estimation.problem.state import Draws

_FINEST, _SHARP = 8, 6
_MOST_VISITS, _MOST_ROWS, _MOST_RESIDUALS = 20, 20_000, 2_000_000
_PENALTIES = (1e-5, 1e-3, 1e-1, 10.0)  # on second differences, as shares of a bump's mean weight


def levels(model: Model, panel: Panel, points: Array, length: float) -> tuple[int, int]:
    """A cautious level and a fine one, for a range of this length that the data see at `points` (n,) if unshifted."""
    # The narrowest bump spans six observations. Where subjects share few times, the cautious one also spans their
    # gaps, since between such times f is seen only through the shifts.
    gaps = np.diff(distinct_points(model, points))
    per_gap = np.clip((len(gaps) + 1) / 5, 1, max(len(panel.counts) / 8, 4))
    count, most = per_gap * length / np.quantile(gaps, 0.2), len(panel) / 1.5
    testable = np.median(panel.counts) >= 6  # with fewer, a subject's effects leave too little to show a misfit
    counts = np.minimum([count, max(count, 2**_SHARP * testable)], most)
    cautious, fine = np.clip(np.log2(counts) + 1e-6, _coarsest(model), _FINEST).astype(int).tolist()
    return cautious, fine


def shifts_fill_gaps(model: Model, panel: Panel, points: Array, draws: Draws) -> bool:
    """Whether shifts of up to two standard deviations cover half a typical gap between the unshifted `points` (n,)."""
    shifts = terms(model, panel, draws.effects[_some(draws, panel)])[2] - points
    return bool(shifts.std(axis=1).mean() >= np.median(np.diff(distinct_points(model, points))) / 8)


def _some(draws: Draws, panel: Panel) -> Array:
    return np.linspace(0, len(draws.effects) - 1, np.clip(_MOST_RESIDUALS // len(panel), 5, 60)).astype(int)


def _coarsest(model: Model) -> int:
    return 2 if model.period is None else 3


def noise_misfit(panel: Panel, shape: Shape, draws: Draws) -> str:
    """What is wrong with the noise, if anything. Under the model, each posterior draw's residuals are white."""
    chosen = _some(draws, panel)
    means = shape.mean(panel, draws.coefficients[chosen]).values(draws.effects[chosen])
    residuals = panel.responses - means
    lag = np.mean([panel.serial_correlation(row) for row in residuals])
    if lag > 0.1 and lag * np.sqrt(len(panel) - len(panel.counts)) > 2.6:
        return "correlated within subjects"
    squares = (residuals**2).mean(axis=0)
    for key in (panel.times, means.mean(axis=0)):
        shares = np.array([part.mean() for part in np.array_split(squares[np.argsort(key, kind="stable")], 4)])
        # The log-likelihood gained by giving each quarter its own variance.
        if -len(panel) / 8 * np.log(shares / shares.mean()).sum() > 8 and shares.max() > 2 * shares.min():
            return "uneven in size"
    return ""


def held_out_level(model: Model, panel: Panel, effects: Array, domain: tuple[float, float], finest: int) -> int:
    """Of the levels that predict held-out visits within a standard error of the best: `finest`, or the coarsest.

    The subjects are aligned by `effects`, of shape (1, N, p). A visit is a slice of time with about one observation
    of each subject. Holding out subjects would not do: a ripple that stands for their correlation predicts well.
    """
    a, b, c = (term[0] for term in terms(model, panel, effects))
    n_visits = int(np.clip(np.median(panel.counts), 5, _MOST_VISITS))
    visits = np.searchsorted(np.quantile(panel.times, np.arange(1, n_visits) / n_visits, method="lower"), panel.times)
    stride = -(-len(panel) // _MOST_ROWS)
    rows, wrap = panel.subjects % stride == 0, model.period is not None
    z, subjects, visits = (panel.responses - a)[rows], panel.subjects[rows] // stride, visits[rows]
    candidates = range(_coarsest(model), finest + 1)
    designs = (b[rows, None] * Bumps(2**level, domain, "cubic", wrap)(c[rows]) for level in candidates)
    squares = np.array([_held_out_squares(design, z, visits, wrap) for design in designs])
    # Each visit in units of its own error, or the noisiest would decide alone.
    units = np.bincount(visits, squares.mean(axis=0))[visits] / np.bincount(visits)[visits]
    errors = np.array([np.bincount(subjects, row / np.maximum(units, 1e-300)) for row in squares])
    excess = errors - errors[errors.sum(axis=1).argmin()]
    good = excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(errors.shape[1])
    return finest if good[-1] else candidates[good.argmax()]


def _held_out_squares(design: Array, z: Array, visits: Array, wrap: bool) -> Array:
    """Squared errors (n,) under a P-spline fitted to the other visits, at the best of a few penalties."""
    identity = np.eye(design.shape[1])
    differences = np.diff(np.vstack([identity, identity[:2]]) if wrap else identity, 2, axis=0)
    gram, scores = design.T @ design, design.T @ z
    roughness = (differences.T @ differences + 1e-6 * identity) * gram.diagonal().mean()
    squares = np.zeros((len(_PENALTIES), len(z)))
    for visit in np.unique(visits)[slice(None) if wrap else slice(1, -1)]:  # the ends would be extrapolated
        out = visits == visit
        others, right = gram - design[out].T @ design[out], scores - design[out].T @ z[out]
        for k, penalty in enumerate(_PENALTIES):
            squares[k, out] = (z[out] - design[out] @ np.linalg.solve(others + penalty * roughness, right)) ** 2
    return squares[squares.sum(axis=1).argmin()]
