"""All the chosen constants in one record.

They are the same for all data. `SNMM(tuning={"prior": {...}})` changes them, as do the settings ``joint.prior.*`` and
the like, so a study can sweep its own estimator. A saved fit records them.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any

from snmmstudy.errors import InputError, check_choice, warn
from snmmstudy.estimation.tuning.curves import CurvePrior, PilotTuning
from snmmstudy.estimation.tuning.saem import NoiseSelection, ScheduleTuning

# Constants of earlier releases whose parts are gone. Programs that set them must still run.
_WAVES = ("wave_kernel", "fewest_cycles", "cycle_spacing", "n_waves", "wave_range", "wave_trend_range")
RETIRED = {
    "prior": (*_WAVES, "quantile_axis", "tilt", "tilt_sd", "tilt_step"),
    "pilot": ("phase_short_series",),
    "selection": ("few_rows",),
    "schedule": ("first_noise_choice", "first_tails_choice", "last_subjects_choice"),
}


@dataclass(frozen=True)
class Tuning:
    """All the records."""

    prior: CurvePrior = CurvePrior()
    pilot: PilotTuning = PilotTuning()
    selection: NoiseSelection = NoiseSelection()
    schedule: ScheduleTuning = ScheduleTuning()

    @classmethod
    def of(cls, changes: Mapping[str, Mapping[str, Any]] | None) -> "Tuning":
        """The defaults with some changes, by record and field. A change to None is none."""
        defaults, records = cls(), {}
        for name, values in _items("tuning", changes):
            check_choice("record in tuning", name, [record.name for record in fields(cls)])
            records[name] = _changed(name, getattr(defaults, name), values)
        return cls(**records)

    @classmethod
    def recorded(cls, constants: Mapping[str, Mapping[str, Any]]) -> "Tuning":
        """From a saved fit, which may name constants that this release no longer has."""
        changes = {}
        for name, known in asdict(cls()).items():
            changes[name] = {key: value for key, value in constants.get(name, {}).items() if key in known}
        return cls.of(changes)


def _items(name: str, given: Any) -> list[tuple[str, Any]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must map names to values, and is {given!r}")
    return [(key, value) for key, value in (given or {}).items() if value is not None]


def _changed(name: str, record: Any, values: Any) -> Any:
    known = {entry.name: entry for entry in fields(record)}
    changes = {}
    for key, value in _items(name, values):
        if key in RETIRED.get(name, ()):
            warn(f"{name}.{key} has no effect: its part is no longer in the fit.")
            continue
        check_choice(f"constant of {name}", key, known)
        kind = known[key].type
        if kind is bool:
            expected, is_valid = "true or false", isinstance(value, bool)
        else:
            least, most = known[key].metadata["limits"]
            expected = f"a {'whole ' * (kind is int)}number from {least:g} to {most:g}"
            is_valid = isinstance(value, Real) and least <= value <= most and (kind is float or value % 1 == 0)
        if not is_valid:
            raise InputError(f"{name}.{key} must be {expected}, not {value!r}")
        changes[key] = kind(value)  # type: ignore[operator]
    return replace(record, **changes)
