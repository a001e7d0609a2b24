"""The estimator's constants as settings. A record of the test's own keeps this independent of the real fields."""

import json
from dataclasses import asdict, dataclass

import pytest
from hydra.core.config_store import ConfigStore

from snmmstudy import InputError
from snmmstudy.config.constants import unset_constants
from snmmstudy.config.settings import parse, short_hash
from snmmstudy.estimation.tuning.curves import CurvePrior
from snmmstudy.estimation.tuning.limits import number
from snmmstudy.estimation.tuning.records import Tuning
from snmmstudy.run import compose
from snmmstudy.runs.builders import build_estimator
from tests.helpers import ROOT, run

STUDY = ["+experiment=semiparam", "methods=[joint_saem]", "replicates=1", "n_jobs=1", "joint.max_iterations=20"]


@dataclass(frozen=True)
class WiderPrior(CurvePrior):
    toy_scale: float = number(1.0, most=10)
    toy_switch: bool = True


@dataclass(frozen=True)
class WiderTuning(Tuning):
    prior: WiderPrior = WiderPrior()


@pytest.fixture
def toy_constants():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("snmmstudy.config.constants.Tuning", WiderTuning)
        patch.setattr("snmmstudy.estimation.inputs.options.Tuning", WiderTuning)
        ConfigStore.instance().store("constants", unset_constants())
        yield
    ConfigStore.instance().store("constants", unset_constants())


def test_every_constant_can_be_set_without_a_plus():
    defaults = asdict(Tuning())
    words = [f"joint.{record}.{name}={value}" for record in defaults for name, value in defaults[record].items()]
    tuning = compose([*STUDY, *words]).joint.tuning or {}
    assert tuning == {record: values for record, values in defaults.items() if values}


def test_constants_reach_the_estimator(toy_constants):
    settings = compose([*STUDY, "joint.prior.toy_scale=3", "joint.prior.toy_switch=false"])
    assert build_estimator(settings, "joint_saem", "reml", 0).tuning == {"prior": {"toy_scale": 3, "toy_switch": False}}
    assert build_estimator(settings, "lasso_saem", "reml", 0).tuning is None


def test_only_a_constant_that_is_set_changes_the_hash(toy_constants):
    def hashed(*words):
        return short_hash(compose([*STUDY, *words]).identity())

    assert not [key for key in compose(STUDY).identity() if key.startswith("joint.prior")]
    assert hashed() == hashed("joint.prior.toy_scale=null") != hashed("joint.prior.toy_scale=3")
    assert hashed("joint.prior.toy_scale=3") == hashed("joint.prior.toy_scale=3.0")


def test_a_manifest_without_constants_parses():
    manifest = json.loads((ROOT / "tests/formats/study-v2/manifest.json").read_text())
    assert parse(manifest["settings"]).joint.tuning is None


def test_a_constant_can_be_swept(toy_constants, here):
    run("-m", *STUDY, "joint.prior.toy_scale=2,3", "output_dir=out")
    for value in (2, 3):
        manifest = json.loads((here / f"out/joint.prior.toy_scale={value}/manifest.json").read_text())
        assert parse(manifest["settings"]).joint.tuning == {"prior": {"toy_scale": value}}
    assert "joint.prior.toy_scale" in (here / "out/summary.csv").read_text()


@pytest.mark.parametrize(
    "words, expected",
    [
        (["joint.prior.toy_scal=3"], "joint.prior.toy_scale"),
        (["+joint.prior.toy_scal=3"], "toy_scale"),
        (["joint.prior.toy_scale=11"], "prior.toy_scale must be a number from 0 to 10"),
        (["joint.prior.toy_switch=2"], "true or false"),
        (["joint.prior=3"], "joint.prior is 3"),
        (["-m", "joint.prior.toy_scale=1,big"], "not 'big'"),
    ],
)
def test_a_bad_constant_gets_one_line_before_any_fit(words, expected, toy_constants, here):
    message = run(*words, *STUDY, fails=True)
    assert expected in message and "\n" not in message
    assert not list(here.iterdir())


def test_a_stored_constant_is_checked_too(toy_constants):
    values = compose(STUDY).model_dump()
    values["joint"]["prior"] = {"toy_scale": -1}
    with pytest.raises(InputError, match="prior.toy_scale"):
        parse(values)
