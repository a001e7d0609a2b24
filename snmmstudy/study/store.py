"""A study's fits, in SQLite: they are stored as they end, in transactions, so a crash loses only those under way."""

import json
import os
import shutil
import sqlite3
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from types import TracebackType
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from snmmstudy.errors import InputError

FILE = "fits.sqlite"
READ_ONLY = "make the folder and its files writable, or work on a writable copy of it"
_ALWAYS = {"replicate": int, "method": str, "status": str, "message": str}
# A task's variant is in the column `criterion`, where the first format had it.
_FIT = "replicate INTEGER, method TEXT, criterion TEXT, row TEXT, details TEXT"
_TABLES = {
    "fits": f"{_FIT}, PRIMARY KEY (replicate, method, criterion)",
    "context": "id INTEGER PRIMARY KEY, value TEXT",
    "fingerprints": "method TEXT PRIMARY KEY, fingerprint TEXT",
    "set_aside": f"{_FIT}, reason TEXT, date TEXT",
}


class Task(NamedTuple):
    """One fit of a study."""

    replicate: int
    method: str
    variant: str  # a point of the grid; in the paper's studies, the criterion

    def __str__(self) -> str:
        return f"replicate {self.replicate} of {self.method}" + f" ({self.variant})" * bool(self.variant)


class Record(NamedTuple):
    """What a fit leaves."""

    task: Task
    row: dict[str, Any]  # of estimates.csv
    details: dict[str, Any]  # for the figures


def database_uri(path: PurePath, mode: str) -> str:
    """SQLite's name for an absolute path. `Path.as_uri` makes a Windows server the URI's host, which SQLite refuses."""
    text = path.as_posix()
    rooted = text if text.startswith("/") else f"/{text}"  # before a drive letter
    return f"file://{quote(os.fsencode(rooted), safe='/:')}?mode={mode}"


class Store:
    """The fits of one folder. Only the main process writes, so workers need no shared disk.

    Unless it is `writable`, nothing in the folder is changed.
    """

    def __init__(self, folder: Path, writable: bool = False) -> None:
        self.path = source = folder / FILE
        with self._explained(), ExitStack() as stack:
            journal = folder / f"{FILE}-journal"
            if crashed := not writable and journal.exists():  # undoing the crash writes, so do that on a copy
                source = Path(stack.enter_context(TemporaryDirectory())) / FILE
                with suppress(FileNotFoundError):  # a run under way has just finished with it
                    shutil.copyfile(journal, source.with_name(journal.name))
                shutil.copyfile(self.path, source)
            address = database_uri(source.resolve(), "rwc" if writable or crashed else "ro")
            self.connection = stack.enter_context(closing(sqlite3.connect(address, timeout=60, uri=True)))
            if self.connection.execute("SELECT 1 FROM sqlite_master WHERE type IN ('view', 'trigger')").fetchone():
                raise ValueError("it holds more than tables")
            found = {name for (name,) in self.connection.execute("SELECT name FROM sqlite_master")}
            kind = "" if writable else "TEMP"
            missing = [f"CREATE {kind} TABLE {name} ({_TABLES[name]});" for name in _TABLES if name not in found]
            self.connection.executescript(f"BEGIN; {' '.join(missing)} COMMIT;")
            self._held = stack.pop_all()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """A full disk or a busy file passes; damage and a lack of rights do not."""
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_NOMEM")):
                raise
            if code.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
                raise InputError(f"cannot use '{self.path}' ({error}); {READ_ONLY}") from None
            raise InputError(
                f"'{self.path}' is damaged ({error}); restore it from a copy, or delete it and run the study's command "
                "again, which fits every replicate anew"
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._held.close()

    def add(self, records: Iterable[Record]) -> None:
        """Store some fits for good."""
        values = [(*record.task, json.dumps(record.row), json.dumps(record.details)) for record in records]
        with self._explained(), self.connection:
            self.connection.executemany("INSERT OR REPLACE INTO fits VALUES (?, ?, ?, ?, ?)", values)

    def items(self) -> Iterator[tuple[Task, dict[str, Any]]]:
        """Every fit and its row, read one at a time."""
        with self._explained():
            for replicate, method, variant, text in self.connection.execute(
                "SELECT replicate, method, criterion, row FROM fits"
            ):
                row = json.loads(text)
                if not all(isinstance(row[key], kind) for key, kind in _ALWAYS.items()):
                    raise ValueError("a row is not a fit's")
                yield Task(replicate, sys.intern(method), sys.intern(variant)), row

    @property
    def fingerprints(self) -> dict[str, dict[str, str]]:
        """By method, that of the code which made its fits."""
        with self._explained():
            return {
                name: dict(json.loads(text)) for name, text in self.connection.execute("SELECT * FROM fingerprints")
            }

    def renew(self, method: str, fingerprint: dict[str, str], reason: str | None) -> None:
        """Record a method's fingerprint. With a `reason`, its fits so far move to the table ``set_aside``."""
        with self._explained(), self.connection:
            if reason is not None:
                copy = "INSERT INTO set_aside SELECT *, ?, datetime() FROM fits WHERE method = ?"
                self.connection.execute(copy, (reason, method))
                self.connection.execute("DELETE FROM fits WHERE method = ?", (method,))
            self.connection.execute(
                "INSERT OR REPLACE INTO fingerprints VALUES (?, ?)", (method, json.dumps(fingerprint))
            )

    def _first(self, query: str, *values: object) -> dict[str, Any]:
        with self._explained():
            found = self.connection.execute(query, values).fetchone()
            return dict(json.loads(found[0])) if found else {}

    def details(self, task: Task) -> dict[str, Any]:
        """One fit's details; empty if it failed or is missing."""
        query = "SELECT details FROM fits WHERE replicate = ? AND method = ? AND criterion = ?"
        return self._first(query, int(task.replicate), task.method, task.variant)

    @property
    def context(self) -> dict[str, Any]:
        """What the report needs to know of the truth, so that it needs none of the user's code."""
        return self._first("SELECT value FROM context")

    @context.setter
    def context(self, value: dict[str, Any]) -> None:
        with self._explained(), self.connection:
            self.connection.execute("INSERT OR REPLACE INTO context VALUES (0, ?)", (json.dumps(value),))
