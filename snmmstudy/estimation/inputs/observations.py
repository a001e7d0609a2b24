"""From a user's DataFrame to a checked panel, and back to their names, rows and times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from snmmstudy.censoring import split_mark
from snmmstudy.errors import InputError, listing, missing_column
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel

_DAY = pd.Timedelta(days=1)


class Names(NamedTuple):
    """The columns that a fit reads."""

    subject: str
    time: str
    response: str
    censored: str | None = None  # -1 below the limit, 0 seen, 1 above
    limit: float | str | None = None  # of a censored response that has no number; or a column of them


@dataclass(frozen=True)
class Clock:
    """How the user's times become the model's t. Dates and durations count in days."""

    kind: str = "number"  # or "date", or "duration"
    epoch: str | None = None  # the midnight from which dates count
    centre: float = 0.0

    @classmethod
    def of(cls, times: pd.Series) -> "Clock":
        """The clock that suits a column."""
        if times.dtype == object and pd.api.types.infer_dtype(times) in ("date", "datetime"):
            times = pd.to_datetime(times)
        if pd.api.types.is_datetime64_any_dtype(times) and times.notna().any():
            return cls("date", times.min().normalize().isoformat())
        return cls("duration" if pd.api.types.is_timedelta64_dtype(times) else "number")

    def to_model(self, times: pd.Series) -> Array:
        """The model's t for a column of the user's times."""
        if self.kind == "number" or pd.api.types.is_numeric_dtype(times):
            return numbers(times, "; dates need pd.to_datetime, and clock times pd.to_timedelta") - self.centre
        try:
            spans = (
                pd.to_datetime(times) - pd.Timestamp(str(self.epoch)) if self.kind == "date" else pd.to_timedelta(times)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"the times must be {self.kind}s, as they were in the fit: {error}") from None
        return (spans / _DAY).to_numpy(float, na_value=np.nan) - self.centre

    def to_user(self, t: Array) -> Any:
        """The user's times for the model's t."""
        if self.kind == "number":
            return t + self.centre
        spans = pd.to_timedelta(t + self.centre, unit="D").round("ms")
        return spans if self.kind == "duration" else pd.Timestamp(str(self.epoch)) + spans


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


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, or an error with the nearest names."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the data must be a pandas DataFrame, not {type(frame).__name__}")
    if name not in frame.columns:
        raise missing_column(name, frame.columns)
    if isinstance(values := frame[name], pd.DataFrame):
        raise InputError(f"{values.shape[1]} columns are named {name!r}")
    return values


def numbers(values: pd.Series, hint: str = "") -> Array:
    """A column as floats, with NaN where it is missing. Text and infinity are refused."""
    if pd.api.types.is_datetime64_any_dtype(values) or pd.api.types.is_timedelta64_dtype(values):
        raise InputError(f"column {values.name!r} holds dates or durations, where numbers are needed")
    numeric = values if pd.api.types.is_numeric_dtype(values) else pd.to_numeric(values.astype(object), errors="coerce")
    result = numeric.to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(result)
    if bad.any() and (bad := bad & values.notna().to_numpy()).any():
        first = int(bad.argmax())
        raise InputError(
            f"column {values.name!r}, row {values.index[first]}: '{values.iloc[first]}' is not a finite number{hint}"
        )
    return result


def read_responses(frame: pd.DataFrame, names: Names) -> tuple[Array, Array]:
    """The responses, of which a censored one is its limit; and the side on which each is censored, or zero."""
    values, sides = column(frame, names.response), np.zeros(len(frame), int)
    if not pd.api.types.is_numeric_dtype(values):
        cells = values.astype(object).tolist()
        marks = {cell: split_mark(cell) for cell in cells if isinstance(cell, str)}
        if any(side for side, _ in marks.values()):
            sides = np.array([marks[cell][0] if isinstance(cell, str) else 0 for cell in cells])
            texts = [marks[cell][1] if isinstance(cell, str) else cell for cell in cells]
            values = pd.Series(texts, values.index, dtype=object, name=values.name)
    responses = numbers(values).copy()
    if names.censored is not None:
        flags = numbers(given := column(frame, names.censored))
        bad = ~np.isin(np.nan_to_num(flags), (-1, 0, 1)) | (sides * flags < 0) | pd.api.types.is_bool_dtype(given)
        if bad.any():
            raise InputError(
                f"column {names.censored!r}, row {frame.index[bad.argmax()]}: '{given.iloc[bad.argmax()]}' must be -1 "
                "for a response below its limit, 0 for one that was seen, or 1 for one above"
            )
        sides = np.where(sides == 0, np.nan_to_num(flags).astype(int), sides)
    if (lacking := (sides != 0) & np.isnan(responses)).any():
        limit = numbers(column(frame, names.limit)) if isinstance(names.limit, str) else np.array(names.limit, float)
        responses = np.where(lacking, limit, responses)
        if (lacking := lacking & np.isnan(responses)).any():
            raise InputError(
                f"column {names.response!r}, row {frame.index[lacking.argmax()]}: "
                f"'{column(frame, names.response).iloc[lacking.argmax()]}' is censored, but at what? Give the limit, "
                "as "
                "a number or a column, with data.limit (in Python, limit=); or write it in the cell, as in '<0.5'"
            )
    return responses, sides


def id_text(value: Any) -> str:
    """The text by which a subject is matched, so that 7, 7.0 and "7" are one subject and "007" is another."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def number_subjects(labels: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's subject number, and the subjects in natural order (2 before 10)."""
    codes, found = pd.factorize(labels)
    texts = [id_text(value) for value in found.tolist()]
    originals = dict(zip(texts, found.tolist(), strict=True))
    order = sorted(originals, key=lambda text: (re.sub(r"\d+", lambda digits: digits[0].zfill(30), text), text))
    ranks = {text: rank for rank, text in enumerate(order)}
    return np.array([ranks[text] for text in texts], int)[codes], [originals[text] for text in order]


def gather(
    frame: pd.DataFrame,
    names: Names,
    columns: Sequence[str] = (),
    covariates: Sequence[str] = (),
    centre_time: bool = False,
) -> Observations:
    """Check and order the rows."""
    subject, time, response = main = names[:3]
    if len(set(main)) < 3:
        raise InputError(f"the subject, time and response must be three different columns, not {listing(main)}")
    labels, times, (responses, sides) = column(frame, subject), column(frame, time), read_responses(frame, names)
    used, notes = ~np.isnan(responses), list(frame.attrs.get("snmmstudy_notes", []))
    if not used.all():
        notes.append(f"{(~used).sum()} of {len(used)} rows were left out because {response!r} is missing.")
    for name in (subject, time, *columns):
        if (absent := used & column(frame, name).isna().to_numpy()).any():
            rows = listing(frame.index[absent].tolist(), 5)
            notes.append(f"{absent.sum()} of {len(used)} rows were left out because {name!r} is missing: rows {rows}.")
            used &= ~absent
    if not used.any():
        raise InputError(f"no row has a value in each of {listing(main)}")
    everyone = None if used.all() else number_subjects(labels.dropna())[1]
    codes, ids = number_subjects(labels if used.all() else labels[used])
    if everyone and (lost := sorted(set(map(id_text, everyone)) - set(map(id_text, ids)))):
        notes.append(f"Dropped for having only missing values: {subject} {listing(lost, 50)}.")

    texts = [id_text(label) for label in ids]
    if untidy := [text for text in texts if text != text.strip() or not text]:
        notes.append(
            f"These ids are empty or have spaces around them, and count as subjects of their own: {listing(untidy)}."
        )

    kept, times = np.flatnonzero(used), times if used.all() else times[used]
    clock = Clock.of(times)
    raw, extra = clock.to_model(times), {name: numbers(frame[name])[kept] for name in columns}
    order = np.lexsort((*extra.values(), sides[kept], responses[kept], raw, codes))
    raw, codes, kept = raw[order], codes[order], kept[order]
    clock = Clock(clock.kind, clock.epoch, float(raw.mean()) if centre_time else 0.0)
    panel = Panel(
        codes,
        raw - clock.centre,
        responses[kept],
        {name: values[order] for name, values in extra.items()},
        sides[kept] if sides[kept].any() else None,
    )
    values = {name: subject_values(column(frame, name).iloc[kept], codes, ids) for name in covariates}
    return Observations(
        panel,
        subject,
        time,
        response,
        ids,
        frame.index[kept].tolist(),
        raw,
        clock,
        values,
        notes,
        names.censored,
        names.limit,
    )


def subject_values(values: pd.Series, codes: Array, ids: list[Any]) -> list[Any]:
    """A covariate's one value for each subject. It may be written on any of the subject's rows."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).map(id_text, na_action="ignore")  # numbered levels are still levels
    elif not pd.api.types.is_string_dtype(values.dropna()) and pd.api.types.infer_dtype(values) != "boolean":
        values = pd.Series(numbers(values), values.index, name=values.name).pipe(
            lambda x: x.astype(int) if (x % 1 == 0).all() else x
        )
    groups = values.astype(object).groupby(codes)
    counts = groups.nunique().to_numpy()
    if (counts != 1).any():
        first = int((counts != 1).argmax())
        fault = "is missing for" if counts[first] == 0 else "must be constant, but varies within"
        raise InputError(f"the covariate {values.name!r} {fault} subject '{ids[first]}'")
    return groups.first().tolist()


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
    if (n_times := len(np.unique(panel.times))) < least_times:
        raise InputError(f"too few distinct times: {data.time!r} has {n_times}, and at least {least_times} are needed")
    if panel.counts.max() > 1 and np.array_equal(panel.responses, panel.responses[panel.starts[panel.subjects]]):
        raise InputError(
            f"the response {data.response!r} is constant within every subject, so there is no curve to fit"
        )
