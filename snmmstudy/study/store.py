"""A study's fits, in SQLite: each is stored in one transaction as it ends, so a crash loses only those under way."""

import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

FILE = "fits.sqlite"


class Task(NamedTuple):
    """One fit of a study."""

    replicate: int
    method: str
    criterion: str

    def __str__(self) -> str:
        return f"replicate {self.replicate} of {self.method} ({self.criterion})"


class Record(NamedTuple):
    """What a fit leaves."""

    task: Task
    row: dict[str, Any]  # of estimates.csv
    details: dict[str, Any]  # for the figures


class Store:
    """The fits of one folder. Only the main process writes, so workers need no shared disk."""

    def __init__(self, folder: Path) -> None:
        self.connection = sqlite3.connect(folder / FILE, timeout=60)
        self.connection.executescript(
            "CREATE TABLE IF NOT EXISTS fits (replicate INTEGER, method TEXT, criterion TEXT, row TEXT, details TEXT,"
            " PRIMARY KEY (replicate, method, criterion));"
            "CREATE TABLE IF NOT EXISTS context (id INTEGER PRIMARY KEY, value TEXT);"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.connection.close()

    def add(self, record: Record) -> None:
        """Store a fit for good."""
        with self.connection:
            values = (*record.task, json.dumps(record.row), json.dumps(record.details))
            self.connection.execute("INSERT OR REPLACE INTO fits VALUES (?, ?, ?, ?, ?)", values)

    def rows(self) -> Iterator[dict[str, Any]]:
        """Every fit's row."""
        return (json.loads(row) for (row,) in self.connection.execute("SELECT row FROM fits"))

    def details(self, task: Task) -> dict[str, Any]:
        """One fit's details; empty if it failed or is missing."""
        query = "SELECT details FROM fits WHERE replicate = ? AND method = ? AND criterion = ?"
        found = self.connection.execute(query, (int(task.replicate), task.method, task.criterion)).fetchone()
        return json.loads(found[0]) if found else {}

    @property
    def context(self) -> dict[str, Any]:
        """What the report needs to know of the truth, so that it needs none of the user's code."""
        found = self.connection.execute("SELECT value FROM context").fetchone()
        return json.loads(found[0]) if found else {}

    @context.setter
    def context(self, value: dict[str, Any]) -> None:
        with self.connection:
            self.connection.execute("INSERT OR REPLACE INTO context VALUES (0, ?)", (json.dumps(value),))
