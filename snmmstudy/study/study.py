"""A simulation study of the user's own: a generator, some methods and a grid."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from snmmstudy.errors import InputError, ProgramError, check_choice, listing, warn
from snmmstudy.study import manifests, runner
from snmmstudy.study.external import ExternalEstimator
from snmmstudy.study.fingerprints import changes, digest, fingerprint, is_comparable
from snmmstudy.study.fits import OwnFits, is_estimator
from snmmstudy.study.performance import COLUMNS, TARGETS, is_precise, summarise, tabulate
from snmmstudy.study.results import Results, hopeless_methods, read_study, shortfalls
from snmmstudy.study.store import FILE, Store, Task

Files = Sequence[str | PathLike[str]]


class Replay(tuple[Any, np.random.Generator]):
    """The data and the random numbers of one fit. For a program, `folder` holds all that it read and wrote."""

    folder: Path | None = None


class Study:
    """Run every method on data from a generator, at every point of a grid, and measure how each performs.

    Parameters
    ----------
    generator : callable
        ``generator(rng, **point)`` returns any data, and a dict of each estimand's true value. That of a curve is a
        Series indexed by time.
    methods : mapping
        By name: a function ``method(data, rng)``, an estimator such as `SNMM`, or an `ExternalEstimator`. A function
        returns a dict by estimand: a number, or a dict of any of ``estimate, std_error, lower, upper, p_value``; for a
        curve, a DataFrame with ``time, estimate`` and perhaps ``lower, upper``. It may add ``"converged": False``.
    grid : mapping, optional
        The values of each of the generator's arguments. Every combination is a point.
    output_dir : path, optional
        Where the fits are stored, so that `run` resumes. Without it, nothing is kept.
    seed : int
    level : float
        A test rejects where its p-value is below ``1 - level``. Estimators and programs are told it.
    depends : mapping, optional
        By method, or for ``"generator"``, any files that it reads. They are part of its fingerprint.

    Examples
    --------
    >>> from snmmstudy import Study
    >>> def sample(rng, n):
    ...     return rng.normal(1, 1, n), {"mean": 1}
    >>> study = Study(sample, {"average": lambda data, rng: {"mean": data.mean()}}, grid={"n": [4, 100]})
    >>> study.run(replicates=400, verbose=False).summary["empirical_se"].round(1).tolist()
    [0.5, 0.1]
    """

    def __init__(
        self,
        generator: Callable[..., Any],
        methods: Mapping[str, Any],
        grid: Mapping[str, Iterable[Any]] | None = None,
        output_dir: str | PathLike[str] | None = None,
        seed: int = 1,
        level: float = 0.95,
        depends: Mapping[str, Files] | None = None,
    ) -> None:
        if not callable(generator):
            raise InputError(f"the generator must be a function of rng and the grid's keys, not {generator!r}")
        if not (isinstance(methods, Mapping) and methods and all(isinstance(name, str) for name in methods)):
            raise InputError("methods must map each name to its method, such as {'welch': welch}")
        for name, method in methods.items():
            if isinstance(method, type) or not (callable(method) or is_estimator(method)):
                raise InputError(f"the method {name!r} must be a function or an estimator object, not {method!r}")
        _check_number("seed", seed, Integral, -1)
        _check_number("level", level, Real, 0, 1)
        self.depends = {name: _as_list(files) for name, files in (depends or {}).items()}
        for name in self.depends:
            check_choice("name in depends", name, ["generator", *methods])
        self.folder = None if output_dir is None else Path(output_dir).expanduser()
        self.fits = OwnFits(generator, _points(grid or {}), dict(methods), int(seed), float(level))

    def run(
        self,
        replicates: int = 100,
        n_jobs: int = 1,
        redo: Sequence[str] = (),
        time_limit: float | None = None,
        target_mcse: Mapping[str, float] | None = None,
        dask_address: str | None = None,
        verbose: bool = True,
    ) -> Results:
        """Fit what is not yet stored. A method that has changed is fitted again, and its old fits are set aside.

        Parameters
        ----------
        replicates : int
            Data sets at each point; with `target_mcse`, the most.
        n_jobs : int
            Worker processes, or -1 for all cores. No result depends on it.
        redo : list of str
            Methods to fit again, though they have not changed.
        time_limit : float, optional
            Seconds, after which a fit is stopped and recorded as failed.
        target_mcse : mapping, optional
            By measure, the Monte Carlo error at which to stop, such as ``{"rejection": 0.005}``.
        dask_address : str, optional
            That of a Dask scheduler, whose workers then do the fits.
        verbose : bool

        Returns
        -------
        Results
            With the tables ``estimates`` and ``summary``, and the methods `table` and `plot`.
        """
        request = self.request(replicates, n_jobs, redo, time_limit, dask_address, verbose)
        self.check(target_mcse)
        with TemporaryDirectory(prefix="snmmstudy-") as scratch:
            folder = self.folder or Path(scratch)
            with manifests.claim(folder, self.fits.seed):
                self.fit_into(folder, request, target_mcse)
                results = read_study(folder, manifests.read(folder))
        failed = hopeless_methods(results.estimates) or shortfalls(results.estimates, ["error"])
        for text in failed:
            warn(text)
        return results

    def replay(self, replicate: int, method: str, /, **point: Any) -> Replay:
        """One fit's data and random numbers, so that ``method(data, rng)`` repeats it, with any traceback.

        A program is run again, in a folder that is kept; the result's `folder` names it.
        """
        _check_number("replicate", replicate, Integral, -1)
        check_choice("method", method, self.fits.methods)
        task = Task(int(replicate), method, self.variant_at(point))
        replay = Replay((self.fits.generate(task.replicate, task.variant)[0], self.fits.rng(task)))
        if isinstance(self.fits.methods[method], ExternalEstimator):
            replay.folder = (self.folder or Path()) / "replays" / f"{replicate}-{digest(task)[:6]}"
            with suppress(ProgramError):  # its errors are in the folder
                self.fits.estimator(task).fit(replay[0], folder=replay.folder)
            print(f"The program's files are in '{replay.folder}'.")
        return replay

    # What the command line shares with `run`.

    def variant_at(self, point: Mapping[str, Any]) -> str:
        """The name under which a point's fits are stored."""
        if (variant := _variant(point)) not in self.fits.points:
            raise InputError(f"the grid has no point {variant!r}; it has {listing(list(self.fits.points))}")
        return variant

    def request(
        self, replicates: int, n_jobs: int, redo: Sequence[str], limit: float | None, address: str | None, verbose: bool
    ) -> runner.Request:
        """The arguments of `run`, checked, with the methods' fingerprints."""
        _check_number("replicates", replicates, Integral, 0)
        _check_number("time_limit", 1 if limit is None else limit, Real, 0)
        if not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise InputError("n_jobs must be a number of workers, or -1 for all cores")
        methods = {name: fingerprint(each, self.depends.get(name, ())) for name, each in self.fits.methods.items()}
        variants = list(self.fits.points)
        return runner.Request(int(replicates), methods, variants, int(n_jobs), address, limit, _as_list(redo), verbose)

    @cached_property
    def _estimands(self) -> dict[str, list[str]]:
        """By point, those of its first data set."""
        estimands = {}
        for variant in self.fits.points:
            try:
                estimands[variant] = list(self.fits.generate(0, variant)[1])
            except Exception as error:  # in the user's own code, whose traceback Python keeps as the cause
                cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                raise InputError(f"the generator fails{f' at {variant}' * bool(variant)}: {cause}") from error
        return estimands

    def _identity(self) -> dict[str, str]:
        """What decides the data and their scores."""
        generator = self.fits.generator
        paths = [(getattr(generator, "keywords", {}) | dict(point)).get("path") for point in self.fits.points.values()]
        files = [Path(path).expanduser() for path in paths if isinstance(path, str | PathLike)]  # as a stock one reads
        files = [path / "fit.zip" if path.is_dir() else path for path in files]
        own = fingerprint(generator, [*self.depends.get("generator", ()), *filter(Path.is_file, files)])
        return own | {"the seed": str(self.fits.seed), "the level": str(self.fits.level)}

    def check(self, targets: Mapping[str, float] | None) -> None:
        """Find every fault that shows without fitting, and write nothing."""
        for measure, target in (targets or {}).items():
            check_choice("measure in target_mcse", measure, TARGETS)
            _check_number(f"target_mcse of {measure}", target, Real, 0)
        if self.folder is not None and (self.folder / FILE).exists():
            with Store(self.folder) as store:
                self._refuse_other_data(store)
        assert self._estimands
        for method in self.fits.methods:
            self.fits.rehearse(method)

    def _refuse_other_data(self, store: Store) -> None:
        old, new = store.context.get("identity"), self._identity()
        if old is None or not any(row["status"] != "error" for _, row in store.items()):
            return
        if not is_comparable(old, new):
            old = {part: old[part] for part in ("the seed", "the level")}
        if changed := [part for part in changes(old, new) if part in new]:
            name = getattr(getattr(self.fits.generator, "func", self.fits.generator), "__name__", "generator")
            raise InputError(
                f"'{store.path.parent}' holds fits of other data: for the generator {name!r}, {' and '.join(changed)} "
                "changed; set another output_dir"
            )

    def fit_into(self, folder: Path, request: runner.Request, targets: Mapping[str, float] | None) -> None:
        """Do the missing fits, in a folder that the caller holds."""
        points = {name: {key: _shown(x) for key, x in point.items()} for name, point in self.fits.points.items()}
        context = {"identity": self._identity(), "points": points, "estimands": self._estimands}
        context |= {"methods": list(request.methods), "level": self.fits.level, "targets": dict(targets or {})}
        with Store(folder, writable=True) as store:
            self._refuse_other_data(store)
            store.context = context | {"replicates": request.replicates, "stopped_at": None}

            def is_enough(count: int) -> bool:
                so_far = context | {"replicates": count}
                if is_met := is_precise(summarise(tabulate(store, so_far), self.fits.level), targets or {}):
                    store.context = so_far | {"stopped_at": count}
                return is_met

            runner.run(self.fits, store, request, is_enough if targets else None)


def _check_number(name: str, value: Any, kind: type, above: float, below: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, kind) or not above < value < below:  # type: ignore[operator]
        what = f"a whole number from {above + 1}" if kind is Integral else f"a number between {above} and {below}"
        raise InputError(f"{name} must be {what}, not {value!r}")


def _as_list(values: Any) -> list[Any]:
    """One value stands for a list of one."""
    return [values] if isinstance(values, str | Mapping) or not isinstance(values, Iterable) else list(values)


def _shown(value: Any) -> Any:
    """A grid's value as a table's cell."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", None) or (str(value) if isinstance(value, list | tuple | dict) else digest(value))


def _variant(point: Mapping[str, Any]) -> str:
    """A point as text, which is the same for any order of the keys, and for 1 and 1.0."""
    texts = []
    for key in sorted(point):
        shown = _shown(point[key])
        text = json.dumps(int(shown) if isinstance(shown, float) and shown.is_integer() else shown)
        texts.append(f"{key}={text}" + f" {digest(point[key])}" * callable(point[key]))
    return ", ".join(texts)


def _points(grid: Mapping[str, Iterable[Any]]) -> dict[str, dict[str, Any]]:
    if not isinstance(grid, Mapping):
        raise InputError("grid must map each of the generator's arguments to its values, such as {'n': [10, 40]}")
    lists = {key: _as_list(values) for key, values in grid.items()}
    for key, values in lists.items():
        if key in COLUMNS:
            raise InputError(f"the grid's key {key!r} is also a column of the results; give it another name")
        if not values or len({_variant({key: value}) for value in values}) < len(values):
            raise InputError(f"the grid's {key!r} needs at least one value, and may have each only once")
    points = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    return {_variant(point): point for point in points}
