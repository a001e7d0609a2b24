"""When a study has enough replicates for its `target_mcse`.

The rule is tried only at the end of a batch, on all the replicates before that. So where a study stops depends on
neither the workers, nor an interruption, nor what else its folder holds.
"""

BATCH = 50  # replicates
LEAST_VALUES = 10  # fewer say too little about their own spread


def batches(replicates: int, may_stop: bool) -> list[range]:
    """The replicates, in the groups after which the study may stop."""
    size = BATCH if may_stop else replicates
    return [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]


def is_reached(error: float, count: int, target: float) -> bool:
    """Whether the Monte Carlo error of so many values meets its target."""
    return bool(count >= LEAST_VALUES and error < target)


def never_zero(error: float, count: int) -> float:
    """A share with no exception so far has the error that one exception would give: luck must not stop a study."""
    return 1 / count if error == 0 else error
