"""Between the user's times and the model's t."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.columns import numbers

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    """How the user's times become the model's t. Dates and durations count in days."""

    kind: str = "number"  # or "date", or "duration"
    epoch: str | None = None  # the midnight from which dates count
    centre: float = 0.0
    zone: str | None = None  # if dates are read on the local clock: its zone's name, or empty for each date's own

    @classmethod
    def of(cls, times: pd.Series, local: bool) -> "Clock":
        """The clock that suits a column. A rhythm follows the `local` clock, and all else the time that has passed."""
        dated = times.dtype == object and pd.api.types.infer_dtype(times) in ("date", "datetime")
        if not (dated or pd.api.types.is_datetime64_any_dtype(times)) or times.isna().all():
            return cls("duration" if pd.api.types.is_timedelta64_dtype(times) else "number")
        zone, first = None, pd.Timestamp(times.dropna().iloc[0])
        if local and first.tzinfo is not None:
            zone = ""
            with suppress(KeyError, ValueError, OSError):
                zone = "" if dated else ZoneInfo(str(first.tzinfo)).key
        return cls("date", cls("date", None, 0.0, zone)._dates(times).min().normalize().isoformat(), 0.0, zone)

    def _dates(self, times: pd.Series) -> pd.Series:
        if not pd.api.types.is_datetime64_any_dtype(times):
            stamps = [pd.Timestamp(time) for time in times]
            if self.zone is not None:
                stamps = [(x.tz_convert(self.zone) if x.tzinfo and self.zone else x).tz_localize(None) for x in stamps]
            mixed = len({str(x.tzinfo) for x in stamps if x is not pd.NaT}) > 1
            times = pd.Series(pd.to_datetime(stamps, utc=mixed), times.index)
        if times.dt.tz is not None and self.zone is not None:
            return (times.dt.tz_convert(self.zone) if self.zone else times).dt.tz_localize(None)
        in_utc = times.dt.tz is not None and self.epoch is not None and pd.Timestamp(self.epoch).tzinfo is None
        return times.dt.tz_convert(None) if in_utc else times

    def to_model(self, times: pd.Series) -> Array:
        """The model's t for a column of the user's times."""
        if self.kind == "number" or pd.api.types.is_numeric_dtype(times):
            return numbers(times, "; dates need pd.to_datetime, and clock times pd.to_timedelta") - self.centre
        try:
            spans = (
                self._dates(times) - pd.Timestamp(str(self.epoch)) if self.kind == "date" else pd.to_timedelta(times)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"the times must be {self.kind}s, as they were in the fit: {error}") from None
        return (spans / _DAY).to_numpy(float, na_value=np.nan) - self.centre

    def to_user(self, t: Array) -> Any:
        """The user's times for the model's t."""
        spans = self.spans(t + self.centre)
        return pd.Timestamp(str(self.epoch)) + spans if self.kind == "date" else spans

    def spans(self, lengths: Array) -> Any:
        """Lengths of the model's t in the user's terms."""
        return lengths if self.kind == "number" else pd.to_timedelta(lengths, unit="D").round("ms")
