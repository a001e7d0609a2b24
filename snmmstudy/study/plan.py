"""What a command asks for, and where its results go."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from snmmstudy.errors import InputError
from snmmstudy.settings import Settings, short_hash
from snmmstudy.study import folders

PAPER_PARTS = ("parametric", "semiparam", "auction", "theory")


@dataclass(frozen=True)
class Plan:
    """One experiment."""

    settings: Settings
    departures: list[str] = field(default_factory=list)  # the settings that are not the paper's
    parts: list["Plan"] = field(default_factory=list)  # the studies of `paper`

    def default_folder(self, inputs: Mapping[str, str]) -> Path:
        """`output_dir`, or ``results/<experiment>/<hash of what affects the results>``."""
        identity = [self.settings.identity(), inputs, *(part.settings.identity() for part in self.parts)]
        return Path(self.settings.output_dir or f"results/{self.settings.name}/{short_hash(identity)}").expanduser()


@dataclass(frozen=True)
class Sweep:
    """Several experiments, each in its own folder within this one."""

    folder: Path
    points: list[dict[str, str]]  # the swept keys' values
    _held: ExitStack = field(default_factory=ExitStack)

    @classmethod
    def of(cls, settings: Sequence[Settings], points: list[dict[str, str]]) -> "Sweep":
        """The sweep of these points. Its default folder depends on what they share, so that more values add to it."""
        if len({cls.folder_name(point) for point in points}) < len(points):
            raise InputError("a sweep may take each value only once")
        first, *others = (entry.identity() for entry in settings)
        shared = {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}
        default = f"results/{settings[0].name}/sweep-{short_hash([shared, list(points[0])])}"
        return cls(Path(settings[0].output_dir or default).expanduser(), points)

    @staticmethod
    def folder_name(point: Mapping[str, Any]) -> str:
        """Such as ``lasso.gamma=1,design.n_subjects=10``; with a hash if a value does not fit in a name."""
        name = ",".join(f"{key.lstrip('+')}={value}" for key, value in point.items()) or "point"
        safe = re.sub(r"[^\w.,=+-]+", "_", name)[:100]
        return name if safe == name else f"{safe}-{short_hash(name)[:6]}"

    def open(self) -> None:
        """Claim the folder until this process ends, and record the points."""
        points = [{"folder": self.folder_name(point), "values": point} for point in self.points]
        self._held.enter_context(folders.claim(self.folder, None, {}, {"points": points}))
