"""What a saved fit must be like. Compiled code does not check its indices, so nothing unchecked may reach it."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.models.model import FREE_PERIOD
from snmmstudy.estimation.noise.tails import INFLATIONS

_Value = str | float | bool
_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Finite = Annotated[float, Field(allow_inf_nan=False)]
_Count = Annotated[int, Field(ge=0)]
_Parts = dict[Literal["correlation", "variance", "tails", "subjects"], str]
_TYPES = {"f": np.float64, "iu": np.int64, "b": np.bool_}


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True)


class _Data(_Strict):
    subject: Any
    ids: list[Any]
    rows: list[Any]
    covariates: dict[str, list[_Value]]
    varying: dict[str, list[_Value]] = {}
    levels: dict[str, list[str]] = {}
    notes: list[str]
    subject_columns: list[Any] | None = None
    cluster: str | None = None
    cluster_ids: list[_Value] | None = None
    curve_by: str | None = None


class _Clock(_Strict):
    kind: Literal["number", "date", "duration"]
    epoch: str | None
    centre: _Finite
    zone: str | None = None


class _Labels(_Strict):
    effects: list[str]
    fixed: list[str]
    numbered: bool


class _Problem(_Strict):
    restricted: bool
    level: _Count | None
    scale: _Count | None
    free_constant: bool


class _Solution(_Strict):
    burn_in: _Count
    converged: bool
    message: str
    curve_df: float
    notes: list[str]


class _Units(_Strict):
    response_sd: _Positive
    curve_middle: _Finite
    curve_range: _Positive
    curve_size: _Positive
    mean_is_known: bool
    rounding_sd: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0


class _Noise(_Strict):
    parts: _Parts
    units: _Units
    values: dict[str, Annotated[float, Field(ge=-700, le=700)]]


class _Model(_Strict):
    a: str | None
    b: str | None
    c: str | None
    effects: list[str]
    period: _Positive | None
    name: str
    meanings: list[str] | None
    kernel: Annotated[list[_Finite], Field(min_length=3, max_length=3)] | None


class _Function(_Strict):
    function: str | None
    effects: list[str]
    logged: list[bool]


class _Atoms(_Strict):
    names: list[str]
    periodic: bool


class _Choice(_Strict):
    what: str
    chosen: str
    runner_up: str
    margin: float


class _Header(_Strict):
    data: _Data
    clock: _Clock
    columns: list[str]
    formulas: dict[str, str]
    labels: _Labels
    problem: _Problem
    full: bool
    solution: _Solution
    seed: _Count
    asked_noise: _Parts
    noise: _Noise | None
    response_scale: Literal["identity", "sqrt", "log"]
    tuning: dict[str, dict[str, bool | _Finite]]
    choices: list[_Choice]
    groups_follow_data: bool
    model: _Model | None = None
    function: _Function | None = None
    atoms: _Atoms | None = None


def require(holds: Any, what: str) -> None:
    """Raise a `ValueError` that says what is wrong, unless it holds."""
    if not holds:
        raise ValueError(what)


class _Arrays:
    """Takes the arrays of a file one at a time, in the types and layout that compiled code expects."""

    def __init__(self, stored: dict[str, Array]) -> None:
        self.stored, self.taken = stored, dict[str, Array]()

    def take(self, name: str, shape: tuple[int | None, ...], kinds: str = "f", finite: bool = True) -> Array:
        require(name in self.stored, f"{name} is missing")
        values = self.stored[name]
        fits = values.ndim == len(shape) and all(
            size in (None, own) for size, own in zip(shape, values.shape, strict=True)
        )
        require(fits and values.dtype.kind in kinds, f"{name} has the shape {values.shape} and type {values.dtype}")
        require(not finite or np.isfinite(values).all(), f"{name} is not finite")
        self.taken[name] = np.ascontiguousarray(values, _TYPES[kinds])
        return self.taken[name]

    def within(self, name: str, shape: tuple[int | None, ...], low: float, high: float, kinds: str = "f") -> Array:
        values = self.take(name, shape, kinds)
        require(((low <= values) & (values <= high)).all(), f"{name} is not between {low} and {high}")
        return values


def checked(header: dict[str, Any], stored: dict[str, Array]) -> dict[str, Array]:
    """The arrays, if they and the header have the shapes, types and ranges of a fit; else a `ValueError`."""
    try:
        facts = _Header.model_validate(header)
    except ValidationError as errors:
        error = errors.errors()[0]
        raise ValueError(f"{'.'.join(map(str, error['loc']))}: {error['msg']}") from None
    arrays, own = _Arrays(stored), facts.model or facts.function
    assert own is not None, "it has no model"
    p, q, sound = len(facts.labels.effects), len(facts.labels.fixed), facts.solution.converged
    require(0 < len(own.effects) <= p <= q and len(set(own.effects)) == len(own.effects), "the effects do not add up")
    require(max(facts.problem.level or 0, facts.problem.scale or 0) < len(own.effects), "an effect is out of range")
    if facts.function:
        require(not facts.model and len(facts.function.logged) == len(own.effects), "the effects do not add up")
    if facts.model:
        n_named = 4 if facts.model.kernel and facts.model.kernel[0] == FREE_PERIOD else 3
        require(facts.model.kernel is None or len(own.effects) == n_named, "a named model has other effects")
        require(len(facts.model.meanings or own.effects) == len(own.effects), "the effects do not add up")
    _check_data(facts, arrays)
    n_atoms = _check_table(facts.atoms, arrays) if facts.model else 0
    if facts.data.curve_by is not None:
        covariates = facts.data.covariates | facts.data.varying
        require(facts.data.curve_by in covariates.keys() & facts.data.levels.keys(), "curve_by is no covariate")
        n_atoms *= 1 + len(facts.data.levels[facts.data.curve_by])
    require((arrays.take("spreads", (p,)) > 0).all(), "spreads is not positive")
    arrays.take("random", (p,), "b")
    for name, kinds in (("anchored", "b"), ("unidentified", "b"), ("shrinkage", "f"), ("centres", "f")):
        arrays.take(name, (q,), kinds)
    n_levels = 1 if facts.data.cluster is None else 2
    theta = arrays.take("parameters", (q + n_levels * p * p + 1,), finite=sound)
    variances = theta[q:-1].reshape(-1, p, p).diagonal(axis1=1, axis2=2)
    require(not sound or (theta[-1] > 0 and (variances >= 0).all()), "a variance is negative")
    arrays.take("trace", (None, len(theta)), finite=False)
    for kind in ("spread", "average"):
        count = None
        for name, shape in (("fixed", (q,)), ("effects", (len(facts.data.ids), p)), ("coefficients", (n_atoms,))):
            source = f"{kind}_{name}" if f"{kind}_{name}" in stored else f"spread_{name}"
            count = len(arrays.take(source, (count, *shape), finite=sound))
            require(count, f"{source} is empty")
    if facts.noise:
        warp = arrays.take("noise_warp", (None,))
        require(len(warp) > 1 and (np.diff(warp) >= 0).all(), "noise_warp is not increasing")
        if "noise_shares" in stored or facts.noise.parts.get("tails") == "heavy":
            require(
                np.isclose(arrays.within("noise_shares", INFLATIONS.shape, 0, 1).sum(), 1),
                "noise_shares does not sum to 1",
            )
    return arrays.taken


def _check_data(facts: _Header, arrays: _Arrays) -> None:
    data, n = facts.data, len(facts.data.rows)
    subjects = arrays.within("subjects", (n,), 0, len(data.ids) - 1, "iu")
    steps = np.diff(subjects, prepend=-1, append=len(data.ids))
    require(n and steps[0] == steps[-1] == 1 and np.isin(steps, (0, 1)).all(), "subjects is out of order")
    require((np.diff(arrays.take("raw_times", (n,)))[steps[1:-1] == 0] >= 0).all(), "raw_times is out of order")
    for name in ("responses", *(f"column_{i}" for i in range(len(facts.columns)))):
        arrays.take(name, (n,))
    if "censored" in arrays.stored:
        arrays.within("censored", (n,), -1, 1, "iu")
    if "outliers" in arrays.stored:
        arrays.within("outliers", (n,), 0, 1 + 1e-9)
    if "subject_factors" in arrays.stored:
        arrays.within("subject_factors", (len(data.ids),), 1e-100, 1e100)
    if "imputed" in arrays.stored:
        arrays.take("imputed", (n,), finite=facts.solution.converged)
    require(len(data.cluster_ids or ()) == len(data.ids) * (data.cluster is not None), "the clusters do not add up")
    lengths = [len(x) - len(data.ids) for x in data.covariates.values()] + [len(x) - n for x in data.varying.values()]
    require(not any(lengths), "a covariate has too few values or too many")


def _check_table(atoms: _Atoms | None, arrays: _Arrays) -> int:
    assert atoms is not None, "it has no atoms"
    edges = arrays.within("edges", (None,), -1e150, 1e150)
    require(len(edges) > 1 and (np.diff(edges) > 1e-150).all(), "edges is not increasing")
    cells = arrays.within("cells", (None,), 0, len(edges) - 2, "iu")
    order = cells * len(atoms.names) + arrays.within("atoms", cells.shape, 0, len(atoms.names) - 1, "iu")
    require((np.diff(order) > 0).all(), "cells and atoms are out of order")
    arrays.take("pieces", (len(cells), 4))
    return len(atoms.names)
