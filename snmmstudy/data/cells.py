"""From cells as people write them to numbers, dates and clock times. What is ambiguous is refused, never guessed."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.censoring import split_mark
from snmmstudy.errors import InputError

_MISSING = {"", "na", "n/a", "nan", "null", "none", "nat", "#n/a", "<na>", ".", "-", "--", "\u2013", "\u2014"}
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap])?\.?(?:m\.?)?", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?![\d/.-])")
_OTHER_DATE = re.compile(
    r"\d{4}[/.-]\d{1,2}([/.-]\d{1,2}|$)|\d{1,2}[ -][a-z]{3,9}\.?,?[ -]\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4}",
    re.IGNORECASE,
)


def _grammar(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[" + {".": ",", ",": "."}[decimal] + " ']"
    return re.compile(rf"[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({point}\d*)?|{point}\d+)([eE][+-]?\d+)?")


_GRAMMARS = {mark: _grammar(mark) for mark in ".,"}


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or holds one of the usual marks for a missing value."""
    return isinstance(cell, str) and cell.strip().casefold() in _MISSING


def _tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.translate(_TIDY).strip()


def _marks(cell: Any) -> str:
    """The decimal marks under which a cell is a number."""
    return (
        "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(_tidy(cell)))
        if isinstance(cell, str)
        else ".,"
    )


def _shown_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark of most of the cells that allow only one."""
    counts = {".": 0, ",": 0}
    for cell in cells:
        if (marks := _marks(cell)) in counts:
            counts[marks] += 1
            if counts[marks] > 1000:
                break
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def is_mostly_numeric(cells: Sequence[Any]) -> bool:
    """Whether a column is one of numbers, so that stray text in it is an error and not a category."""
    present = [cell for cell in set(cells) if not is_missing(cell)]
    if any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell.strip()) for cell in present):
        return False  # codes such as 01
    return sum(
        isinstance(cell, str | int | float) and not isinstance(cell, bool) and bool(_marks(cell)) for cell in present
    ) > 0.75 * len(present)


def to_numbers(
    name: str, cells: Sequence[Any], rows: Sequence[int], decimal: str | None, context: Iterable[Any]
) -> np.ndarray:
    """Floats, with NaN where a cell is missing. `context` holds other cells of the file."""
    distinct = dict.fromkeys(cells)
    mark = decimal or _shown_mark(distinct) or _shown_mark(context)

    def refuse(cell: Any, reason: str) -> InputError:
        return InputError(f"column {name!r}, row {rows[cells.index(cell)]}: '{cell}' {reason}")

    values: dict[Any, float] = {}
    for cell in distinct:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            values[cell] = float(cell)
        elif is_missing(cell):
            values[cell] = np.nan
        elif not isinstance(cell, str) or not _GRAMMARS[mark or "."].fullmatch(text := _tidy(cell)):
            if isinstance(cell, str) and _marks(cell):
                raise refuse(cell, f"does not have the decimal mark '{mark}' of the other numbers (see data.decimal)")
            raise refuse(cell, "is not a finite number")
        elif mark is None and "," in text:
            raise refuse(
                cell, "may have a decimal comma or a thousands separator; set data.decimal=comma or data.decimal=point"
            )
        else:
            digits = text.replace(" ", "").replace("'", "")
            values[cell] = float(digits.replace(".", "").replace(",", ".") if mark == "," else digits.replace(",", ""))
        if np.isinf(values[cell]):
            raise refuse(cell, "is not a finite number")
    return np.array([values[cell] for cell in cells], float)


def to_responses(
    name: str, cells: Sequence[Any], rows: Sequence[int], decimal: str | None, context: Iterable[Any]
) -> Any:
    """`to_numbers`; but a censored cell stays text, with any limit in it written plainly."""
    marks = {cell: mark for cell in set(cells) if isinstance(cell, str) and (mark := split_mark(cell))[0]}
    if not marks:
        return to_numbers(name, cells, rows, decimal, context)
    values = to_numbers(
        name, [marks[cell][1] or "" if cell in marks else cell for cell in cells], rows, decimal, context
    )
    written = [
        value if cell not in marks else cell.strip() if np.isnan(value) else f"{'<>'[marks[cell][0] > 0]}{value!r}"
        for cell, value in zip(cells, values.tolist(), strict=True)
    ]
    return pd.array(written, dtype=object)


def _kind(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return "date"
    if isinstance(cell, datetime.time | datetime.timedelta):
        return "clock"
    if not isinstance(cell, str) or _marks(cell):
        return "number"
    text = _tidy(cell)
    return (
        "clock"
        if _CLOCK.fullmatch(text)
        else "date"
        if _NUMERIC_DATE.match(text) or _OTHER_DATE.match(text)
        else "number"
    )


def to_times(
    name: str,
    cells: Sequence[Any],
    rows: Sequence[int],
    decimal: str | None,
    context: Iterable[Any],
    dayfirst: bool | None,
) -> Any:
    """Numbers, dates or durations since midnight: whichever most of the first cells are."""
    kinds = [_kind(cell) for cell in cells[:200] if not is_missing(cell)] or ["number"]
    kind = max(sorted(set(kinds)), key=kinds.count)
    if kind == "number":
        return to_numbers(name, cells, rows, decimal, context)
    distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    if kind == "date" and dayfirst is None:
        dayfirst = _day_comes_first(name, distinct, cells, rows)
    values = {}
    for cell in distinct:
        try:
            if _kind(cell) != kind:
                raise ValueError
            values[cell] = _clock(cell) if kind == "clock" else _date(cell, bool(dayfirst))
        except (ValueError, OverflowError):
            what = "a clock time" if kind == "clock" else "a date"
            raise InputError(
                f"column {name!r}, row {rows[cells.index(cell)]}: '{cell}' is not {what} like the others"
            ) from None
    parsed = [values.get(cell) for cell in cells]
    if kind == "clock":
        return pd.to_timedelta(parsed)
    offsets = {stamp.utcoffset() for stamp in values.values()}
    if len(offsets) > 1 and None in offsets:
        cell = next(cell for cell, stamp in values.items() if stamp.tzinfo is None)
        raise InputError(
            f"column {name!r}, row {rows[cells.index(cell)]}: '{cell}' has no time zone, unlike the others"
        )
    # One column of pandas cannot hold winter's offset and summer's, and a rhythm needs them.
    return pd.array(parsed, dtype=object) if len(offsets) > 1 else pd.to_datetime(parsed)


def _day_comes_first(name: str, distinct: list[Any], cells: Sequence[Any], rows: Sequence[int]) -> bool:
    found = {cell: match for cell in distinct if isinstance(cell, str) and (match := _NUMERIC_DATE.match(_tidy(cell)))}
    if any(int(match[1]) > 12 for match in found.values()):
        return True
    doubtful = [cell for cell, match in found.items() if int(match[1]) != int(match[2])]
    if doubtful and all(int(match[2]) <= 12 for match in found.values()):
        raise InputError(
            f"column {name!r}, row {rows[cells.index(doubtful[0])]}: '{doubtful[0]}' may have the day or the month "
            "first; set data.dayfirst=true or data.dayfirst=false"
        )
    return False


def _date(cell: Any, dayfirst: bool) -> pd.Timestamp:
    if isinstance(cell, str) and (match := _NUMERIC_DATE.match(text := _tidy(cell))):
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        year = match[3] if len(match[3]) == 4 else datetime.datetime.strptime(match[3], "%y").year
        return pd.Timestamp(int(year), int(month), int(day)) + _clock(text[match.end() :].strip(" ,T") or "0:00")
    stamp = pd.Timestamp(_tidy(cell) if isinstance(cell, str) else cell)
    return stamp


def _clock(cell: Any) -> pd.Timedelta:
    if isinstance(cell, datetime.timedelta):
        return pd.Timedelta(cell)
    if not (match := _CLOCK.fullmatch(_tidy(str(cell)))):
        raise ValueError(cell)
    hours = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    return pd.Timedelta(hours=hours, minutes=int(match[2]), seconds=float((match[3] or "0").replace(",", ".")))
