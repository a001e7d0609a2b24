"""The claims in the paper's text, each with a verdict computed from the run.

The rules, the table and each study's main claims are here. `bias_claims`, `atom_claims`, `auction_claims` and
`sweep_claims` judge the others.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import find_peaks

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.formats.tables import with_errors
from snmmstudy.paper.reports import precision
from snmmstudy.paper.reports.comparison import LEAST_FITS, TOO_FEW, published
from snmmstudy.report.page import Page
from snmmstudy.study.measures import median_error, replicates_to_settle

HOLDS, FAILS, UNDECIDED, NOT_RUN = "holds", "does not hold", "undecided", "not run"
NOT_JUDGED = "not judged"
MARGIN = 0.3  # the paper calls a mean of 0.18 close to a true 0.25
RULE = (
    "A claim that one thing beats another holds, or does not, if the measurement is two Monte Carlo errors to that "
    "side; between those it is undecided. A figure in the text holds if ours is within three joint standard errors. "
    f"Similar and close mean within {MARGIN:.0%}, about the widest gap that the paper itself calls so."
)
PEAKS = (
    "The peaks are the stretch over which the true curve is above half of its highest peak's prominence. A curve's "
    "rise is its maximum there, less its mean on the flanks, from a half to one and a half such widths away. A fit "
    "finds the peaks if it has at least half of the true rise."
)
VARIANCES = ("gamma1", "gamma2", "gamma3", "sigma2")
LASSOS = ("lasso_saem", "lasso_saem_boxes")


class Claim(NamedTuple):
    """A row of ``claims.csv``."""

    claim: str
    method: str
    measured: str
    value: float
    mcse: float
    verdict: str
    n_fits: int
    replicates_needed: float = np.nan  # to settle one that is undecided
    own_measure_for: str = ""  # if the paper does not claim this: the claim of its own that this stands beside
    judged_in: str = ""  # where to look, if this run cannot judge it


def not_judged(claim: str, method: str, where: str) -> Claim:
    """A claim that this run lacks the data to judge."""
    return Claim(claim, method, "", np.nan, np.nan, NOT_JUDGED, 0, judged_in=where)


def closer_than_snm(name: str) -> str:
    """The paper's claim on a variance's bias, beside which we give its MSE."""
    return f"the REML mean of {name} is closer to the truth than snm's"


def enough(verdict: str, count: int) -> str:
    """The verdict, if it rests on enough fits."""
    return NOT_RUN if not count else TOO_FEW if count < LEAST_FITS else verdict


def below(names: Sequence[str], value: float, error: float, count: int, limit: float = 0.0, sign: int = 1) -> Claim:
    """A claim that the value is below a limit; or above it, with a negative `sign`."""
    gap = sign * (value - limit)
    verdict = HOLDS if gap < -2 * error else FAILS if gap > 2 * error else UNDECIDED
    verdict = enough(verdict, count)
    needed = replicates_to_settle(gap, error, count) if verdict == UNDECIDED else np.nan
    return Claim(names[0], names[1], names[2], value, error, verdict, count, needed)


def allowing_for_failures(found: Sequence[Claim], estimates: pd.DataFrame) -> list[Claim]:
    """`below` counts usable fits. More replicates than that are needed, since some fits fail."""
    replicates = estimates["replicate"].nunique()
    return [
        claim._replace(replicates_needed=np.ceil(claim.replicates_needed * replicates / claim.n_fits))
        if claim.verdict == UNDECIDED
        else claim
        for claim in found
    ]


def mean_below(names: Sequence[str], values: pd.Series, limit: float = 0.0, sign: int = 1) -> Claim:
    """`below`, for the mean of the values."""
    return below(names, values.mean(), values.sem(), values.count(), limit, sign)


def near(names: Sequence[str], values: pd.Series, printed: float, its_error: float) -> Claim:
    """A claim that the mean of the values is a figure that the paper prints."""
    close = abs(values.mean() - printed) <= 3 * np.hypot(values.sem(), its_error)
    verdict = enough(HOLDS if close else FAILS, values.count())
    return Claim(names[0], names[1], names[2], values.mean(), values.sem(), verdict, values.count())


def exact(
    claim: str, method: str, measured: str, value: float, holds: bool, error: float = np.nan, count: int = 1
) -> Claim:
    """A claim that a count, or a single fit, decides."""
    return Claim(claim, method, measured, value, error, HOLDS if holds else FAILS, count)


def fits_of(estimates: pd.DataFrame, method: str, criterion: str | None = None, usable: bool = True) -> pd.DataFrame:
    """One method's fits; those of one criterion are indexed by replicate."""
    rows = estimates[estimates["method"] == method]
    rows = rows[rows["criterion"] == criterion].set_index("replicate") if criterion else rows
    return rows[rows["status"] == "ok"] if usable else rows


def _convergence(estimates: pd.DataFrame, method: str, claim: str, holds_between: tuple[float, float]) -> Claim:
    """A claim about the share of fits that converge."""
    done = (fits_of(estimates, method, usable=False)["status"] == "ok").astype(float)
    verdict = HOLDS if holds_between[0] <= done.mean() <= holds_between[1] else FAILS
    return Claim(
        claim, method, "share of fits that converged", done.mean(), done.sem(), enough(verdict, len(done)), len(done)
    )


def _mse_ranking(estimates: pd.DataFrame, truth: Mapping[str, float], method: str, names: Iterable[str]) -> list[Claim]:
    ours, rival = fits_of(estimates, method, "reml"), fits_of(estimates, "snm", "reml")
    return [
        mean_below(
            (f"REML estimates {name} better than snm's does", method, "MSE less snm's, on the same data sets"),
            (ours[name] - truth[name]) ** 2 - (rival[name] - truth[name]) ** 2,
        )._replace(own_measure_for=closer_than_snm(name))
        for name in names
        if name in truth
    ]


def first_study(estimates: pd.DataFrame, truth: Mapping[str, float]) -> list[Claim]:
    """The claims of the paper's section 5.1."""
    found = []
    for method in ("semi_saem", "snm"):
        errors = {name: fits_of(estimates, method, name)["gamma1"] - truth["gamma1"] for name in ("ml", "reml")}
        errors = dict(pd.DataFrame(errors).dropna().items())
        gaps = errors["reml"] * np.sign(errors["reml"].mean()) - errors["ml"] * np.sign(errors["ml"].mean())
        found.append(
            mean_below(("REML has a smaller bias in gamma1 than ML", method, "absolute bias, less ML's"), gaps)
        )
    found += _mse_ranking(estimates, truth, "semi_saem", VARIANCES)
    found += [
        _convergence(estimates, name, "every fit converges", (1, 1)) for name in ("semi_saem", "snm", "known_saem")
    ]
    found.append(_convergence(estimates, "known_nlme", "linearisation fails on several data sets", (0, 0.99)))
    return allowing_for_failures(found, estimates)


def peak_shares(axis: Array, truth: Array, curves: Array) -> Array:
    """How much of the true peaks' rise each of the curves (k, n) has; see `PEAKS`. NaN if f has no narrow peak."""
    tops, shapes = find_peaks(truth, prominence=0.0)
    if not len(tops):
        return np.full(len(curves), np.nan)
    best = shapes["prominences"].argmax()
    between = np.arange(shapes["left_bases"][best], shapes["right_bases"][best] + 1)
    high = between[truth[between] >= truth[tops[best]] - shapes["prominences"][best] / 2]
    width = axis[high[-1]] - axis[high[0]]
    if not 0 < width < np.ptp(axis) / 5:
        return np.full(len(curves), np.nan)
    distance = np.maximum(axis[high[0]] - axis, axis - axis[high[-1]]) / width
    inside, flanks = distance <= 0, (distance >= 0.5) & (distance <= 1.5)
    rises = [values[..., inside].max(axis=-1) - values[..., flanks].mean(axis=-1) for values in (curves, truth)]
    return rises[0] / rises[1]


def second_study(estimates: pd.DataFrame, truth: Mapping[str, float], shares: Mapping[str, Array]) -> list[Claim]:
    """The claims of the paper's section 5.2. `shares` has the `peak_shares` of each method's REML fits."""
    paper, rival, found = published()["semiparam"], fits_of(estimates, "snm", "reml"), []
    for method in LASSOS:
        fits = fits_of(estimates, method, "reml")
        gaps = (fits["ise"] - rival["ise"]).dropna()
        names = ("f is estimated better than by snm", method, "median of ISE less snm's, on the same data sets")
        by_ise = below(names, gaps.median(), median_error(gaps), len(gaps))
        found.append(by_ise._replace(own_measure_for="the peaks are found"))
        hits = (pd.Series(shares.get(method, ()), dtype=float).dropna() >= 0.5).astype(float)
        found.append(
            mean_below(("the peaks are found", method, "share of fits that find them, against a half"), hits, 0.5, -1)
        )
        found += _mse_ranking(estimates, truth, method, VARIANCES[1:])
        found.append(
            mean_below(("sigma2 is overestimated", method, "its bias"), fits["sigma2"] - truth["sigma2"], sign=-1)
        )
        found.append(_convergence(estimates, method, "every fit converges", (1, 1)))
        sizes, share = fits["n_atoms"], paper["top_atom_share"]
        names = (f"a fit has {paper['mean_atoms']} atoms on average", method, "mean number of atoms")
        found.append(near(names, sizes, paper["mean_atoms"], np.sqrt(sizes.var() / 100 + 1 / 12)))
        names = (f"{paper['top_atom']} is the top atom in {share:.0%} of fits", method, "share of fits where it is")
        found.append(
            near(
                names, (fits["top_atom"] == paper["top_atom"]).astype(float), share, np.sqrt(share * (1 - share) / 100)
            )
        )
    misses = (pd.Series(shares.get("snm", ()), dtype=float).dropna() >= 0.5).astype(float)
    found.append(
        mean_below(("the peaks are missed", "snm", "share of fits that find them, against a half"), misses, 0.5)
    )
    found.append(_convergence(estimates, "snm", "about half of the fits fail", (0.3, 0.72)))
    return allowing_for_failures(found, estimates)


def auctions(method: str, curves: Array, atoms: pd.Series, rows: pd.DataFrame) -> list[Claim]:
    """The claims of section 5.3, from a fit's last curves (D, k), its atoms' inclusion and its `residuals`."""
    mean, wanted = curves.mean(axis=0), published()["auction"]["atoms"]
    falls = [(np.maximum.accumulate(x, axis=-1) - x).max(axis=-1) / np.ptp(mean) for x in (mean, curves)]
    thirds = [part.max() for part in np.array_split(np.diff(mean), 3)]
    steepness = min(thirds[0], thirds[2]) / max(thirds[1], 1e-12 * np.ptp(mean))
    shared = atoms.reindex(wanted).fillna(0).min()
    last = rows.groupby("subject").last()
    misses = (last["fitted"] ** 2 / last["response"] ** 2 - 1).abs()
    return [
        exact(
            "f is monotone",
            method,
            "its largest fall, as a share of its range; under 1% counts",
            float(falls[0]),
            float(falls[0]) < 0.01,
            pd.Series(falls[1]).sem(),
        ),
        exact(
            "f is steepest at both ends",
            method,
            "top slope of the gentler end's third, over the middle third's",
            steepness,
            bool(steepness > 1),
        ),
        exact(
            f"f is mainly {' and '.join(wanted)}",
            method,
            "share of the last curves with the rarer of the two; over a half counts",
            shared,
            shared > 0.5,
            np.sqrt(shared * (1 - shared) / len(curves)),
        ),
        exact(
            "the closing price is fitted accurately",
            method,
            "median relative error in dollars; under 10% counts",
            misses.median(),
            misses.median() < 0.1,
            median_error(misses),
        ),
    ]


def theory(events: pd.DataFrame) -> list[Claim]:
    """Each statement of section 3.2, on each design."""
    return [
        exact(
            f"{row['statement']} fails at a rate of at most {row['allowed_rate']:.2g}",
            row["design"],
            "its failure rate",
            row["failure_rate"],
            row["failure_rate"] <= row["allowed_rate"] + 2 * row["mcse"],
            row["mcse"],
            row["draws"],
        )
        for row in events.to_dict("records")
    ]


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """Each measure of our own moved to just below the paper's claim, and marked."""
    is_ours = table["own_measure_for"] != ""
    subjects = table["own_measure_for"].where(is_ours, table["claim"])
    labels = [table[column] for column in table.loc[:, :"method"] if column != "claim"]
    groups = table.groupby([*labels, subjects], sort=False).ngroup()
    marked = table.assign(claim=table["claim"].mask(is_ours, "(our measure) " + table["claim"]))
    return marked.iloc[np.lexsort((is_ours, groups))]


def write(page: Page, claims: Sequence[Claim] | pd.DataFrame, caption: str = "") -> None:
    """Add the table ``claims``. Those of methods that were not run are in its CSV only."""
    table = pd.DataFrame(claims)
    for column in ("measured", "own_measure_for", "judged_in"):
        # Read from a CSV, an empty text is NaN, and an older file lacks the last two.
        table[column] = table[column].fillna("").astype(str) if column in table else ""
    run = _side_by_side(table[table["verdict"] != NOT_RUN])
    verdicts = run["verdict"].mask(run["verdict"] == NOT_JUDGED, f"{NOT_JUDGED}: " + run["judged_in"])
    shown = run.loc[:, :"measured"].rename(columns=str.capitalize)
    shown = shown.assign(Value=with_errors(run, "value", "mcse"), Verdict=verdicts)
    if (run["own_measure_for"] != "").any():
        caption = f"{caption} A row marked as our measure is no claim of the paper's; it goes with the row above."
    if "replicates_needed" in run and run["replicates_needed"].notna().any():
        shown["Replicates needed"] = run["replicates_needed"].map(precision.needed)
        caption = f"{caption} {precision.SETTLING}"
    page.table(
        "claims", f"The claims in the paper's text. Monte Carlo errors are in brackets. {caption}".strip(), shown, table
    )


def failures(claims: Sequence[Claim]) -> list[str]:
    """A sentence for each of the paper's own claims that does not hold."""
    return [
        f"Not reproduced with {'our data' if claim.method == 'data' else claim.method}: that {claim.claim} "
        f"({claim.measured.partition(';')[0]}: {claim.value:{',.0f' if abs(claim.value) >= 1000 else '.3g'}})."
        for claim in claims
        if claim.verdict == FAILS and not claim.own_measure_for
    ]
