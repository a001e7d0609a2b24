"""From SPSS, Stata, SAS and Parquet files to rows of cells, with their value labels."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy import files
from snmmstudy.data.rows import MOST_ROWS, Reading, Row, too_long
from snmmstudy.errors import InputError

Labels = dict[str, dict[Any, str]]  # by column, each code's label
_SIGNATURES = {b"$FL2": "SPSS", b"$FL3": "SPSS", b"<stata_dta>": "Stata", b"PAR1": "Parquet", b"HEADER RECORD**": "SAS"}
_SUFFIXES = {".dta": "Stata", ".sas7bdat": "SAS", ".por": "SPSS"}


def format_of(path: Path, content: bytes) -> str | None:
    """The program whose file this is, if any."""
    signed = (name for signature, name in _SIGNATURES.items() if content.startswith(signature))
    return next(signed, _SUFFIXES.get(path.suffix.lower()))


def read(path: Path, kind: str, encoding: str | None) -> tuple[Reading, Labels]:
    """The rows, numbered as the program shows them, and the labels. Declared missing codes are blank."""
    with files.unpacking(path, f"a file of {kind}"), warnings.catch_warnings(action="ignore"):
        frame, labels = _READERS[kind](path, encoding)
        if len(frame) > MOST_ROWS:
            raise too_long(path)
        columns = [_cells(values, encoding) for _, values in frame.items()]

    def rows() -> Iterator[Row]:
        yield 0, list(map(str, frame.columns))
        yield from enumerate(zip(*columns, strict=True), 1)

    return Reading(rows()), labels


def _extra(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"to read '{path}', install snmmstudy with its [{extra}] extra") from None


def _spss(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    reader = _extra("pyreadstat", "spss", path)
    if path.suffix.lower() == ".por":
        frame, facts = reader.read_por(str(path), row_limit=MOST_ROWS + 1)
    else:
        frame, facts = reader.read_sav(str(path), encoding=encoding, row_limit=MOST_ROWS + 1)
    return frame, facts.variable_value_labels


def _stata(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read(MOST_ROWS + 1)
        sets = reader.value_labels()
        return frame, {name: sets[own] for name, own in zip(frame, reader._lbllist, strict=True) if own in sets}


def _sas(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    if path.suffix.lower() != ".sas7bdat":
        # pandas reads a transport file's zero as 5e-79.
        return pd.read_sas(path, format="xport").replace(16.0**-65, 0.0), {}
    catalogues = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    if (catalogue := next(filter(Path.exists, catalogues), None)) is None:
        return pd.read_sas(path, format="sas7bdat", encoding=encoding or "infer"), {}
    reader = _extra("pyreadstat", "spss", path)
    frame, facts = reader.read_sas7bdat(str(path), encoding=encoding, row_limit=MOST_ROWS + 1)
    sets = reader.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
    return frame, {name: sets[own] for name, own in facts.variable_to_label.items() if own in sets}


def _parquet(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    facts = _extra("pyarrow.parquet", "parquet", path).read_metadata(path)
    if facts.num_rows > MOST_ROWS:
        raise too_long(path)
    files.check_unpacked(path, sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups)))
    frame = pd.read_parquet(path)
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame])
    ordered = {name: x.cat.categories for name, x in frame.items() if isinstance(x.dtype, pd.CategoricalDtype)}
    return frame, {name: {level: str(level) for level in levels} for name, levels in ordered.items()}


_READERS: dict[str, Callable[[Path, str | None], tuple[pd.DataFrame, Labels]]] = {
    "SPSS": _spss,
    "Stata": _stata,
    "SAS": _sas,
    "Parquet": _parquet,
}


def _cells(values: pd.Series, encoding: str | None) -> list[Any]:
    if values.dtype == np.float32:  # 8.1 as it was typed, and not 8.10000038
        values = pd.Series(values.to_numpy().astype(str).astype(float))
    return [_plain(cell, encoding) for cell in values.astype(object).where(values.notna(), "")]


def _plain(cell: Any, encoding: str | None) -> Any:
    if isinstance(cell, bytes):
        with suppress(UnicodeError):
            return cell.decode(encoding or "utf-8")
        return cell.decode("latin-1")
    return cell if isinstance(cell, str | int | float) or hasattr(cell, "resolution") else str(cell)
