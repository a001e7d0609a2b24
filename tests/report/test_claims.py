"""Each verdict must be able to come out either way."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from snmmstudy.paper.reports import atom_claims, auction_claims, bias_claims, claims, sweep_claims
from snmmstudy.paper.truth import Yardstick
from snmmstudy.report.page import Page
from snmmstudy.run import compose
from snmmstudy.runs.builders import BOXES, build_dictionary
from tests.helpers import QUICK, run

TRUTH = {"gamma1": 1.0, "gamma2": 1.0, "gamma3": 1.0, "sigma2": 1.0}


def fits(method, bias, criterion="reml", failed=0, **columns):
    noise = np.random.default_rng(len(method)).normal(0, 0.05, 100)
    values = {name: 1 + bias + noise for name in TRUTH} | {"ise": abs(bias) + noise**2}
    status = np.where(np.arange(100) < failed, "not_converged", "ok")
    names = {"replicate": range(100), "method": method, "criterion": criterion, "status": status}
    return pd.DataFrame(names | values | {"n_atoms": np.nan, "top_atom": ""} | columns)


def verdicts(found):
    return {claim.verdict for claim in found}


@pytest.mark.parametrize("true", [True, False])
def test_the_first_study(true):
    biases, failed = (0.1, 0.3, 0.6) if true else (0.9, 0.7, 0.6), 0 if true else 5
    tables = [fits(name, bias, failed=failed) for name, bias in zip(("semi_saem", "snm"), biases, strict=False)]
    tables += [fits(name, -biases[2], "ml") for name in ("semi_saem", "snm")]
    tables += [fits("known_saem", 0, failed=failed), fits("known_nlme", 0, failed=5 - failed)]
    assert verdicts(claims.first_study(pd.concat(tables), TRUTH)) == {claims.HOLDS if true else claims.FAILS}


@pytest.mark.parametrize("true", [True, False])
def test_the_second_study(true):
    atoms = {"n_atoms": np.tile([-3, 3], 50) + (20 if true else 30), "top_atom": "sin(2 pi t)" if true else "1"}
    tables = [fits(name, 0.1 if true else -0.9, failed=0 if true else 1, **atoms) for name in claims.LASSOS]
    tables.append(fits("snm", 0.5, failed=49 if true else 0))
    shares = dict.fromkeys(claims.LASSOS, np.full(100, 0.9 * true)) | {"snm": np.full(100, 0.9 * (not true))}
    assert verdicts(claims.second_study(pd.concat(tables), TRUTH, shares)) == {claims.HOLDS if true else claims.FAILS}


def test_weak_evidence_decides_nothing():
    table = pd.concat([fits("lasso_saem", 0.0), fits("snm", 0.0)])
    assert claims.second_study(table, TRUTH, {})[0].verdict == claims.UNDECIDED
    few = claims.second_study(table[table["replicate"] < 5], TRUTH, {})
    assert verdicts(few) == {claims.TOO_FEW, claims.NOT_RUN}


@pytest.mark.parametrize("true", [True, False])
def test_the_auctions_and_the_theory(true):
    t = np.linspace(0, 7, 201)
    curve = t**0.35 + np.exp(0.9 * t) / 200 if true else np.exp(-((t - 3.5) ** 2) * 9)
    rows = pd.DataFrame({"subject": range(30), "response": 15.0, "fitted": 15.1 if true else 12.0})
    atoms = pd.Series({"t^0.35": 1.0, "exp(0.9 t)": 0.9 if true else 0.1})
    event = {"statement": "Lemma 1", "design": "waves", "allowed_rate": 0.1, "mcse": 0.01, "draws": 100}
    found = claims.auctions("lasso_saem", np.array([curve, curve]), atoms, rows)
    found += claims.theory(pd.DataFrame([event | {"failure_rate": 0.05 if true else 0.2}]))
    assert verdicts(found) == {claims.HOLDS if true else claims.FAILS}


def test_only_a_rise_at_the_peaks_finds_them():
    second, first = (Yardstick.of(compose([f"+experiment={name}"])) for name in ("semiparam", "parametric"))
    wave = 0.6 * np.sin(2 * np.pi * second.axis)
    curves = np.array(
        [second.truth + 5, wave, np.full(200, 9.0), np.roll(second.truth, -80), (second.truth + 2 * wave) / 3]
    )
    shares = claims.peak_shares(second.axis, second.truth, curves)
    assert shares[0] == pytest.approx(1) and (shares[1:] < 0.5).all()
    assert np.isnan(claims.peak_shares(first.axis, first.truth, curves)).all()


def test_the_boxes_are_orthonormal_within_a_level_and_are_the_named_dictionary():
    assert build_dictionary(compose(["+experiment=semiparam", "dictionary=haar_boxes"]).dictionary) == BOXES
    values = BOXES((np.arange(512) + 0.5) / 512)[:, 13:29]
    np.testing.assert_allclose(values.T @ values / 512, np.eye(16))
    assert values.min() == 0 and not BOXES(np.array([-0.1, 1.1]))[:, 13:].any()


def test_a_study_writes_its_claims(quick_study):
    table = pd.read_csv(quick_study / "tables/claims.csv")
    released = ["claim", "method", "measured", "value", "mcse", "verdict", "n_fits"]
    assert list(table.columns) == [*released, "replicates_needed", "own_measure_for", "judged_in"]
    assert table.query("claim == 'the peaks are found'")["n_fits"].tolist() == [4, 0]


def only(found, words):
    (claim,) = [claim for claim in found if words in claim.claim and claim.n_fits]
    return claim


def test_closer_is_judged_by_bias_with_the_mse_beside_it(tmp_path):
    scattered = fits("semi_saem", 0.0, gamma2=np.tile([0.5, 1.5], 50))
    table = pd.concat([scattered, fits("snm", 0.25)])
    found = claims.first_study(table, TRUTH) + bias_claims.first_study(table, TRUTH)
    papers, ours = only(found, "mean of gamma2 is closer"), only(found, "gamma2 better")
    assert (papers.verdict, ours.verdict) == (claims.HOLDS, claims.FAILS)
    assert ours.own_measure_for == papers.claim and not papers.own_measure_for
    assert claims.failures([ours]) == []
    claims.write(Page(tmp_path, "A study"), found)
    lines = (tmp_path / "tables/claims.md").read_text().splitlines()
    (place,) = [place for place, line in enumerate(lines) if papers.claim in line]
    assert f"(our measure) {ours.claim}" in lines[place + 1]
    assert pd.read_csv(tmp_path / "tables/claims.csv")["claim"].tolist() == [claim.claim for claim in found]


def test_a_bias_of_unknown_sign_decides_nothing():
    noise = pd.Series(np.tile([-1.0, 1.0], 50))
    assert bias_claims.smaller_bias(("a", "b", "c"), noise + 0.01, noise + 0.02).verdict == claims.UNDECIDED
    assert bias_claims.smaller_bias(("a", "b", "c"), noise + 1.01, noise + 1.02).verdict == claims.HOLDS


@pytest.mark.parametrize("true", [True, False])
def test_the_first_studys_means(true):
    spread = {"gamma1": np.tile([-0.3, 0.3], 50)}
    reml, ml = ((0.0, 0.2), (-0.4, -0.5)) if true else ((1.2, 0.6), (-0.5, 0.0))
    tables = []
    for criterion, biases in (("reml", reml), ("ml", ml)):
        for method, bias in zip(("semi_saem", "snm"), biases, strict=True):
            # The intervals are wide enough to hold a small bias of gamma1, and no large one.
            small = {"reml": bias / 4, "ml": bias}[criterion] if true else bias * (criterion == "reml")
            tables.append(fits(method, bias, criterion, gamma1=1 + small + spread["gamma1"]))
    found = bias_claims.first_study(pd.concat(tables), TRUTH)
    found.remove(only(found, "mean of gamma1 is closer"))  # a bias that its interval holds is too small to rank
    assert verdicts(found) == {claims.HOLDS if true else claims.FAILS}


@pytest.mark.parametrize("true", [True, False])
def test_the_second_studys_means_and_atoms(true):
    own = {"gamma1": 1.2, "n_atoms": 20 if true else 40, "top_atom": "sin(6 pi t)" if true else "haar(4, 1)"}
    tables = [fits(name, 0.1 if true else 0.9, **own) for name in claims.LASSOS]
    table = pd.concat([*tables, fits("snm", 0.5, gamma1=1.0 if true else 2.0)])
    inclusion = {"1": 1.0, "sin(2 pi t)": 1.0, "haar(4, 1)": 0.9, "cos(4 pi t)": 0.1 if true else 0.9}
    found = bias_claims.second_study(table, TRUTH)
    found += atom_claims.second_study(table, dict.fromkeys(claims.LASSOS, [inclusion] * 100))
    assert verdicts(found) == {claims.HOLDS if true else claims.FAILS}


@pytest.mark.parametrize(("outside", "verdict"), [(2, claims.HOLDS), (15, claims.FAILS)])
def test_a_range_over_100_fits_allows_a_few_of_ours_outside(outside, verdict):
    table = fits("lasso_saem", 0, n_atoms=np.where(np.arange(100) < outside, 33, 32))
    assert only(atom_claims.second_study(table, {}), "10 to 32").verdict == verdict


@pytest.mark.parametrize("true", [True, False])
def test_the_second_studys_design(true):
    times, coherent = atom_claims.design(compose(["+experiment=semiparam", f"design.n_times={20 if true else 10}"]))
    table = pd.DataFrame({"dictionary": ["semiparam", "auction"], "coherence": 0.5, "A1_holds": [true, not true]})
    assert verdicts([times, *atom_claims.incoherence(table)]) == {claims.HOLDS if true else claims.FAILS}
    assert coherent.verdict == claims.NOT_JUDGED and "theory" in coherent.judged_in


@pytest.mark.parametrize("true", [True, False])
def test_the_auctions_bids_and_atoms(true):
    counts = [2, 20] + [18] * 181 if true else [5] * 50
    times = [7 * (1 - np.cos(np.linspace(0, np.pi, n))) / 2 if true else [2, 3, 4, 5, 7] for n in counts]
    prices = [np.linspace(0.01, 300, n) if true else np.linspace(200, 100, n) for n in counts]
    rows = pd.DataFrame({"subject": np.repeat(range(len(counts)), counts), "time": np.concatenate(times)})
    rows["response"] = np.sqrt(np.concatenate(prices))
    rows["fitted"] = rows["response"] * (1.01 if true else 1.2)
    inclusion = {f"t^{k}": float(k < 2) if true else 0.5 for k in range(20)}
    inclusion["bspline3 no. 8 on [1.5, 4]" if true else "bspline3 no. 3 on [0, 1]"] = 0.2
    found = auction_claims.bids("lasso_saem", rows, 7) + auction_claims.atoms("lasso_saem", pd.Series(inclusion), 24)
    assert verdicts(found) == {claims.HOLDS if true else claims.FAILS}


def point(bias, unstable=0):
    return fits("lasso_saem", bias, ise=1 + bias, unstable=1.0 * (np.arange(100) < unstable)).set_index("replicate")


@pytest.mark.parametrize("true", [True, False])
def test_the_sweeps(true):
    larger = point(0, 30 * true).assign(gamma2=np.tile([0.5, 1.5], 50) if true else 1.0)
    found = sweep_claims.gammas({0.1: point(0.1 if true else 0.5), 0.33: point(0, 10), 2: larger})
    found += sweep_claims.dictionaries({"paper": point(0), "auto": point(-0.5 if true else -0.1)})
    assert len(found) == 4 and verdicts(found) == {claims.HOLDS if true else claims.FAILS}


def test_the_error_of_a_share_is_the_bootstraps():
    rng = np.random.default_rng(0)
    worst = rng.gamma(2, size=400)
    best = 0.2 * worst + rng.gamma(2, 0.05, size=400)
    fits = {name: pd.DataFrame({"ise": ise, "status": "ok"}) for name, ise in {"paper": worst, "auto": best}.items()}
    (claim,) = sweep_claims.dictionaries(fits)
    resampled = stats.bootstrap((best, worst), lambda b, w: 1 - b.mean() / w.mean(), paired=True, random_state=rng)
    assert claim.value == pytest.approx(1 - best.mean() / worst.mean())
    assert claim.mcse == pytest.approx(resampled.standard_error, rel=0.1)


def test_a_sweep_judges_only_what_it_has_the_points_for():
    assert verdicts(sweep_claims.gammas({1: point(0), 2: point(0)})) == {claims.NOT_JUDGED}
    smaller, larger = sweep_claims.gammas({0.1: point(0), 0.33: point(0)})
    assert (smaller.verdict, larger.verdict) == (claims.HOLDS, claims.NOT_JUDGED)


def test_a_trace_is_unstable_if_it_runs_away_or_collapses():
    steps = np.arange(80)
    traces = [1 + 0.3 * np.sin(steps), np.exp(steps / 30), np.exp(-steps / 30)]
    assert [sweep_claims.instability(trace, 50) for trace in traces] == [0, 1, 1]
    assert np.isnan(sweep_claims.instability([], 50))


def test_a_study_says_where_the_rest_is_judged_and_the_sweep_judges_it(quick_study, here):
    study = pd.read_csv(quick_study / "tables/claims.csv").set_index("claim")
    about_gamma = [sweep_claims.SIMILAR, sweep_claims.UNSTABLE]
    assert set(study.loc[about_gamma, "verdict"]) == {claims.NOT_JUDGED}
    assert study.loc[about_gamma, "judged_in"].str.contains("sweep=gamma").all()
    run("-m", *QUICK, "lasso.gamma=0.1,0.33,2", "output_dir=out")
    sweep = pd.read_csv(here / "out/tables/claims.csv")
    assert sweep["claim"].tolist()[:2] == about_gamma and sweep["n_fits"].tolist() == [4, 4, 4]
