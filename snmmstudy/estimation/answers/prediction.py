"""Predictions for known and for new subjects."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from snmmstudy.errors import InputError, check_choice, listing, warn
from snmmstudy.estimation.answers.new_rows import read_rows, seen_panel, subject_covariates
from snmmstudy.estimation.answers.new_subjects import Newcomer, predict_newcomers
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.columns import (
    covariate_values,
    number_subjects,
    observation_rows,
    read_responses,
    subject_labels,
    subject_texts,
)
from snmmstudy.estimation.inputs.labels import id_text, label_text
from snmmstudy.estimation.inputs.observations import given_rows
from snmmstudy.estimation.noise.tails import INFLATIONS
from snmmstudy.estimation.problem.state import Draws
from snmmstudy.estimation.results import bands, extrapolation
from snmmstudy.estimation.results.departures import Curves, Seen, subject_curves
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import check_level

_ROWS = 4000  # predicted at once
_CACHED = 32  # rows whose draws fit the processor's cache
_PANEL_DRAWS = 300


def predict(fit: Fitted, frame: pd.DataFrame, given: pd.DataFrame | None = None) -> Array:
    """The expected response at each row of a frame, as an array of shape (rows,).

    A subject of the fit gets its own curve. A new subject gets the population curve, or, if some of its
    responses are known, its curve given those. With correlated noise, a curve includes the subject's departure.

    Parameters
    ----------
    frame : DataFrame
        The subject and time columns, and for new subjects any covariates.
    given : DataFrame, optional
        New subjects' observations. By default they are the responses in `frame`, if it has any, with a
        warning: those predictions are no test of the model. Rows of `given` that cannot count are named in a
        warning.
    """
    return _predict(fit, frame, given, None, False)[0]


def predict_interval(
    fit: Fitted, frame: pd.DataFrame, given: pd.DataFrame | None = None, level: float = 0.95, kind: str = "observation"
) -> pd.DataFrame:
    """`predict` with limits: ``estimate, lower, upper``, indexed like the frame.

    `kind` is ``"observation"`` for a new measurement, or ``"curve"`` for the subject's curve without the nugget.
    """
    check_choice("kind", kind, ("observation", "curve"))
    check_level(level)
    values = _predict(fit, frame, given, level, kind == "observation")
    return pd.DataFrame(values.T, frame.index, ["estimate", "lower", "upper"])


def score(fit: Fitted, frame: pd.DataFrame, y: ArrayLike | None = None) -> float:
    """The R squared of predictions that do not see the frame's responses, or `y`. Censored rows do not count."""
    names = fit.data.names._replace(censored=fit.data.censored if fit.data.censored in frame else None)
    frame = frame if y is None else frame.assign(**{names.response: np.asarray(y)})
    frame = observation_rows(frame, names)[0]
    (responses, sides), predicted = read_responses(frame, names), predict(fit, frame.drop(columns=names.response))
    used = np.isfinite(responses + predicted) & (sides == 0)
    return float(1 - np.mean((responses - predicted)[used] ** 2) / np.var(responses[used]))


def known_subjects(fit: Fitted, draws: Draws, subjects: Array, rows: Panel) -> Curves:
    """The curves on a panel whose subjects are these of the fit's."""
    panel = fit.problem.panel
    own = np.isin(panel.subjects, subjects)
    seen = Seen(panel.take(own), fit.latent.take(np.flatnonzero(own)), fit.subject_factors[subjects])
    centres = fit.problem.structure.means(fit.fixed[None])[:, subjects]
    return subject_curves(fit, rows, seen, centres, draws.effects[:, subjects], draws.coefficients)


def own_curves(fit: Fitted, subjects: Array, level: float, whole_range: bool, count: int = 100) -> list[pd.DataFrame]:
    """Some subjects' curves over their own times: ``time, estimate, lower, upper``.

    Other columns follow the nearest row.
    """
    panel, nearest, grids = fit.problem.panel, [], []
    for subject in np.sort(subjects):
        own = np.arange(*panel.starts[subject : subject + 2])
        span = panel.times if whole_range or len(np.unique(panel.times[own])) < 4 else panel.times[own]
        grids.append(np.linspace(span.min(), span.max(), count))
        nearest.append(own[np.searchsorted((panel.times[own][1:] + panel.times[own][:-1]) / 2, grids[-1])])
    rows = replace(panel.take(np.concatenate(nearest)), times=np.concatenate(grids), censored=None)
    estimate, curves = _known(_thinned(fit), np.sort(subjects), rows, True)
    table = pd.DataFrame({"time": fit.data.clock.to_user(rows.times), "estimate": fit.to_user(estimate)})
    table["lower"], table["upper"] = map(fit.to_user, _limits(fit, estimate, curves, level, False))
    return [table[rows.subjects == rank] for rank in subjects.argsort().argsort()]


def _thinned(fit: Fitted) -> Fitted:
    """With enough of a posterior's draws for a small panel."""
    average, spread = fit.solution.average, fit.solution.uncertainty
    if len(average.fixed) <= _PANEL_DRAWS or spread.effects is not average.effects:
        return fit
    some = fit.rng(5).choice(len(average.fixed), _PANEL_DRAWS, replace=False)
    fewer = Draws(spread.fixed[some], spread.effects[some], spread.coefficients[some])
    return replace(
        fit, solution=replace(fit.solution, average=replace(fewer, fixed=average.fixed[some]), uncertainty=fewer)
    )


def _known(fit: Fitted, subjects: Array, rows: Panel, with_limits: bool) -> tuple[Array, Curves]:
    average, spread = fit.solution.average, fit.solution.uncertainty
    curves = known_subjects(fit, average, subjects, rows)
    others = with_limits and spread.effects is not average.effects
    return curves.means.mean(axis=0), known_subjects(fit, spread, subjects, rows) if others else curves


def _limits(fit: Fitted, estimate: Array, curves: Curves, level: float, noise: bool) -> tuple[Array, Array]:
    """The quantiles of the curve, or with `noise` of a new observation."""
    draws, variances = curves.means, curves.variances + noise * curves.nugget_variances
    if not variances.any():
        return bands.pointwise(estimate, draws, level)
    copies, rng = -(-2000 // len(draws)), fit.rng(2)
    errors, tails = rng.standard_normal((copies, len(draws))), np.zeros((1, 1))
    if not fit.has_plain_noise:  # stratified; white noise keeps the numbers of fits that were saved before
        errors = ndtri((errors.argsort(axis=None).reshape(errors.shape) + 0.5) / errors.size)
    if noise and fit.noise.tails.is_heavy:
        # The mildest outliers are the noise's own tail; the others are mistakes, which no interval should hold.
        ranks = (rng.permutation(errors.size).reshape(errors.shape) + 0.5) / errors.size
        tails = (ranks < fit.noise.tails.shares[1]) * INFLATIONS[1]
    by_row, limits = (
        [np.broadcast_to(x, draws.shape).T[:, None] for x in (draws, variances, curves.marginal_variances)],
        [],
    )
    for first in range(0, len(estimate), _CACHED):
        means, own, wholes = (x[first : first + _CACHED].copy() for x in by_row)
        values = (means + np.sqrt(own + tails * wholes) * errors).reshape(len(means), -1)
        limits.append(bands.pointwise(estimate[first : first + _CACHED], values.T, level))
    lower, upper = np.hstack(limits)
    return lower, upper


def _predict(fit: Fitted, frame: pd.DataFrame, given: pd.DataFrame | None, level: float | None, noise: bool) -> Array:
    """The estimate and, with a level, the two limits at each row of a frame; (3, rows), NaN where the time is."""
    data, result = fit.data, np.full((3, len(frame)), np.nan)
    labels = subject_labels(frame, data.names.subject)
    if labels.isna().any():
        raise InputError(
            f"column {data.subject!r}, row {frame.index[labels.isna().to_numpy()][0]}: the subject is missing"
        )
    if frame.empty:
        return result
    codes, ids = number_subjects(labels)
    order, rows = read_rows(fit, frame, codes)
    numbering = {id_text(label): number for number, label in enumerate(data.ids)}
    known = np.array([numbering.get(id_text(label), -1) for label in ids])[codes[order]]

    _check_clusters(fit, frame.iloc[order], known)
    extrapolation.warn_if_outside(fit, rows.times, [None])
    notes = _changed_covariate_notes(fit, frame.iloc[order], known)

    def store(places: Array, estimate: Array, curves: Curves | None) -> None:
        result[0, order[places]] = estimate
        if level is not None and curves is not None:
            result[1:, order[places]] = _limits(fit, estimate, curves, level, noise)

    old = np.flatnonzero(known >= 0)
    for first in range(0, len(old), _ROWS):
        places = old[first : first + _ROWS]
        part = rows.take(places)
        subjects = known[places[part.starts[:-1]]]
        store(places, *_known(fit, subjects, part, level is not None))

    if given is not None and (
        clash := sorted(numbering.keys() & set(subject_texts(given, data.names.subject)) & set(map(id_text, ids)))
    ):
        raise InputError(
            f"given has rows of {listing(clash)}, who are in the fit; give new subjects new ids, or fit again with "
            "the new rows"
        )
    new_rows = frame.iloc[order[known < 0]]
    sources = new_rows
    if given is not None:
        clusters = subject_texts(new_rows, data.cluster).dropna().tolist() if data.cluster and len(new_rows) else []
        sources, unusable = given_rows(given, data, ids, clusters)
        notes += unusable
    elif data.response in frame and len(new_rows):
        sources = observation_rows(new_rows, data.names)[0]
    rows_of = {
        id_text(ids[code]): np.flatnonzero(rows.subjects == code) for code in np.unique(rows.subjects[known < 0])
    }
    wanted = {label: rows.take(own) for label, own in rows_of.items()}
    is_peeking = False
    for relatives, newcomers in _newcomers(fit, new_rows, sources, wanted, given is not None):
        is_peeking |= given is None and any(each.seen for each in newcomers.values())
        answers = predict_newcomers(fit, list(newcomers.values()), relatives)
        for label, answer in zip([label for label in newcomers if label in wanted], answers, strict=True):
            store(rows_of[label], *answer)
    if len(new_rows):
        values = {name: covariate_values(new_rows[name]).tolist() for name in fit.covariates.columns}
        notes += extrapolation.covariate_notes(fit, values)
    if is_peeking:
        notes.append(
            f"The predictions for new subjects used the responses in those very rows, so they are fitted values and "
            f"no test. To hide them, drop the column {data.response!r} or pass given=; score and compare do that."
        )
    for note in notes:
        warn(note)
    return fit.to_user(result)


def _newcomers(
    fit: Fitted, rows: pd.DataFrame, sources: pd.DataFrame, wanted: Mapping[str, Panel], are_given: bool
) -> Iterator[tuple[Array, dict[str, Newcomer]]]:
    """For each cluster with a `wanted` subject: its fitted subjects, and its new ones by id."""
    if not wanted:
        return
    data = fit.data
    asked, observed = (dict(iter(x.groupby(subject_texts(x, data.names.subject).to_numpy()))) for x in (rows, sources))
    fitted_ids = set(map(id_text, data.ids))
    clusters: dict[tuple[str | None, str], dict[str, pd.DataFrame]] = {}
    for label in sorted((asked.keys() | observed.keys()) - fitted_ids):
        own = pd.concat([table[label] for table in (asked, observed) if label in table])
        cluster = _cluster_of(fit, own)
        clusters.setdefault((cluster, label * (cluster is None)), {})[label] = own  # with none, a subject is alone
    fitted_clusters = np.array([id_text(label) for label in data.cluster_ids or ()], object)
    for (cluster, _), members in clusters.items():
        if members.keys().isdisjoint(wanted):
            continue
        newcomers = {}
        for label, own in members.items():
            seen = seen_panel(fit, observed[label], are_given) if label in observed else None
            newcomers[label] = Newcomer(subject_covariates(fit, own, label), seen, wanted.get(label))
        yield np.flatnonzero(fitted_clusters == cluster), newcomers


def _changed_covariate_notes(fit: Fitted, rows: pd.DataFrame, known: Array) -> list[str]:
    """A fitted subject's curve is its own, whatever the rows say of its group."""
    notes = []
    for name in [name for name in fit.data.covariates if name in rows]:
        is_given = (known >= 0) & rows[name].notna().to_numpy()
        fitted = [fit.data.covariates[name][subject] for subject in known[is_given]]
        differs = [label_text(a) != label_text(b) and a != b for a, b in zip(fitted, rows[name][is_given], strict=True)]
        subjects = [fit.data.ids[subject] for subject in np.unique(known[is_given][differs])]
        if subjects:
            notes.append(
                f"The column {name!r} is ignored for {fit.data.subject} {listing(subjects)}, who were fitted with "
                "another value of it and get their own curves. To predict under the new value, give them new ids."
            )
    return notes


def _check_clusters(fit: Fitted, rows: pd.DataFrame, known: Array) -> None:
    """A fitted subject's id under another cluster is another subject, whom that id cannot tell apart."""
    data = fit.data
    if data.cluster_ids is None or data.cluster not in rows:
        return
    given = subject_texts(rows, str(data.cluster))
    fitted = np.array([id_text(label) for label in data.cluster_ids], object)[known]
    differs = (known >= 0) & given.notna().to_numpy() & (given.to_numpy() != fitted)
    if differs.any():
        first = differs.argmax()
        raise InputError(
            f"row {rows.index[first]}: {data.subject} '{data.ids[known[first]]}' was fitted in {data.cluster} "
            f"'{fitted[first]}', and not '{given.iloc[first]}'; give a new subject a new id"
        )


def _cluster_of(fit: Fitted, rows: pd.DataFrame) -> str | None:
    """The cluster that a new subject's rows name, if they name one."""
    if fit.data.cluster is None:
        return None
    labels = subject_texts(rows, fit.data.cluster).dropna().unique().tolist()
    if len(labels) > 1:
        raise InputError(
            f"a new subject is in more than one {fit.data.cluster!r}: {listing(labels)}; give each its own id"
        )
    return labels[0] if labels else None
