"""The constants of the curve's prior and of the pilot reach the fit."""

from functools import cache

import pytest

from snmmstudy import SNMM, Dictionary
from snmmstudy.errors import InputError
from snmmstudy.estimation.dictionary.families import Bumps
from tests import cases


def sigma2(frame, **tuning):
    return SNMM("shape_invariant", noise="white", tuning=tuning, random_state=0).fit(frame).sigma2_


@cache
def usual_sigma2():
    return sigma2(cases.departures())


@pytest.mark.parametrize(
    ("record", "switch"),
    [
        ("prior", "tilt"),
        ("prior", "rough_kernel"),
        ("prior", "gaussian_kernel"),
        ("prior", "wave_kernel"),
        ("prior", "quantile_axis"),
        ("prior", "sparse_atoms"),
    ],
)
def test_each_switch_changes_the_fit_and_leaves_it_sound(record, switch):
    found = sigma2(cases.departures(), **{record: {switch: False}})
    assert found != usual_sigma2()
    assert found == pytest.approx(usual_sigma2(), rel=0.3)


def test_the_wave_is_enough_only_for_a_curve_with_no_period():
    only_waves = {"rough_kernel": False, "gaussian_kernel": False}
    assert sigma2(cases.departures(), prior=only_waves) == pytest.approx(usual_sigma2(), rel=0.3)
    with pytest.raises(InputError, match="no kernel left"):
        SNMM("circadian", period=24, tuning={"prior": only_waves}).fit(cases.two_days())
    with pytest.raises(InputError, match="no kernel left"):
        sigma2(cases.departures(), prior={**only_waves, "wave_kernel": False})


def test_a_users_dictionary_needs_the_sparse_atoms():
    dictionary = Dictionary([Bumps(12, (0, 10))])
    model = SNMM("shape_invariant", dictionary=dictionary, tuning={"prior": {"sparse_atoms": False}})
    with pytest.raises(InputError, match="sparse_atoms"):
        model.fit(cases.departures())
