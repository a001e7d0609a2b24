"""Which settings each experiment and each method reads, so that a run can warn of the others."""

from collections.abc import Collection, Iterable, Sequence

from snmmstudy.config.settings import FIT_OPTIONS, Settings
from snmmstudy.estimation.tuning.records import RETIRED

# A key stands for all those within it. The last three of these affect no result.
EVERY_RUN = ("name", "seed", "output_dir", "n_jobs", "allow_other_version")
_FITS = ("methods", "criteria", "level")
_REPLICATES = (*_FITS, "replicates", "target_mcse", "time_limit", "dask")
_SIZES = ("design.n_subjects", "design.n_times")
_EFFECTS = ("model", *_SIZES, "design.time_step", "design.irregular", "truth.mu", "truth.gamma")
_SIMULATION = (*_REPLICATES, *_EFFECTS, "curve", "design.held_out", "truth.sigma2", "truth.range", "truth.noise")
EXPERIMENT_READS = {
    "parametric": _SIMULATION,
    "semiparam": _SIMULATION,
    "robustness": _SIMULATION,
    "auction": (*_FITS, "model", "auction", "data.path"),
    "fit": (*_FITS, "model", "data", "covariates", "compare", *FIT_OPTIONS),
    "theory": (*_EFFECTS, "replicates", "theory"),
    "power": (*_REPLICATES, *_SIZES, "truth.fit", "truth.effect_scale"),
    "paper": (),  # but its parts do
}

_ANY_METHOD = ("covariance", "random_effects", "noise")
_STARTED = (*_ANY_METHOD, "start", "saem.iterations", "saem.burn_in", "saem.chains", "saem.sweeps")
_CURVE = (*_STARTED, "saem.averaged", "saem.anchor")
METHOD_READS = {
    "joint_saem": (*_ANY_METHOD, "joint"),
    "lasso_saem": (*_CURVE, "saem.max_iterations", "lasso", "dictionary"),
    "lasso_saem_boxes": (*_CURVE, "saem.max_iterations", "lasso"),
    "semi_saem": (*_CURVE, "saem.max_iterations", "spline"),
    "snm": (*_CURVE, "snm", "spline"),
    "known_saem": (*_STARTED, "saem.max_iterations"),
    "known_nlme": (*_STARTED, "snm"),
}


def keys_read(settings: Settings) -> set[str]:
    """The keys that a run reads: its experiment's, and its methods'."""
    keys = {*EVERY_RUN, *EXPERIMENT_READS[settings.name]}
    if settings.name == "power":  # the pilot has the options of every method, but cannot hold a model in Python
        return keys | {"model"} if isinstance(settings.model, dict) else keys
    for method in settings.methods if "methods" in keys else ():
        keys.update([f"estimators.{method}"] if method in settings.estimators else METHOD_READS[method])
    if "joint" in keys and settings.joint.use_dictionary:
        keys.add("dictionary")
    return keys


def is_within(key: str, groups: Iterable[str]) -> bool:
    """Whether a dotted key is one of these, or lies in one."""
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


def unread(given: Collection[str], runs: Iterable[Settings]) -> list[str]:
    """Those of the given keys that none of the runs reads, in whole or in part."""
    read = set().union(*map(keys_read, runs))
    ignored = {key for key in given if not is_within(key, read) and not any(is_within(own, [key]) for own in read)}
    ignored |= {f"joint.{record}.{name}" for record, names in RETIRED.items() for name in names}.intersection(given)
    return sorted(key for key in ignored if not is_within(key, ignored - {key}))


def unread_warnings(keys: Sequence[str]) -> list[str]:
    """What the terminal and the report say of such keys."""
    return [f"{key} has no effect: neither this experiment nor its methods read it." for key in keys]
