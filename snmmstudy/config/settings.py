"""The typed settings of a run. Their defaults are in `conf/`, and their groups in `sections.py`."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Discriminator, Field, Tag, ValidationError, field_validator, model_validator

from snmmstudy.config.constants import constant_names
from snmmstudy.config.experiments import EXPERIMENTS, Experiment
from snmmstudy.config.sections import (
    MODEL_KEYS,
    WHITE,
    Auction,
    Count,
    CurveSettings,
    Dask,
    Data,
    Design,
    DictionarySettings,
    Group,
    Hide,
    Joint,
    Lasso,
    ModelSettings,
    NoiseSettings,
    Plugin,
    Positive,
    Saem,
    Share,
    Show,
    Snm,
    Spline,
    Start,
    TargetMcse,
    Theory,
    TrueNoise,
    Truth,
)
from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.tuning.registry import METHODS

_BY_TARGET = Discriminator(lambda value: "<plugin>" if isinstance(value, dict) and "_target_" in value else "<stock>")
_Plugin = Annotated[Plugin, Tag("<plugin>")]
_WHEREABOUTS = (
    "data.path",
    "truth.fit",
    "generator.depends",
    "auction.url",
    "auction.sha256",
    "auction.cache",
)  # the input's hash stands for these


class Settings(Group):
    """Everything that a run can be told."""

    name: str
    output_dir: str | None
    seed: Annotated[int, Field(ge=0, strict=True)]
    replicates: Count
    methods: Annotated[list[str], Field(min_length=1)]
    criteria: Annotated[list[Literal["ml", "reml"]], Field(min_length=1)]
    covariance: Literal["diagonal", "full"]
    random_effects: list[str] | None
    covariates: str | dict[str, str] | None
    level: Share
    n_jobs: Annotated[int, Field(strict=True)]
    dask: Dask
    allow_other_version: bool
    model: Annotated[Annotated[ModelSettings, Tag("<stock>")] | _Plugin, _BY_TARGET]
    dictionary: Annotated[Annotated[DictionarySettings, Tag("<stock>")] | _Plugin, _BY_TARGET]
    curve: Annotated[Annotated[CurveSettings, Tag("<stock>")] | _Plugin, _BY_TARGET]
    design: Design
    truth: Truth
    start: Start
    saem: Saem
    lasso: Lasso
    spline: Spline
    snm: Snm
    joint: Joint
    estimators: dict[str, Plugin]
    data: Data
    auction: Auction
    theory: Theory
    time_limit: Positive | None = None
    noise: NoiseSettings = NoiseSettings()
    compare: bool | Hide | list[Hide] = False
    target_mcse: TargetMcse | None = None
    response_scale: Literal["sqrt", "log", "auto", "identity"] | None = None
    curve_by: str | None = None
    estimate_period: bool | None = None
    reference: dict[str, str] | None = None
    generator: Plugin | None = None
    grid: dict[str, Any] | None = None
    show: Show | None = None
    redo: list[str] | None = None
    point_reports: bool = True
    quantities: list[str | dict[str, Any]] | None = None

    @property
    def experiment(self) -> Experiment:
        """Its entry."""
        return EXPERIMENTS[self.name]

    @field_validator("response_scale", "estimate_period")
    @classmethod
    def _default_is_none(cls, value: str | bool | None) -> str | bool | None:
        return None if value in ("identity", False) else value

    @field_validator("reference", mode="before")
    @classmethod
    def _from_pairs(cls, given: Any) -> Any:
        """``[[column, group], ...]`` can name any column, which a mapping on Hydra's command line cannot."""
        if isinstance(given, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in given):
            return {str(column): group for column, group in given}
        return given

    @model_validator(mode="after")
    def _agree(self) -> Self:
        check_choice("experiment", self.name, EXPERIMENTS)
        self._check_own_keys()
        self._check_methods()
        for key, least in (("n_subjects", 2), ("n_times", 1)):
            if (count := getattr(self.design, key)) < least and (count or self.truth.fit is None):
                raise InputError(f"design.{key} is {count}, but it should be greater than or equal to {least}")
        if self.n_jobs == 0:
            raise InputError("n_jobs must be a number of workers, or -1 for all cores")
        if self.saem.burn_in is not None and not self.saem.burn_in < (self.saem.iterations or 0):
            raise InputError(
                f"saem.burn_in ({self.saem.burn_in}) must be below saem.iterations ({self.saem.iterations})"
            )
        if not self.truth.range[0] < self.truth.range[1]:
            raise InputError(f"truth.range must be [low, high], not {list(self.truth.range)}")
        return self

    def _check_own_keys(self) -> None:
        """Those that this experiment needs, and those that only others take."""
        experiment, given = self.experiment, flatten(self.model_dump(exclude_defaults=True))
        given |= dict.fromkeys(("data.time", "data.response") * bool(self.data.wide), "in the columns")
        if absent := [key for key in experiment.needs if not any(is_within(own, [key]) for own in given)]:
            raise InputError(f"+experiment={self.name} needs {experiment.if_missing.format(', '.join(absent))}")
        for key in dict.fromkeys(key for other in EXPERIMENTS.values() for key in other.only_here):
            if key not in experiment.only_here and any(is_within(own, [key]) for own in given):
                takers = [f"+experiment={other.name}" for other in EXPERIMENTS.values() if key in other.only_here]
                raise InputError(f"{key} is a setting of {' and '.join(takers)} only")
        if self.targets and not experiment.has_replicates and not experiment.may_be_missing:
            raise InputError(f"target_mcse is a setting of simulations, and +experiment={self.name} has no replicates")

    def _check_methods(self) -> None:
        experiment = self.experiment
        built_in = [name for name in experiment.methods if name in METHODS and not METHODS[name].has_haar_boxes]
        for name, entry in self.estimators.items():
            if name in built_in or "_target_" not in entry:
                raise InputError(f"estimators.{name} needs a _target_, and a name that no built-in method has")
        offered = [*experiment.methods, *(self.estimators if experiment.takes_own_methods else ())]
        for method in self.methods:
            check_choice("method", method, offered)
        for method in self.redo or ():
            check_choice("method in redo", method, self.methods)
        if len(set(self.methods)) < len(self.methods) or len(set(self.criteria)) < len(self.criteria):
            raise InputError("methods and criteria may name each choice only once")
        if not experiment.has_replicates and len(self.criteria) > 1:
            raise InputError("a single fit has one criterion; choose from: 'criteria=[reml]', 'criteria=[ml]'")

    @property
    def targets(self) -> dict[str, float]:
        """By measure, the Monte Carlo error below which a simulation may stop."""
        return self.target_mcse.model_dump(exclude_none=True) if self.target_mcse else {}

    @property
    def hidden(self) -> list[str]:
        """What the cross-validations that `compare` asks for hide."""
        if isinstance(self.compare, bool):
            return list(get_args(Hide)) * self.compare
        return [self.compare] if isinstance(self.compare, str) else list(self.compare)

    def noise_of(self, method: str) -> dict[str, str]:
        """A built-in method's noise. The key `subjects` is left out where it is ``same``, as in older folders."""
        given, joint = self.noise.model_dump(exclude_none=True), method in METHODS and METHODS[method].draws_f
        if joint and not given and self.joint.noise:
            given = self.joint.noise.model_dump(exclude_none=True)
        if joint and not given:
            return dict.fromkeys(NoiseSettings.model_fields, "auto")
        return WHITE | {key: choice for key, choice in given.items() if choice != "same"}

    def identity(self) -> dict[str, Any]:
        """The settings that decide each fit's result, by dotted key. More replicates or methods only add fits."""
        values = flatten(self.model_dump(mode="json", include={"name", *self.experiment.identity}))
        return {key: value for key, value in values.items() if key not in _WHEREABOUTS}

    def method_options(self) -> dict[str, Any]:
        """By method, the options that decide its results alone. Two runs must agree on the methods that they share."""
        if self.generator:  # its methods have fingerprints instead
            return {}
        noisy = [
            name
            for name in self.methods
            if name not in self.estimators and name in METHODS and METHODS[name].takes_any_noise
        ]
        options: dict[str, Any] = {name: {"noise": self.noise_of(name)} for name in noisy}
        for entry in options.values():
            if list(entry["noise"].values()) == ["auto"] * len(NoiseSettings.model_fields):
                del entry["noise"]["subjects"]  # as older folders write `auto`
        return options | {name: {"estimators": {name: entry}} for name, entry in self.estimators.items()}

    def conflicts(self, own_options: Mapping[str, Any], other: "Settings") -> dict[str, tuple[Any, Any]]:
        """What keeps another run's fits from this one's, whose methods had `own_options`: each key's two values."""
        if self.name != other.name:
            return {"experiment": (self.name, other.name)}
        sides, options = [self.identity(), other.identity()], (own_options, other.method_options())
        for name in options[0].keys() & options[1].keys():
            for side, entries in zip(sides, options, strict=True):
                side |= flatten(entries[name])
        return {key: (sides[0].get(key), sides[1].get(key)) for key in differences(*sides)}


def is_within(key: str, groups: Iterable[str]) -> bool:
    """Whether a dotted key is one of these, or lies in one."""
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


def tidy(value: Any) -> Any:
    """A value without the rounding errors of sums, such as 0.3 for 0.30000000000000004; lists too."""
    if isinstance(value, float) and math.isclose(short := float(f"{value:.12g}"), value, rel_tol=1e-14):
        return short
    return [tidy(entry) for entry in value] if isinstance(value, list) else value


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by dotted key, without those that are null."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value
    return flat


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The keys whose values differ."""
    return sorted(key for key in old.keys() | new.keys() if tidy(old.get(key)) != tidy(new.get(key)))


def short_hash(value: Any) -> str:
    """Ten hexadecimal digits that stand for a value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def unknown_key(key: str) -> InputError:
    """The error for a setting that does not exist, with those beside it that do."""
    group = key.rpartition(".")[0]
    if key == "experiment":
        return InputError(f"write +experiment=NAME, with the plus; choose from: {', '.join(EXPERIMENTS)}")
    if group == "model":
        having = "; ".join(f"{name} has {', '.join(keys)}" for name, keys in MODEL_KEYS.items() if keys)
        return InputError(f"{key!r} is not a setting of this model; {having}")
    return InputError(f"unknown setting {key!r}; choose from: {', '.join(_keys_in(group))}")


def _keys_in(group: str) -> list[str]:
    """A group's dotted keys; or the top level's keys, if there is no such group."""
    sections: dict[str, Any] = {name: entry.annotation for name, entry in Settings.model_fields.items()}
    sections |= {"curve": CurveSettings, "dictionary": DictionarySettings, "truth.noise": TrueNoise}
    sections |= {"target_mcse": TargetMcse, "show": Show}
    names = {name: list(section.model_fields) for name, section in sections.items() if hasattr(section, "model_fields")}
    names |= {f"joint.{record}": constants for record, constants in constant_names().items()}
    if group not in names:
        return list(Settings.model_fields)
    return [f"{group}.{name}" for name in names[group]]


def parse(values: Mapping[str, Any]) -> Settings:
    """Validate plain values. The first fault becomes a one-line `InputError`."""
    if values.get("name") is None:
        raise InputError(
            f"name an experiment with +experiment=NAME; choose from: {', '.join(EXPERIMENTS)} (or see --help)"
        )
    # `methods=snm` is a natural way to write a list of one.
    lists = {
        key: [values[key]]
        for key in ("methods", "criteria", "random_effects", "redo", "quantities")
        if isinstance(values.get(key), str)
    }
    if values.get("methods") is None:  # all of the user's own
        lists["methods"] = list(values.get("estimators") or ["none"])
    try:
        return Settings.model_validate({**values, **lists})
    except ValidationError as errors:
        error = errors.errors()[0]
    key = re.sub(r"\.<\w+>", "", ".".join(map(str, error["loc"])))
    if error["type"] == "extra_forbidden":
        raise unknown_key(key)
    if error["type"] == "value_error":
        raise InputError(str(error["ctx"]["error"]))
    if error["type"] == "missing":
        raise InputError(f"the setting {key} is missing")
    raise InputError(f"{key} is {error['input']!r}, but {re.sub(r'^(Input|List)', 'it', error['msg'])}")
