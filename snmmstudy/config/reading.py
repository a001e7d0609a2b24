"""Which settings each experiment and each method reads, so that a run can warn of the others."""

from collections.abc import Collection, Iterable, Sequence

from snmmstudy.config.settings import Settings, is_within
from snmmstudy.estimation.tuning.records import RETIRED
from snmmstudy.estimation.tuning.registry import METHODS, Method

# A key stands for all those within it. The last four of these affect no result.
EVERY_RUN = ("name", "seed", "output_dir", "n_jobs", "allow_other_version", "point_reports")


def method_reads(method: Method) -> list[str]:
    """The keys that a built-in method reads."""
    keys = ["covariance", "random_effects", "noise"]
    if method.draws_f:
        return [*keys, "joint"]
    keys += ["start", "saem.iterations", "saem.burn_in", "saem.chains", "saem.sweeps"]
    keys += ["snm" if method.is_linearised else "saem.max_iterations"]
    if method.is_told_f:
        return keys
    keys += ["saem.averaged", "saem.anchor", method.curve_step]
    return [*keys, "dictionary"] if method.has_atoms and not method.has_haar_boxes else keys


def keys_read(settings: Settings) -> set[str]:
    """The keys that a run reads: its experiment's, and its methods'."""
    keys = {*EVERY_RUN, *settings.experiment.reads}
    if settings.truth.fit:  # the pilot has the options of every method, but cannot hold a model in Python
        return keys | {"model"} if isinstance(settings.model, dict) else keys
    for method in settings.methods if "methods" in keys else ():
        keys.update([f"estimators.{method}"] if method in settings.estimators else method_reads(METHODS[method]))
    if "joint" in keys and settings.joint.use_dictionary:
        keys.add("dictionary")
    return keys


def unread(given: Collection[str], runs: Iterable[Settings]) -> list[str]:
    """Those of the given keys that none of the runs reads, in whole or in part."""
    read = set().union(*map(keys_read, runs))
    ignored = {key for key in given if not is_within(key, read) and not any(is_within(own, [key]) for own in read)}
    ignored |= {f"joint.{record}.{name}" for record, names in RETIRED.items() for name in names}.intersection(given)
    return sorted(key for key in ignored if not is_within(key, ignored - {key}))


def unread_warnings(keys: Sequence[str]) -> list[str]:
    """What the terminal and the report say of such keys."""
    return [f"{key} has no effect: neither this experiment nor its methods read it." for key in keys]
