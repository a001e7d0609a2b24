"""The estimator's constants as settings: ``joint.prior.*`` and the like, made from the fields of their records."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from snmmstudy.estimation.tuning.records import RETIRED, Tuning

Constants = dict[str, Any]  # those of one record that are set, by name


def constant_names() -> dict[str, list[str]]:
    """The names of each record's constants, and of those that it once had."""
    return {record: [*defaults, *RETIRED.get(record, ())] for record, defaults in asdict(Tuning()).items()}


def unset_constants() -> dict[str, Any]:
    """A config in which every constant is null, so that Hydra knows its key."""
    records = {record: dict.fromkeys(names) for record, names in constant_names().items()}
    return {"joint": records}


def checked_constants(record: str, given: Mapping[str, Any] | None) -> Constants | None:
    """Those of a record's constants that are set, each in its own type, so that 3 and 3.0 have one hash; or None."""
    given = {name: value for name, value in (given or {}).items() if value is not None}
    retired = {name: given.pop(name) for name in RETIRED.get(record, ()) if name in given}
    changed = getattr(Tuning.of({record: given}), record)
    return {name: getattr(changed, name) for name in given} | retired or None
