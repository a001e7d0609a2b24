"""A saved fit that has lost an array or a key is refused, where it would give other numbers."""

from copy import deepcopy

import pytest

from snmmstudy import InputError, load
from snmmstudy.formats import files
from tests.helpers import ROOT

OLD = {version: ROOT / f"tests/formats/fit-v{version}.zip" for version in (1, 2, 3)}
pytestmark = pytest.mark.filterwarnings("ignore::snmmstudy.errors.FitWarning")


def opens(header, arrays, folder):
    files.write_archive(folder / "lost.zip", header, arrays)
    try:
        load(folder / "lost.zip")
    except InputError as error:
        assert "lost.zip" in str(error)
        return False
    return True


def without(header, key):
    group = header = deepcopy(header)
    *groups, last = key.split("/")
    for name in groups:
        group = group[name]
    del group[last]
    return header


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("version", OLD)
def test_no_array_may_be_lost(version, saved_again, tmp_path):
    load(OLD[version]).save(tmp_path / "new.zip")
    header, arrays = files.read_archive(tmp_path / "new.zip" if saved_again else OLD[version])
    assert opens(header, arrays, tmp_path)
    assert not [name for name in arrays if opens(header, without(arrays, name), tmp_path)]


@pytest.mark.parametrize(
    "version, keys",
    [
        (1, "model/centre_time model/smooth options/method"),
        (2, "noise asked_noise clock/zone data/levels options/noise"),
        (3, "model/centre_time data/curve_by data/levels/arm noise/parts/subjects noise/units/rounding_sd"),
    ],
)
def test_keys_that_an_old_file_must_have(version, keys, tmp_path):
    header, arrays = files.read_archive(OLD[version])
    assert not [key for key in keys.split() if opens(without(header, key), arrays, tmp_path)]


def test_a_new_file_lists_what_cannot_be_inferred(tmp_path):
    load(OLD[2]).save(tmp_path / "new.zip")
    header, arrays = files.read_archive(tmp_path / "new.zip")
    assert not opens(header, without(without(arrays, "censored"), "imputed"), tmp_path)
    load(OLD[3]).save(tmp_path / "new.zip")
    header, arrays = files.read_archive(tmp_path / "new.zip")
    assert not opens(without(header, "tuning/prior/finest_resolution"), arrays, tmp_path)
