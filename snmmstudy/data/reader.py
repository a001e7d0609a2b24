"""A user's table, from a file to a DataFrame."""

import unicodedata
from collections.abc import Sequence
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.data import cells
from snmmstudy.data.sheets import read_sheet
from snmmstudy.errors import InputError, check_choice

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    path: str | PathLike[str],
    subject: str | Sequence[str],
    time: str,
    response: str,
    others: Sequence[str] = (),
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read the named columns of a CSV, TSV, text or ``.xlsx`` file.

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
    dayfirst : bool, optional
        Each is detected unless given. Where the file cannot decide, an `InputError` names the option.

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
    names = list(dict.fromkeys([*ids, time, response, *others]))
    rows, columns, sample, notes = read_sheet(Path(path).expanduser(), names, encoding, delimiter, sheet)
    mark, table = _DECIMALS.get(decimal or ""), {}
    for name, values in columns.items():
        context = chain(columns[time], columns[response], sample)
        if name in ids:
            table[name] = _labels(values)
        elif name == time:
            table[name] = cells.to_times(name, values, rows, mark, context, dayfirst)
        elif name == response:
            table[name] = cells.to_responses(name, values, rows, mark, context)
        elif cells.is_mostly_numeric(values):
            table[name] = cells.to_numbers(name, values, rows, mark, context)
        else:
            table[name] = _labels(values)
    frame = pd.DataFrame(table, index=pd.Index(rows, name="row"))
    frame.attrs["snmmstudy_notes"] = notes  # a fit repeats them among its warnings
    return frame


def _labels(values: list[Any]) -> Any:
    """Ids or categories as typed. Only the plainest marks count as missing, since "None" or "-" may be a label."""
    texts = {value: _text(value) for value in set(values)}
    return pd.array(
        [None if texts[value] in ("", "NA", "N/A", "n/a", "#N/A") else texts[value] for value in values], dtype=object
    )


def _text(cell: Any) -> str:
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text)
