"""The paper's claims that take a sweep of the second study to judge: those on gamma, and on the dictionary."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.paper.reports import claims
from snmmstudy.paper.reports.bias_claims import within_margin
from snmmstudy.paper.reports.claims import MARGIN, Claim
from snmmstudy.runs import folders
from snmmstudy.runs.results import Part, load_results
from snmmstudy.study.results import Unfinished
from snmmstudy.study.store import Store, Task

METHOD, GAMMA, DICTIONARY = "lasso_saem", "lasso.gamma", "dictionary"
SIMILAR = "a smaller gamma gives similar results"
UNSTABLE = "a larger gamma leaves gamma2 unstable on some data sets"
SENSITIVE = "the method is sensitive to the dictionary"
RULE = (
    "Each gamma is set against the paper's 1/3, on the same data sets. A fit is unstable if it does not converge, or "
    "if its final gamma2 is over twice or under half its mean in the second half of the burn-in."
)
_IN_GAMMA_SWEEP = "see the report of +sweep=gamma, which needs 1/3 and a value to each side"
ELSEWHERE = [
    claims.not_judged(SIMILAR, METHOD, _IN_GAMMA_SWEEP),
    claims.not_judged(UNSTABLE, METHOD, _IN_GAMMA_SWEEP),
    claims.not_judged(SENSITIVE, METHOD, "see the report of +sweep=dictionary"),
]
_RESULTS = [*claims.VARIANCES, "ise"]


def instability(trace: Sequence[float], burn_in: int) -> float:
    """1 if a trace is unstable as `RULE` has it, and 0 if not. NaN if it is too short to say."""
    if not 2 <= burn_in < len(trace):
        return np.nan
    # The shrinking steps after the burn-in calm any trace, so its last moves alone would show nothing.
    earlier = np.mean(trace[burn_in // 2 : burn_in])
    return float(not earlier / 2 <= trace[-1] <= 2 * earlier)


def _usable(fits: pd.DataFrame) -> pd.DataFrame:
    return fits.loc[fits["status"] == "ok", _RESULTS].dropna(axis=1, how="all")


def _relative_change(values: pd.Series, reference: pd.Series) -> pd.Series:
    """Pseudo-values, one for each data set that has both. Their mean is the ratio of the means, less 1.

    Their standard error is the delta method's, which allows for the error of the reference's mean too.
    """
    values, reference = values.dropna().align(reference.dropna(), join="inner")
    ratio = values.mean() / reference.mean()
    influence = (values - ratio * reference) / reference.mean()
    return ratio - 1 + influence


def _unstable(method: str, fits: pd.DataFrame, reference: pd.DataFrame) -> list[Claim]:
    """The paper's claim is about the iterations. Beside it is ours, about the spread over data sets."""
    excess = fits["unstable"] - reference["unstable"]
    papers = claims.mean_below((UNSTABLE, method, "share of unstable fits, less that at 1/3"), excess, sign=-1)
    values = [rows["gamma2"].where(rows["status"] == "ok") for rows in (fits, reference)]
    squares = [(value - value.mean()) ** 2 for value in values]
    names = ("gamma2 varies more between data sets", method, "its variance, less that at 1/3")
    ours = claims.mean_below(names, squares[0] - squares[1], sign=-1)
    return [papers, ours._replace(own_measure_for=UNSTABLE)]


def gammas(fits: Mapping[float, pd.DataFrame]) -> list[Claim]:
    """The claims on gamma, from each value's fits by replicate, which have the column ``unstable`` too."""
    papers = min(fits, key=lambda gamma: abs(gamma - 1 / 3))
    if abs(papers - 1 / 3) > 0.005:
        return ELSEWHERE[:2]
    reference, similar, unstable = _usable(fits[papers]), [], []
    for gamma, rows in sorted(fits.items()):
        method = f"{METHOD}, gamma = {gamma:g}"
        if gamma < papers:
            gaps = _usable(rows).combine(reference, _relative_change)
            similar.append(within_margin((SIMILAR, method, "relative change of the mean"), gaps))
        elif gamma > papers:
            unstable += _unstable(method, rows, fits[papers])
    return (similar or [ELSEWHERE[0]]) + (unstable or [ELSEWHERE[1]])


def dictionaries(fits: Mapping[str, pd.DataFrame]) -> list[Claim]:
    """The claim on the dictionary, from each one's fits by replicate."""
    errors = pd.DataFrame({name: rows["ise"].where(rows["status"] == "ok") for name, rows in fits.items()}).dropna()
    if len(fits) < 2 or errors.empty:
        return [ELSEWHERE[2]]
    best, worst = errors.mean().idxmin(), errors.mean().idxmax()
    share_saved = -_relative_change(errors[best], errors[worst])
    measured = f"share of the mean ISE of {worst} that {best} saves; over {MARGIN:.0%} counts"
    return [claims.mean_below((SENSITIVE, METHOD, measured), share_saved, MARGIN, sign=-1)]


def _stored_fits(folder: Path) -> pd.DataFrame:
    """A point's REML fits of the LASSO, by replicate. There are none unless it is the second study."""
    settings = folders.read_settings(folder)
    if settings.name != "semiparam" or METHOD not in settings.methods:
        return pd.DataFrame()
    try:
        fits = claims.fits_of(load_results(folder).estimates, METHOD, "reml", usable=False)
    except Unfinished:  # the sweep's report warns of it
        return pd.DataFrame()
    with Store(folder) as store:
        traces = [store.details(Task(replicate, METHOD, "reml")).get("gamma2_trace", []) for replicate in fits.index]
    moved = [instability(trace, settings.saem.burn_in or 0) for trace in traces]
    fits = fits.reindex(columns=["status", *_RESULTS])
    return fits.assign(unstable=np.where(fits["status"] == "ok", moved, 1.0))


def table(points: Sequence[Part]) -> pd.DataFrame:
    """The rows of a sweep's ``claims.csv``: a set for each combination of the other swept settings, which lead."""
    rows = []
    for key in (GAMMA, DICTIONARY):
        groups: dict[tuple[tuple[str, Any], ...], dict[Any, pd.DataFrame]] = {}
        for folder, values in points:
            if key in values and len(fits := _stored_fits(folder)):
                others = tuple((name, value) for name, value in values.items() if name != key)
                groups.setdefault(others, {})[values[key]] = fits
        for others, group in groups.items():
            labels = {name: str(dict(others).get(name, "swept")) for name in points[0][1] if others}
            judged = gammas(group) if key == GAMMA else dictionaries(group)
            rows += [labels | claim._asdict() for claim in judged]
    return pd.DataFrame(rows)
