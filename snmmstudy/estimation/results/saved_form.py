"""The saved form of a fit: a JSON header and plain arrays. It holds no code, so opening one runs none."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy import __version__
from snmmstudy.errors import InputError, NeedsCode, listing
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.dictionary.dictionaries import Dictionary
from snmmstudy.estimation.dictionary.table import from_entries
from snmmstudy.estimation.inputs.clock import Clock
from snmmstudy.estimation.inputs.clustering import clusters_of
from snmmstudy.estimation.inputs.covariates import Covariates
from snmmstudy.estimation.inputs.observations import Observations
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.models.response_scales import SCALES
from snmmstudy.estimation.noise.model import Noise
from snmmstudy.estimation.noise.request import STOCK
from snmmstudy.estimation.problem.means import CurveShape, KnownShape, Shape
from snmmstudy.estimation.problem.state import Draws, Labels, Problem, Solution, flatten, unflatten
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.saved_contents import check_contents, outline
from snmmstudy.estimation.results.saved_noise import from_format_2, pack_noise, unpack_noise, unpack_request
from snmmstudy.estimation.selection.choices import Choice
from snmmstudy.estimation.tuning.records import Tuning

FORMAT, FORMAT_VERSION = "snmmstudy fit", 4
_DATA = (
    "subject",
    "time",
    "response",
    "ids",
    "rows",
    "covariates",
    "notes",
    "censored",
    "limit",
    "subject_columns",
    "varying",
    "levels",
    "cluster",
    "cluster_ids",
    "curve_by",
)
_SOLUTION = ("burn_in", "converged", "message", "curve_df", "notes")


def pack(fit: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of a fit. A Python function is recorded as null."""
    problem, solution, shape, panel = fit.problem, fit.solution, fit.shape, fit.problem.panel
    header: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "data": {key: getattr(fit.data, key) for key in _DATA},
        "clock": asdict(fit.data.clock),
        "columns": list(panel.columns),
        "formulas": fit.covariates.formulas,
        "labels": asdict(problem.labels),
        "problem": {
            "restricted": problem.restricted,
            "level": problem.intercept,
            "scale": problem.log_amplitude,
            "free_constant": problem.free_constant,
        },
        "full": problem.structure.full,
        "solution": {key: getattr(solution, key) for key in _SOLUTION},
        "seed": fit.seed,
        "asked_noise": problem.noise.names,
        "tuning": fit.constants,
        "response_scale": problem.response_scale.name,
        "choices": [choice._asdict() for choice in fit.choices],
        "groups_follow_data": fit.groups_follow_data,
    }
    arrays = {
        "subjects": panel.subjects,
        "raw_times": fit.data.raw_times,
        "responses": fit.data.panel.responses,
        "spreads": problem.natural_units,
        "random": problem.structure.random,
        "anchored": problem.structure.anchored,
        "shrinkage": problem.structure.shrinkage,
        "centres": fit.covariates.centres,
        "unidentified": fit.unidentified,
        "parameters": flatten(solution.parameters),
        "trace": solution.trace,
        **{f"column_{i}": values for i, values in enumerate(panel.columns.values())},
    }
    header["noise"], noise_arrays = pack_noise(solution.noise)
    arrays |= noise_arrays
    optional = {"censored": panel.censored, "outliers": solution.outliers, "imputed": solution.imputed}
    optional["subject_factors"] = solution.subject_factors
    arrays |= {name: values for name, values in optional.items() if values is not None}
    for entry in fields(Draws):
        arrays[f"spread_{entry.name}"] = getattr(solution.uncertainty, entry.name)
        if getattr(solution.average, entry.name) is not getattr(solution.uncertainty, entry.name):
            arrays[f"average_{entry.name}"] = getattr(solution.average, entry.name)
    if isinstance(shape, CurveShape):
        table = shape.table
        header["model"] = {entry.name: _text(getattr(shape.model, entry.name)) for entry in fields(Model)}
        header["atoms"] = {"names": table.names, "periodic": table.grid.periodic}
        arrays |= {"edges": table.edges, "cells": table.cells, "atoms": table.pattern.atoms, "pieces": table.pieces}
    else:
        header["function"] = {"function": _text(shape.function), "effects": shape.effects, "logged": shape.logged}
    _refuse_missing_numbers(header, arrays)
    header["contents"] = outline(header | {"arrays": arrays})
    return header, arrays


def _refuse_missing_numbers(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Such a fit answers nothing, and its file would later be taken for a damaged one."""
    numbers = {**arrays, "curve_df": header["solution"]["curve_df"]}
    numbers |= {
        f"noise.{name}": value for name, value in (header["noise"]["units"] | header["noise"]["values"]).items()
    }
    broken = [name for name, values in numbers.items() if not np.isfinite(values).all()]
    if broken:
        raise InputError(
            f"this fit broke down, and is not saved: it has NaN or infinite values in {listing(broken)}. Try fewer "
            "random_effects, noise='white', or another model."
        )


def _text(value: Any) -> Any:
    return None if callable(value) else value


def unpack(header: dict[str, Any], arrays: dict[str, Array], model: Any, noise: Any = None) -> Fitted:
    """The inverse of `pack`. `model` and `noise` stand in for what was written in Python."""
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError("this file is not a saved snmmstudy fit")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"this fit is in format version {header['format_version']}, and snmmstudy {__version__} reads up to "
            f"version {FORMAT_VERSION}; upgrade snmmstudy"
        )
    from snmmstudy.estimation.results.saved_schema import checked, require  # only loading needs pydantic

    check_contents(header, arrays)
    header = _migrated(header, arrays)
    arrays = checked(header, arrays)
    clock, labels = Clock(**header["clock"]), Labels(**header["labels"])
    columns = {name: arrays[f"column_{i}"] for i, name in enumerate(header["columns"])}
    panel = Panel(
        arrays["subjects"], arrays["raw_times"] - clock.centre, arrays["responses"], columns, arrays.get("censored")
    )
    data = Observations(
        panel=panel,
        raw_times=arrays["raw_times"],
        clock=clock,
        **{key: value for key, value in header["data"].items() if key in _DATA},
    )
    covariates = Covariates(header["formulas"], (header.get("model") or header["function"])["effects"], data)
    sizes = (covariates.n_effects, len(covariates.targets))
    require(sizes == (len(labels.effects), len(labels.fixed)), "the formulas do not give the stored effects")
    # The kernels take it that there is a random effect, and that a changing covariate's coefficient is never one.
    require(arrays["random"][: covariates.n_own].any(), "no effect is random")
    require(not arrays["random"][covariates.n_own :].any(), "a covariate's coefficient is random")
    require(len(arrays["trace"]), "trace is empty")
    clock.to_user(panel.times[:1])  # fails on a bad epoch
    covariates.centres = arrays["centres"]
    structure = Structure(
        covariates.matrix,
        covariates.targets,
        arrays["random"],
        header["full"],
        arrays["anchored"],
        arrays["shrinkage"],
        clusters_of(data.cluster_ids, data.cluster),
    )
    scale = SCALES[header["response_scale"]]
    require(scale.accepts(panel.responses).all(), f"a response is not {scale.requirement}")
    problem = Problem(
        covariates.attach(replace(panel, responses=scale.forward(panel.responses))),
        structure,
        labels,
        natural_units=arrays["spreads"],
        noise=unpack_request(header["asked_noise"], noise),
        response_scale=scale,
        tuning=Tuning.recorded(header["tuning"]),
        restricted=header["problem"]["restricted"],
        intercept=header["problem"]["level"],
        log_amplitude=header["problem"]["scale"],
        free_constant=header["problem"]["free_constant"],
    )
    spread = {entry.name: arrays[f"spread_{entry.name}"] for entry in fields(Draws)}
    average = {name: arrays.get(f"average_{name}", values) for name, values in spread.items()}
    parameters = unflatten(arrays["parameters"], structure)
    require(
        all(np.diag(matrix)[arrays["random"]].all() for matrix in parameters.covariances),
        "a random effect has no variance",
    )
    solution = Solution(
        parameters=parameters,
        noise=unpack_noise(header["noise"], arrays, noise)
        if header["noise"]
        else Noise.white(panel.times, parameters.residual_variance),
        average=Draws(**average),
        uncertainty=Draws(**spread),
        trace=arrays["trace"],
        outliers=arrays.get("outliers"),
        subject_factors=arrays.get("subject_factors"),
        imputed=arrays.get("imputed"),
        **header["solution"],
    )
    require("outliers" in arrays or not solution.noise.tails.is_heavy, "outliers is missing")
    require("subject_factors" in arrays or not solution.noise.subjects.are_own, "subject_factors is missing")
    require(("censored" in arrays) == ("imputed" in arrays), "censored or imputed is missing")
    shape = _shape(header, arrays, model)
    choices = [Choice(**choice) for choice in header["choices"]]
    return Fitted(
        data,
        covariates,
        problem,
        shape,
        solution,
        arrays["unidentified"],
        header["seed"],
        header["tuning"],
        choices,
        header["groups_follow_data"],
    )


def _migrated(header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    """The header in the current format. Format 1 has no noise, format 2's white is null, and 3 has no choices."""
    if header["format_version"] < 4:
        header = header | {"choices": [], "groups_follow_data": False}
    if header["format_version"] >= 3:
        return header
    noise = header.get("noise") and from_format_2(header["noise"], arrays["noise_values"])
    asked = dict(zip(STOCK, header.get("asked_noise", ()), strict=False))
    return header | {"noise": noise, "asked_noise": asked, "tuning": {}, "response_scale": "identity"}


def _shape(header: dict[str, Any], arrays: dict[str, Array], model: Any) -> Shape:
    saved = header.get("model") or header["function"]
    in_python = any(saved.get(key, "") is None for key in ("a", "b", "c", "function"))
    if in_python and model is None:
        raise NeedsCode(
            "this fit's model was written in Python, which a saved fit cannot hold; pass it again as model="
        )
    if header.get("function"):
        return KnownShape(model if in_python else saved["function"], saved["effects"], saved["logged"])
    cells, atoms = arrays["cells"], arrays["atoms"]
    table = from_entries(
        header["atoms"]["names"], arrays["edges"], header["atoms"]["periodic"], cells, atoms, arrays["pieces"]
    )
    if in_python and len(getattr(model, "effects", ())) != len(saved["effects"]):
        raise InputError(f"model= must be the Model that was fitted, with the effects {', '.join(saved['effects'])}")
    n_curves = arrays["spread_coefficients"].shape[1] // len(table.names)
    return CurveShape(model if in_python else Model(**saved), table, n_curves)


def plain_option(value: Any) -> Any:
    """An estimator's option as JSON. One that JSON cannot hold, such as a Generator, becomes null."""
    if isinstance(value, Dictionary):
        return value.to_config()
    if isinstance(value, Mapping | pd.Series):
        return {key: plain_option(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        entries = [plain_option(entry) for entry in value]
        return None if any(entry is None for entry in entries) else entries
    return value if isinstance(value, str | int | float | np.generic) else None
