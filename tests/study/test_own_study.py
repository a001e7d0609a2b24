"""`Study`, from Python: its measures against exact ones, and its stored fits."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from snmmstudy import ExternalEstimator, FitWarning, InputError, Study, load_results
from tests.helpers import reference

CALLS = []


def trial(rng, n=10, shift=0.0):
    return (rng.normal(shift, 1, n), rng.normal(0, 1, n)), {"shift": shift}


def t_test(data, equal_var):
    result = stats.ttest_ind(*data, equal_var=equal_var)
    estimate, (lower, upper) = data[0].mean() - data[1].mean(), result.confidence_interval()
    found = {"estimate": estimate, "std_error": estimate / result.statistic, "lower": lower, "upper": upper}
    return {"shift": found | {"p_value": result.pvalue}}


def student(data, rng):
    return t_test(data, True)


def welch(data, rng):
    return t_test(data, False)


def noisy(data, rng):
    CALLS.append(1)
    return {"shift": data[0].mean() - data[1].mean() + rng.normal()}


def fits(results):
    return results.estimates.drop(columns="seconds")


def quietly(study, replicates=5, **options):
    return study.run(replicates, verbose=False, **options)


@pytest.fixture(scope="module")
def t_tests():
    return quietly(Study(trial, {"student": student, "welch": welch}, {"n": [8, 30], "shift": [0, 0.8]}), 300)


def test_students_size_and_power_are_the_exact_ones(t_tests):
    for row in t_tests.summary.query("method == 'student'").itertuples():
        df, noncentrality = 2 * row.n - 2, row.shift * np.sqrt(row.n / 2)
        power = stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, noncentrality**2) if row.shift else 0.05
        assert abs(row.rejection - power) < 3 * row.rejection_mcse
        assert abs(row.coverage - 0.95) < 3 * row.coverage_mcse
        assert abs(row.empirical_se - np.sqrt(2 / row.n)) < 3 * row.empirical_se_mcse


def test_the_measures_are_simdesigns():
    given = reference("simdesign.json")
    rows = iter(pd.DataFrame(given["fits"]).to_dict("records"))
    study = Study(lambda rng: (None, {"x": given["truth"]}), {"listed": lambda data, rng: {"x": next(rows)}})
    summary = quietly(study, len(given["fits"]["estimate"])).summary.iloc[0]
    assert summary[list(given["measures"])].to_dict() == pytest.approx(given["measures"], rel=1e-9)


def test_the_table_pairs_the_methods(t_tests, tmp_path):
    table = t_tests.table(["bias", "rejection"], versus="student")
    assert list(table) == [
        "n",
        "shift",
        "Method",
        "Bias",
        "Bias less student's",
        "Rejection",
        "Rejection less student's",
    ]
    rates = t_tests.summary.set_index(["method", "n", "shift"])["rejection"]
    welchs = table.numbers.query("method == 'welch'")
    assert welchs["rejection_difference"].tolist() == pytest.approx((rates["welch"] - rates["student"]).tolist())
    assert (welchs["rejection_difference_mcse"] < welchs["rejection_mcse"] / 2).all()
    table.write(tmp_path / "t")
    assert "\\toprule" in (tmp_path / "t.tex").read_text() and len(pd.read_csv(tmp_path / "t.csv")) == 8


def test_the_figure_has_a_panel_for_each_value(t_tests):
    figure = t_tests.plot("rejection", x="n", column="shift")
    assert [panel.get_title() for panel in figure.axes] == ["shift = 0.0", "shift = 0.8"]
    with pytest.raises(InputError, match="'size'"):
        t_tests.plot("rejection", x="size")


def test_a_rate_of_none_has_wilsons_interval_and_no_p_value_is_said():
    methods = {"never": lambda data, rng: {"shift": {"p_value": 0.5}}, "noisy": noisy}
    cells = quietly(Study(trial, methods), 20).table("rejection")["Rejection"].tolist()
    upper = stats.binomtest(0, 20).proportion_ci(method="wilson").high
    assert cells == [f"0% [0.0, {100 * upper:.1f}]", "no p-value"]


def test_a_curve_is_scored_on_the_truths_times():
    def line(rng):
        return None, {"f": pd.Series([0.0, 1.0, 2.0, 3.0], [0, 1, 2, 3])}

    def flat(data, rng):
        return {"f": pd.DataFrame({"time": [0, 3], "estimate": 1.0, "lower": 0.5, "upper": [1.5, np.inf]})}

    summary = quietly(Study(line, {"flat": flat})).summary.iloc[0]
    assert (summary["ise"], summary["coverage"], summary["whole_coverage"]) == (1.5, 0.75, 0)


def test_results_depend_on_neither_the_workers_nor_the_other_methods():
    alone = quietly(Study(trial, {"noisy": noisy}, {"n": [5]}), 30)
    among = quietly(Study(trial, {"welch": welch, "noisy": noisy}, {"n": [9, 5]}), 30, n_jobs=2, time_limit=60)
    pd.testing.assert_frame_equal(fits(alone), fits(among).query("method == 'noisy' and n == 5").reset_index(drop=True))


def test_dask_gives_the_same():
    distributed = pytest.importorskip("distributed")
    study = Study(trial, {"noisy": noisy})
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster:
        there = quietly(study, dask_address=cluster.scheduler_address)
    pd.testing.assert_frame_equal(fits(there), fits(quietly(study)))


def test_a_run_resumes_and_redo_fits_again(tmp_path):
    study = Study(trial, {"noisy": noisy}, output_dir=tmp_path)
    CALLS.clear()
    quietly(study, 3)
    resumed = quietly(study, 5)
    assert len(CALLS) == 5
    pd.testing.assert_frame_equal(fits(quietly(study, 5, redo=["noisy"])), fits(resumed))
    assert len(CALLS) == 10
    pd.testing.assert_frame_equal(load_results(tmp_path).summary, resumed.summary)


def test_an_interrupted_run_resumes_to_the_same_results(tmp_path):
    def fragile(data, rng):
        CALLS.append(1)
        if len(CALLS) == 4:
            raise KeyboardInterrupt
        return {"shift": rng.normal()}

    CALLS.clear()
    with pytest.raises(KeyboardInterrupt):
        quietly(Study(trial, {"m": fragile}, output_dir=tmp_path))
    resumed = quietly(Study(trial, {"m": fragile}, output_dir=tmp_path))
    pd.testing.assert_frame_equal(fits(resumed), fits(quietly(Study(trial, {"m": fragile}))))


def written(source):
    names = {"__name__": "notebook"}
    exec(source, names)
    return names["method"]


@pytest.mark.parametrize(
    "old, new, is_refitted",
    [
        ("return 1.0", "return 2.0", True),
        ("SCALE = 1", "SCALE = 2", True),
        ("UNUSED = 0", "UNUSED = 9  # a comment\n\n", False),
    ],
)
def test_a_method_is_fitted_again_only_if_what_it_uses_changes(old, new, is_refitted, tmp_path):
    source = "UNUSED = 0\nSCALE = 1\ndef helper():\n    return 1.0\n"
    source += "def method(data, rng):\n    return {'shift': SCALE * helper()}"
    first = quietly(Study(trial, {"m": written(source), "noisy": noisy}, output_dir=tmp_path))
    CALLS.clear()
    second = quietly(Study(trial, {"m": written(source.replace(old, new)), "noisy": noisy}, output_dir=tmp_path))
    assert set(second.estimates.query("method == 'm'")["estimate"]) == {2.0 if is_refitted else 1.0}
    assert second.estimates.equals(first.estimates) != is_refitted and not CALLS


def test_a_changed_generator_is_refused_by_name(tmp_path):
    def other(rng):
        return trial(rng, n=3)

    quietly(Study(trial, {"noisy": noisy}, output_dir=tmp_path))
    with pytest.raises(InputError, match="generator 'other'"):
        quietly(Study(other, {"noisy": noisy}, output_dir=tmp_path))


def test_an_edited_program_is_fitted_again_and_can_be_replayed(tmp_path):
    def table(rng):
        return pd.DataFrame({"y": rng.normal(size=3)}), {"x": 0}

    script = tmp_path / "rival.py"
    study = Study(table, {"rival": ExternalEstimator([sys.executable, str(script)])}, output_dir=tmp_path / "out")
    script.write_text("pritn()")
    with pytest.warns(FitWarning, match="All fits of rival failed.*pritn"):
        quietly(study, 2)
    for value in (1, 2):
        script.write_text(
            f"import sys; open(sys.argv[1] + '/parameters.csv', 'w').write('parameter,estimate\\nx,{value}')"
        )
        assert quietly(study, 2).estimates["estimate"].tolist() == [value, value]
    replay = study.replay(1, "rival")
    pd.testing.assert_frame_equal(pd.read_csv(replay.folder / "data.csv"), replay[0])


def test_replay_repeats_a_fit():
    study = Study(trial, {"noisy": noisy}, {"n": [4, 6], "shift": [0, 1]})
    stored = quietly(study).estimates.query("replicate == 3 and n == 6 and shift == 0")["estimate"].item()
    assert noisy(*study.replay(3, "noisy", shift=0, n=6)) == {"shift": stored}


@pytest.mark.parametrize(
    "answer, cause",
    [
        ({"shift": 1e308}, "an estimate of 1e+308"),
        ({"shift": {"estimate": 0, "std_error": -1}}, "a standard error of -1"),
        ({"shift": {"p_value": 2}}, "a p-value of 2"),
        ({"shfit": 0}, "none of 'shift'"),
        (0.5, "a dict by estimand"),
    ],
)
def test_a_bad_answer_is_a_failed_fit(answer, cause):
    with pytest.warns(FitWarning, match="All fits of bad failed"):
        results = quietly(Study(trial, {"bad": lambda data, rng: answer, "noisy": noisy}))
    assert cause in results.estimates["message"][0] and results.summary["n_ok"].tolist() == [0, 5]


def test_a_time_limit_fails_only_the_slow_fits():
    def slow(data, rng):
        while True:
            pass

    with pytest.warns(FitWarning, match="All fits of slow failed"):
        results = quietly(Study(trial, {"slow": slow, "noisy": noisy}), 1, time_limit=0.5)
    assert results.estimates["status"].tolist() == ["error", "ok"]


def test_target_mcse_stops_early():
    results = quietly(Study(trial, {"noisy": noisy}), 10_000, target_mcse={"bias": 0.1})
    assert results.summary["bias_mcse"].item() <= 0.1 and 50 < results.stopped_at < 400


def test_a_study_needs_neither_the_estimators_nor_numba():
    script = (
        "import sys; from snmmstudy import Study\n"
        "Study(lambda rng: (0, {'x': 0}), {'m': lambda data, rng: {'x': 1}}).run(2).table()\n"
        "assert not {'numba', 'snmmstudy.estimation'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_some_failures_are_warned_of_with_their_point():
    def picky(data, rng):
        if len(data[0]) > 5:
            raise ValueError("too many")
        return {"shift": 0.0}

    with pytest.warns(FitWarning, match="5 of 10 fits of picky failed. The first is replicate 0, n=9. .*too many"):
        quietly(Study(trial, {"picky": picky}, {"n": [4, 9]}))


def test_workers_follow_the_user_to_another_folder(tmp_path, monkeypatch):
    def from_file(data, rng):
        return {"shift": float(np.loadtxt("value.txt"))}

    for value in (1, 2):
        (tmp_path / str(value)).mkdir()
        monkeypatch.chdir(tmp_path / str(value))
        np.savetxt("value.txt", [value])
        assert set(quietly(Study(trial, {"file": from_file}), n_jobs=2).estimates["estimate"]) == {value}
