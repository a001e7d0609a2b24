"""What Windows and macOS do differently, as far as any system can check it."""

import errno
import os
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath
from types import SimpleNamespace
from unittest import mock

import pytest

from snmmstudy import InputError, load_results
from snmmstudy.estimation.base import compiler_cache
from snmmstudy.formats import files
from snmmstudy.study import fanout, program, store
from tests.helpers import QUICK, ROOT, run


def test_sqlite_s_name_for_a_path():
    assert store.database_uri(PureWindowsPath(r"\\server\share\a b"), "ro") == "file:////server/share/a%20b?mode=ro"
    assert store.database_uri(PureWindowsPath(r"C:\50%\a#b"), "ro") == "file:///C:/50%25/a%23b?mode=ro"


@pytest.mark.skipif(os.name == "nt", reason="a local path stands in for a server's")
def test_sqlite_opens_a_path_that_starts_with_two_slashes(tmp_path):
    address = store.database_uri(PurePosixPath(f"/{tmp_path}/é?.sqlite"), "rwc")
    with closing(sqlite3.connect(address, uri=True)) as connection:
        connection.execute("CREATE TABLE fits (row)")
    assert (tmp_path / "é?.sqlite").exists()


def test_a_file_that_another_program_has_open(tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    files.write_text(path := tmp_path / "summary.csv", "old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(InputError, match="summary.csv.*Excel, close it"):
        files.write_text(path, "new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_sweep_points_that_differ_only_in_letter_case(here):
    words = ["-m", *QUICK, "replicates=1", "saem.iterations=20", "saem.burn_in=10", "output_dir=out"]
    run(*words, "auction.item=a,A")
    run(*words, "auction.item=A,a")
    names = [path.name.casefold() for path in (here / "out").glob("auction.item=*")]
    assert len(names) == len(set(names)) == 2
    assert load_results("out").curves["auction.item"].tolist() == ["a", "A"]


def test_workers_limit_apple_s_linear_algebra():
    with fanout._local(2) as workers:
        assert workers.submit(os.getenv, "VECLIB_MAXIMUM_THREADS").result() == "1"


def test_the_cache_escapes_windows_limit_on_paths(monkeypatch):
    monkeypatch.setattr(compiler_cache, "sys", SimpleNamespace(platform="win32", modules=sys.modules))
    monkeypatch.setattr(compiler_cache, "TemporaryFile", mock.Mock())
    monkeypatch.setattr(compiler_cache.Path, "mkdir", mock.Mock())
    folder = compiler_cache.writable_folder(compiler_cache.__name__)
    assert str(folder).startswith("\\\\?\\") and len(folder.name) == 16
    for path, long in {r"C:\a": r"\\?\C:\a", r"\\host\a": r"\\?\UNC\host\a", r"\\?\C:\a": r"\\?\C:\a"}.items():
        assert compiler_cache.without_length_limit(path) == long


def test_a_program_on_windows_is_found_and_has_its_own_group(tmp_path, monkeypatch):
    started = mock.Mock(**{"return_value.wait.return_value": 0})
    monkeypatch.setattr(program, "sys", SimpleNamespace(platform="win32", executable="python"))
    monkeypatch.setattr(program, "_lifeline", program._start_watchdog.__wrapped__)
    monkeypatch.setattr(program, "_tell", mock.Mock())
    monkeypatch.setattr(program.watchdog, "end_group", mock.Mock())
    monkeypatch.setattr(program.shutil, "which", lambda name: rf"C:\tools\{name}.bat")
    monkeypatch.setattr(subprocess, "Popen", started)
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    program.run(["rival", "a"], tmp_path)
    assert started.call_args.args == ([r"C:\tools\rival.bat", "a"],)
    assert [call.kwargs.get("creationflags") for call in started.call_args_list] == [512, 512]


def test_formulaic_is_new_enough_for_pandas_3():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert "formulaic>=1.2.1" in project["dependencies"]
