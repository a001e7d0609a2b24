"""The `snmmstudy` command."""

import html
import subprocess
import sys

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import cases
from snmmstudy import load, load_results
from snmmstudy.cli import command
from snmmstudy.run import compose
from tests.helpers import bumps, cli, run


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"a,é='\"[] \\}", "${", "${seed}", "1.10", "null"]), min_size=1).map("".join))
def test_any_name_arrives_as_typed(name):
    found = compose(command.fit_overrides([name, "--subject", name, "--subject", "b", "--time", name, "--wide"]))
    assert (found.data.path, found.data.subject, found.data.time) == (name, [name, "b"], name)


def test_flags_are_the_settings():
    words = "f.csv --subject id seed=3 --time t --response y --model circadian --period 24 --no-dayfirst --limit 0.5"
    same = "data.path=f.csv data.subject=id data.time=t data.response=y model=circadian model.period=24 seed=3"
    expected = compose(["+experiment=fit", *same.split(), "data.dayfirst=false", "data.limit=0.5"])
    assert compose(command.fit_overrides(words.split())) == expected


def test_fit_and_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snmmstudy.run.stop_on_sigterm", lambda: None)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    bumps().rename(columns={"response": "height (cm)"}).to_excel("my data, v=2.xlsx")
    flags = ["--subject", "subject", "--time", "time", "--response", "height (cm)", "--method", "snm", "-o", "2024_01"]
    for words in (["fit", "my data, v=2.xlsx", *flags], ["report", "2024_01"]):
        monkeypatch.setattr(sys, "argv", ["snmmstudy", *words])
        command.main()
        assert "report.html" in capsys.readouterr().out
    assert len(load_results("2024_01").fitted) == 180
    monkeypatch.setattr(sys, "argv", ["snmmstudy", "fly"])
    with pytest.raises(SystemExit, match="2"):
        command.main()


def test_a_fit_waits_for_no_library_that_it_does_not_use(tmp_path):
    bumps().to_csv(tmp_path / "a.csv", index=False)
    words = ["+experiment=fit", "data.path=a.csv", "data.subject=subject", "data.time=time", "data.response=response"]
    imported = set(cli(*words, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.split())
    assert "numba" in imported and not imported & {"sklearn", "scipy.stats", "scipy.optimize", "seaborn", "joblib"}


def test_the_flags_of_a_design():
    words = ["f.csv", "--subject", "id", "--wide", "--curve-by", "arm", "--estimate-period", "--cluster", "site"]
    words += ["--response-scale", "log", "--reference", "study arm (a,b)=1.10", "--reference", "sex=it's"]
    found = compose(command.fit_overrides(words))
    assert (found.curve_by, found.estimate_period, found.response_scale) == ("arm", True, "log")
    assert found.data.cluster == "site" and found.reference == {"study arm (a,b)": "1.10", "sex": "it's"}


def test_a_report_gives_no_peak_time_where_there_is_no_rhythm(here):
    rhythmic = cases.no_rhythm(1, amplitude=2).assign(subject=lambda rows: rows["subject"] + 20, group="B")
    pd.concat([cases.no_rhythm().assign(group="A"), rhythmic]).to_csv("a.csv", index=False)
    flags = "--subject subject --time time --response response --model circadian --period 24 --curve-by group -o out"
    run(*command.fit_overrides(["a.csv", *flags.split(), "--reference", "group=B"]))
    page = (here / "out/report.md").read_text(encoding="utf-8")
    assert page.index("Is there a rhythm?") < page.index("mesor") and "no evidence of a rhythm for group = A" in page
    assert page.count("time of peak") == 1
    stored = pd.read_csv("out/tables/rhythm.csv").query("quantity == 'time of peak'")
    assert dict(zip(stored["group"], stored["has_rhythm"], strict=True)) == {
        "group = B": True,
        "group = A": False,
        "group = A, less group = B": False,
    }


def test_the_installed_command_finds_a_method_in_the_current_folder(tmp_path):
    (tmp_path / "mine.py").write_text("import a_library_that_is_missing\n")
    words = ["run", "+experiment=semiparam", "methods=[mine]", "+estimators.mine._target_=mine.Method"]
    # As for an installed script, -P keeps the current folder off the path.
    launch = [sys.executable, "-P", "-c", "from snmmstudy.cli.command import main; main()"]
    done = subprocess.run([*launch, *words], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and "No module named 'a_library_that_is_missing'" in done.stderr


ODD = [
    "Größe",
    "a b, c",
    'it\'s "x"',
    "a=b",
    "[a]{b}(c)",
    "$a_$",
    "${x}",
    "a\\b\\",
    "a.b",
    "007",
    "null",
    "true",
    "???",
]


@pytest.mark.parametrize("name", [*ODD, "²"])
def test_any_name_passes_through_every_flag(name):
    flags = [f"--{flag}={name}" for flag in ("subject", "time", "response", "cluster", "censored", "sheet", "curve-by")]
    found = compose(command.fit_overrides([name, *flags, f"--reference={name}={name}", f"--limit={name}"]))
    assert set(found.data.model_dump(exclude_none=True).values()) == {name}
    assert (found.curve_by, found.reference) == (name, {name: name})


def test_odd_names_reach_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mixed = " ".join(ODD)
    names = {"subject": "???", "time": f"t {mixed}", "response": f"y {mixed}", "arm": f"arm {mixed}"}
    frame = bumps(n_subjects=8).assign(arm=lambda rows: ["007" if row < 48 else mixed for row in rows.index])
    frame.rename(columns=names).to_csv("a.csv", index=False)
    flags = [f"--{flag}={names[flag]}" for flag in ("subject", "time", "response")]
    flags += [f"--curve-by={names['arm']}", f"--reference={names['arm']}={mixed}", "-o", "out"]
    run(*command.fit_overrides(["a.csv", *flags, "noise=white", "joint.max_iterations=30"]))
    assert load("out/fit.zip").fitted_.data.levels == {names["arm"]: [mixed, "007"]}
    assert f"{names['arm']} = {mixed}" in html.unescape((tmp_path / "out/report.html").read_text(encoding="utf-8"))


def test_quantities_are_reported_in_pairs_and_an_impossible_ratio_costs_only_its_rows(here):
    cases.two_groups(0).assign(response=lambda rows: rows["response"] - 100).to_csv("a.csv", index=False)
    flags = "--subject subject --time time --response response --model circadian --period 24 --covariates group -o out"
    run(*command.fit_overrides(["a.csv", *flags.split(), "--quantity", "auc", "--quantity", "value time=7 ratio=true"]))
    pairs = pd.read_csv("out/tables/pairwise.csv")
    expected = load("out/fit.zip").pairwise("group", "auc")["estimate"].item()
    assert pairs["quantity"].tolist() == ["auc"] and pairs["estimate"].item() == pytest.approx(expected)
    assert "a ratio needs positive numbers" in (here / "out/report.md").read_text(encoding="utf-8")
