"""A setting that has no effect gets a warning, and the table of those that have one is true."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from snmmstudy.config import reading
from snmmstudy.config.experiments import EXPERIMENTS, FIT_OPTIONS
from snmmstudy.config.sections import Group
from snmmstudy.errors import InputError
from snmmstudy.estimation.tuning.registry import METHODS, STUDY_METHODS
from snmmstudy.paper import auction, simulation, theory, validation
from snmmstudy.report.build import build
from snmmstudy.run import _plan, compose
from snmmstudy.runs import builders
from tests.helpers import ROOT, bumps, run

PILOT = f"truth.fit={ROOT}/tests/formats/fit-v1.zip"
FILE = ["data.path=a.csv", "data.subject=subject", "data.time=time", "data.response=response"]
SHORT = ["replicates=1", "n_jobs=1"]


@pytest.mark.parametrize(
    "words, keys",
    [
        (["power", PILOT, "truth.sigma2=0.4", "model=sitar", "design.n_times=4"], ["model", "truth.sigma2"]),
        (["semiparam", "data.path=a.csv", "truth.noise=uneven"], ["data.path"]),
        (["semiparam", "methods=[joint_saem]", "dictionary=auto", "lasso.gamma=2"], ["dictionary", "lasso.gamma"]),
        (["fit", *FILE, "replicates=3", "saem.iterations=9", "dictionary=paper"], ["replicates", "saem.iterations"]),
        (["theory", "truth.sigma2=2", "truth.mu=[2,0,0]"], ["truth.sigma2"]),
        (["paper", "theory.draws=2", "auction.days=5", "data.time=t"], ["data.time"]),
        (["robustness", "auction.days=5"], ["auction.days"]),
    ],
)
def test_the_keys_that_are_named(words, keys):
    assert _plan([f"+experiment={words[0]}", *words[1:]]).unread == keys


def test_a_key_from_a_file_is_named():
    assert _plan([], compose(["+experiment=theory", "level=0.5"])).unread == ["level"]


@pytest.mark.parametrize("sweep", [[], ["-m", "data.path=a,b"]])
def test_the_warning_comes_before_any_fit_and_in_the_report(sweep, here, capsys):
    words = [*sweep[:1], "+experiment=semiparam", "methods=[snm]", *SHORT, "data.path=a", "output_dir=out", *sweep[1:]]
    with mock.patch.object(simulation, "check", side_effect=InputError("no further")):
        run(*words, fails=True)
    assert capsys.readouterr().err.count("warning: data.path has no effect") == 1
    run(*words, "snm.max_iterations=2")
    assert "data.path has no effect" in build(here / "out")
    assert all("data.path has no effect" in page.read_text(encoding="utf-8") for page in here.rglob("report.html"))


@contextmanager
def watched(settings):
    """The keys that are read from these settings meanwhile."""
    seen, prefixes, groups = set(), {}, [("", settings)]
    for prefix, group in groups:
        prefixes[id(group)] = prefix
        groups += [(f"{prefix}{key}.", value) for key, value in group if isinstance(value, Group)]

    def get(group, name):
        value = object.__getattribute__(group, name)
        if id(group) in prefixes and name in type(group).model_fields and not isinstance(value, Group):
            seen.add(prefixes[id(group)] + name)
        return value

    def dump(group, **options):
        values = super(Group, group).model_dump(**options)
        for name in super(Group, group).model_dump(**options | {"exclude_none": False}):
            getattr(group, name)
        return values

    with mock.patch.object(Group, "__getattribute__", get), mock.patch.object(Group, "model_dump", dump):
        yield seen


def uncovered(keys, groups):
    return {key for key in keys if not reading.is_within(key, groups)}


def idle(declared, seen):
    return {key for key in declared if not any(reading.is_within(own, [key]) for own in seen)}


def test_the_tables_are_complete():
    assert set(EXPERIMENTS) == {path.stem for path in (ROOT / "conf/experiment").glob("*.yaml")}
    assert all(
        callable(entry.step(name)) for entry in EXPERIMENTS.values() for name in (*entry.steps, "load", "report")
    )
    assert EXPERIMENTS["robustness"].reads == EXPERIMENTS["semiparam"].reads  # which its parts are


@pytest.mark.parametrize("name", ["parametric", "semiparam", "power", "theory", "fit", "auction"])
def test_an_experiment_reads_what_its_row_says(name, here, monkeypatch):
    bumps(n_subjects=6).to_csv("a.csv")
    bids = bumps(n_subjects=6).set_axis(["auction", "day", "root_price"], axis=1)
    monkeypatch.setattr(auction.auction, "load_auctions", lambda *_: (bids.assign(price=1.0), 6, 6))
    monkeypatch.setattr(validation, "_closing", lambda *_: [])
    quick = ["methods=[snm]", "snm.max_iterations=2"]
    own = {"power": [PILOT], "theory": ["theory.draws=2"], "fit": [*FILE, *quick, "compare=ends"]}
    own["auction"] = [*quick, "data.path=a.csv", "auction.held_out=0.6"]
    monkeypatch.setattr("snmmstudy.compare", lambda *_, **__: pd.DataFrame())
    monkeypatch.setattr(theory, "check_design", lambda *_: ({}, []))
    monkeypatch.setattr(theory, "_rates", lambda *_: [])
    settings = compose([f"+experiment={name}", *SHORT, *own.get(name, quick)])
    with watched(settings) as seen:
        data = settings.experiment.step("read")(settings)[0] if "read" in settings.experiment.steps else None
        settings.experiment.step("run")(settings, data, here)
    # Building a method looks at these, and the next test tells whether they change it.
    looked_at = ["estimators", "covariates", *FIT_OPTIONS, "saem.max_iterations"] * ("snm" in settings.methods)
    looked_at += ["compare"]  # which is refused outside +experiment=fit
    if name == "power":  # whether the model is written in Python, and a fallback for the pilot's truth
        looked_at += ["model", "truth.mu", "truth.gamma", "truth.sigma2"]
    assert not uncovered(seen, [*reading.keys_read(settings), *looked_at])
    in_the_report = {"auction": {"level"}, "fit": {"quantities"}}.get(name, set())
    assert idle(EXPERIMENTS[name].reads, seen) == in_the_report


CHANGES = (
    "covariance=full random_effects=[phi1] noise.tails=heavy start.sigma2=7 saem.iterations=99 saem.burn_in=9 "
    "saem.chains=9 saem.sweeps=9 saem.averaged=9 saem.anchor=true saem.max_iterations=99 lasso.gamma=9 "
    "spline.smoothing=gml snm.max_iterations=9 joint.sweeps=9 dictionary=haar_unit"
)


def test_a_method_changes_with_what_its_row_says_and_nothing_else():
    def options(settings, method):
        built = vars(builders.build_estimator(settings, method, "reml", np.random.default_rng(0)))
        plain = {key: getattr(value, "to_config", lambda value=value: value)() for key, value in built.items()}
        return {key: value for key, value in plain.items() if key not in ("model", "random_state")}

    usual = compose(["+experiment=semiparam"])
    changed = {word.partition("=")[0]: compose(["+experiment=semiparam", word]) for word in CHANGES.split()}
    for method in STUDY_METHODS:
        row = reading.method_reads(METHODS[method])
        matter = {key for key, settings in changed.items() if options(settings, method) != options(usual, method)}
        assert not uncovered(matter, row) and not idle(row, matter), method
