"""What a command asks for, and where its results go."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from snmmstudy.config.settings import Settings, short_hash
from snmmstudy.runs import folders
from snmmstudy.study import manifests


@dataclass(frozen=True)
class Plan:
    """One experiment."""

    settings: Settings
    departures: list[str] = field(default_factory=list)  # the settings that are not the paper's
    parts: list["Plan"] = field(default_factory=list)  # the studies of `paper` or `robustness`
    label: str = ""  # a part's folder
    unread: list[str] = field(default_factory=list)  # the settings that were given, and have no effect

    def default_folder(self, inputs: Mapping[str, str]) -> Path:
        """`output_dir`, or ``results/<experiment>/<hash of the settings>``, or the folder that it adds to."""
        if self.settings.output_dir:
            return Path(self.settings.output_dir).expanduser()
        identity = [self.settings.identity(), inputs, *(part.settings.identity() for part in self.parts)]
        identity += [options for plan in self.parts or [self] if (options := plan.settings.method_options())]
        preferred = Path(f"results/{self.settings.name}/{short_hash(identity)}")
        return folders.find(preferred, "[0-9a-f]" * 10, lambda folder: not self.conflicts(folder, inputs))

    def conflicts(self, folder: Path, inputs: Mapping[str, str] | None) -> folders.Conflicts:
        """What keeps this plan out of a folder that has a manifest. Without `inputs`, the data are not compared."""
        manifest = folders.read_manifest(folder)
        found = folders.conflicts(manifest, self.settings, manifest["inputs"] if inputs is None else inputs)
        for part in self.parts:
            if (folder / part.label / manifests.MANIFEST).exists():
                found |= part.conflicts(folder / part.label, None)
        return found
