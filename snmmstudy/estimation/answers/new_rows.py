"""Reading a frame that was not fitted as the fit read its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.columns import (
    column,
    number_subjects,
    numbers,
    read_responses,
    row_values,
    subject_labels,
    subject_values,
)
from snmmstudy.estimation.inputs.groups import group_numbers
from snmmstudy.estimation.inputs.labels import id_text
from snmmstudy.estimation.inputs.observations import check_scale
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import Rows


def _panel(
    fit: Fitted, frame: pd.DataFrame, codes: Array, seen: tuple[Array, Array] | None = None
) -> tuple[Array, Panel]:
    """The usable rows' positions, ordered by subject and time, and their panel."""
    times = fit.data.clock.to_model(column(frame, fit.data.time))
    columns = {name: numbers(column(frame, name)) for name in fit.problem.panel.columns}
    responses, sides = seen or (np.zeros(len(times)), np.zeros(len(times), int))
    order = np.lexsort((responses, times, codes))
    order = order[np.isfinite(sum(columns.values(), times + responses))[order]]
    columns, censored = {name: x[order] for name, x in columns.items()}, sides[order] if sides[order].any() else None
    return order, Panel(codes[order], times[order], responses[order], columns, censored)


def read_rows(
    fit: Fitted, frame: pd.DataFrame, codes: Array, seen: tuple[Array, Array] | None = None
) -> tuple[Array, Panel]:
    """The same, with their groups and any covariates that change."""
    order, panel = _panel(fit, frame, codes, seen)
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


def seen_panel(fit: Fitted, rows: pd.DataFrame, required: bool) -> Panel | None:
    """One subject's observations on the fitted scale, if it has any."""
    if not required and fit.data.response not in rows.columns:
        return None
    data = fit.data
    names = data.names._replace(censored=data.censored if data.censored in rows else None)
    order, panel = read_rows(fit, rows, np.zeros(len(rows), int), read_responses(rows, names))
    scale = fit.problem.response_scale
    check_scale(scale, panel.responses, rows.index[order].tolist(), data.response)
    return replace(panel, responses=scale.forward(panel.responses)) if len(panel) else None


def subject_covariates(fit: Fitted, rows: pd.DataFrame, label: Any) -> Array:
    """One subject's centred columns, (1, q)."""
    codes = np.zeros(len(rows), int)
    values = {name: subject_values(column(rows, name), codes, [label]) for name in fit.data.covariates}
    return fit.covariates.encode({"": [label], **values, **{name: x[:1] for name, x in fit.data.varying.items()}})[0]


def rows_apart(fit: Fitted, frame: pd.DataFrame) -> tuple[Array, Rows | None]:
    """The positions of the rows with a time and a response; and any such rows, each as a new subject of its own."""
    names = fit.data.names._replace(censored=fit.data.censored if fit.data.censored in frame else None)
    order, panel = _panel(fit, frame, np.arange(len(frame)), read_responses(frame, names))
    if not len(order):
        return order, None
    check_scale(fit.problem.response_scale, panel.responses, frame.index[order].tolist(), fit.data.response)
    values = {name: row_values(column(frame.iloc[order], name)) for name in fit.covariates.values}
    covariates, changing = fit.covariates.encode({"": order.tolist(), **values})
    groups = None if fit.data.curve_by is None else group_numbers(fit.data, values[fit.data.curve_by])
    responses = fit.problem.response_scale.forward(panel.responses)
    panel = replace(panel, subjects=np.arange(len(order)), responses=responses, groups=groups)
    structure = replace(fit.problem.structure, covariates=covariates, clusters=None)
    return order, Rows(fit.covariates.attach(panel, changing), structure)
