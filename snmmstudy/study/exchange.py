"""The folder through which a program is given a data set, and gives back its estimates."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, ProgramError, listing, missing_column

_MISSING = ("", "NA", ".")  # as R, Stata and SAS write it


def write_inputs(folder: Path, frame: pd.DataFrame, roles: Mapping[str, str], settings: Mapping[str, Any]) -> None:
    """Write ``data.csv`` and ``settings.json``. `roles` names the columns of the subject, time and response."""
    for name in roles.values():
        if name not in frame:
            raise missing_column(name, frame.columns)
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("parameters.csv", "curve.csv", "status.txt"):  # of an earlier replay
        (folder / name).unlink(missing_ok=True)
    covariates = frame.drop(columns=list(roles.values()))
    for role, name in roles.items():
        if role in covariates:
            raise InputError(f"the program gets column {name!r} as {role!r}, so rename or drop the column {role!r}")
    data = frame[list(roles.values())].set_axis(list(roles), axis=1)
    pd.concat([data, covariates], axis=1).to_csv(folder / "data.csv", index=False, lineterminator="\n")
    (folder / "settings.json").write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")


def read_parameters(folder: Path) -> pd.DataFrame:
    """``parameters.csv``, with all six columns."""
    path = folder / "parameters.csv"
    if not path.is_file():
        raise ProgramError("the program left no parameters.csv in the folder that is its last argument")
    cells = _cells(path, ["parameter", "estimate"])
    table = _numbers(path, cells, ["estimate", "std_error", "ci_low", "ci_high", "p_value"])
    table.insert(0, "parameter", cells["parameter"])
    _refuse(path, cells, "parameter", cells["parameter"].duplicated(), "is there twice")
    _refuse(path, cells, "estimate", np.isinf(table["estimate"]), "is not finite")
    _refuse(path, cells, "std_error", table["std_error"] < 0, "is negative")
    _refuse(path, cells, "p_value", (table["p_value"] < 0) | (table["p_value"] > 1), "is not between 0 and 1")
    _check_limits(path, cells, table, "ci_low", "ci_high")
    return table


def read_curve(folder: Path) -> pd.DataFrame | None:
    """Any ``curve.csv``, with all four columns and in order of time."""
    path = folder / "curve.csv"
    if not path.is_file():
        return None
    cells = _cells(path, ["time", "estimate"])
    table = _numbers(path, cells, ["time", "estimate", "lower", "upper"])
    if len(table) < 2:
        raise ProgramError(f"curve.csv, column 'time': a curve needs at least two times, and there are {len(table)}")
    _refuse(path, cells, "time", table["time"].isna(), "is not a number")
    for column in ("time", "estimate"):
        _refuse(path, cells, column, np.isinf(table[column]), "is not finite")
    _refuse(path, cells, "time", table["time"].duplicated(), "is there twice")
    _check_limits(path, cells, table, "lower", "upper")
    return table.sort_values("time", ignore_index=True)


def read_converged(folder: Path) -> bool:
    """False if ``status.txt`` says so."""
    path = folder / "status.txt"
    status = path.read_text(encoding="utf-8-sig", errors="replace").strip() if path.is_file() else ""
    if status not in ("", "ok", "not_converged"):
        raise ProgramError(f"status.txt must say ok or not_converged, and says {status[:40]!r}")
    return status != "not_converged"


def _cells(path: Path, required: Sequence[str]) -> pd.DataFrame:
    """A file's text, indexed by line. pandas would take a row with a cell too many for one with a label."""
    rows = {}
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.reader(file)
        try:
            header = [name.strip() for name in next(reader, [])]
            for row in filter(None, reader):
                rows[reader.line_num] = [cell.strip() for cell in row]
        except csv.Error as error:
            raise ProgramError(f"{path.name} is not a CSV file: {error}") from None
    for name in required:
        if name not in header:
            found = listing([other[:40] for other in header]) or "none"
            raise ProgramError(f"{path.name} has no column {name!r}; its columns are {found}")
    for name in header:
        if header.count(name) > 1:
            raise ProgramError(f"{path.name} has the column {name!r} twice")
    for line, row in rows.items():
        if len(row) != len(header):
            raise ProgramError(f"{path.name}, line {line}: {len(row)} cells for the columns {listing(header)}")
    return pd.DataFrame(list(rows.values()), list(rows), header)


def _numbers(path: Path, cells: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Those columns as numbers; one that the file lacks is empty."""
    table = pd.DataFrame(np.nan, cells.index, columns)
    for column in table.columns.intersection(cells.columns):
        table[column] = np.array([_number(path, column, line, cell) for line, cell in cells[column].items()])
    return table


def _number(path: Path, column: str, line: object, cell: str) -> float:
    try:
        return np.nan if cell in _MISSING else float(cell)
    except ValueError:
        raise _bad_cell(path, column, line, cell, "is not a number") from None


def _check_limits(path: Path, cells: pd.DataFrame, table: pd.DataFrame, low: str, high: str) -> None:
    for given, other in ((low, high), (high, low)):
        if given in cells and other not in cells:
            raise ProgramError(f"{path.name} has the column {given!r}, but no column {other!r}")
    _refuse(path, cells, low, table[low] > table[high], f"is above {high}")


def _refuse(path: Path, cells: pd.DataFrame, column: str, is_bad: Any, fault: str) -> None:
    if is_bad.any():
        line = is_bad.idxmax()
        raise _bad_cell(path, column, line, cells[column][line], fault)


def _bad_cell(path: Path, column: str, line: object, cell: str, fault: str) -> ProgramError:
    return ProgramError(f"{path.name}, column {column!r}, line {line}: {cell[:40]!r} {fault}")
