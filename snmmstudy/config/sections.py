"""The groups of a run's settings. Their defaults are in `conf/`; a key added after a release needs one here too."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from snmmstudy.config.constants import Constants, checked_constants, constant_names
from snmmstudy.errors import InputError, check_choice

WHITE = {"correlation": "none", "variance": "constant", "tails": "normal"}
NOISES: dict[str, dict[str, str]] = {
    "white": {},
    "correlated": {"correlation": "matern32"},
    "uneven": {"variance": "smooth"},
    "contaminated": {"tails": "heavy"},
}
_IMPLIED = {
    **dict.fromkeys(("range", "nugget"), ("correlation", "matern32")),
    **dict.fromkeys(("by_time", "by_level"), ("variance", "smooth")),
    **dict.fromkeys(("outliers", "outlier_sd"), ("tails", "heavy")),
    **dict.fromkeys(("brief_share", "brief_ratio"), ("correlation", "two_scales")),
    "power": ("variance", "power"),
    "proportional_share": ("variance", "combined"),
}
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


class Group(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )


class ModelSettings(Group):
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


class DictionarySettings(Group):
    families: list[dict[str, Any]] | None
    period: Positive | None = None


class CurveSettings(Group):
    name: str
    expression: str


class Design(Group):
    n_subjects: Annotated[int, Field(ge=0, strict=True)]  # zero stands for null, which is a pilot's own number
    n_times: Annotated[int, Field(ge=0, strict=True)]
    time_step: Positive
    irregular: bool
    held_out: Count | None = None

    @field_validator("n_subjects", "n_times", mode="before")
    @classmethod
    def _null_is_zero(cls, value: Any) -> Any:
        return 0 if value is None else value


class TrueNoise(Group):
    correlation: Literal["none", "exponential", "matern32", "two_scales"] = "none"
    range: Positive | None = None
    nugget: Annotated[float, Field(ge=0, le=1)] = 0.25
    brief_share: Share = 0.3
    brief_ratio: Share = 0.02
    variance: Literal["constant", "proportional", "combined", "power", "smooth"] = "constant"
    power: float = 0.5
    proportional_share: Share = 0.5
    by_time: Positive = 3.0
    by_level: Positive = 2.0
    tails: Literal["normal", "heavy"] = "normal"
    outliers: Share = 0.05
    outlier_sd: Positive = 8.0
    below: float | None = None
    above: float | None = None
    dropout: Annotated[float, Field(ge=0, le=1)] = 0.0

    @model_validator(mode="before")
    @classmethod
    def _from_keys(cls, given: Any) -> Any:
        """A name, or keys of which the null ones have their defaults. A parameter alone switches its part on."""
        if isinstance(given, str):
            check_choice("truth.noise", given, NOISES)
            return NOISES[given]
        if not isinstance(given, dict):
            return given
        given = {key: value for key, value in given.items() if value is not None}
        implied = {part: choice for key, (part, choice) in _IMPLIED.items() if key in given}
        return implied | given

    @model_validator(mode="after")
    def _limits_are_ordered(self) -> Self:
        if self.below is not None and self.above is not None and self.below >= self.above:
            raise InputError("truth.noise.below must be less than truth.noise.above")
        return self

    def __str__(self) -> str:
        variances = {
            "constant": "",
            "proportional": "an SD proportional to the mean",
            "combined": f"a combined error, {self.proportional_share:.0%} proportional",
            "power": f"an SD that follows the mean to the power {self.power:g}",
            "smooth": f"an SD that grows {self.by_time:g}-fold over time and {self.by_level:g}-fold with the level",
        }
        reach = f"{self.range:g}" if self.range else "a fifth of the times' span"
        words = [
            f"{self.correlation} correlation over {reach}, with a nugget of {self.nugget:.0%}"
            * (self.correlation != "none"),
            variances[self.variance],
            f"{self.outliers:.0%} outliers with {self.outlier_sd:g} times the SD" * (self.tails == "heavy"),
            *(
                f"censored {side} {limit:g}"
                for side, limit in (("below", self.below), ("above", self.above))
                if limit is not None
            ),
            f"{self.dropout:.0%} of the subjects drop out" * (self.dropout > 0),
        ]
        return "; ".join(filter(None, words)) or "independent and normal, with one variance"


class Truth(Group):
    mu: list[float]
    gamma: list[Annotated[float, Field(ge=0)]]
    sigma2: Positive
    range: tuple[float, float]
    noise: TrueNoise | None = None  # None is white
    fit: str | None = None
    effect_scale: float | dict[str, float] | None = None

    @field_validator("noise")
    @classmethod
    def _white_is_none(cls, noise: TrueNoise | None) -> TrueNoise | None:
        return None if noise is None or str(noise) == str(TrueNoise()) else noise

    def parameters(self) -> dict[str, float]:
        """The true values by name: mu1.., gamma1.. and sigma2."""
        values = {f"{name}{k}": value for name in ("mu", "gamma") for k, value in enumerate(getattr(self, name), 1)}
        return values | {"sigma2": self.sigma2}


class Start(Group):
    mu: list[float] | None
    gamma: list[Positive] | None
    sigma2: Positive | None


class Saem(Group):
    iterations: Count | None
    burn_in: Annotated[int, Field(ge=0)] | None
    averaged: Count
    chains: Count | None
    sweeps: Count
    anchor: bool
    max_iterations: Count | None


class Lasso(Group):
    gamma: Positive


class Spline(Group):
    smoothing: Literal["gcv", "gml"]
    period: Positive | None


class Snm(Group):
    max_iterations: Count


class NoiseSettings(Group):
    correlation: Literal["none", "exponential", "matern32", "auto", "two_scales"] | None = None
    variance: Literal["constant", "proportional", "combined", "power", "smooth", "auto"] | None = None
    tails: Literal["normal", "heavy", "auto"] | None = None
    subjects: Literal["same", "own", "auto"] | None = None


class Joint(Group):
    chains: Count | None
    sweeps: Count
    max_iterations: Count | None
    use_dictionary: bool
    random_effects: list[str] | None = None  # these two hold where the run's own are not set
    noise: NoiseSettings | None = None
    prior: Constants | None = None
    pilot: Constants | None = None
    selection: Constants | None = None
    schedule: Constants | None = None

    @field_validator(*constant_names())
    @classmethod
    def _only_those_set(cls, given: Constants | None, info: ValidationInfo) -> Constants | None:
        return checked_constants(str(info.field_name), given)

    @property
    def tuning(self) -> dict[str, Constants] | None:
        """The constants that are set, as the estimator takes them."""
        return self.model_dump(include=set(constant_names()), exclude_none=True) or None


class Data(Group):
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
    keep_summaries: bool | None = None
    cluster: str | None = None


class Auction(Group):
    item: str
    days: Annotated[int, Field(ge=2)]
    held_out: Share
    url: str
    sha256: str
    cache: str | None


class Theory(Group):
    draws: Count
    gamma: Annotated[float, Field(gt=2)]
    dictionaries: dict[str, DictionarySettings]


class TargetMcse(Group):
    bias: Positive | None = None
    coverage: Share | None = None
    power: Share | None = None
    ise: Positive | None = None
    rejection: Share | None = None


class Show(Group):
    """The table and the figure of `+experiment=study`; see `Results.table` and `Results.plot`."""

    measures: list[str] | None = None
    versus: str | None = None
    estimands: list[str] | None = None
    x: str | None = None
    column: str | None = None
    row: str | None = None


class Dask(Group):
    address: str | None
