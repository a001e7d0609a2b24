"""The claims of the paper's section 5.2 on its dictionary, and on the atoms that the LASSO keeps."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from snmmstudy.config.settings import Settings
from snmmstudy.paper.reports import claims
from snmmstudy.paper.reports.claims import FAILS, HOLDS, Claim
from snmmstudy.paper.reports.comparison import published
from snmmstudy.study.store import Store, Task

INCOHERENT = "the dictionary is sufficiently incoherent"
_PAPERS_FITS = 100
Atoms = Mapping[str, Sequence[Mapping[str, float]]]


def stored_atoms(estimates: pd.DataFrame, store: Store) -> Atoms:
    """For each LASSO and each of its usable REML fits, the share of the last curves that hold each atom."""
    found = {}
    for method in claims.LASSOS:
        replicates = claims.fits_of(estimates, method, "reml").index
        details = [store.details(Task(replicate, method, "reml")) for replicate in replicates]
        found[method] = [entry["atoms"] for entry in details if "atoms" in entry]
    return found


def _always(claim: str, method: str, measured: str, cases: pd.Series) -> Claim:
    """A claim about all of the paper's fits. It holds if our share could be theirs, within three joint errors."""
    cases = cases.astype(float)
    pooled = (cases.sum() + _PAPERS_FITS) / (len(cases) + _PAPERS_FITS)
    error = np.sqrt(pooled * (1 - pooled) * (1 / max(len(cases), 1) + 1 / _PAPERS_FITS))
    verdict = claims.enough(HOLDS if 1 - cases.mean() <= 3 * error else FAILS, len(cases))
    return Claim(claim, method, measured, cases.mean(), cases.sem(), verdict, len(cases))


def _others_are_haars(inclusion: Mapping[str, float], sines: Sequence[str]) -> bool:
    kept = [atom for atom, share in inclusion.items() if share > 0.5]
    # The constant is a level, and no shape.
    return all(atom in (*sines, "1") or atom.startswith(("haar(", "box(")) for atom in kept)


def second_study(estimates: pd.DataFrame, atoms: Atoms) -> list[Claim]:
    """How many atoms are kept, and which. `atoms` is as from `stored_atoms`."""
    paper, found = published()["semiparam"], []
    (least, most), sines = paper["atom_range"], paper["sines"]
    for method in claims.LASSOS:
        fits = claims.fits_of(estimates, method, "reml")
        sizes = fits["n_atoms"].dropna().round()
        measured = "share of fits that do" + (f"; ours have {sizes.min():g} to {sizes.max():g}" if len(sizes) else "")
        found.append(_always(f"every fit has {least} to {most} atoms", method, measured, sizes.between(least, most)))
        claim = f"the top atom is always one of {', '.join(sines)}"
        found.append(_always(claim, method, "share of fits where it is", fits["top_atom"].isin(sines)))
        cases = pd.Series([_others_are_haars(inclusion, sines) for inclusion in atoms.get(method, ())], dtype=float)
        measured = "share of fits where they are; an atom counts if most last curves have it, the constant aside"
        found.append(_always("the atoms other than those sines are Haar's", method, measured, cases))
    return found


def design(settings: Settings) -> list[Claim]:
    """The range of the times at which the atoms are read, and where their coherence is judged."""
    found = [claims.not_judged(INCOHERENT, "lasso_saem", "see the report of +experiment=theory")]
    model = settings.model
    is_papers_model = not isinstance(model, dict) and (model.name, model.period) == ("circadian", 1.0)
    if not is_papers_model or settings.design.irregular:
        return found
    low, high = published()["semiparam"]["shifted_times"]
    ends = settings.design.time_step * np.array([1, settings.design.n_times]) - expit(settings.truth.mu[2])
    gap = float(np.abs(ends - [low, high]).max())
    measured = "larger gap at an end, for a subject at the mean phase; under a tenth of the range counts"
    claim = f"the shifted times span about [{low}, {high}]"
    return [claims.exact(claim, "design", measured, gap, gap < (high - low) / 10), *found]


def incoherence(coherence: pd.DataFrame) -> list[Claim]:
    """Whether the second study's dictionary meets the theory's assumption, from the theory's table ``coherence``."""
    measured = "largest correlation of two atoms; it counts if assumption A1(1) holds"
    return [
        claims.exact(INCOHERENT, "the second study's dictionary", measured, row["coherence"], row["A1_holds"])
        for row in coherence.to_dict("records")
        if row["dictionary"] == "semiparam"
    ]
