"""Planning a sweep: every point is built, checked and compared with the stored ones before anything is written."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from snmmstudy.config.settings import short_hash
from snmmstudy.errors import InputError, listing
from snmmstudy.runs import folders, points
from snmmstudy.runs.plan import Plan
from snmmstudy.runs.points import Point, Values, bare, signature


class Sweep:
    """Several experiments, each in its own folder within one.

    `choices` has the values of each key on the command line, and `planner` makes the plan of some such words.
    """

    def __init__(self, choices: Mapping[str, Sequence[str]], planner: Callable[[list[str]], Plan]) -> None:
        self.choices, self._planner = choices, planner
        self.keys = [key for key, values in choices.items() if len(values) > 1]
        if "output_dir" in self.keys:
            raise InputError("output_dir is the folder of the whole sweep; put a path with commas in quotes")
        self.runs = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
        if len(set(map(signature, self.runs))) < len(self.runs):
            raise InputError("a sweep may take each value only once")
        self.plans = [self._plan(run) for run in self.runs]
        self.folder = self._folder()

    def _plan(self, values: Values) -> Plan:
        """The plan that this command gives at a point, which may be one of an earlier command's."""
        given = {bare(key): value for key, value in values.items()}
        words = {key: given.pop(bare(key), own[0]) for key, own in self.choices.items()}
        return self._planner([f"{key}={value}" for key, value in words.items()])

    def _folder(self) -> Path:
        """By default it depends on what the points share, so that more values add to it."""
        if (settings := self.plans[0].settings).output_dir:
            return Path(settings.output_dir).expanduser()
        first, *others = (plan.settings.identity() | plan.settings.method_options() for plan in self.plans)
        shared = {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}
        default = Path(f"results/{settings.name}/sweep-{short_hash([shared, sorted(map(bare, self.keys))])}")
        return folders.find(default, "sweep-*", lambda folder: bool(self._earlier(folder)))

    def _earlier(self, folder: Path) -> list[Point]:
        """A folder's points, after checking that this command would have made each of them as it is."""
        from snmmstudy.cli.pipeline import inputs_of

        if folders.check(folder, None, {}) is None or not (earlier := points.stored(folder)):
            return []
        swept = set(map(bare, earlier[0].values))
        if not set(map(bare, self.keys)) <= swept <= set(map(bare, self.choices)):
            raise InputError(
                f"'{folder}' holds a sweep over {listing(sorted(swept)) or 'nothing'}, and this one is over "
                f"{listing(sorted(map(bare, self.keys))) or 'nothing'}; set another output_dir"
            )
        for point in earlier:
            plan = self._plan(point.values)
            inputs = None if swept & {"data.path", "truth.fit"} else inputs_of(plan.settings)
            folders.refuse(folder / point.folder, plan.conflicts(folder / point.folder, inputs))
        return [point._replace(checked=True) for point in earlier]

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Check everything, record the points, and hold the folder."""
        from snmmstudy.cli import pipeline

        unread = sorted(set.intersection(*(set(plan.unread) for plan in self.plans)))
        pipeline.warn_of_unread(unread)
        known = {signature(point.values): point for point in self._earlier(self.folder)}
        order = [bare(key) for key in next(iter(known.values())).values] if known else map(bare, self.keys)
        keys = [next(key for key in self.choices if bare(key) == name) for name in order]
        for run, plan in zip(self.runs, self.plans, strict=True):
            values = {key: run[key] for key in keys}
            name = points.folder_name(values, [point.folder for point in known.values()])
            point = known.setdefault(signature(values), Point(name, values, True))
            pipeline.check(plan, self.folder / point.folder)
        entries = {"points": [point._asdict() for point in known.values()], "unread": unread}
        with folders.claim(self.folder, None, {}, entries):
            yield


def point_folder(folder: Path, run: Values) -> Path:
    """Where a job of an opened sweep writes, given its command line."""
    listed = (Point(**entry) for entry in folders.read_manifest(folder)["points"])
    return folder / next(point.folder for point in listed if signature(point.values) <= signature(run))
