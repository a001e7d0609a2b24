"""The paper's claims on the means of the estimates. Its "closer to the simulated values" is about bias."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from snmmstudy.paper.reports import claims
from snmmstudy.paper.reports.claims import FAILS, HOLDS, MARGIN, VARIANCES, Claim, fits_of

_RESAMPLES = 2000


def smaller_bias(names: Sequence[str], first: pd.Series, second: pd.Series) -> Claim:
    """A claim that the first errors have a mean nearer zero than the second, on the data sets that both have."""
    errors = pd.concat([first, second], axis=1).dropna().to_numpy(float)
    if len(errors) < 2:
        return claims.below(names, np.nan, np.nan, len(errors))
    biases = np.abs(errors.mean(axis=0))
    # Resampling allows for the doubt over a bias's sign, which a paired standard error ignores.
    generator = np.random.default_rng(0)
    resampled = np.abs([generator.choice(errors, len(errors)).mean(axis=0) for _ in range(_RESAMPLES)])
    error = np.std(resampled[:, 0] - resampled[:, 1])
    return claims.below(names, biases[0] - biases[1], float(error), len(errors))


def within_margin(names: Sequence[str], gaps: pd.DataFrame) -> Claim:
    """A claim that the mean of every column of relative gaps is within `MARGIN` of zero.

    The row shows the column that decides it: one that is clearly outside, or else the one least clearly inside.
    """
    gaps = gaps.dropna().astype(float)
    if len(gaps) < 2 or gaps.columns.empty:
        return claims.below(names, np.nan, np.nan, len(gaps))
    sizes, errors = gaps.mean().abs(), gaps.sem()
    least, most = sizes - 2 * errors, sizes + 2 * errors
    name = least.idxmax() if least.max() > MARGIN else most.idxmax()
    described = (names[0], names[1], f"{names[2]}, in {name}")
    return claims.below(described, sizes[name], errors[name], len(gaps), MARGIN)


def _errors(estimates: pd.DataFrame, truth: Mapping[str, float], method: str, criterion: str = "reml") -> pd.DataFrame:
    """Each variance's estimates less its true value, by replicate."""
    variances = {name: truth[name] for name in VARIANCES if name in truth}
    return fits_of(estimates, method, criterion)[list(variances)] - pd.Series(variances)


def _relative(gaps: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    """The gaps as shares of the true values, where those are not zero."""
    names = [name for name in gaps.columns if truth[name] > 0]
    return gaps[names] / [truth[name] for name in names]


def _against_snm(method: str, ours: pd.DataFrame, rival: pd.DataFrame, names: Sequence[str]) -> list[Claim]:
    measured = "absolute bias less snm's, on the same data sets"
    return [smaller_bias((claims.closer_than_snm(name), method, measured), ours[name], rival[name]) for name in names]


def _interval(method: str, criterion: str, errors: pd.Series) -> Claim:
    """The paper says that REML's interval for the mean of gamma1 holds the truth, and that ML's does not."""
    should_hold = criterion == "reml"
    does_hold = abs(errors.mean()) <= 1.96 * errors.sem()
    verdict = claims.enough(HOLDS if does_hold == should_hold else FAILS, errors.count())
    claim = f"{criterion.upper()}'s 95% interval for gamma1 {'includes' if should_hold else 'misses'} the truth"
    return Claim(claim, method, "its bias; against 1.96 errors", errors.mean(), errors.sem(), verdict, errors.count())


def first_study(estimates: pd.DataFrame, truth: Mapping[str, float]) -> list[Claim]:
    """Those of the paper's section 5.1."""
    methods, criteria = ("semi_saem", "snm"), ("reml", "ml")
    errors = {(method, kind): _errors(estimates, truth, method, kind) for method in methods for kind in criteria}
    ours = errors["semi_saem", "reml"]
    found = _against_snm("semi_saem", ours, errors["snm", "reml"], list(ours.columns))
    for method in methods:
        for name in ours.columns.drop("gamma1"):  # which `claims.first_study` judges
            names = (f"REML has a smaller bias in {name} than ML", method, "absolute bias, less ML's")
            found.append(smaller_bias(names, errors[method, "reml"][name], errors[method, "ml"][name]))
        found += [_interval(method, criterion, errors[method, criterion]["gamma1"]) for criterion in criteria]
    for criterion in criteria:
        gaps = errors["semi_saem", criterion] - errors["snm", criterion]
        names = (f"{criterion.upper()} results are similar to snm's", "semi_saem", "gap in means over the truth")
        found.append(within_margin(names, _relative(gaps, truth)))
    return claims.allowing_for_failures(found, estimates)


def second_study(estimates: pd.DataFrame, truth: Mapping[str, float]) -> list[Claim]:
    """Those of section 5.2. Its "better results, except for gamma1" fits Table 4's means, and not its MSEs."""
    rival, found = _errors(estimates, truth, "snm"), []
    for method in claims.LASSOS:
        ours = _errors(estimates, truth, method)
        found += _against_snm(method, ours, rival, list(ours.columns.drop("gamma1")))
        names = ("snm's mean of gamma1 is the closer", method, "snm's absolute bias less this method's")
        found.append(smaller_bias(names, rival["gamma1"], ours["gamma1"]))
        names = ("the means of the effects' variances are close to the truth", method, "absolute bias over the truth")
        found.append(within_margin(names, _relative(ours.drop(columns="sigma2"), truth)))
    return claims.allowing_for_failures(found, estimates)
