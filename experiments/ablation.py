"""What each guard and special case of joint_saem is worth: switch it off, and score the same fits again.

Usage: python experiments/ablation.py FOLDER [--suite DIR] [--only NAME ...]

--suite holds the real data sets of real_data.py. Each variant's scores are kept in FOLDER, so a run resumes.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from snmmstudy import SNMM
from snmmstudy.paper.truth import Yardstick, simulate
from snmmstudy.report.page import Page
from snmmstudy.run import compose
from snmmstudy.runs.builders import build_model

# Each part that can be switched off: what it is, and the constants that do so.
VARIANTS = {
    "gross": ("setting gross outliers aside before the pilot", {"selection": {"gross_size": 1e6}}),
    "modes": ("the search of each subject's phase", {"pilot": {"search": False}}),
    "phases": ("the search of the groups' timings", {"pilot": {"phase_search": False}}),
    "detail": ("the limit on the pilot's detail on sparse data", {"pilot": {"sparse_rows": 0}}),
    "submodel": ("the start from random levels alone", {"pilot": {"submodel": False}}),
    "small": ("the push on an effect's small SD", {"schedule": {"small_sd": 1e-6}}),
    "gaps": ("the allowance for a peak between a few shared times", {"prior": {"wide_gaps_times": 0}}),
    "worst": ("ignoring the two worst rows in the choice of noise", {"selection": {"most_ignored": 0}}),
    "atoms": ("the sparse atoms", {"prior": {"sparse_atoms": False}}),
    "rough": ("the slope's rough kernel", {"prior": {"rough_kernel": False}}),
    "gaussian": ("its Gaussian kernel", {"prior": {"gaussian_kernel": False}}),
}
N_STUDY, N_CURVE, N_CASE = 24, 4, 3  # data sets of the second study, of each point of the sweep, and of each case
N_FOLDS = 1  # of each real data set
CURVES = [
    (f"curve={curve}", f"design={design}")
    for curve in ("smooth", "spiky", "step", "growth")
    for design in ("regular", "irregular")
] + [("design.n_times=10", "design.time_step=0.2")]
COLUMNS = ["subject", "time", "response"]
SITAR, SHAPE, DAILY = {"model": "sitar"}, {"model": "shape_invariant"}, {"model": "circadian", "period": 24}
# Each case's data from a seed, its options, and any typos: their number, and what they do to a response.
CASES = {
    "children": (lambda seed: cases.children(30, seed), SITAR, None),
    "sparse children": (cases.sparse_children, SITAR, None),
    "a code of 999": (lambda seed: cases.children(30, seed), SITAR, (1, lambda y: 999)),
    "inches": (lambda seed: cases.children(30, seed), SITAR, (10, lambda y: y / 2.54)),
    "slipped digits": (lambda seed: cases.children(30, seed), SITAR, (4, lambda y: y + 8)),
    "departures": (cases.departures, SHAPE, None),
    "departures, taken as white": (cases.departures, SHAPE | {"noise": "white"}, None),
    "departures with typos": (cases.departures, SHAPE, (4, lambda y: y + 5)),
    "one slipped digit": (cases.narrow_peak, SHAPE, (1, lambda y: y + 3)),
    "a narrow peak": (cases.narrow_peak, SHAPE, None),
    "groups in antiphase": (lambda seed: cases.two_groups(seed=seed), DAILY | {"covariates": "group"}, None),
    "activity": (cases.activity, DAILY, None),
    "quiet and noisy": (cases.quiet_and_noisy, SHAPE, None),
}


def fitted(options, seed, frame):
    with warnings.catch_warnings(action="ignore"):
        return SNMM(**options, random_state=seed, verbose=False).fit(frame)


@cache
def study(words):
    settings = compose(["+experiment=semiparam", *words])
    return settings, build_model(settings), Yardstick.of(settings)


def simulated(options, label, words, parts, replicate):
    """The log ISE of one data set of a study."""
    settings, model, yardstick = parts
    fit = fitted(options | {"model": model}, replicate, simulate(settings, replicate))
    errors = yardstick.to_f(fit.curve(yardstick.times)["estimate"]) - yardstick.truth
    return [(label, " ".join(words), replicate, np.log(np.mean(errors**2)))]


def log_rmse(fit, hidden):
    errors = fit.predict(hidden.drop(columns="response")) - hidden["response"]
    return np.log(np.mean(errors**2)) / 2


def case(options, name, seed):
    """The log RMSE on a seventh of a case's clean rows; and how many of the other rows are misjudged as outliers."""
    make, own, typos = CASES[name]
    frame, rng = make(seed), np.random.default_rng(seed)
    hidden = frame.sample(frac=1 / 7, random_state=rng)
    seen, spoilt = frame.drop(hidden.index), []
    if typos:
        count, spoil = typos
        spoilt = rng.choice(seen.index, count, replace=False)
        seen.loc[spoilt, "response"] = spoil(seen.loc[spoilt, "response"])
    fit = fitted(options | own, seed, seen)
    misjudged = set(fit.residuals().query("outlier")["row"]) ^ set(spoilt)
    return [("Cases", name, seed, log_rmse(fit, hidden)), ("Misjudged rows", name, seed, len(misjudged))]


def real(options, path, model, fold):
    """The log RMSE of each task in one fold of a real data set."""
    frame = pd.read_csv(path, dtype={"subject": str})
    fit = fitted(options | {"model": model}, fold, frame.loc[frame["fold"] != fold, COLUMNS])
    tasks = frame[frame["fold"] == fold].groupby("task")
    return [(f"Real, {task}", path.stem, fold, log_rmse(fit, rows[COLUMNS])) for task, rows in tasks]


def jobs(options, suite):
    if suite:
        for name, model in pd.read_csv(suite / "sets.csv")[["set", "model"]].to_numpy():
            yield from (delayed(real)(options, suite / f"{name}.csv", model, fold) for fold in range(N_FOLDS))
    yield from (delayed(simulated)(options, "Second study", (), study(()), replicate) for replicate in range(N_STUDY))
    for words in CURVES:
        yield from (
            delayed(simulated)(options, "Other curves", words, study(words), replicate) for replicate in range(N_CURVE)
        )
    for name in CASES:
        yield from (delayed(case)(options, name, seed) for seed in range(N_CASE))


def losses(folder, name, options, suite):
    """Each fit's loss, by the test, the data and the repeat."""
    path, keys = folder / "scores" / f"{name}.csv", ["test", "data", "repeat"]
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        rows = [row for some in Parallel(-1)(jobs(options, suite)) for row in some]
        pd.DataFrame(rows, columns=[*keys, "loss"]).to_csv(path, index=False)
    return pd.read_csv(path, keep_default_na=False).set_index(keys)["loss"]


def changes(without, default):
    """By test, the mean rise in the loss with its standard error; and the data on which it rises most."""
    rises, cells = without - default, {}
    for test, own in rises.groupby("test", sort=False):
        scale = 1 if test == "Misjudged rows" else 100
        cells[test] = f"{scale * own.mean():+.1f} ({scale * own.sem():.1f})"
    by_data = rises.sort_index().drop("Misjudged rows").groupby(["test", "data"]).mean()
    test, data = by_data.idxmax()
    return cells | {"Largest loss": f"{100 * by_data.max():+.0f}: {data or test}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--suite", type=Path)
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=VARIANTS)
    arguments = parser.parse_args()
    default, rows = losses(arguments.folder, "default", {}, arguments.suite), []
    for name in arguments.only:
        meaning, tuning = VARIANTS[name]
        without = losses(arguments.folder, name, {"tuning": tuning}, arguments.suite)
        rows.append({"Without": meaning, **changes(without, default)})
    page = Page(arguments.folder, "What each guard is worth")
    page.text(
        f"joint_saem is fitted with one part switched off, to {N_STUDY} data sets of the second study, {N_CURVE} of "
        f"each point of the sweep over curves and of the study at ten times, {N_CASE} of each of {len(CASES)} small "
        f"simulated cases, and {N_FOLDS} of the folds of each real data set. "
        "A cell is the rise in the mean log error, times 100, so about a percentage: of ISE for the "
        "study and the curves, and of held-out RMSE for the cases and the real data. 'Misjudged rows' is the rise in "
        "the number of a case's rows that are wrongly called outliers or wrongly not. Standard errors are in brackets."
    )
    page.table("ablation", "A positive figure is what the part is worth.", pd.DataFrame(rows), printed=True)
    print(page.write())


if __name__ == "__main__":
    main()
