"""From cells to dates and clock times. Where the order of day, month and year is unclear, the user is asked."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from snmmstudy.data.cells import is_missing, is_number, tidy
from snmmstudy.errors import InputError

_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap])?\.?(?:m\.?)?", re.IGNORECASE)
_NUMERIC = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?![\d/.-])")
_NAMED = re.compile(r"(\d{1,2}[ -]?[a-z]{3,9}\.?,?[ -]?|[a-z]{3,9}\.? \d{1,2},? )(\d{4}|\d{2})(?!\d)", re.IGNORECASE)
_ISO = re.compile(r"\d{4}[/.-]\d{1,2}([/.-]\d{1,2}|$)")
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_ORDERS = {"dmy": (3, 2, 1), "mdy": (3, 1, 2), "ymd": (1, 2, 3)}  # the groups of the year, the month and the day


def kind_of(cell: Any) -> str:
    """Whether a cell looks like a ``date`` or a ``clock`` time; anything else counts as a ``number``."""
    if isinstance(cell, datetime.date):
        return "date"
    if isinstance(cell, datetime.time | datetime.timedelta):
        return "clock"
    if not isinstance(cell, str) or is_number(cell):
        return "number"
    if _CLOCK.fullmatch(text := tidy(cell)):
        return "clock"
    return (
        "date" if _NUMERIC.match(text) or _ISO.match(text) or (_NAMED.match(text) and _MONTH.search(text)) else "number"
    )


def column_kind(cells: Sequence[Any]) -> str:
    """The kind of most of the first cells."""
    kinds = [kind_of(cell) for cell in cells[:200] if not is_missing(cell)] or ["number"]
    return max(sorted(set(kinds)), key=kinds.count)


def to_times(
    name: str, cells: Sequence[Any], rows: Sequence[int], dayfirst: bool | None, yearfirst: bool | None
) -> Any:
    """Dates, or durations since midnight."""

    def refuse(cell: Any, reason: str) -> InputError:
        return InputError(f"column {name!r}, row {rows[cells.index(cell)]}: '{cell}' {reason}")

    kind, distinct = column_kind(cells), [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    texts = {cell: tidy(cell) for cell in distinct if isinstance(cell, str)}
    numeric = {cell: match for cell, text in texts.items() if (match := _NUMERIC.match(text))}
    order, *rivals = _orders(list(numeric.values()), dayfirst, yearfirst)
    if rivals:
        cell = next(cell for cell, match in numeric.items() if _days([match], order) != _days([match], rivals[0]))
        if "ymd" in (order, *rivals):
            raise refuse(
                cell, "may have the year first or last; set data.yearfirst=true, or data.dayfirst=true or false"
            )
        raise refuse(cell, "may have the day or the month first; set data.dayfirst=true or data.dayfirst=false")
    named = [match[2] for text in texts.values() if (match := _NAMED.match(text))]
    years, values = _full_years([match[_ORDERS[order][0]] for match in numeric.values()] + named), {}
    for cell in distinct:
        try:
            if kind_of(cell) != kind:
                raise ValueError
            values[cell] = _clock(cell) if kind == "clock" else _date(cell, order, years)
        except (ValueError, OverflowError):
            raise refuse(cell, f"is not a {'clock time' if kind == 'clock' else 'date'} like the others") from None
    parsed = [values.get(cell) for cell in cells]
    if kind == "clock":
        return pd.to_timedelta(parsed)
    offsets = {stamp.utcoffset() for stamp in values.values()}
    if len(offsets) > 1 and None in offsets:
        raise refuse(
            next(c for c, stamp in values.items() if stamp.tzinfo is None), "has no time zone, unlike the others"
        )
    # One column of pandas cannot hold winter's offset and summer's, and a rhythm needs them.
    return (
        pd.array(parsed, dtype=object)
        if len(offsets) > 1
        else pd.to_datetime(parsed, utc=len({str(x.tzinfo) for x in values.values()}) > 1)
    )


def _full_years(texts: Sequence[str]) -> dict[str, int]:
    """Two-digit years take the centuries that keep them closest together, and end before 2050."""
    short = sorted({int(text) for text in texts if len(text) <= 2})
    gaps = [(later - year) % 100 or 100 for year, later in zip(short, short[1:] + short[:1], strict=True)]
    last = short[gaps.index(max(gaps))] if short else 0
    end = last + (2000 if last < 50 else 1900)
    return {text: int(text) if len(text) > 2 else end - (last - int(text)) % 100 for text in texts}


def _days(matches: Sequence[re.Match[str]], order: str) -> tuple[datetime.date, ...] | None:
    """The dates in one order of their parts, or None if any is impossible."""
    year, month, day = _ORDERS[order]
    years = _full_years([match[year] for match in matches])
    with suppress(ValueError):
        return tuple(datetime.date(years[match[year]], int(match[month]), int(match[day])) for match in matches)
    return None


def _orders(matches: Sequence[re.Match[str]], dayfirst: bool | None, yearfirst: bool | None) -> list[str]:
    """The orders that give different dates, and that neither the settings nor the dates rule out."""
    if yearfirst or dayfirst or not matches:
        return ["ymd" if yearfirst else "dmy"]
    usual = ["mdy"] if dayfirst is False else ["dmy", "mdy"]
    readings = {days: order for order in usual if (days := _days(matches, order))}
    if yearfirst is None and all(len(m[1]) == len(m[3]) == 2 for m in matches) and (days := _days(matches, "ymd")):
        # With dashes the year often comes first. Otherwise that is a rival only if it makes the study shorter.
        shorter = all(max(days) - min(days) < max(other) - min(other) for other in readings)
        if not readings or (dayfirst is None and (shorter or "-" in matches[0][0])):
            readings.setdefault(days, "ymd")
    first_decides = "dmy" if dayfirst is None and any(int(match[1]) > 12 for match in matches) else "mdy"
    return list(readings.values()) or [first_decides]


def _date(cell: Any, order: str, years: dict[str, int]) -> pd.Timestamp:
    if isinstance(cell, str) and (match := _NUMERIC.match(cell := tidy(cell))):
        year, month, day = match.group(*_ORDERS[order])
        stamp = pd.Timestamp(years[year], int(month), int(day)) + _clock(cell[match.end() :].strip(" ,T") or "0:00")
    elif isinstance(cell, str) and (match := _NAMED.match(cell)):
        stamp = pd.Timestamp(f"{match[1]}{years[match[2]]} {cell[match.end() :].lstrip(':')}")
    else:
        stamp = pd.Timestamp(cell)
    if not 1700 <= stamp.year <= 2200:
        raise ValueError(cell)
    return stamp


def _clock(cell: Any) -> pd.Timedelta:
    if isinstance(cell, datetime.timedelta):
        return pd.Timedelta(cell)
    if not (match := _CLOCK.fullmatch(tidy(str(cell)))):
        raise ValueError(cell)
    hours = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    return pd.Timedelta(hours=hours, minutes=int(match[2]), seconds=float((match[3] or "0").replace(",", ".")))
