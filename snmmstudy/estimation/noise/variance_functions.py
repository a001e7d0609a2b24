"""Variance functions, in the sense of Pinheiro and Bates (2000, section 5.2): a factor on each row's SD."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.noise.parts import Part, Reported, Units, parameter


@dataclass(frozen=True, eq=False)
class VarianceFunction(Part):
    """How the noise's SD changes from row to row. Subclass it, as a frozen dataclass, for a function of your own.

    Give the class a `name` and a `factor`, and declare its parameters with `parameter`.

    Examples
    --------
    The SD changes by an estimated factor at time 12:

    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from snmmstudy import SNMM
    >>> from snmmstudy.estimation.noise import VarianceFunction, parameter
    >>> @dataclass(frozen=True, eq=False)
    ... class Afternoon(VarianceFunction):
    ...     log_ratio: float = parameter(0.0)
    ...     name = "afternoon"
    ...
    ...     def factor(self, times, means, units):
    ...         return np.exp(self.log_ratio * (times >= 12))
    >>> model = SNMM("circadian", period=24, noise={"variance": Afternoon})
    """

    # Whether `means` is each subject's own mean, where the mean function is known. Otherwise it is the population
    # curve: a subject's estimated curve holds a share of that subject's noise, and the variance would feed on it.
    follows_own_mean: ClassVar[bool] = True

    def factor(self, times: Array, means: Array, units: Units) -> Any:
        """The positive factor on the SD, for times of shape (n,) and the means (m, n) of m chains."""
        raise NotImplementedError

    def factors(self, times: Array, means: Array, units: Units) -> tuple[Any, Any]:
        """The factors on the departure's SD and on the nugget's."""
        factor = self.factor(times, means, units)
        return factor, factor

    def with_departures(self) -> Self:
        """The function for noise that has departures."""
        return self


def _relative(means: Array, units: Units) -> Array:
    """The means' sizes, over that of the population curve."""
    # An estimated curve that passes near zero must not give a few rows all the weight.
    return np.maximum(np.abs(means) / units.curve_size, 1e-9 if units.mean_is_known else 0.02)


@dataclass(frozen=True, eq=False)
class Constant(VarianceFunction):
    """A factor of 1."""

    name = "constant"
    description = "one variance throughout"
    penalty = 0.0
    follows_own_mean = False

    def factor(self, times: Array, means: Array, units: Units) -> Any:
        return 1.0


@dataclass(frozen=True, eq=False)
class Proportional(VarianceFunction):
    """A factor of |mean|."""

    name = "proportional"
    description = "the SD is proportional to the mean"
    penalty = 2.0

    def factor(self, times: Array, means: Array, units: Units) -> Any:
        return _relative(means, units)

    def reported(self, units: Units, total_sd: Array) -> list[Reported]:
        return [Reported("proportional", total_sd / units.curve_size, "SD as a share of the mean", "log")]


@dataclass(frozen=True, eq=False)
class Combined(VarianceFunction):
    """An additive and a proportional error: a factor of sqrt(1 - s + s mean^2)."""

    logit_proportional_share: Any = parameter(0.0, prior_sd=2.0, vague_sd=6.0)  # s

    name = "combined"
    description = "the SD has a constant part and a part proportional to the mean"
    penalty = 3.0

    def factor(self, times: Array, means: Array, units: Units) -> Any:
        logit = self.logit_proportional_share
        return np.sqrt(expit(-logit) + expit(logit) * _relative(means, units) ** 2)

    def reported(self, units: Units, total_sd: Array) -> list[Reported]:
        additive = total_sd * np.sqrt(expit(-self.logit_proportional_share))
        proportional = total_sd * np.sqrt(expit(self.logit_proportional_share)) / units.curve_size
        return [
            Reported("additive", additive, "constant part of the SD", "log"),
            Reported("proportional", proportional, "SD as a share of the mean", "log"),
        ]


@dataclass(frozen=True, eq=False)
class Power(VarianceFunction):
    """A factor of |mean|^power, as in R's `varPower`."""

    power: Any = parameter(0.5, prior_sd=2.0, vague_sd=6.0)

    name = "power"
    description = "the SD is a power of the mean"
    penalty = 3.0

    def factor(self, times: Array, means: Array, units: Units) -> Any:
        return _relative(means, units) ** self.power

    def reported(self, units: Units, total_sd: Array) -> list[Reported]:
        return [
            Reported("power", self.power, "power of the mean in the SD", "identity"),
            Reported("coefficient", total_sd / units.curve_size**self.power, "SD at a mean of 1", "log"),
        ]


@dataclass(frozen=True, eq=False)
class LogLinear(VarianceFunction):
    """The log SDs of the nugget and of the departure are each linear in time and in the population curve.

    Time is on the quantile axis. Both variables run over a range of sqrt(3), which gives them an SD of about a half,
    and stop a tenth of that range beyond the data.
    """

    nugget_by_time: Any = parameter(0.0)
    nugget_by_level: Any = parameter(0.0)
    departure_by_time: Any = parameter(None)
    departure_by_level: Any = parameter(None)

    name = "smooth"
    description = "the SD changes smoothly with time and with the level"
    follows_own_mean = False

    def with_departures(self) -> Self:
        return replace(self, departure_by_time=self.nugget_by_time, departure_by_level=self.nugget_by_level)

    def factors(self, times: Array, means: Array, units: Units) -> tuple[Any, Any]:
        time = np.sqrt(3) * (units.time_axis(times) - 0.5).clip(-0.6, 0.6)
        mean = np.sqrt(3) * ((means - units.curve_middle) / units.curve_range).clip(-0.6, 0.6)
        nugget = np.exp(self.nugget_by_time * time + self.nugget_by_level * mean)
        if self.departure_by_time is None:
            return nugget, nugget
        return np.exp(self.departure_by_time * time + self.departure_by_level * mean), nugget

    def reported(self, units: Units, total_sd: Array) -> list[Reported]:
        rows = []
        for name, value in self.parameters.items():
            part, _, variable = name.split("_")
            whose = "the error's" if part == "nugget" else "departures'"
            rows.append(Reported(name, value, f"slope of {whose} log SD in {variable}", "identity"))
        return rows


VARIANCE_FUNCTIONS: dict[str, type[VarianceFunction]] = {
    kind.name: kind for kind in (Constant, Proportional, Combined, Power, LogLinear)
}
