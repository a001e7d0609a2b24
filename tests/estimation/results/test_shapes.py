"""Groups with curves of their own, and the test of whether they need them."""

import numpy as np
import pandas as pd
import pytest

from experiments import cases
from snmmstudy import SNMM, FitWarning, InputError, load

FRAME, HOURS = cases.other_shape(), np.arange(0, 24, 1.5)
GROUPS = {"at": {"group": "B"}, "versus": {"group": "A"}}


def daily(**options):
    return SNMM("circadian", period=24, random_state=0, **options)


@pytest.fixture(scope="module")
def by_group():
    return daily(curve_by="group").fit(FRAME)


def test_the_contrast_has_the_second_wave(by_group):
    contrast = by_group.contrast(HOURS, **GROUPS)["estimate"]
    wave = cases.second_shape(HOURS)
    assert contrast @ wave / (wave @ wave) == pytest.approx(0.6, abs=0.15)
    assert by_group.sigma2_ == pytest.approx(0.25, rel=0.15) and not by_group.notes_


@pytest.fixture(scope="module")
def one_shape():
    return daily(curve_by="group").fit(cases.other_shape(size=0))


@pytest.fixture(scope="module")
def spurious_amplitudes(one_shape):
    """The amplitude of each harmonic in the model's own difference between two groups that have one shape."""
    first, second = (one_shape.curve_draws(HOURS, at={"group": group}, kept=True) for group in "AB")
    return np.abs(np.fft.rfft(np.mean(second - first, axis=0))) * 2 / len(HOURS)


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the second harmonic is 0.075; the data's own is 0.136")
def test_with_one_shape_the_difference_is_shrunk_away(spurious_amplitudes):
    assert spurious_amplitudes[2:].max() < 0.06


def test_with_one_shape_the_higher_harmonics_are_shrunk_away(spurious_amplitudes):
    assert spurious_amplitudes[3] < 0.06
    assert spurious_amplitudes[4:].max() < 0.02  # the data's own are about 0.08


def test_with_one_shape_the_band_holds_a_plain_wave(one_shape):
    """The contrast follows the data, so it has their harmonics; its band must not take them for real."""
    band = one_shape.contrast(HOURS, band="simultaneous", **GROUPS)
    first_harmonic = np.fft.irfft(np.fft.rfft(band["estimate"])[:2], len(HOURS))
    assert (band["lower"] < first_harmonic).all() and (first_harmonic < band["upper"]).all()


def test_a_new_subject_follows_its_groups_curve(by_group):
    for group in "AB":
        predicted = by_group.predict(pd.DataFrame({"subject": "new", "time": HOURS, "group": group}))
        np.testing.assert_allclose(predicted, by_group.curve(HOURS, at={"group": group})["estimate"])
    with pytest.raises(InputError, match="'C'"):
        by_group.curve(at={"group": "C"})


def test_the_curves_are_saved(by_group, tmp_path):
    by_group.save(tmp_path / "fit.zip")
    loaded = load(tmp_path / "fit.zip")
    assert loaded.contrast(**GROUPS).equals(by_group.contrast(**GROUPS)) and loaded.atoms_.equals(by_group.atoms_)
    assert loaded.test_shape("group") == by_group.test_shape("group")


def test_one_curve_warns_of_two_shapes(by_group):
    with pytest.warns(FitWarning, match="curve_by='group'"):
        one = daily(covariates="group").fit(FRAME)
    assert one.test_shape("group").p_value < 0.002 and by_group.test_shape("group").p_value < 0.002


def test_a_level_an_amplitude_and_a_timing_are_no_shape():
    frame = cases.two_groups(gap=5)
    frame["response"] = np.where(frame["group"] == "B", 2 * frame["response"] - 3, frame["response"])
    fit = daily(covariates="group").fit(frame)
    assert fit.test("group").p_value < 1e-6 and fit.test_shape("group").p_value > 0.05


def test_numbers_can_name_the_groups_of_a_growth_curve():
    frame = cases.children(45).assign(arm=lambda rows: rows["subject"] % 3 * 10)
    bump = (frame["arm"] == 20) * 3 * np.exp(-((frame["time"] - 15.5) ** 2) / 2)
    fit, plain = (
        SNMM("sitar", curve_by="arm", random_state=0).fit(rows)
        for rows in (frame.assign(response=frame["response"] + bump), frame)
    )
    groups = {"at": {"arm": 20}, "versus": {"arm": 0}}
    gained = fit.contrast([10, 15.5], **groups)["estimate"] - plain.contrast([10, 15.5], **groups)["estimate"]
    np.testing.assert_allclose(gained, [0, 2.5], atol=0.7)  # the children's own timings blur the bump
    assert fit.test_shape("arm").p_value < 0.01


@pytest.fixture(scope="module")
def small_bump():
    """A fit to three arms of children, of which arm 20 alone has a narrow bump of 1.5 at age 15.5."""
    frame = cases.children(45).assign(arm=lambda rows: rows["subject"] % 3 * 10)
    frame["response"] += (frame["arm"] == 20) * 1.5 * np.exp(-((frame["time"] - 15.5) ** 2))
    return SNMM("sitar", curve_by="arm", random_state=0).fit(frame)


def bump_height(fit, arm):
    """How far an arm's contrast with arm 0 stands at age 15.5 above its mean on the two sides."""
    before, top, after = fit.contrast([14, 15.5, 17.5], at={"arm": arm}, versus={"arm": 0})["estimate"]
    return top - (before + after) / 2


def test_a_small_bump_shows_in_its_arms_contrast(small_bump):
    assert bump_height(small_bump, arm=20) > 0.7


def test_an_arm_without_the_bump_shows_none(small_bump):
    assert abs(bump_height(small_bump, arm=10)) < 0.7


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the p-value is 0.040")
def test_a_small_bump_is_another_shape(small_bump):
    assert small_bump.test_shape("arm").p_value < 0.01


def test_occasions_within_a_subject():
    frame = cases.two_days()
    assert daily(covariates="day").fit(frame).test_shape("day").p_value > 0.05
    frame["response"] += (frame["day"] == "free") * 0.7 * cases.second_shape(frame["time"])
    assert daily(curve_by="day").fit(frame).test_shape("day").p_value < 0.01


def test_clusters_are_the_units_that_are_exchanged():
    """Two people a group have three ways to be split, however many their days."""
    frame = cases.days_in_people().query("person < 4").copy()
    frame["response"] += (frame["group"] == "B") * cases.second_shape(frame["time"])
    assert daily(covariates="group").fit(frame, cluster="person").test_shape("group").p_value > 0.25


def test_the_reference_group():
    assert "mu1:group[T.A]" in daily(covariates="group", reference={"group": "B"}).fit(FRAME).fixed_effects_


@pytest.mark.parametrize(
    "options, words",
    [
        ({"curve_by": "group", "method": "snm"}, "curve_by is for joint_saem"),
        ({"curve_by": "subject"}, "2 to 12 groups"),
        ({"curve_by": "arm"}, "arm"),
        ({"covariates": "group", "reference": {"group": "C"}}, "reference group"),
        ({"reference": {"group": "A"}}, "not a covariate"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        daily(**options).fit(FRAME)
