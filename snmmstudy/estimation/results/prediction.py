"""Draws of the population curve, and of known and new subjects' curves."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from snmmstudy.errors import FitWarning, InputError, listing
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.columns import (
    column,
    covariate_values,
    number_subjects,
    numbers,
    observation_rows,
    read_responses,
    row_values,
    subject_labels,
    subject_texts,
    subject_values,
)
from snmmstudy.estimation.inputs.groups import group_numbers
from snmmstudy.estimation.inputs.labels import id_text, label_text
from snmmstudy.estimation.inputs.observations import check_scale, given_rows
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.noise.tails import INFLATIONS
from snmmstudy.estimation.problem.state import Draws, PooledDraws
from snmmstudy.estimation.results import bands, extrapolation
from snmmstudy.estimation.results.departures import Curves, Seen, subject_curves
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.new_subjects import Newcomer, predict_newcomers

_ROWS = 4000  # predicted at once
_CACHED = 32  # rows whose draws fit the processor's cache
_PANEL_DRAWS = 300


def typical_subject(fit: Fitted, times: Array, given: Mapping[str, Any] | None) -> tuple[Panel, Structure]:
    """One subject at these times, with the `given` covariates and columns, and the average of the others."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"at and versus must map covariates to values, such as {{'sex': 'female'}}, not {given!r}")
    given, structure, covariates = dict(given or {}), fit.problem.structure, fit.covariates
    for name in given:
        if name not in (known := [*covariates.columns, *fit.problem.panel.columns]):
            raise InputError(f"{name!r} is not a covariate of this fit, which has {listing(known) or 'none'}")
    columns = {name: np.full(len(times), given.get(name, x.mean())) for name, x in fit.problem.panel.columns.items()}
    row, changing = (
        structure.covariates.mean(axis=0, keepdims=True),
        np.zeros((1, covariates.n_effects - covariates.n_own)),
    )
    if given.keys() & set(covariates.columns):
        row, changing = covariates.at(given)
    panel = Panel(np.zeros(len(times), int), times, np.zeros(len(times)), columns)
    if fit.data.curve_by in given:
        panel = replace(panel, groups=group_numbers(fit.data, [given[fit.data.curve_by]]).repeat(len(times)))
    return covariates.attach(panel, changing), replace(structure, covariates=row, clusters=None)


def population(fit: Fitted, draws: Draws, times: Array, given: Mapping[str, Any] | None = None) -> Array:
    """The curves (D, n) of a `typical_subject` whose random effects are zero, in the user's units.

    `PooledDraws` give one curve, the estimate.
    """
    panel, structure = typical_subject(fit, times, given)
    curves = fit.values(panel, structure.means(draws.fixed), draws.coefficients)
    return fit.to_user(curves.mean(axis=0, keepdims=True) if isinstance(draws, PooledDraws) else curves)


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


def predict(fit: Fitted, frame: pd.DataFrame, given: pd.DataFrame | None, level: float | None, noise: bool) -> Array:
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
    order, rows = _rows(fit, frame, codes)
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
    places = {id_text(ids[code]): np.flatnonzero(rows.subjects == code) for code in np.unique(rows.subjects[known < 0])}
    wanted = {label: rows.take(own) for label, own in places.items()}
    is_peeking = False
    for relatives, newcomers in _newcomers(fit, new_rows, sources, wanted, given is not None):
        is_peeking |= given is None and any(each.seen for each in newcomers.values())
        answers = predict_newcomers(fit, list(newcomers.values()), relatives)
        for label, answer in zip([label for label in newcomers if label in wanted], answers, strict=True):
            store(places[label], *answer)
    if len(new_rows):
        values = {name: covariate_values(new_rows[name]).tolist() for name in fit.covariates.columns}
        notes += extrapolation.covariate_notes(fit, values)
    if is_peeking:
        notes.append(
            f"The predictions for new subjects used the responses in those very rows, so they are fitted values and "
            f"no test. To hide them, drop the column {data.response!r} or pass given=; score and compare do that."
        )
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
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
            seen = _seen(fit, observed[label], are_given) if label in observed else None
            newcomers[label] = Newcomer(_covariates(fit, own, label), seen, wanted.get(label))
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


def _rows(
    fit: Fitted, frame: pd.DataFrame, codes: Array, seen: tuple[Array, Array] | None = None
) -> tuple[Array, Panel]:
    """The usable rows' positions, ordered by subject and time, and their panel."""
    times = fit.data.clock.to_model(column(frame, fit.data.time))
    columns = {name: numbers(column(frame, name)) for name in fit.problem.panel.columns}
    responses, sides = seen or (np.zeros(len(times)), np.zeros(len(times), int))
    order = np.lexsort((responses, times, codes))
    order = order[np.isfinite(sum(columns.values(), times + responses))[order]]
    columns, censored = {name: x[order] for name, x in columns.items()}, sides[order] if sides[order].any() else None
    panel = Panel(codes[order], times[order], responses[order], columns, censored)
    if fit.data.curve_by is not None and len(order):
        panel = replace(panel, groups=group_numbers(fit.data, _by_row(fit, frame.iloc[order], fit.data.curve_by)))
    if not fit.data.varying or not len(order):
        return order, panel
    values = {name: _by_row(fit, frame.iloc[order], name) for name in fit.covariates.values}
    return order, fit.covariates.attach(panel, fit.covariates.encode(values)[1])


def _by_row(fit: Fitted, rows: pd.DataFrame, name: str) -> list[Any]:
    """A covariate on each row. One that does not change is a known subject's own, or else as the rows give it."""
    if name in fit.data.varying:
        return row_values(column(rows, name))
    labels = subject_labels(rows, fit.data.names.subject).map(id_text)
    values = dict(zip(map(id_text, fit.data.ids), fit.data.covariates[name], strict=True))
    if (new := ~labels.isin(values).to_numpy()).any():
        codes, ids = number_subjects(labels[new])
        values |= dict(zip(ids, subject_values(column(rows, name)[new], codes, ids), strict=True))
    return [values[label] for label in labels]


def _seen(fit: Fitted, rows: pd.DataFrame, required: bool) -> Panel | None:
    if not required and fit.data.response not in rows.columns:
        return None
    data = fit.data
    names = data.names._replace(censored=data.censored if data.censored in rows else None)
    order, panel = _rows(fit, rows, np.zeros(len(rows), int), read_responses(rows, names))
    scale = fit.problem.response_scale
    check_scale(scale, panel.responses, rows.index[order].tolist(), data.response)
    return replace(panel, responses=scale.forward(panel.responses)) if len(panel) else None


def _covariates(fit: Fitted, rows: pd.DataFrame, label: Any) -> Array:
    codes = np.zeros(len(rows), int)
    values = {name: subject_values(column(rows, name), codes, [label]) for name in fit.data.covariates}
    return fit.covariates.encode({"": [label], **values, **{name: x[:1] for name, x in fit.data.varying.items()}})[0]
