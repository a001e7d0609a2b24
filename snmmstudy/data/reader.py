"""A user's table, from a file to a DataFrame."""

import unicodedata
from collections.abc import Sequence
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.data import cells, dates, tidying
from snmmstudy.data.sheets import check_readable, read_sheet
from snmmstudy.data.wide import Melting, hint
from snmmstudy.errors import InputError, check_choice

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    path: str | PathLike[str],
    subject: str | Sequence[str],
    time: str = "time",
    response: str = "response",
    others: Sequence[str] = (),
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    wide: bool | None = None,
    yearfirst: bool | None = None,
    fill_down: bool | None = None,
    keep_summaries: bool | None = None,
) -> pd.DataFrame:
    """Read the named columns of a text, ``.xlsx``, SPSS, Stata, SAS or Parquet file.

    Parameters
    ----------
    path : path
    subject, time, response : str
        The columns' names; letter case and spaces do not matter. Subjects stay text, so ``007`` is not ``7``.
        Times may be numbers, dates or clock times. A censored response stays text, such as ``"<0.5"`` or ``"BLQ"``.
    others : list of str
        Further columns, read as numbers if most of their values are, and else as text.
    encoding, delimiter, sheet : str, optional
    decimal : {"point", "comma"}, optional
    dayfirst, yearfirst : bool, optional
        Each is detected unless given. Where the file cannot decide, an `InputError` names the option.
    wide : bool, optional
        Whether the table has a column for each time, named like ``ht_8.5`` or ``8.5``. `time` and `response` then name
        the new columns; where there are several such sets, `response` (``"ht"``) picks one.
    fill_down : bool, optional
        Whether a blank id stands for the one above.
    keep_summaries : bool, optional
        Whether rows labelled like ``Total`` or ``Mean`` are subjects. By default they are left out, with a warning.

    Returns
    -------
    DataFrame
        Its columns have the names given here, and its index holds the rows' numbers in the file.
    """
    if decimal is not None:
        check_choice("data.decimal", decimal, _DECIMALS)
    ids = [subject] if isinstance(subject, str) else list(subject)
    if len({*ids, time, response}) < len(ids) + 2:
        raise InputError("the subject, time and response must be three different columns")
    others = [name for name in dict.fromkeys(others) if name not in (*ids, time, response)]
    path, names = Path(path).expanduser(), [*ids, time, response, *others]
    if wide:
        melting = Melting(ids, time, response, others)
        found = read_sheet(path, ids, encoding, delimiter, sheet, widen=melting.columns)
    else:
        found = read_sheet(path, names, encoding, delimiter, sheet, hint=hint)
    if found.labels is None:
        found = tidying.without_units(found, ids, list(melting.families[response]) if wide else [time, response])
    if not keep_summaries:
        found = tidying.without_summaries(found, ids if wide else [*ids, time])
    check_readable(path, found)
    found = tidying.filled_down(found, ids, [name for name in others if name in found.columns], fill_down)
    found = melting.melt(found) if wide else found
    rows, columns, mark, table = found.rows, found.columns, _DECIMALS.get(decimal or ""), {}
    context = [*dict.fromkeys(chain(columns[time], columns[response])), *found.sample]
    for name in names:
        values = columns[name]
        if name not in (time, response) and (labels := _value_labels(values, (found.labels or {}).get(name, {}))):
            texts = [labels.get(value) for value in values]
            table[name] = _labels(texts) if name in ids else pd.Categorical(texts, list(labels.values()))
        elif name in ids or (name in others and not cells.is_mostly_numeric(values)):
            table[name] = _labels(values)
        elif name == time and dates.column_kind(values) != "number":
            table[name] = dates.to_times(name, values, rows, dayfirst, yearfirst)
        else:
            if mark is None:
                cells.check_points(name, values, rows, context, found.delimiter == ";")
            table[name] = (cells.to_responses if name == response else cells.to_numbers)(
                name, values, rows, mark, context
            )
    frame = pd.DataFrame(table, index=pd.Index(rows, name="row"))
    frame.attrs["snmmstudy_notes"] = found.notes  # a fit repeats them among its warnings
    return frame


def _value_labels(values: list[Any], labels: dict[Any, str]) -> dict[Any, str]:
    """Each code's text, in the codes' order. A column with most of its codes unlabelled is a measurement."""
    present = set(values) - {""}
    known = {code: str(label) for code, label in labels.items() if code in present}
    if 2 * len(known) <= len(present) or len(set(known.values())) < len(known):
        return {}
    return known | {code: _text(code) for code in sorted(present - known.keys(), key=str)}


def _labels(values: list[Any]) -> Any:
    """Ids or categories as typed. Only the plainest marks count as missing, since "None" or "-" may be a label."""
    texts = {value: _text(value) for value in set(values)}
    return pd.array(
        [None if texts[value] in ("", "NA", "N/A", "n/a", "#N/A") else texts[value] for value in values], dtype=object
    )


def _text(cell: Any) -> str:
    cell = "" if cell is None else cell
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text)
