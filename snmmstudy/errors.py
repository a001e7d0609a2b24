"""The errors and warnings that users see, and the wording that they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A problem with the user's data or settings. The message names the cause in their terms.

    Examples
    --------
    >>> import pandas as pd
    >>> from snmmstudy import SNMM, InputError
    >>> try:
    ...     SNMM("growth").fit(pd.DataFrame())
    ... except InputError as error:
    ...     print(error)
    unknown model 'growth'; choose from: shape_invariant, circadian, sitar
    """


class NeedsCode(InputError):
    """A saved fit's model was written in Python, and has to be given again."""


class NotFinite(InputError, FloatingPointError):
    """A fit broke down, and has no estimates to give."""


class ProgramError(InputError):
    """A method that is a program failed, or left files that cannot be read."""


class MachineError(RuntimeError):
    """A fault of the machine, such as no memory or a missing module. The fit is not stored."""


class FitWarning(UserWarning):
    """Something that the user should know about a fit, such as dropped rows or no convergence.

    Examples
    --------
    To keep a loop over many fits quiet, and read each one's ``warnings()`` afterwards:

    >>> import warnings
    >>> from snmmstudy import FitWarning
    >>> warnings.simplefilter("ignore", FitWarning)
    """


def warn(text: str) -> None:
    """Issue a `FitWarning` that points at the user's own line, however deep in the package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("snmmstudy."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, FitWarning, stacklevel=level)


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Raise an `InputError` that lists the choices, unless `value` is one of them."""
    valid = list(choices)
    if value not in valid:
        raise InputError(f"unknown {what} {value!r}; choose from: {', '.join(valid)}")


def missing_column(name: str, columns: Iterable[object]) -> InputError:
    """The error for a column that is not there, with the nearest names first."""
    names = [str(column) for column in columns]
    names.sort(key=lambda other: -difflib.SequenceMatcher(None, str(name).casefold(), other.casefold()).ratio())
    return InputError(f"there is no column {name!r}; the nearest names are {listing(names, 5)}")


def rounded_id(name: object, row: object, value: object) -> InputError:
    """The error for an id that is stored as a number with too few digits to tell it from its neighbours."""
    return InputError(
        f"column {name!r}, row {row}: the id {value} has more digits than its floating-point format keeps, so "
        "different subjects may have been merged; take the ids from their source again, as text"
    )


def listing(items: Sequence[object], most: int = 10) -> str:
    """Quote the first few items, and count the rest."""
    shown = ", ".join(f"'{item}'" for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
