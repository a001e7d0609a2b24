import copy
import json
import zipfile
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest

from snmmstudy import NLME, SNMM, InputError, Model, load
from snmmstudy.formats import files
from tests.helpers import ROOT, bumps

FRAME = bumps().assign(arm=lambda rows: np.where(rows.index < 84, "a", "b"))
WANTED = pd.DataFrame(
    {"subject": ["s1", "new", "new", "unseen"], "time": [2.0, 4, 6, 5], "response": [None, 12, None, None], "arm": "b"}
)


def peak(t, level, height):
    return level + height * np.exp(-((t - 5) ** 2) / 4)


OWN = Model(lambda phi, t: phi[0], "1", "t - phi2", ["phi1", "phi2"])


@pytest.mark.parametrize(
    "estimator, again",
    [
        (SNMM("sitar", covariance="full", covariates={"phi1": "C(arm)"}), None),
        (SNMM("shape_invariant", "snm"), None),
        (SNMM("circadian", "lasso_saem", period=10, dictionary=[{"family": "fourier"}]), None),
        (SNMM(Model("a", "exp(b)", "t", ["a", "b"])), None),
        (SNMM(OWN), OWN),
        (SNMM("shape_invariant", noise={"correlation": "matern32", "variance": "smooth", "tails": "heavy"}), None),
        (NLME(peak, {"level": 9, "height": 2}, lognormal=["height"]), peak),
    ],
)
def test_a_loaded_fit_gives_the_same_numbers(estimator, again, tmp_path):
    fit = estimator.set_params(random_state=0).fit(FRAME)
    fit.save(path := tmp_path / "fit, é.zip")
    assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(path).namelist())
    if again:
        with pytest.raises(InputError, match="pass it again"):
            load(path)
    loaded = load(path, again)
    assert type(loaded) is type(fit) and loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.predict_interval(WANTED), fit.predict_interval(WANTED), check_exact=True)
    pd.testing.assert_frame_equal(loaded.curve(), fit.curve(), check_exact=True)


def test_format_version_1_still_opens():
    """The file was written by release 0.1.0 from simulated data. Never regenerate it."""
    folder = ROOT / "tests/formats"
    expected = json.loads((folder / "fit-v1.json").read_text())
    fit = load(folder / "fit-v1.zip")
    np.testing.assert_allclose(fit.predict(WANTED[:1]), expected["known"], rtol=1e-9)
    np.testing.assert_allclose(fit.parameters()["estimate"], expected["parameters"], rtol=1e-9)
    assert fit.noise == "white" and list(fit.noise_.values()) == ["none", "constant", "normal", "same"]


def test_format_version_2_still_opens():
    """With every kind of noise, censoring and a changing covariate, from simulated data. Never regenerate it."""
    fit, expected = (
        load(ROOT / "tests/formats/fit-v2.zip"),
        json.loads((ROOT / "tests/formats/fit-v2.json").read_text()),
    )
    np.testing.assert_allclose(fit.curve([2, 5, 8])["estimate"], expected["curve"], rtol=1e-9)
    np.testing.assert_allclose(fit.parameters()["estimate"], expected["parameters"], rtol=1e-9)


def test_format_version_3_still_opens():
    """With a scale, clusters, groups' curves and a free period, from simulated data. Never regenerate it."""
    fit = load(ROOT / "tests/formats/fit-v3.zip")
    expected = json.loads((ROOT / "tests/formats/fit-v3.json").read_text())
    np.testing.assert_allclose(fit.curve([2, 5, 8], at={"arm": "a"})["estimate"], expected["curve"], rtol=1e-9)
    np.testing.assert_allclose(fit.parameters()["estimate"], expected["parameters"], rtol=1e-9)
    known = fit.predict(pd.DataFrame({"subject": [0, 1], "time": [0.0, 15.0]}))
    np.testing.assert_allclose(known, expected["known"], rtol=0.02)  # its outliers are drawn afresh
    assert fit.tuning_["prior"]["finest_resolution"] == 5


def test_format_version_4_still_opens():
    """With the record of its choices, and groups' curves that follow the data. Never regenerate it."""
    fit = load(ROOT / "tests/formats/fit-v4.zip")
    expected = json.loads((ROOT / "tests/formats/fit-v4.json").read_text())
    np.testing.assert_allclose(fit.curve([2, 5, 8], at={"group": "drug"})["estimate"], expected["curve"], rtol=1e-6)
    np.testing.assert_allclose(fit.parameters()["estimate"], expected["parameters"], rtol=1e-9)
    assert fit.choices_["chosen"].tolist() == expected["choices"]


def test_other_files_and_later_formats_are_refused(fitted, tmp_path):
    (tmp_path / "text").write_text("hello")
    with pytest.raises(InputError, match="cannot read"):
        load(tmp_path / "text")
    with zipfile.ZipFile(tmp_path / "later", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "snmmstudy fit", "format_version": 99}))
    with pytest.raises(InputError, match="version 99"):
        load(tmp_path / "later")
    with pytest.raises(InputError, match="cannot write"):
        fitted.save(tmp_path / "text" / "fit.zip")


@pytest.mark.parametrize(
    "random, words",
    [([0, 0, 0, 0], "no effect is random"), ([0, 0, 0, 1], "no effect is random"), ([1, 1, 1, 1], "coefficient is")],
)
def test_a_fit_with_the_wrong_effects_random_is_damaged(random, words, tmp_path):
    header, arrays = files.read_archive(ROOT / "tests/formats/fit-v2.zip")
    files.write_archive(tmp_path / "fit.zip", header, arrays | {"random": np.array(random, bool)})
    with pytest.raises(InputError, match=f"damaged.*{words}"):
        load(tmp_path / "fit.zip")


def test_a_fit_whose_random_effects_have_no_variance_is_damaged(tmp_path):
    header, arrays = files.read_archive(ROOT / "tests/formats/fit-v2.zip")
    arrays["parameters"][len(header["labels"]["fixed"]) : -1] = 0
    files.write_archive(tmp_path / "fit.zip", header, arrays)
    with pytest.raises(InputError, match="damaged.*has no variance"):
        load(tmp_path / "fit.zip")


@pytest.mark.parametrize("method", ["snm", "lasso_saem", "joint_saem"])
def test_a_variance_at_the_boundary_is_no_damage(method, tmp_path):
    fit = SNMM("shape_invariant", method, random_state=0).fit(bumps(spreads=(1.0, 0, 0)))
    fit.save(tmp_path / "fit.zip")
    assert load(tmp_path / "fit.zip").covariance_.equals(fit.covariance_)


def test_a_fit_with_any_array_of_another_shape_is_damaged(tmp_path):
    header, arrays = files.read_archive(ROOT / "tests/formats/fit-v2.zip")
    free_length = {"trace", "noise_warp", "edges"}
    for name, values in arrays.items():
        for axis in range(values.ndim):
            changed = [values.take([], axis)]
            if axis > 0 or name not in free_length:
                changed += [np.delete(values, -1, axis), np.concatenate([values, values.take([-1], axis)], axis)]
            for other in changed:
                files.write_archive(tmp_path / "fit.zip", header, arrays | {name: other})
                with pytest.raises(InputError, match="damaged"):
                    load(tmp_path / "fit.zip")
                    pytest.fail(f"{name} was read with the shape {other.shape}, for {values.shape}")


@pytest.mark.parametrize("part", ["parameters.fixed", "uncertainty.coefficients", "average.effects", "trace"])
def test_a_fit_with_a_nan_is_not_saved(part, fitted, tmp_path):
    fitted.save(path := tmp_path / "fit.zip")
    before, broken = path.read_bytes(), copy.deepcopy(fitted)
    attrgetter(part)(broken.fitted_.solution).flat[0] = np.nan
    with pytest.raises(InputError, match="not saved: it has NaN"):
        broken.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before
