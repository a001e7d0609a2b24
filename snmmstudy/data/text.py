"""From delimited or aligned text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from snmmstudy.data.rows import MOST_ROWS, TITLE_ROWS, Reading, Row, too_long
from snmmstudy.errors import InputError

_DELIMITERS = (",", ";", "\t", "|", " ")
_TOKEN = re.compile(r'"[^"]*"|\S+')


class Spaced(list[str]):
    """The cells of a line that was split at runs of spaces, so that blank ones have vanished."""

    line = ""

    @property
    def spans(self) -> list[tuple[int, int]]:
        """Where each cell stands in the line."""
        return [token.span() for token in _TOKEN.finditer(self.line.expandtabs())]


def readings(path: Path, text: str, delimiter: str | None) -> Iterator[Reading]:
    """The file's rows under each delimiter in turn."""
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS + TITLE_ROWS:
        raise too_long(path)
    if delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"data.delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    marks = [delimiter] if delimiter else [mark for mark in _DELIMITERS if mark in text or mark == ","]
    return (Reading(_split(path, text, mark), mark) for mark in marks)


def _split(path: Path, text: str, mark: str) -> Iterator[Row]:
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=""):
            taken.append(line)
            yield line.strip() + "\n" if mark == " " else line
        taken.append("")  # only an open quotation asks for more than there is

    number = 1
    try:
        for cells in csv.reader(lines(), delimiter=mark, skipinitialspace=True):
            if len(taken) > 1:  # a note may run over lines, but two stray marks must not swallow the rows between them
                list(csv.reader(map(str.strip, taken), delimiter=mark, skipinitialspace=True, strict=True))
            if mark == " ":
                cells = Spaced(cells)
                cells.line = taken[0].rstrip("\r\n")
            yield number, cells
            number += len(taken)
            taken.clear()
    except csv.Error as error:
        cause = "a quotation mark is never closed" if len(taken) > 1 else error
        raise InputError(f"'{path}', row {number}: {cause}") from None


def column_spans(rows: Sequence[Sequence[str]], width: int) -> list[tuple[int, int]]:
    """Where the columns of an aligned table stand, by its complete rows; empty if it is not aligned."""
    complete = [spans for row in rows if isinstance(row, Spaced) and len(spans := row.spans) == width]
    spans = [(min(s for s, _ in cells), max(e for _, e in cells)) for cells in zip(*complete, strict=True)]
    return spans if all(left[1] < right[0] for left, right in pairwise(spans)) else []


def realigned(cells: Spaced, spans: Sequence[tuple[int, int]], width: int, padded: bool) -> list[str] | None:
    """A short row with its blank cells put back, or None if their places are unclear."""
    if not padded:
        single = next(csv.reader([cells.line], delimiter=" "))
        return single if len(single) == width else None
    under = [[j for j, (low, high) in enumerate(spans) if start < high and low < end] for start, end in cells.spans]
    if any(len(found) != 1 for found in under) or len({found[0] for found in under}) != len(cells):
        return None
    placed = {found[0]: cell for found, cell in zip(under, cells, strict=True)}
    return [placed.get(j, "") for j in range(width)]
