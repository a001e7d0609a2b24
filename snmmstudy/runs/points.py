"""The points of a sweep: their names, when two are the same, and which of a folder's belong together."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from snmmstudy.config.settings import Settings, parse, short_hash, tidy
from snmmstudy.errors import listing, warn
from snmmstudy.runs import folders
from snmmstudy.study import manifests

Values = Mapping[str, str]  # the swept keys' values, as on the command line
_NUMBER = re.compile(r"(?<![^\[{,:])[+-]?(0|[1-9]\d*|(?=\.\d))(\.\d*)?([eE][+-]?\d+)?(?![^\]},])")


class Point(NamedTuple):
    """One run of a sweep."""

    folder: str
    values: Values
    checked: bool = False  # whether it was compared with the others before it was fitted


def bare(key: str) -> str:
    """A key without Hydra's plus signs."""
    return key.lstrip("+")


def plain(text: str) -> str:
    """A value as written, with one spelling for each number."""
    return _NUMBER.sub(_one_spelling, re.sub(r"(?<=[,:]) +", "", text.strip("'\"")))


def _one_spelling(number: re.Match[str]) -> str:
    value = number[0] if number[0].isdigit() else tidy(float(number[0]))
    return str(value).removesuffix(".0")


def signature(values: Values) -> frozenset[tuple[str, str]]:
    """What two spellings of one point have in common."""
    return frozenset((bare(key), plain(text)) for key, text in values.items())


def shown(values: Values) -> dict[str, Any]:
    """The values for a table; numbers are numbers."""
    texts = {bare(key): plain(text) for key, text in values.items()}
    return {
        key: text if not _NUMBER.fullmatch(text) else int(text) if text.lstrip("-").isdigit() else float(text)
        for key, text in texts.items()
    }


def folder_name(values: Values, taken: Iterable[str] = ()) -> str:
    """Such as ``lasso.gamma=1,design.n_subjects=10``; with a hash if a value does not fit, or the name is `taken`."""
    name = ",".join(f"{bare(key)}={value}" for key, value in values.items()) or "point"
    safe = re.sub(r"[^\w.,=+-]+", "_", name)[:100]
    is_free = _on_disk(name) not in map(_on_disk, taken)
    return name if safe == name and is_free else f"{safe}-{short_hash(name)[:6]}"


def _on_disk(name: str) -> str:
    """Windows and macOS ignore letter case, and Windows drops a final point."""
    return name.casefold().rstrip(".")


def stored(folder: Path) -> list[Point]:
    """A sweep's started points, without those whose unswept settings differ from the oldest one's."""
    listed = [Point(**entry) for entry in folders.read_manifest(folder)["points"]]
    found: dict[frozenset[tuple[str, str]], Point] = {}
    for point in [*listed, *_unlisted(folder, listed)]:
        if (folder / point.folder / manifests.MANIFEST).exists():
            found.setdefault(signature(point.values), point)
    points = list(found.values())
    if all(point.checked for point in points):
        return points
    # Release 0.1.0 rewrote the list before it compared anything, so its folders can hold several studies.
    entries = [folders.read_manifest(folder / point.folder) for point in points]
    ages = [
        (not point.checked, entry["created"], not _reported(folder, point))
        for point, entry in zip(points, entries, strict=True)
    ]
    first = entries[ages.index(min(ages))]
    gaps = [folders.conflicts(first, parse(entry["settings"]), entry["inputs"]) for entry in entries]
    strays = {
        point.folder: keys
        for point, gap in zip(points, gaps, strict=True)
        if not point.checked and (keys := [key for key in gap if not _follows(key, points, gaps, entries)])
    }
    if strays:
        warn(
            f"In '{folder}', {listing(list(strays))} ran with another "
            f"{', '.join(sorted(set().union(*strays.values())))} than the oldest point, and "
            "cannot be joined to it; each still opens from its own folder."
        )
    return [point for point in points if point.folder not in strays]


def _reported(folder: Path, point: Point) -> bool:
    return (folder / point.folder / "report.html").exists()


def _unlisted(folder: Path, listed: Sequence[Point]) -> list[Point]:
    """Points that release 0.1.0 dropped from the list, known by their folders' names."""
    keys, found = {bare(key): key for key in listed[0].values} if listed else {}, []
    for path in sorted(folder.glob(f"*=*/{manifests.MANIFEST}")):
        name = path.parent.name
        given = dict(word.partition("=")[::2] for word in name.split(","))
        hashed = re.search(r"_.*-[0-9a-f]{6}$", name)
        if given.keys() == keys.keys() and not hashed and name not in (point.folder for point in listed):
            found.append(Point(name, {keys[key]: given[key] for key in keys}))
    return found


def _follows(key: str, points: Sequence[Point], gaps: Sequence[folders.Conflicts], entries: Sequence[Any]) -> bool:
    """Whether the swept keys explain why a setting differs between points."""
    for swept in map(bare, points[0].values):
        if f"{key}.".startswith(f"{swept}.") or (key.startswith("sha256") and swept == "data.path"):
            return True
        if re.split(r"[.@/]", swept)[0] not in Settings.model_fields:  # a group such as experiment sets anything
            return True
        if (key, swept) == ("design.time_step", "design.n_times"):
            designs = [manifest["settings"]["design"] for manifest in entries]
            if len({f"{design['time_step'] * design['n_times']:.9g}" for design in designs}) == 1:
                return True
        # An interpolation: one value for each of at least three swept ones.
        pairs = {(shown(point.values)[swept], str(gap.get(key))) for point, gap in zip(points, gaps, strict=True)}
        if len(pairs) == len(dict(pairs)) == len({value for _, value in pairs}) > 2:
            return True
    return False
