"""The experiments. Each is one entry, with its own settings and the code that checks, runs, loads and reports it.

Its code is named as text, and imported when it is needed: a single fit should not wait for the others.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pkgutil import resolve_name
from typing import Any

from snmmstudy.config.sections import NOISES
from snmmstudy.estimation.tuning.registry import SNMM_METHODS, STUDY_METHODS

# Options of `SNMM` that only +experiment=fit has. Each is None at its default, so that older folders keep their hash.
FIT_OPTIONS = ("response_scale", "curve_by", "estimate_period", "reference")
PAPER_PARTS = ("parametric", "semiparam", "auction", "theory")
Values = dict[str, Any]  # a run's settings, as plain data


@dataclass(frozen=True)
class Experiment:
    """A key in any of these lists stands for all those within it."""

    name: str
    identity: tuple[str, ...]  # the keys that decide each fit's result
    reads: tuple[str, ...]  # those that it reads at all; a run warns of others
    steps: Mapping[str, str]  # by step, its function; see `step`
    only_here: tuple[str, ...] = ()  # keys that an experiment without them refuses
    needs: Mapping[str, str] = field(default_factory=dict)  # keys with no default: a stand-in for each
    if_missing: str = ""  # what to say of those
    methods: tuple[str, ...] = STUDY_METHODS
    takes_own_methods: bool = True
    has_replicates: bool = True
    is_the_papers: bool = False  # whether a report names the settings that depart from the defaults
    may_be_missing: bool = False  # as a part, since its data must be downloaded
    stores_rows: bool = True  # so that its report may be left out
    parts: Callable[[Values, Callable[[str], Values]], dict[str, Values]] | None = None  # the studies within it
    part_key: str = "experiment"  # the column that tells those apart

    def step(self, name: str) -> Callable[..., Any]:
        """One of its functions. All but ``load`` and ``report`` may be absent.

        ``read(settings)`` gives any data, and the hashes of the files read. ``check(settings, data)`` finds every
        fault that shows without fitting. ``run(settings, data, folder)`` does what the folder lacks. ``load(folder,
        manifest)`` gives its `Results`, and ``report(folder, trust)`` writes its page. ``refit(settings, task,
        folder)`` repeats one fit.
        """
        return resolve_name(f"snmmstudy.{self.steps[name]}")  # type: ignore[no-any-return]


def _in(module: str, *steps: str) -> dict[str, str]:
    return {step: f"{module}:{step}" for step in steps}


def _studies_of_the_paper(own: Values, of_experiment: Callable[[str], Values]) -> dict[str, Values]:
    return {name: of_experiment(name) for name in PAPER_PARTS}


def _kinds_of_noise(own: Values, of_experiment: Callable[[str], Values]) -> dict[str, Values]:
    return {name: own | {"name": "semiparam", "truth": own["truth"] | {"noise": name}} for name in NOISES}


_FITTING = ("seed", "model", "dictionary", "covariance", "random_effects", "start", "saem", "lasso", "spline", "snm")
_FITTING += ("joint", "level")  # type: ignore[assignment]
_FITS = ("methods", "criteria", "level")
_RUNNING = ("replicates", "target_mcse", "time_limit", "dask", "redo")
_SIZES = ("design.n_subjects", "design.n_times")
_EFFECTS = ("model", *_SIZES, "design.time_step", "design.irregular", "truth.mu", "truth.gamma")
_TRUTH = ("curve", "design.held_out", "truth.sigma2", "truth.range", "truth.noise")
_STACKED = {"load": "runs.results:stacked"}

_FIRST_STUDY = Experiment(
    "parametric",
    identity=(*_FITTING, "curve", "design", "truth"),
    reads=(*_FITS, *_RUNNING, *_EFFECTS, *_TRUTH),
    steps=_in("paper.simulation", "check", "run", "refit")
    | {"load": "paper.results:load", "report": "paper.reports.simulation:first_study"},
    only_here=("truth.noise",),
    is_the_papers=True,
)
_FIT = Experiment(
    "fit",
    identity=(*_FITTING, "methods", "criteria", "covariates", "data", *FIT_OPTIONS),
    reads=(*_FITS, "model", "data", "covariates", "compare", "quantities", *FIT_OPTIONS),
    steps=_in("runs.single_fit", "read", "check", "run")
    | {"load": "runs.results:single", "report": "report.fit:report"},
    only_here=("covariates", "compare", "quantities", *FIT_OPTIONS),
    needs={f"data.{key}": "x" for key in ("path", "subject", "time", "response")},
    if_missing="the file and its columns; set {}",
    methods=SNMM_METHODS,
    takes_own_methods=False,
    has_replicates=False,
    stores_rows=False,
)
_ENTRIES = (
    _FIRST_STUDY,
    replace(
        _FIRST_STUDY, name="semiparam", steps={**_FIRST_STUDY.steps, "report": "paper.reports.simulation:second_study"}
    ),
    replace(
        _FIT,
        name="auction",
        identity=(*_FITTING, "methods", "criteria", "auction"),
        reads=(*_FITS, "model", "auction", "data.path"),
        steps={**_FIT.steps, **_in("paper.auction", "read", "run"), "report": "paper.reports.auction:report"},
        only_here=(),
        needs={},
        is_the_papers=True,
        may_be_missing=True,
    ),
    Experiment(
        "theory",
        identity=("seed", "replicates", "theory", "model", "design", "truth"),
        reads=(*_EFFECTS, "replicates", "theory"),
        steps=_in("paper.theory", "check", "run")
        | {"load": "paper.results:theory", "report": "paper.reports.theory:report"},
        methods=SNMM_METHODS,
        takes_own_methods=False,
        is_the_papers=True,
    ),
    Experiment(
        "paper",
        identity=("seed",),
        reads=(),  # but its parts do
        steps=_STACKED | {"report": "paper.reports.index:report"},
        stores_rows=False,
        parts=_studies_of_the_paper,
    ),
    _FIT,
    Experiment(
        "robustness",
        identity=_FIRST_STUDY.identity,
        reads=_FIRST_STUDY.reads,
        steps=_STACKED | {"report": "paper.reports.robustness:report"},
        parts=_kinds_of_noise,
        part_key="noise_kind",
    ),
    Experiment(
        "power",
        identity=("seed", "level", "model", "design", "truth"),
        reads=(*_FITS, *_RUNNING, *_SIZES, "truth.fit", "truth.effect_scale"),
        steps=_in("paper.power", "read", "check", "run", "refit")
        | {"load": "paper.results:load", "report": "paper.reports.power:report"},
        only_here=("truth.fit", "truth.effect_scale", "target_mcse.power"),
        needs={"truth.fit": "x"},
        if_missing="{}: a saved fit, or the folder of +experiment=fit",
        methods=(*SNMM_METHODS, "pilot"),
        takes_own_methods=False,
    ),
    Experiment(
        "study",
        identity=("seed", "level", "generator"),
        reads=("methods", "level", *_RUNNING, "generator", "grid", "estimators", "show"),
        steps=_in("runs.own_study", "check", "run", "refit")
        | {"load": "study.results:read_study", "report": "report.own_study:report"},
        only_here=("generator", "grid", "show", "target_mcse.rejection"),
        needs={"generator._target_": "x", "estimators": "{x:{_target_:x}}"},
        if_missing="{}: a function that makes the data, and each method's name with its _target_",
        methods=(),
    ),
)
EXPERIMENTS = {entry.name: entry for entry in _ENTRIES}
