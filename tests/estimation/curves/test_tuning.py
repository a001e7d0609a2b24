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


def test_leaving_out_the_atoms_changes_the_fit_and_leaves_it_sound():
    found = sigma2(cases.departures(), prior={"sparse_atoms": False})
    assert found != usual_sigma2()
    assert found == pytest.approx(usual_sigma2(), rel=0.3)


@pytest.mark.parametrize(("record", "name"), [("prior", "tilt"), ("prior", "rough_kernel"), ("pilot", "search")])
def test_a_retired_switch_is_accepted_with_a_warning(record, name):
    with pytest.warns(FitWarning, match=f"{record}.{name} has no effect"):
        assert sigma2(cases.departures(), **{record: {name: False}}) == usual_sigma2()


def test_a_users_dictionary_needs_the_sparse_atoms():
    dictionary = Dictionary([Bumps(12, (0, 10))])
    model = SNMM("shape_invariant", dictionary=dictionary, tuning={"prior": {"sparse_atoms": False}})
    with pytest.raises(InputError, match="sparse_atoms"):
        model.fit(cases.departures())
