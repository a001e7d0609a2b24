"""The typed settings of a run. Their defaults are in `conf/`; a key added after a release needs one here too."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationError, model_validator

from snmmstudy.errors import InputError, check_choice

EXPERIMENTS = ("parametric", "semiparam", "auction", "theory", "paper", "fit")
SIMULATIONS = ("parametric", "semiparam")
METHODS = ("joint_saem", "lasso_saem", "semi_saem", "snm")
KNOWN_METHODS = ("known_saem", "known_nlme")
STUDY_METHODS = (*METHODS, *KNOWN_METHODS, "lasso_saem_boxes")
WHITE = {"correlation": "none", "variance": "constant", "tails": "normal"}
MODEL_KEYS = {
    "shape_invariant": (),
    "sitar": (),
    "circadian": ("period", "amplitude", "periodic"),
    "custom": ("effects", "a", "b", "c", "period", "start", "centre_time", "smooth"),
}

Count = Annotated[int, Field(ge=1, strict=True)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Hide = Literal["interior", "ends", "subjects"]
Plugin = dict[str, Any]  # with a _target_


class _Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class ModelSettings(_Group):
    name: Literal["shape_invariant", "circadian", "sitar", "custom"]
    period: Positive | None = None
    amplitude: Positive | None = None
    periodic: bool | None = None
    effects: list[str] | None = None
    a: str | None = None
    b: str | None = None
    c: str | None = None
    start: list[float] | None = None
    centre_time: bool | None = None
    smooth: bool | None = None

    @model_validator(mode="after")
    def _has_its_own_keys(self) -> Self:
        for key in self.model_dump(exclude_none=True, exclude={"name"}):
            check_choice(f"setting of the {self.name} model", key, ("name", *MODEL_KEYS[self.name]))
        if self.name == "custom" and None in (self.a, self.b, self.c):
            raise InputError("a custom model needs model.a, model.b and model.c")
        return self


class DictionarySettings(_Group):
    families: list[dict[str, Any]] | None
    period: Positive | None = None


class CurveSettings(_Group):
    name: str
    expression: str


class Design(_Group):
    n_subjects: Annotated[int, Field(ge=2, strict=True)]
    n_times: Count
    time_step: Positive
    irregular: bool


class Truth(_Group):
    mu: list[float]
    gamma: list[Annotated[float, Field(ge=0)]]
    sigma2: Positive
    range: tuple[float, float]

    def parameters(self) -> dict[str, float]:
        """The true values by name: mu1.., gamma1.. and sigma2."""
        values = {f"{name}{k}": value for name in ("mu", "gamma") for k, value in enumerate(getattr(self, name), 1)}
        return values | {"sigma2": self.sigma2}


class Start(_Group):
    mu: list[float] | None
    gamma: list[Positive] | None
    sigma2: Positive | None


class Saem(_Group):
    iterations: Count | None
    burn_in: Annotated[int, Field(ge=0)] | None
    averaged: Count
    chains: Count | None
    sweeps: Count
    anchor: bool
    max_iterations: Count | None


class Lasso(_Group):
    gamma: Positive


class Spline(_Group):
    smoothing: Literal["gcv", "gml"]
    period: Positive | None


class Snm(_Group):
    max_iterations: Count


class Joint(_Group):
    chains: Count | None
    sweeps: Count
    max_iterations: Count | None
    use_dictionary: bool


class NoiseSettings(_Group):
    correlation: Literal["none", "exponential", "matern32", "auto"] | None = None
    variance: Literal["constant", "proportional", "combined", "power", "smooth", "auto"] | None = None
    tails: Literal["normal", "heavy", "auto"] | None = None

    def of(self, method: str) -> dict[str, str]:
        """A built-in method's noise, with all three keys."""
        given = self.model_dump(exclude_none=True)
        return WHITE | given if given or method != "joint_saem" else dict.fromkeys(WHITE, "auto")


class Data(_Group):
    path: str | None
    subject: str | list[str] | None
    time: str | None
    response: str | None
    encoding: str | None
    delimiter: str | None
    decimal: Literal["point", "comma", ".", ","] | None
    dayfirst: bool | None
    sheet: str | None
    censored: str | None = None
    limit: float | str | None = None
    wide: bool | None = None
    yearfirst: bool | None = None
    fill_down: bool | None = None


class Auction(_Group):
    item: str
    days: Annotated[int, Field(ge=2)]
    held_out: Share
    url: str
    sha256: str
    cache: str | None


class Theory(_Group):
    draws: Count
    gamma: Annotated[float, Field(gt=2)]
    dictionaries: dict[str, DictionarySettings]


class Dask(_Group):
    address: str | None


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
    "fit": (*_FITTING, "methods", "criteria", "covariates", "data"),
    "auction": (*_FITTING, "methods", "criteria", "auction"),
    "theory": ("seed", "replicates", "theory", "model", "design", "truth"),
    "paper": ("seed",),
}
_WHEREABOUTS = ("data.path", "auction.url", "auction.sha256", "auction.cache")  # the input's hash stands for these


class Settings(_Group):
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

    @model_validator(mode="after")
    def _agree(self) -> Self:
        check_choice("experiment", self.name, EXPERIMENTS)
        simulated = self.name in SIMULATIONS or self.name == "paper"
        for name, entry in self.estimators.items():
            if name in METHODS + KNOWN_METHODS or "_target_" not in entry:
                raise InputError(f"estimators.{name} needs a _target_, and a name that no built-in method has")
        for method in self.methods:
            check_choice("method", method, (*STUDY_METHODS, *self.estimators) if simulated else METHODS)
        if len(set(self.methods)) < len(self.methods) or len(set(self.criteria)) < len(self.criteria):
            raise InputError("methods and criteria may name each choice only once")
        if self.name in ("fit", "auction") and len(self.criteria) > 1:
            raise InputError("a single fit has one criterion; choose from: 'criteria=[reml]', 'criteria=[ml]'")
        for key in ("covariates", "compare"):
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

    @property
    def hidden(self) -> list[str]:
        """What the cross-validations that `compare` asks for hide."""
        if isinstance(self.compare, bool):
            return list(get_args(Hide)) * self.compare
        return [self.compare] if isinstance(self.compare, str) else list(self.compare)

    def identity(self) -> dict[str, Any]:
        """The settings that decide each fit's result, by dotted key. More replicates or methods only add fits."""
        values = flatten(self.model_dump(mode="json", include={"name", *_RELEVANT[self.name]}))
        return {key: value for key, value in values.items() if key not in _WHEREABOUTS}

    def method_options(self) -> dict[str, Any]:
        """By method, the options that decide its results alone. Two runs must agree on the methods that they share."""
        noisy = [name for name in ("joint_saem", "known_saem") if name in self.methods]
        options: dict[str, Any] = {name: {"noise": self.noise.of(name)} for name in noisy}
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
    groups = {name: entry.annotation for name, entry in Settings.model_fields.items()}
    kind = (groups | {"curve": CurveSettings, "dictionary": DictionarySettings}).get(group)
    keys = [f"{group}.{name}" for name in kind.model_fields] if kind and hasattr(kind, "model_fields") else groups
    return InputError(f"unknown setting {key!r}; choose from: {', '.join(keys)}")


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
