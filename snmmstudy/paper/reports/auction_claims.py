"""The claims of the paper's section 5.3 on the bids, and on the atoms of its last curves."""

import re

import numpy as np
import pandas as pd

from snmmstudy.paper.reports.claims import Claim, exact, not_judged
from snmmstudy.paper.reports.comparison import published
from snmmstudy.study.measures import median_error

UNTESTED = [
    not_judged(
        "the dictionary's size makes f rougher or smoother", "lasso_saem", "no run does, as the paper names no sizes"
    )
]
_CUBIC = re.compile(r"bspline3 no\. \d+ on \[(\S+), (\S+)\]")
_MIDDLE = (7 / 3, 14 / 3)  # of the paper's seven days
_HOUR = 1 / 24


def _is_middle_cubic(atom: str) -> bool:
    match = _CUBIC.fullmatch(atom)
    return match is not None and _MIDDLE[0] <= (float(match[1]) + float(match[2])) / 2 <= _MIDDLE[1]


def atoms(method: str, inclusion: pd.Series, n_curves: int) -> list[Claim]:
    """The claims on the atoms, from the share of a fit's last curves that hold each."""
    used = inclusion.mean()
    # Two curves drawn at random both hold an atom with the square of its inclusion.
    steady = (inclusion**2).sum() / inclusion.sum() if inclusion.any() else 1.0
    middle = max((share for atom, share in inclusion.items() if _is_middle_cubic(str(atom))), default=0.0)
    return [
        exact(
            "each curve is sparse", method, "share of the atoms in a curve; under a quarter counts", used, used < 0.25
        ),
        exact(
            "the last curves' atoms are almost constant",
            method,
            "share of a curve's atoms that another has too; over 80% counts",
            steady,
            steady > 0.8,
        ),
        exact(
            "some last curves have a cubic B-spline near the middle",
            method,
            "share of them with the commonest that is centred in the middle third; some but not all counts",
            middle,
            0 < middle < 1,
            np.sqrt(middle * (1 - middle) / n_curves),
        ),
    ]


def _figure(claim: str, measured: str, value: float, printed: float) -> Claim:
    """A count or a price that the text gives, to the cent."""
    return exact(claim, "data", measured, value, abs(value - printed) < 0.005)


def bids(method: str, rows: pd.DataFrame, days: float) -> list[Claim]:
    """The claims on the data and on sniped auctions, from a fit's `residuals`."""
    paper, auctions = published()["auction"], rows.groupby("subject")
    counts, prices = auctions.size(), rows["response"] ** 2
    least, most = paper["usual_bids"]
    usual = counts.between(least, most).mean()
    falls = int((auctions["response"].diff() < 0).sum())
    first, inner, last = np.histogram(rows["time"], days * np.array([0, 1, 6, 7]) / 7)[0] / [1, 5, 1]
    crowding = min(first, last) / max(inner, 1)
    found = [
        _figure(f"there are {paper['auctions']} auctions", "their number", len(counts), paper["auctions"]),
        _figure(f"there are {paper['bids']} bids", "their number", len(rows), paper["bids"]),
        _figure(f"live bids start at ${paper['least_price']}", "the lowest", prices.min(), paper["least_price"]),
        _figure(f"live bids reach ${paper['top_price']}", "the highest", prices.max(), paper["top_price"]),
        _figure("some auctions have only two bids", "the fewest bids", counts.min(), 2),
        _figure("live bids never fall", "number of falls", falls, 0),
        exact(
            f"an auction typically has {least} to {most} bids",
            "data",
            "share that do; over a half counts",
            usual,
            usual > 0.5,
        ),
        exact(
            "bids concentrate at both ends",
            "data",
            "rate of bids in the quieter end's seventh, over the rate between",
            crowding,
            crowding > 1,
        ),
    ]
    closes = auctions.last()
    sniped = closes[closes["time"] > days - _HOUR]
    misses = (sniped["fitted"] ** 2 / sniped["response"] ** 2 - 1).abs()
    claim = "the closing price is fitted accurately under sniping"
    if misses.empty:
        return [*found, not_judged(claim, method, "no auction here has a bid in its last hour")]
    measured = "median relative error where the last hour has a bid; under 10% counts"
    return [*found, exact(claim, method, measured, misses.median(), misses.median() < 0.1, median_error(misses))]
