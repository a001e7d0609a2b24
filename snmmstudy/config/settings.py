"""The typed settings of a run. Their defaults are in `conf/`, and their groups in `sections.py`."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Discriminator, Field, Tag, ValidationError, field_validator, model_validator

from snmmstudy.config.constants import constant_names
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
    Snm,
    Spline,
    Start,
    TargetMcse,
    Theory,
    TrueNoise,
    Truth,
)
from snmmstudy.errors import InputError, check_choice

EXPERIMENTS = ("parametric", "semiparam", "auction", "theory", "paper", "fit", "robustness", "power")
SIMULATIONS = ("parametric", "semiparam")
METHODS = ("joint_saem", "lasso_saem", "semi_saem", "snm")
KNOWN_METHODS = ("known_saem", "known_nlme")
STUDY_METHODS = (*METHODS, *KNOWN_METHODS, "lasso_saem_boxes")

# Options of `SNMM` that only +experiment=fit has. Each is None at its default, so that older folders keep their hash.
FIT_OPTIONS = ("response_scale", "curve_by", "estimate_period", "reference")

_BY_TARGET = Discriminator(lambda value: "<plugin>" if isinstance(value, dict) and "_target_" in value else "<stock>")
_Plugin = Annotated[Plugin, Tag("<plugin>")]
_FITTING = (
    "seed",
    "model",
    "dictionary",
    "covariance",
    "random_effects",
    "start",
    "saem",
    "lasso",
    "spline",
    "snm",
    "joint",
    "level",
)
_RELEVANT = {
    "parametric": (*_FITTING, "curve", "design", "truth"),
    "semiparam": (*_FITTING, "curve", "design", "truth"),
    "fit": (*_FITTING, "methods", "criteria", "covariates", "data", *FIT_OPTIONS),
    "auction": (*_FITTING, "methods", "criteria", "auction"),
    "theory": ("seed", "replicates", "theory", "model", "design", "truth"),
    "paper": ("seed",),
    "robustness": (*_FITTING, "curve", "design", "truth"),
    "power": ("seed", "level", "model", "design", "truth"),
}
_WHEREABOUTS = (
    "data.path",
    "truth.fit",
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
        simulated = self.name in SIMULATIONS or self.name in ("paper", "robustness")
        for name, entry in self.estimators.items():
            if name in METHODS + KNOWN_METHODS or "_target_" not in entry:
                raise InputError(f"estimators.{name} needs a _target_, and a name that no built-in method has")
        offered = (*STUDY_METHODS, *self.estimators) if simulated else METHODS + ("pilot",) * (self.name == "power")
        for method in self.methods:
            check_choice("method", method, offered)
        self._check_truth()
        self._check_targets()
        if len(set(self.methods)) < len(self.methods) or len(set(self.criteria)) < len(self.criteria):
            raise InputError("methods and criteria may name each choice only once")
        if self.name in ("fit", "auction") and len(self.criteria) > 1:
            raise InputError("a single fit has one criterion; choose from: 'criteria=[reml]', 'criteria=[ml]'")
        for key in ("covariates", "compare", *FIT_OPTIONS):
            if getattr(self, key) and self.name != "fit":
                raise InputError(f"{key} is a setting of +experiment=fit only")
        if self.n_jobs == 0:
            raise InputError("n_jobs must be a number of workers, or -1 for all cores")
        if self.saem.burn_in is not None and not self.saem.burn_in < (self.saem.iterations or 0):
            raise InputError(
                f"saem.burn_in ({self.saem.burn_in}) must be below saem.iterations ({self.saem.iterations})"
            )
        if not self.truth.range[0] < self.truth.range[1]:
            raise InputError(f"truth.range must be [low, high], not {list(self.truth.range)}")
        needed = ("path", "subject") if self.data.wide else ("path", "subject", "time", "response")
        absent = [f"data.{key}" for key in needed if getattr(self.data, key) is None]
        if self.name == "fit" and absent:
            raise InputError(f"+experiment=fit needs the file and its columns; set {', '.join(absent)}")
        return self

    def _check_truth(self) -> None:
        truth, piloted = self.truth, self.name == "power"
        for key, least in (("n_subjects", 2), ("n_times", 1)):
            if (count := getattr(self.design, key)) < least and (count or not piloted):
                raise InputError(f"design.{key} is {count}, but it should be greater than or equal to {least}")
        if piloted and truth.fit is None:
            raise InputError("+experiment=power needs truth.fit: a saved fit, or the folder of +experiment=fit")
        if not piloted and (truth.fit is not None or truth.effect_scale is not None):
            raise InputError("truth.fit and truth.effect_scale are settings of +experiment=power only")
        if truth.noise and self.name not in SIMULATIONS:
            raise InputError(f"+experiment={self.name} takes no truth.noise; +experiment=semiparam does")

    def _check_targets(self) -> None:
        if self.targets and self.name == "fit":
            raise InputError("target_mcse is a setting of simulations, and +experiment=fit has no replicates")
        if "power" in self.targets and self.name != "power":
            raise InputError("target_mcse.power is a setting of +experiment=power only")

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
        given, joint = self.noise.model_dump(exclude_none=True), method == "joint_saem"
        if joint and not given and self.joint.noise:
            given = self.joint.noise.model_dump(exclude_none=True)
        if joint and not given:
            return dict.fromkeys(NoiseSettings.model_fields, "auto")
        return WHITE | {key: choice for key, choice in given.items() if choice != "same"}

    def identity(self) -> dict[str, Any]:
        """The settings that decide each fit's result, by dotted key. More replicates or methods only add fits."""
        values = flatten(self.model_dump(mode="json", include={"name", *_RELEVANT[self.name]}))
        return {key: value for key, value in values.items() if key not in _WHEREABOUTS}

    def method_options(self) -> dict[str, Any]:
        """By method, the options that decide its results alone. Two runs must agree on the methods that they share."""
        noisy = [name for name in ("joint_saem", "known_saem") if name in self.methods]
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
    sections["target_mcse"] = TargetMcse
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
        key: [values[key]] for key in ("methods", "criteria", "random_effects") if isinstance(values.get(key), str)
    }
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
