"""Do tests and bands hold on real data? Each set's subjects are dealt into two groups at random, as in a plasmode.

Usage: python experiments/placebo.py FOLDER SUITE [--splits N]

SUITE holds the real data sets of real_data.py. The rivals need R with nlme and mgcv. A run resumes.
"""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

from snmmstudy import SNMM, ExternalEstimator, Study
from snmmstudy.formats.tables import with_error
from snmmstudy.generators import plasmode
from snmmstudy.report.page import Page
from snmmstudy.study.measures import rate

MOST_SUBJECTS, FEWEST_SUBJECTS = 30, 8
SIZE = 2  # the t statistic of a comparison of the subjects' means, which thus finds the effect about half the time
DIFFERENCE = {"quantity": "curve", "at": {"group": "b"}, "versus": {"group": "a"}}
ESTIMANDS = {
    f"{target} {name}": meaning | {"target": target}
    for target in ("typical", "mean")
    for name, meaning in {
        "test": {"quantity": "test", "term": "group"},
        "pointwise": DIFFERENCE,
        "simultaneous": DIFFERENCE | {"band": "simultaneous"},
    }.items()
}
SCRIPT = str(Path(__file__).resolve().with_name("placebo_peers.R"))
PEERS = {name: ExternalEstimator(["Rscript", SCRIPT, name]) for name in ("nlme", "mgcv")}


def estimates_of(folder, path, model, splits):
    """The rows of one data set's three studies."""
    one_shape, own_curves = {"covariates": SNMM(model, covariates="group")}, {"curve_by": SNMM(model, curve_by="group")}
    studies = {"none": one_shape | own_curves | PEERS, "ramp": own_curves | PEERS, "bump": own_curves}
    for effect, methods in studies.items():
        planted = {"effect": effect, "size": SIZE, "relative": True} if effect != "none" else {}
        period = 1 if model == "circadian" else None
        generator = partial(
            plasmode, path=path, n_subjects=MOST_SUBJECTS, period=period, estimands=ESTIMANDS, **planted
        )
        study = Study(generator, methods, output_dir=folder / "fits" / path.stem / effect)
        yield study.run(splits, n_jobs=-1, verbose=False).estimates.assign(set=path.stem, effect=effect)


def share(values):
    return with_error(*rate(values.dropna().astype(float)), percent=True)


def table(estimates):
    """A fit that did not converge counts here, as its answers are what a user would see."""
    rows = []
    for (effect, method), own in estimates.groupby(["effect", "method"], sort=False):
        for target in ("mean",) if method in PEERS else ("typical", "mean"):
            test, pointwise, whole = (
                own[own["estimand"] == f"{target} {name}"] for name in ("test", "pointwise", "simultaneous")
            )
            p_values = test["p_value"].dropna()
            rows.append(
                {"Effect": effect, "Method": method, "Target": target, "Fits": f"{len(p_values)} of {len(test)}"}
                | {"Converged": share(test["status"] == "ok"), "p < 0.05": share(p_values < 0.05)}
                | {"p < 0.01": share(p_values < 0.01), "Pointwise coverage": share(pointwise["coverage"])}
                | {"Simultaneous": share(whole["whole_coverage"]), "Band leaves zero": share(whole["excludes_zero"])}
            )
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("suite", type=Path)
    parser.add_argument("--splits", type=int, default=4)
    arguments = parser.parse_args()
    models = pd.read_csv(arguments.suite / "sets.csv", index_col="set")["model"]
    paths = {arguments.suite / f"{name}.csv": model for name, model in models.items()}
    paths = {path: model for path, model in paths.items() if pd.read_csv(path)["subject"].nunique() >= FEWEST_SUBJECTS}
    found = [rows for each in paths.items() for rows in estimates_of(arguments.folder, *each, arguments.splits)]
    page = Page(arguments.folder, "Groups that are dealt at random")
    page.text(
        f"Each of {len(paths)} real data sets is split {arguments.splits} times into two groups, of at most "
        f"{MOST_SUBJECTS} subjects in all. With no effect, any difference is false. A ramp grows in a straight line "
        "from nothing, and a bump lies in the middle of the times; either is added to the second group, and is of a "
        "size that a t-test of the subjects' means finds about half the time."
    )
    page.text(
        "covariates and curve_by are snmmstudy's default fit with that option. nlme has a natural spline for each "
        "group, a random level and slope, and continuous AR(1) errors. mgcv has a common smooth, one for the "
        "difference and one for each subject. Both are given a Wald test of the mean curves, and no band. The "
        "defaults were developed on other splits of these same sets, so expect a little less on other data."
    )
    caption = "Shares of the fits that gave an answer, converged or not. Monte Carlo errors are in brackets."
    page.table("placebo", caption, table(pd.concat(found)), printed=True)
    print(page.write())


if __name__ == "__main__":
    main()
