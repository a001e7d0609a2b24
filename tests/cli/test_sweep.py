import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from snmmstudy import FitWarning, load_results
from snmmstudy.config.settings import short_hash
from snmmstudy.run import compose
from snmmstudy.runs import folders, points
from tests.helpers import QUICK, contents, run

SWEEP = ["-m", *QUICK, "replicates=1", "saem.iterations=20", "saem.burn_in=10"]
OUT = "output_dir=out"


def values(key, folder="out"):
    return load_results(folder).curves[key].tolist()


def as_released(folder, listed):
    """A sweep's list of points as release 0.1.0 left it."""
    entries = [{"folder": name, "values": dict([name.split("=")])} for name in listed]
    folders.amend(folder, {"points": entries})


@pytest.mark.parametrize(
    "second, expected",
    [
        (["lasso.gamma=0.5,1", "truth.sigma2=4"], "truth.sigma2 was 0.4 and is now 4"),
        (["lasso.gamma=4,8", "curve=step"], "curve.name was two_peaks"),
        (["seed=1,2"], "a sweep over 'lasso.gamma'"),
        (["lasso.gamma=4,4.0"], "only once"),
    ],
)
def test_another_study_is_refused_before_anything_is_written(here, second, expected):
    run(*SWEEP, OUT, "lasso.gamma=1,2")
    before = contents(here)
    assert expected in run(*SWEEP, OUT, *second, fails=True)
    assert contents(here) == before


@pytest.mark.parametrize("where", [[OUT], []])
def test_new_values_join_the_old_and_spelling_does_not_matter(here, where, capsys):
    run(*SWEEP, *where, "lasso.gamma=1,2", "seed=1,2")
    capsys.readouterr()
    run(*SWEEP, *where, "seed=2,1", "lasso.gamma=2e0,1.0")
    assert capsys.readouterr().err.count("0 to do") == 4
    run(*SWEEP, *where, "lasso.gamma=4,8", "seed=1,2")
    (folder,) = [here / "out"] if where else (here / "results/semiparam").iterdir()
    assert values("lasso.gamma", folder) == [1, 1, 2, 2, 4, 4, 8, 8] and len(list(folder.glob("*=*"))) == 8
    assert len((folder / "tables/sweep.md").read_text().splitlines()) == 2 + 8


def test_a_default_folder_under_an_older_name_is_found(here, capsys):
    run(*SWEEP, "lasso.gamma=1,2")
    (folder,) = (here / "results/semiparam").iterdir()
    as_released(folder := folder.rename(folder.with_name("sweep-0123456789")), ["lasso.gamma=1", "lasso.gamma=2"])
    capsys.readouterr()
    run(*SWEEP, "lasso.gamma=1.0,2")
    assert capsys.readouterr().err.count("0 to do") == 2 and list(folder.parent.iterdir()) == [folder]


def test_a_folder_that_is_already_damaged_shows_one_study(here):
    run(*SWEEP, OUT, "lasso.gamma=1,2")
    run(*SWEEP, "output_dir=other", "lasso.gamma=0.5,1", "truth.sigma2=4")
    stray = shutil.copytree(here / "other/lasso.gamma=0.5", here / "out/lasso.gamma=0.5")
    folders.amend(stray, {"created": "2999-01-01T00:00:00+00:00"})
    as_released(here / "out", ["lasso.gamma=0.5", "lasso.gamma=1"])
    with pytest.warns(FitWarning, match="'lasso.gamma=0.5' ran with another truth.sigma2"):
        rows = load_results("out").summary.query("parameter == 'sigma2'")
    assert rows["lasso.gamma"].tolist() == [1, 2] and set(rows["truth"]) == {0.4}


def test_a_setting_that_follows_the_swept_one_is_no_damage(here):
    words = [*SWEEP, OUT, "design.time_step='${divide:2,${.n_times}}'"]
    run(*words, "design.n_times=10,20")
    as_released(here / "out", ["design.n_times=10", "design.n_times=20"])
    assert values("design.n_times") == [10, 20]
    run(*words, "design.n_times=16")
    assert values("design.n_times") == [10, 20, 16]


@pytest.mark.parametrize(
    "words, expected",
    [
        (["truth.mu=[1,0,0],[1,0]"], "3 values"),
        (["curve.expression='t','log(t)'"], "not finite"),
        (["design.n_times=20,3", "design.time_step=1"], "too few distinct times"),
        (["random_effects=[phi1],[phi9]"], "phi9"),
        (
            ["+estimators.a={_target_:snmmstudy.SNMM,model:sitar}", "+estimators.a.covariance=full,ful", "methods=[a]"],
            "ful",
        ),
    ],
)
def test_a_bad_late_point_is_found_first(here, words, expected):
    assert expected in run(*SWEEP, *words, fails=True)
    assert contents(here) == {}


def test_a_whole_group_can_be_swept(here):
    run(*SWEEP, OUT, "truth={sigma2:0.1},{sigma2:1}")
    rows = load_results("out").summary.query("parameter == 'sigma2'")
    assert rows["truth"].tolist() == [0.1, 1] and rows["swept.truth"].tolist() == ["{sigma2:0.1}", "{sigma2:1}"]


def test_a_range_has_the_values_that_were_meant(here):
    run(*SWEEP, OUT, "truth.sigma2=range(0.1,0.45,0.1)")
    assert values("truth.sigma2") == [0.1, 0.2, 0.3, 0.4]
    assert json.loads((here / "out/truth.sigma2=0.3/manifest.json").read_text())["settings"]["truth"]["sigma2"] == 0.3
    assert points.signature({"a": "0.30000000000000004", "b": "[1.0, 2]"}) == points.signature(
        {"+b": "[1,2]", "a": ".3"}
    )


def test_other_options_of_a_method_get_another_folder(here, capsys):
    words = [*QUICK, "replicates=1", "methods=[a]", "+estimators.a={_target_:tests.study.plugins.Odd}"]
    run(*words, "+estimators.a.above=1")
    (first,) = (here / "results/semiparam").iterdir()
    first = first.rename(first.with_name(short_hash([compose(words).identity(), {}])))  # as release 0.1.0 named it
    run(*words, "+estimators.a.above=2")
    capsys.readouterr()
    for above in (1, 2):
        run(*words, f"+estimators.a.above={above}")
    assert capsys.readouterr().err.count("0 to do") == 2 and len(list(first.parent.iterdir())) == 2


def test_a_point_with_no_finished_fit_is_named(here):
    run(*SWEEP, OUT, "lasso.gamma=1,2")
    with closing(sqlite3.connect(here / "out/lasso.gamma=2/fits.sqlite")) as connection, connection:
        connection.execute("DELETE FROM fits")
    with pytest.warns(FitWarning, match="leave out 'lasso.gamma=2'"):
        assert values("lasso.gamma") == [1]
