"""The constants of the curve's prior and of the pilot reach the fit."""

from functools import cache

import pytest

from experiments import cases
from snmmstudy import SNMM, Dictionary
from snmmstudy.errors import FitWarning, InputError
from snmmstudy.estimation.dictionary.families import Bumps


def sigma2(frame, **tuning):
    return SNMM("shape_invariant", noise="white", tuning=tuning, random_state=0).fit(frame).sigma2_


@cache
def usual_sigma2():
    return sigma2(cases.departures())


@pytest.mark.parametrize("switch", ["rough_kernel", "gaussian_kernel", "sparse_atoms"])
def test_each_switch_changes_the_fit_and_leaves_it_sound(switch):
    found = sigma2(cases.departures(), prior={switch: False})
    assert found != usual_sigma2()
    assert found == pytest.approx(usual_sigma2(), rel=0.3)


@pytest.mark.parametrize(("record", "name"), [("prior", "tilt"), ("prior", "wave_kernel"), ("prior", "quantile_axis")])
def test_a_retired_switch_is_accepted_with_a_warning(record, name):
    with pytest.warns(FitWarning, match=f"{record}.{name} has no effect"):
        assert sigma2(cases.departures(), **{record: {name: False}}) == usual_sigma2()


def test_the_prior_needs_a_kernel():
    no_kernel = {"rough_kernel": False, "gaussian_kernel": False}
    with pytest.raises(InputError, match="no kernel left"):
        SNMM("circadian", period=24, tuning={"prior": no_kernel}).fit(cases.two_days())
    with pytest.raises(InputError, match="no kernel left"):
        sigma2(cases.departures(), prior=no_kernel)


def test_a_users_dictionary_needs_the_sparse_atoms():
    dictionary = Dictionary([Bumps(12, (0, 10))])
    model = SNMM("shape_invariant", dictionary=dictionary, tuning={"prior": {"sparse_atoms": False}})
    with pytest.raises(InputError, match="sparse_atoms"):
        model.fit(cases.departures())
