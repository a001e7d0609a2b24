"""What a saved fit must hold. A default in the place of something lost would silently give other numbers."""

from collections.abc import Mapping
from typing import Any

# By the format that brought them, the entries that a reader could otherwise do without, each under its group.
_SINCE: dict[int, dict[str, tuple[str, ...]]] = {
    1: {
        "model": ("start", "centre_time", "smooth"),
        "options": ("method", "criterion", "covariance", "covariates", "random_effects"),
    },
    2: {"data": ("censored", "limit", "subject_columns", "varying", "levels"), "clock": ("zone",)},
    3: {"data": ("cluster", "cluster_ids", "curve_by"), "noise": ("parts", "units", "values")},
}


def outline(entries: Any) -> dict[str, Any]:
    """The keys of nested mappings, without their values."""
    return {key: outline(value) for key, value in entries.items()} if isinstance(entries, Mapping) else {}


def check_contents(header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Raise a `ValueError` for anything lost. A file without a list of its contents is judged by its format."""
    found, version = outline(header | {"arrays": arrays}), header["format_version"]
    _require(header.get("contents", {}), found)
    _require(["average_fixed"], arrays)
    for since, groups in _SINCE.items():
        for group, keys in groups.items():
            if since <= version and (group != "model" or "model" in header):
                _require(keys, found.get(group, {}), f"{group}.")
    if version >= 4:
        _require(["contents"], found)
    if version >= 2:
        _require(["noise", "asked_noise"], found)
        _require(["noise"], found["options"], "options.")
    if version >= 3:
        _require(["rounding_sd"], found["noise"]["units"], "noise.units.")
        for parts in (found["asked_noise"], found["noise"]["parts"]):
            _require(["correlation", "variance", "tails", "subjects"], parts, "the noise's ")
        _require(list(header["options"].get("reference") or ()), found["data"]["levels"], "data.levels.")


def _require(wanted: Any, found: Mapping[str, Any], prefix: str = "") -> None:
    """`wanted` is an outline, or only keys."""
    for key in wanted:
        if key not in found:
            raise ValueError(f"{prefix}{key} is missing")
        if isinstance(wanted, Mapping):
            _require(wanted[key], found[key], f"{prefix}{key}.")
