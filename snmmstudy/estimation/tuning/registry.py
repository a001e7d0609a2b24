"""The methods, each with what sets it apart. Other code asks an entry what a method is like, and never its name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """An algorithm, and how it finds f."""

    name: str
    description: str
    curve_step: str  # "joint", "lasso", "spline", or "known" for a function that it is told
    is_linearised: bool = False  # Lindstrom and Bates' algorithm, and not SAEM
    alias_of: str | None = None  # in a study, the estimator's own name for it
    has_haar_boxes: bool = False  # whatever the study's own dictionary is

    @property
    def draws_f(self) -> bool:
        """Whether f is drawn from its posterior. Such a method chooses its start and its noise from the data."""
        return self.curve_step == "joint"

    @property
    def is_told_f(self) -> bool:
        """Whether it is a method of `NLME`."""
        return self.curve_step == "known"

    @property
    def has_atoms(self) -> bool:
        """Whether it selects from a dictionary."""
        return self.curve_step in ("joint", "lasso")

    @property
    def takes_any_noise(self) -> bool:
        """Censored rows too."""
        return (self.draws_f or self.is_told_f) and not self.is_linearised

    @property
    def averages_curves(self) -> bool:
        """Whether its f is the mean of its last curves, whose bands then leave out the error in estimating f."""
        return not (self.draws_f or self.is_told_f or self.is_linearised)


_BOXES = "the same with Haar boxes on [0, 1] for the wavelets, a reading of the paper that was found by trying several"
_JOINT = "this project's estimator, which draws f under a sparsity prior and takes every setting from the data"
_ENTRIES = (
    Method("joint_saem", _JOINT, "joint"),
    Method("lasso_saem", "the paper's SAEM with a LASSO over a dictionary", "lasso"),
    Method("semi_saem", "the paper's SAEM with a smoothing spline", "spline"),
    Method("snm", "Ke and Wang's smoothing spline with linearisation", "spline", is_linearised=True),
    Method("saem", "SAEM", "known"),
    Method("linearisation", "Lindstrom and Bates' linearisation", "known", is_linearised=True),
    Method("known_saem", "SAEM, told the true f", "known", alias_of="saem"),
    Method("known_nlme", "Lindstrom and Bates' linearisation, told the true f", "known", True, "linearisation"),
    Method("lasso_saem_boxes", _BOXES, "lasso", alias_of="lasso_saem", has_haar_boxes=True),
)
METHODS = {entry.name: entry for entry in _ENTRIES}
SNMM_METHODS = tuple(entry.name for entry in _ENTRIES if not entry.is_told_f and not entry.alias_of)
NLME_METHODS = tuple(entry.name for entry in _ENTRIES if entry.is_told_f and not entry.alias_of)
STUDY_METHODS = tuple(name for name in METHODS if name not in NLME_METHODS)
