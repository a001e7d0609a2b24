"""One column of a user's frame, as numbers, responses, ids or a covariate."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, missing_column, rounded_id
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.labels import id_text, label_text
from snmmstudy.formats import nonmem
from snmmstudy.formats.censored_cells import split_mark

JOINT = " / "  # between the parts of an id that has several columns


class Names(NamedTuple):
    """The columns that a fit reads."""

    subject: str | Sequence[str]
    time: str
    response: str
    censored: str | None = None  # -1 below the limit, 0 seen, 1 above
    limit: float | str | None = None  # of a censored response that has no number; or a column of them
    cluster: str | None = None


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, or an error with the nearest names."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the data must be a pandas DataFrame, not {type(frame).__name__}")
    if name not in frame.columns:
        raise missing_column(name, frame.columns)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"{values.shape[1]} columns are named {name!r}")
    return values


def numbers(values: pd.Series, hint: str = "") -> Array:
    """A column as floats, with NaN where it is missing. Text and infinity are refused."""
    if pd.api.types.is_datetime64_any_dtype(values) or pd.api.types.is_timedelta64_dtype(values):
        raise InputError(f"column {values.name!r} holds dates or durations, where numbers are needed")
    numeric = values if pd.api.types.is_numeric_dtype(values) else pd.to_numeric(values.astype(object), errors="coerce")
    result = numeric.to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(result)
    if bad.any():
        bad &= values.notna().to_numpy()
    if bad.any():
        first = int(bad.argmax())
        raise InputError(
            f"column {values.name!r}, row {values.index[first]}: '{values.iloc[first]}' is not a finite number{hint}"
        )
    return result


def read_responses(frame: pd.DataFrame, names: Names) -> tuple[Array, Array]:
    """The responses, of which a censored one is its limit; and the side on which each is censored, or zero."""
    values, sides = _split_marks(column(frame, names.response))
    responses = numbers(values).copy()
    if names.censored is not None:
        sides = _flagged_sides(frame, names.censored, sides)
    needs_limit = (sides != 0) & np.isnan(responses)
    if needs_limit.any():
        responses = np.where(needs_limit, _limits(frame, names.limit), responses)
        still_missing = needs_limit & np.isnan(responses)
        if still_missing.any():
            first = still_missing.argmax()
            raise InputError(
                f"column {names.response!r}, row {frame.index[first]}: "
                f"'{column(frame, names.response).iloc[first]}' is censored, but at what? Give the limit, "
                "as a number or a column, with data.limit (in Python, limit=); or write it in the cell, as in '<0.5'"
            )
    return responses, sides


def _split_marks(values: pd.Series) -> tuple[pd.Series, Array]:
    """A column without its marks of censoring, such as the '<' of '<0.5'; and the side that each cell's mark gives."""
    uncensored = np.zeros(len(values), int)
    if pd.api.types.is_numeric_dtype(values):
        return values, uncensored
    cells = values.astype(object).tolist()
    marks = {cell: split_mark(cell) for cell in cells if isinstance(cell, str)}
    if not any(side for side, _ in marks.values()):
        return values, uncensored
    sides = np.array([marks[cell][0] if isinstance(cell, str) else 0 for cell in cells])
    texts = [marks[cell][1] if isinstance(cell, str) else cell for cell in cells]
    return pd.Series(texts, index=values.index, dtype=object, name=values.name), sides


def _flagged_sides(frame: pd.DataFrame, name: str, marked_sides: Array) -> Array:
    """The sides that the cells' marks give, and elsewhere those in a column of flags."""
    given = column(frame, name)
    flags = np.nan_to_num(numbers(given))
    is_unknown = ~np.isin(flags, (-1, 0, 1))
    contradicts_mark = marked_sides * flags < 0
    bad = is_unknown | contradicts_mark | pd.api.types.is_bool_dtype(given)
    if bad.any():
        first = bad.argmax()
        raise InputError(
            f"column {name!r}, row {frame.index[first]}: '{given.iloc[first]}' must be -1 "
            "for a response below its limit, 0 for one that was seen, or 1 for one above"
        )
    return np.where(marked_sides == 0, flags.astype(int), marked_sides)


def _limits(frame: pd.DataFrame, limit: float | str | None) -> Array:
    """The detection limit of each row, or one for all; NaN where none is given."""
    return numbers(column(frame, limit)) if isinstance(limit, str) else np.array(limit, float)


def observation_rows(frame: pd.DataFrame, names: Names) -> tuple[pd.DataFrame, list[str]]:
    """The frame without the rows that NONMEM's columns mark as no observations, and what the user is told."""
    responses = column(frame, names.response)
    ids = list(names.subject) if isinstance(names.subject, list | tuple) else [names.subject]
    markers = nonmem.event_columns(frame.columns, [*ids, names.time, names.response])
    if not markers:
        return frame, []
    events = nonmem.find_events(frame.loc[:, frame.columns.isin(markers)], responses)
    return frame[~events.marked], events.notes


def number_subjects(labels: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's subject number, and the subjects in natural order (2 before 10)."""
    codes, found = pd.factorize(labels)
    texts = [id_text(value) for value in found.tolist()]
    originals = dict(zip(texts, found.tolist(), strict=True))
    order = sorted(originals, key=_natural_order)
    ranks = {text: rank for rank, text in enumerate(order)}
    rank_of_code = np.array([ranks[text] for text in texts], int)
    return rank_of_code[codes], [originals[text] for text in order]


def _natural_order(text: str) -> tuple[str, str]:
    padded = re.sub(r"\d+", lambda digits: digits[0].zfill(30), text)
    return padded, text


def _id_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column of ids. Floats so large that they skip whole numbers are refused."""
    ids = column(frame, name)
    if pd.api.types.is_integer_dtype(ids):
        return ids
    distinct = ids.dropna().drop_duplicates()
    for row, value in zip(distinct.index, distinct.to_numpy(), strict=True):
        if isinstance(value, float | np.floating) and abs(np.spacing(value)) > 1:
            raise rounded_id(name, row, value)
    return ids


def subject_texts(frame: pd.DataFrame, names: str | Sequence[str]) -> pd.Series:
    """Each row's `id_text`, or a missing value."""
    # As objects, since pandas would map integers beside a missing one as floats.
    return subject_labels(frame, names).astype(object).map(id_text, na_action="ignore").astype(object)


def subject_labels(frame: pd.DataFrame, names: str | Sequence[str]) -> pd.Series:
    """Each row's subject. Several columns, such as a site and a number within it, are joined."""
    if not isinstance(names, list | tuple):
        return _id_column(frame, names)  # type: ignore[arg-type]
    if not names:
        raise InputError("subject must name at least one column")
    parts = [subject_texts(frame, name) for name in names]
    if len(names) == 1:
        return column(frame, names[0])
    texts = [_joined_id(row) for row in np.transpose(parts)]
    return pd.Series(texts, index=frame.index, dtype=object, name=JOINT.join(map(str, names)))


def _joined_id(parts: Array) -> str | None:
    if pd.isna(parts).any():
        return None
    # Doubling a slash within a part keeps different subjects apart.
    return JOINT.join(part.replace("/", "//") for part in parts)


def covariate_values(values: pd.Series) -> pd.Series:
    """A covariate as text, whole numbers, floats or truth values."""
    if isinstance(values.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(values.dropna()):
        values = values.astype(object)  # a Categorical's numbered levels are still levels
        values = values.map({value: label_text(value) for value in values.dropna().unique()})
    elif pd.api.types.infer_dtype(values) != "boolean":
        values = pd.Series(numbers(values), values.index, name=values.name)
        values = values.astype(int) if (values % 1 == 0).all() else values
    return values.astype(object)


def subject_values(values: pd.Series, codes: Array, ids: list[Any]) -> list[Any]:
    """A covariate's one value for each subject. It may be written on any of the subject's rows."""
    groups = covariate_values(values).groupby(codes)
    counts = groups.nunique().to_numpy()
    if (counts != 1).any():
        first = int((counts != 1).argmax())
        fault = "is missing for" if counts[first] == 0 else "must be constant, but varies within"
        raise InputError(f"the covariate {values.name!r} {fault} subject '{ids[first]}'")
    return groups.first().tolist()


def row_values(values: pd.Series) -> list[Any]:
    """A covariate that changes within a subject, on every row."""
    absent = values.isna().to_numpy()
    if absent.any():
        raise InputError(
            f"column {values.name!r}, row {values.index[absent.argmax()]}: the value is missing; a covariate that "
            "changes within a subject is needed on every row"
        )
    return covariate_values(values).tolist()
