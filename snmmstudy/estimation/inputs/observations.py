"""From a user's DataFrame to a checked panel, and back to their names, rows and times."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, listing
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.clock import Clock
from snmmstudy.estimation.inputs.clustering import cluster_ids, groupings, nested_names
from snmmstudy.estimation.inputs.columns import (
    Names,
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
from snmmstudy.estimation.inputs.labels import id_text, label_text, lookalike_notes
from snmmstudy.estimation.models.response_scales import ResponseScale


@dataclass(frozen=True)
class Observations:
    """The rows that a fit uses, in an order that does not depend on the order in which they came."""

    panel: Panel
    subject: str  # the columns' names
    time: str
    response: str
    ids: list[Any]  # (N,), as the user wrote them
    rows: list[Any]  # (n,), the frame's index
    raw_times: Array  # (n,), before centring
    clock: Clock
    covariates: dict[str, list[Any]]  # one value a subject
    notes: list[str] = field(default_factory=list)
    censored: str | None = None  # as in `Names`
    limit: float | str | None = None
    subject_columns: list[str] | None = None  # if the ids have several
    varying: dict[str, list[Any]] = field(default_factory=dict)  # covariates with one value a row
    levels: dict[str, list[str]] = field(default_factory=dict)  # the order of a Categorical's levels
    cluster: str | None = None  # as in `Names`
    cluster_ids: list[Any] | None = None  # (N,), each subject's
    groupings: dict[str, Array] = field(default_factory=dict)  # (N,) each: columns that could have been the cluster
    curve_by: str | None = None  # the covariate whose groups have curves of their own

    @property
    def names(self) -> Names:
        """The columns that were read."""
        return Names(
            subject=self.subject_columns or self.subject,
            time=self.time,
            response=self.response,
            censored=self.censored,
            limit=self.limit,
            cluster=self.cluster,
        )

    def without(self, dropped: Array, note: str) -> "Observations":
        """Without some rows (n,), or any subject that has no other; with a note that says why."""
        rows = np.flatnonzero(~dropped)
        subjects = np.unique(self.panel.subjects[rows])
        return replace(
            self,
            panel=self.panel.take(rows),
            ids=[self.ids[i] for i in subjects],
            rows=[self.rows[j] for j in rows],
            raw_times=self.raw_times[rows],
            covariates={name: [values[i] for i in subjects] for name, values in self.covariates.items()},
            varying={name: [values[j] for j in rows] for name, values in self.varying.items()},
            notes=[*self.notes, note],
            groupings={name: codes[subjects] for name, codes in self.groupings.items()},
            cluster_ids=self.cluster_ids and [self.cluster_ids[i] for i in subjects],
        )


def gather(
    frame: pd.DataFrame,
    names: Names,
    columns: Sequence[str] = (),
    covariates: Sequence[str] = (),
    centre_time: bool = False,
    periodic: bool = False,
) -> Observations:
    """Check and order the rows."""
    names = nested_names(frame, names)
    labels = subject_labels(frame, names.subject)
    subject = labels.name
    main_columns = (subject, names.time, names.response)
    if len(set(main_columns)) < 3:
        raise InputError(f"the subject, time and response must be three different columns, not {listing(main_columns)}")
    all_labels = labels.dropna()
    frame, notes = _observed(frame, names)
    labels = subject_labels(frame, names.subject)
    times = column(frame, names.time)
    responses, sides = read_responses(frame, names)

    used = ~np.isnan(responses)
    if not used.all():
        notes.append(f"{(~used).sum()} of {len(used)} rows were left out because {names.response!r} is missing.")
    for name in (subject, names.time, *columns):
        values = labels if name == subject else column(frame, name)
        absent = used & values.isna().to_numpy()
        if absent.any():
            notes.append(_missing_note(frame, absent, name))
            used &= ~absent
    if not used.any():
        raise InputError(f"no row has a value in each of {listing(main_columns)}")
    if not used.all():
        labels = labels[used]
        times = times[used]

    codes, ids = number_subjects(labels)
    if len(labels) != len(all_labels):
        notes += _dropped_subject_notes(all_labels, ids)
    notes += _untidy_id_notes(ids) or lookalike_notes(subject, ids)
    notes += _two_values_notes(names.response, responses[used & (sides == 0)])

    clock = Clock.of(times, local=periodic)
    if clock.zone is not None:
        notes.append(f"{names.time!r} has a time zone, and is read on the local clock, with any summer time.")
    raw_times = clock.to_model(times)
    other_columns = {name: numbers(frame[name])[used] for name in columns}

    # By subject and time. The other keys break ties, so that the order in which the rows came does not matter.
    order = np.lexsort((*other_columns.values(), sides[used], responses[used], raw_times, codes))
    rows = np.flatnonzero(used)[order]
    raw_times = raw_times[order]
    if centre_time:
        clock = replace(clock, centre=float(raw_times.mean()))
    panel = Panel(
        subjects=codes[order],
        times=raw_times - clock.centre,
        responses=responses[rows],
        columns={name: values[order] for name, values in other_columns.items()},
        censored=sides[rows] if sides[rows].any() else None,
    )
    ids_have_parts = isinstance(names.subject, list | tuple) and len(names.subject) > 1
    data = Observations(
        panel=panel,
        subject=subject,
        time=names.time,
        response=names.response,
        ids=ids,
        rows=frame.index[rows].tolist(),
        raw_times=raw_times,
        clock=clock,
        covariates={},
        notes=notes,
        censored=names.censored,
        limit=names.limit,
        subject_columns=list(names.subject) if ids_have_parts else None,
        cluster=names.cluster,
        cluster_ids=None if names.cluster is None else cluster_ids(frame.iloc[rows], names.cluster, panel.subjects),
        groupings=groupings(frame.iloc[rows], panel.subjects, panel.starts) if names.cluster is None else {},
    )
    notes += lookalike_notes(str(names.cluster), data.cluster_ids or ())
    for name in covariates:
        _add_covariate(data, name, column(frame, name).iloc[rows])
    return data


def _dropped_subject_notes(all_labels: pd.Series, ids: Sequence[Any]) -> list[str]:
    _, all_ids = number_subjects(all_labels)
    dropped = sorted(set(map(id_text, all_ids)) - set(map(id_text, ids)))
    if not dropped:
        return []
    return [f"Dropped for having only missing values: {all_labels.name} {listing(dropped, 50)}."]


def _untidy_id_notes(ids: Sequence[Any]) -> list[str]:
    untidy = [text for text in map(id_text, ids) if text != text.strip() or not text]
    if not untidy:
        return []
    return [f"These ids are empty or have spaces around them, and count as subjects of their own: {listing(untidy)}."]


def _two_values_notes(name: str, responses: Array) -> list[str]:
    values = np.unique(responses)
    if len(values) != 2:
        return []
    return [
        f"The response {name!r} has only two values, {values[0]:g} and {values[1]:g}, and this model is for "
        "measurements: its variances, intervals and predictions will mislead. A logistic mixed model suits such data."
    ]


def _observed(frame: pd.DataFrame, names: Names) -> tuple[pd.DataFrame, list[str]]:
    """`observation_rows`, after what `read_table` had to say of the frame."""
    rows, notes = observation_rows(frame, names)
    all_notes = [*frame.attrs.get("snmmstudy_notes", []), *notes]
    return rows, list(dict.fromkeys(all_notes))


def _missing_note(frame: pd.DataFrame, absent: Array, name: str) -> str:
    rows = listing(frame.index[absent].tolist(), 5)
    return f"{absent.sum()} of {len(frame)} rows were left out because {name!r} is missing: rows {rows}."


def given_rows(
    given: pd.DataFrame, data: Observations, wanted: Sequence[Any], clusters: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The observations given for the `wanted` subjects, who are in these `clusters`; and notes on the unusable."""
    names = data.names._replace(censored=data.censored if data.censored in given else None)
    given, notes = _observed(given, names)
    notes = [note for note in notes if note not in data.notes]  # `given` may come from the fit's own file
    texts = subject_texts(given, names.subject)
    if texts.isna().any():
        notes.append(_missing_note(given, texts.isna().to_numpy(), data.subject))
    wanted_texts = list(map(id_text, wanted))
    used = texts.isin(wanted_texts).to_numpy()
    if data.cluster in given:
        is_new = texts.notna() & ~texts.isin(list(map(id_text, data.ids)))
        used = used | (subject_texts(given, str(data.cluster)).isin(clusters) & is_new).to_numpy()
    unwanted = texts[~used].dropna()
    if len(unwanted):
        notes.append(
            f"{len(unwanted)} of {len(given)} rows were left out because their {data.subject!r} "
            f"({listing(unwanted.unique().tolist(), 5)}) is none of those to be predicted "
            f"({listing(wanted_texts, 5)}). Ids are matched as text, so '007' is not 7."
        )
    if used.any():
        missing = {name: column(given, name).isna().to_numpy() for name in (data.time, *data.panel.columns)}
        responses, _ = read_responses(given[used], names)
        missing[data.response] = np.zeros(len(given), bool)
        missing[data.response][used] = np.isnan(responses)
        for name, absent in missing.items():
            if (used & absent).any():
                notes.append(_missing_note(given, used & absent, name))
            used = used & ~absent
    return given, [f"In given: {note}" for note in notes]


def _add_covariate(data: Observations, name: str, values: pd.Series) -> None:
    codes = data.panel.subjects
    plain = covariate_values(values)
    n_distinct = plain.groupby(codes).nunique()
    changing = [data.ids[i] for i in np.flatnonzero(n_distinct > 1)]
    if changing and name in (data.time, data.response):
        raise InputError(
            f"{name!r} varies within subject '{changing[0]}' as the model's own variable, so it cannot be a covariate"
        )
    if changing:
        data.varying[name] = row_values(values)
    else:
        data.covariates[name] = subject_values(values, codes, data.ids)
    if 0 < len(changing) <= len(data.ids) / 10:
        data.notes.append(
            f"{name!r} changes within {data.subject} {listing(changing)} only; check that this is no typo."
        )
    found = set(plain.dropna())
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = dict.fromkeys(map(label_text, values.cat.categories))
        data.levels[name] = [level for level in levels if level in found]
    data.notes.extend(lookalike_notes(name, found))
    only = found.pop() if len(found) == 1 else None
    if isinstance(only, str):
        data.notes.append(f"The covariate {name!r} is left out, because it is '{only}' for every subject.")


def check_scale(scale: ResponseScale, responses: Array, rows: Sequence[Any], name: str) -> None:
    """Refuse responses that a scale cannot take."""
    refused = np.flatnonzero(~scale.accepts(responses))
    if len(refused):
        others = f"; nor are {len(refused) - 1} more" * (len(refused) > 1)
        raise InputError(
            f"column {name!r}, row {rows[refused[0]]}: response_scale='{scale.name}' needs values that are "
            f"{scale.requirement}, and {responses[refused[0]]:g} is not{others}"
        )


def check_fittable(data: Observations, least_times: int) -> None:
    """Refuse data from which a mixed model cannot be estimated."""
    panel = data.panel
    if len(data.ids) < 2:
        raise InputError(
            f"there is only one subject ('{data.ids[0]}' in {data.subject!r}); a mixed model needs at least two"
        )
    if panel.censored is not None and panel.censored.all():
        raise InputError(f"every value of {data.response!r} is censored, so there is nothing to fit")
    if np.ptp(panel.responses) == 0:
        raise InputError(
            f"the response {data.response!r} is constant ({panel.responses[0]:g}), so there is nothing to fit"
        )
    n_times = len(np.unique(panel.times))
    if n_times < least_times:
        raise InputError(f"too few distinct times: {data.time!r} has {n_times}, and at least {least_times} are needed")
    first_responses = panel.responses[panel.starts[panel.subjects]]
    if panel.counts.max() > 1 and np.array_equal(panel.responses, first_responses):
        raise InputError(
            f"the response {data.response!r} is constant within every subject, so there is no curve to fit"
        )
