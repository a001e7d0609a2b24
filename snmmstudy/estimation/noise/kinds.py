"""The kinds of noise, as a user names them."""

from collections.abc import Mapping
from typing import NamedTuple

from snmmstudy.errors import InputError, check_choice

CHOICES = {
    "correlation": ("none", "exponential", "matern32", "auto", "two_scales"),
    "variance": ("constant", "proportional", "combined", "power", "smooth", "auto"),
    "tails": ("normal", "heavy", "auto"),
}


class Kind(NamedTuple):
    """One of `CHOICES` for each key."""

    correlation: str = "none"
    variance: str = "constant"
    tails: str = "normal"

    @property
    def correlated(self) -> bool:
        """Whether subjects have departures."""
        return self.correlation != "none"

    def settled(self) -> "Kind":
        """With the plainest choice for each that is left to the data."""
        return Kind(*(plain if own == "auto" else own for own, plain in zip(self, WHITE, strict=True)))

    def __str__(self) -> str:
        named = [f"{key}={value}" for key, value in self._asdict().items() if value != CHOICES[key][0]]
        return "auto" if self == AUTO else " ".join(named) or "white"


WHITE, AUTO = Kind(), Kind("auto", "auto", "auto")


def resolve_kind(value: object) -> Kind:
    """The kind for ``"auto"``, ``"white"``, or a mapping in which a key left out has its first value."""
    if isinstance(value, Mapping):
        for key, choice in value.items():
            check_choice("key of noise", key, CHOICES)
            check_choice(f"noise.{key}", choice, CHOICES[key])
        return Kind(**value)
    if value not in ("auto", "white"):
        raise InputError(
            f"noise is 'auto', 'white' or a mapping such as {{'correlation': 'exponential'}}, not {value!r}"
        )
    return AUTO if value == "auto" else WHITE
