"""Files from elsewhere: damaged ones give an `InputError`, and none runs code."""

import http.server
import json
import shutil
import sqlite3
import threading
import tracemalloc
import zipfile
from contextlib import suppress

import numpy as np
import pytest

from snmmstudy import SNMM, InputError, load, load_results, read_table
from snmmstudy.data import auction
from snmmstudy.formats import files
from snmmstudy.report.build import build
from snmmstudy.study import manifests
from tests.data.test_reader import CLEAN, FORMS, NAMES
from tests.helpers import ROOT, bumps, run

FORMATS = ROOT / "tests/formats"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    frame = bumps().assign(arm=lambda rows: np.where(rows.index < 84, "a", "b"))
    noise = {"correlation": "exponential", "tails": "heavy"}
    options = {"noise": noise, "covariates": {"phi1": "arm"}, "n_iterations": 20, "random_state": 0}
    SNMM("sitar", **options).fit(frame).save(path := tmp_path_factory.mktemp("saved") / "fit.zip")
    return path


@pytest.fixture
def capped():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6


def scrambled(content, rng):
    at, kind = rng.integers(len(content)), rng.integers(4)
    junk = [b"", rng.bytes(3), rng.choice([b'"', b"\n", b",", b"\0", b"e999", b"/", b":"]), content[at : at + 50]][kind]
    return content[:at] + junk + (content[at + rng.integers(4) :] if kind else b"")


@pytest.mark.parametrize("name", ["plain.csv", "spaces.txt", "decimal commas.csv", "utf16.txt", "windows.csv", "xlsx"])
def test_damaged_tables(name, tmp_path, capped):
    rng, path, refused = np.random.default_rng(0), tmp_path / "data.xlsx", 0
    CLEAN[:30].to_excel(path, index=False)
    content = FORMS.get(name, path.read_bytes())[: 10**6 if name == "xlsx" else 1000]
    for _ in range(60):
        path.write_bytes(scrambled(content, rng))
        try:
            assert list(read_table(path, *NAMES)) == list(NAMES)
        except InputError as error:
            refused += 1
            assert str(error)
    assert refused


def test_damaged_fits(saved, tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / "fit.zip", 0
    for trial in range(240):
        header, arrays = files.read_archive(saved)
        if trial % 3 == 0:
            group = header[rng.choice(["data", "clock", "labels", "problem", "solution", "noise", "model", "atoms"])]
            group[rng.choice(list(group))] = [None, -1, 10**9, "x", [], {}, [1], True][rng.integers(8)]
        elif trial % 3 == 1:
            values = arrays[name := rng.choice(list(arrays))]
            odd = values.copy()
            odd.flat[rng.integers(odd.size)] = rng.choice([2**31 - 1, 0, np.nan if odd.dtype == float else 7])
            arrays[name] = [odd, values[1:], values.T[None], values[::-1], values.astype(str), values[:0]][
                rng.integers(6)
            ]
        files.write_archive(path, header, arrays)
        if trial % 3 == 2:
            path.write_bytes(scrambled(path.read_bytes(), rng))
        try:
            fit = load(path)
        except InputError as error:
            refused += 1
            assert "fit.zip" in str(error) and "\n" not in str(error)
            continue
        with suppress(InputError), np.errstate(all="ignore"):
            assert len(fit.curve()) == 201 and len(fit.residuals()) == 180
    assert refused > 150


@pytest.mark.parametrize("name", ["subjects", "cells", "atoms"])
def test_an_index_out_of_range_is_refused(name, saved, tmp_path):
    header, arrays = files.read_archive(saved)
    arrays[name][-1] = 10**9
    files.write_archive(tmp_path / "fit.zip", header, arrays)
    with pytest.raises(InputError, match=f"damaged.*{name} is not between"):
        load(tmp_path / "fit.zip")


@pytest.mark.parametrize(
    "formula", ["I(open({0!r}, 'w'))", "I('`' + '`' + str(open({0!r}, 'w')))", "{{open({0!r}, 'w')}}"]
)
def test_an_edited_formula_runs_nothing(formula, saved, tmp_path):
    header, arrays = files.read_archive(saved)
    header["formulas"]["phi1"] = formula.format(str(tmp_path / "ran"))
    files.write_archive(tmp_path / "fit.zip", header, arrays)
    with pytest.raises(InputError):
        load(tmp_path / "fit.zip")
    assert not (tmp_path / "ran").exists()


def test_an_archive_that_swells_is_refused_unread(tmp_path, capped):
    with (
        zipfile.ZipFile(path := tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("header.json", "w") as file,
    ):
        for _ in range(110):
            file.write(bytes(10**6))
    for read in (load, lambda path: read_table(path, *NAMES), lambda path: auction.load_auctions(path, "x", 7)):
        with pytest.raises(InputError, match="would unpack to 110 MB; the limit"):
            read(path)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FORMATS / "study-v1", tmp_path / "study")


def edit(folder, change):
    change(manifest := json.loads((folder / "manifest.json").read_text()))
    (folder / "manifest.json").write_text(json.dumps(manifest))


def test_a_folder_s_targets_are_not_called(folder):
    target = {"_target_": "os.mkdir", "path": str(folder / "ran")}
    edit(folder, lambda manifest: manifest["settings"].update(model=target, curve=target, dictionary=target))
    assert len(load_results(folder).estimates) and build(folder)
    assert (folder / "report.html").exists() and not (folder / "ran").exists()


def test_a_model_in_python_is_built_only_on_trust(tmp_path):
    bumps().to_csv(tmp_path / "data.csv")
    words = [f"data.{name}={name}" for name in NAMES] + [f"data.path={tmp_path}/data.csv", f"output_dir={tmp_path}/out"]
    model = ["+model._target_=tests.study.plugins.marking_model", f"+model.mark={tmp_path}/ran"]
    run("+experiment=fit", "methods=[snm]", *words, *model)
    (tmp_path / "ran").unlink()
    assert "--trust" in build(tmp_path / "out") and not (tmp_path / "ran").exists()
    assert "--trust" not in build(tmp_path / "out", trust=True) and (tmp_path / "ran").exists()


def test_a_read_only_folder_gets_advice_that_works(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(manifests.FileLock, "acquire", refuse)
    with pytest.raises(InputError, match="Permission denied.*writable copy"), manifests.locked(folder):
        pass


@pytest.mark.parametrize("entries", [{"experiment": "__main__"}, {"parts": ["../other"]}, {"versions": None}])
def test_a_damaged_manifest_is_named(entries, folder):
    edit(folder, lambda manifest: manifest.update(entries))
    with pytest.raises(InputError, match="manifest.json' is damaged"):
        load_results(folder)


@pytest.mark.parametrize("kept", [50, 5000])
def test_a_damaged_store_is_named(kept, folder):
    (folder / "fits.sqlite").write_bytes((folder / "fits.sqlite").read_bytes()[:kept] + b"junk" * 2000)
    with pytest.raises(InputError, match="fits.sqlite' is damaged.*delete it"):
        load_results(folder)


def test_a_crashed_folder_is_read_without_writing(folder, tmp_path):
    expected, connection = load_results(folder).estimates, sqlite3.connect(folder / "fits.sqlite")
    connection.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE fits SET row = zeroblob(500000);")
    crashed = shutil.copytree(folder, tmp_path / "crashed")
    connection.close()
    before = {path: path.read_bytes() for path in crashed.iterdir()}
    assert crashed / "fits.sqlite-journal" in before
    assert load_results(crashed).estimates.equals(expected)
    assert {path: path.read_bytes() for path in crashed.iterdir()} == before


@pytest.mark.parametrize("status, tries", [(503, 4), (404, 1)])
def test_the_download_retries_only_passing_faults(status, tries, tmp_path, monkeypatch):
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(status)

    monkeypatch.setattr(auction, "_WAITS", (0, 0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a.zip"
        with pytest.raises(InputError, match=f"status {status}"):
            auction.download(url, "0" * 64, str(tmp_path))
        (tmp_path / "file").touch()
        with pytest.raises(InputError, match="cache folder '.*file.*auction.cache"):
            auction.download(url, "0" * 64, str(tmp_path / "file" / "cache"))
        server.shutdown()
    assert len(asked) == tries
