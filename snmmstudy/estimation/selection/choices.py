"""The record of what was chosen from the data."""

from collections.abc import Mapping
from typing import NamedTuple


class Choice(NamedTuple):
    """One choice between models."""

    what: str
    chosen: str
    runner_up: str
    margin: float  # in log-likelihood, after each candidate's penalty


def choose(what: str, scores: Mapping[str, float]) -> tuple[str, list[Choice]]:
    """The candidate with the highest score, the earliest in a tie; and the record, unless it had no rival."""
    best, *others = sorted(scores, key=lambda name: -scores[name])
    return best, [Choice(what, best, other, float(scores[best] - scores[other])) for other in others[:1]]
