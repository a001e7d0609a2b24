"""From a file, however it was saved, to rows of cells with the header found."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from snmmstudy.errors import InputError, check_choice, missing_column

MOST_ROWS = 2_000_000
_TITLE_ROWS = 100  # searched for the header
_MOST_BYTES = 2**31
_DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Row = tuple[int, Sequence[Any]]  # with its number, as an editor or a spreadsheet shows it


class Sheet(NamedTuple):
    """The wanted columns of a table."""

    rows: list[int]
    columns: dict[str, list[Any]]  # text; a workbook also has numbers, dates and times
    sample: list[Any]  # cells of all the columns, which show how the file writes numbers
    notes: list[str]


def read_sheet(
    path: Path, names: Sequence[str], encoding: str | None, delimiter: str | None, sheet: str | None
) -> Sheet:
    """The named columns of a text file or a workbook."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"'{path}' is larger than 2 GB; the limit is {MOST_ROWS:,} rows")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror}") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"'{path}' is an old or password-protected Excel file; save it as .xlsx or CSV")
    is_workbook = content.startswith(b"PK\x03\x04")
    text, used = ("", None) if is_workbook else _decode(path, content, encoding)
    candidates = _worksheets(path, content, sheet) if is_workbook else _splittings(path, text, delimiter)
    closest: Sequence[Any] = ()
    wanted = {_key(name) for name in names}
    for rows in candidates:
        for _, cells in islice(rows, _TITLE_ROWS):
            if wanted <= set(map(_key, cells)):
                found = _collect(path, rows, cells, names, is_workbook)
                if used == "cp1252" and encoding is None:
                    found.notes.append(
                        "The file is not Unicode, and was read as Windows-1252; if names look wrong, set data.encoding."
                    )
                return found
            closest = max(
                closest, cells, key=lambda row: (len(wanted & set(map(_key, row))), sum(map(bool, map(_key, row))))
            )
    if not any(map(_key, closest)):
        raise InputError(f"'{path}' is empty")
    absent = next(name for name in names if _key(name) not in set(map(_key, closest)))
    raise missing_column(absent, [str(cell).strip()[:40] for cell in closest if _key(cell)])


def _key(name: Any) -> str:
    """A column's name without its case, its spaces or the way its accents are composed."""
    return "".join(unicodedata.normalize("NFKC", "" if name is None else str(name)).casefold().split()).strip(
        "\ufeff\u200b"
    )


def _too_long(path: Path) -> InputError:
    return InputError(f"'{path}' has more than {MOST_ROWS:,} rows, which is the limit; fit a sample of the subjects")


def _decode(path: Path, content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text and its encoding: the marked one, UTF-16 if every other byte is zero, UTF-8, or last Windows-1252."""
    marked = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    head = content[:4000]
    wide = [
        name for name, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])) if half.count(0) > len(head) / 4
    ]
    for name in [encoding] if encoding else marked or wide or ["utf-8", "cp1252"]:
        try:
            text = content.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"unknown encoding {name!r}; try utf-8, utf-16, cp1252 or cp1251") from None
        if "\0" not in text.rstrip("\0"):
            return text.lstrip("\ufeff").rstrip("\0\x1a"), name
    raise InputError(f"'{path}' is not text in a known encoding; if it is a table, set data.encoding")


def _splittings(path: Path, text: str, delimiter: str | None) -> Iterator[Iterator[Row]]:
    """The file's rows under each delimiter in turn."""
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS + _TITLE_ROWS:
        raise _too_long(path)
    if delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1:
            raise InputError(f"data.delimiter must be one character, 'tab' or 'space', not {delimiter!r}")

    def split(mark: str) -> Iterator[Row]:
        lines: Iterable[str] = io.StringIO(text, newline="")
        reader = csv.reader(map(str.strip, lines) if mark == " " else lines, delimiter=mark, skipinitialspace=True)
        last = 0
        try:
            for cells in reader:
                # A note may run over a few lines, but a quotation that reaches the last line's end was left open.
                if reader.line_num > last + 20 or (
                    reader.line_num > last + 1 and text.rstrip().endswith(cells[-1].rstrip()[-60:])
                ):
                    raise csv.Error("a quotation mark is never closed")
                yield last + 1, cells
                last = reader.line_num
        except csv.Error as error:
            raise InputError(f"'{path}', row {last + 1}: {error}") from None

    return (
        split(mark) for mark in ([delimiter] if delimiter else _DELIMITERS) if delimiter or mark in text or mark == ","
    )


def _worksheets(path: Path, content: bytes, sheet: str | None) -> Iterator[Iterator[Row]]:
    """Each worksheet's rows, or those of the named one."""
    import openpyxl  # slow to import

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (OSError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"'{path}' is not a readable .xlsx workbook: {error}") from None
    if sheet is not None:
        check_choice("data.sheet", sheet, book.sheetnames)
    for page in book.worksheets if sheet is None else [book[sheet]]:
        page.reset_dimensions()  # some writers record them wrongly
        yield ((number, [_cell(cell) for cell in row]) for number, row in enumerate(page.iter_rows(), 1))


def _cell(cell: Any) -> Any:
    """A cell's value; one shown with leading zeros, such as 007, keeps them."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return (
        cell.value
        if isinstance(cell.value, str | int | float | datetime.date | datetime.time | datetime.timedelta)
        else ""
    )


def _collect(path: Path, rows: Iterator[Row], header: Sequence[Any], names: Sequence[str], is_workbook: bool) -> Sheet:
    keys, places = [_key(cell) for cell in header], []
    for name in names:
        matches = [i for i, cell in enumerate(header) if str(cell).strip() == name]
        matches = matches or [i for i, key in enumerate(keys) if key == _key(name)]
        if len(matches) > 1:
            raise InputError(f"'{path}' has {len(matches)} columns named {name!r}; rename all but one")
        places.append(matches[0])
    first = list(islice(rows, 200))
    width = max(i for i, key in enumerate(keys) if key) + 1
    sheet = Sheet([], {name: [] for name in names}, [cell for _, cells in first for cell in cells], [])
    targets, header = list(zip(sheet.columns.values(), places, strict=True)), list(header)
    for number, cells in chain(first, rows):
        if cells == header or not any(cell != "" and not str(cell).isspace() for cell in cells):
            continue
        if not is_workbook and len(cells) > len(header) and any(str(cell).strip() for cell in cells[len(header) :]):
            raise InputError(
                f"'{path}', row {number}: it has {len(cells)} fields and the header has {width}; "
                "a value that holds the delimiter needs quotation marks"
            )
        sheet.rows.append(number)
        for values, place in targets:
            values.append(cells[place] if place < len(cells) else "")
    if len(sheet.rows) > MOST_ROWS:
        raise _too_long(path)
    if not sheet.rows:
        raise InputError(f"'{path}' has a header but no rows")
    return sheet
