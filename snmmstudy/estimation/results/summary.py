"""A fit as text."""

import textwrap

import numpy as np
import pandas as pd

from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import noise_table
from snmmstudy.estimation.results.likelihood import LogLikelihood

_WIDTH = 88
_VARIANCES = {
    "constant": "one variance throughout",
    "proportional": "the SD is proportional to the mean",
    "combined": "the SD has a constant part and a part proportional to the mean",
    "power": "the SD is a power of the mean",
    "smooth": "the SD changes smoothly with time and with the level",
}
_NOISE = {
    "range": "reach of a departure in time",
    "nugget": "independent share of the variance",
    "warp": "how far the reach follows the visits",
    "additive": "constant part of the SD",
    "proportional": "SD as a share of the mean",
    "power": "power of the mean in the SD",
    "coefficient": "SD at a mean of 1",
    "nugget_by_time": "slope of the error's log SD in time",
    "nugget_by_level": "slope of the error's log SD in level",
    "departure_by_time": "slope of departures' log SD in time",
    "departure_by_level": "slope of departures' log SD in level",
    "outliers": "share of rows that are outliers",
}


class Summary(str):
    """Text that shows as it prints, in a notebook too."""

    def __repr__(self) -> str:
        return str(self)


def facts(fit: Fitted, method: str, likelihood: LogLikelihood) -> dict[str, str]:
    """What was fitted, to what, and how it ended."""
    data, counts, solution, shape = fit.data, fit.problem.panel.counts, fit.solution, fit.shape
    if isinstance(shape, CurveShape):
        model = f"{shape.model.name}: {shape.model.equation}"
        model += f", t = {data.time} - {data.clock.centre:.6g}" if data.clock.centre else ""
    else:
        model = shape.function if isinstance(shape.function, str) else getattr(shape.function, "__name__", "function")
    return {
        "Model": model,
        "Method": f"{method}, {'REML' if fit.problem.restricted else 'ML'}",
        "Response": f"{data.response} over {data.time}" + (" (in days)" if data.clock.kind != "number" else ""),
        "Observations": f"{counts.sum()}"
        + ("" if data.panel.censored is None else f", of which {np.count_nonzero(data.panel.censored)} are censored"),
        "Subjects": f"{len(counts)} ({data.subject}), with {counts.min()} to {counts.max()} observations each",
        "Noise": noise_in_words(fit),
        "Converged": f"{'yes' if solution.converged else 'NO'}, after {len(solution.trace)} iterations",
        "Log-likelihood": f"{likelihood.value:.2f} (Monte Carlo error {likelihood.error:.2f})",
    }


def noise_in_words(fit: Fitted) -> str:
    """Which noise was used, and whether the data chose it."""
    noise, table = fit.solution.noise, noise_table(fit)
    words = ["independent", _VARIANCES[str(table["variance"])]]
    if noise and noise.kind.correlated:
        unit = f"units of {fit.data.time}" if fit.data.clock.kind == "number" else "days"
        manner = "smoothly (Matern 3/2)" if table["correlation"] == "matern32" else "roughly (exponential)"
        words[0] = (
            f"each subject departs from its curve {manner}, with a range of {table['range']:.3g} {unit}"
            + " (shorter where the times are dense)" * noise.warped
            + f", and {table['nugget']:.0%} of the variance is independent error"
        )
    if table["tails"] == "heavy":
        words.append("outliers are discounted")
    return "; ".join(words) + " (chosen from the data)" * ("auto" in fit.problem.noise)


def meanings(fit: Fitted) -> list[str]:
    """What each row of the parameter table is, in words."""
    structure, names = fit.problem.structure, fit.problem.labels.effects
    if isinstance(fit.shape, CurveShape):
        names = list(fit.shape.model.meanings or names)
    else:
        names = [f"log {name}" if logged else name for name, logged in zip(names, fit.shape.logged, strict=True)]
    means = [
        f"median {name[4:]}" if name.startswith("log ") and not fit.problem.labels.numbered else f"mean {name}"
        for name in names
    ]
    slopes = [f"effect on {names[k]}" for k in structure.targets[len(names) :]]
    spreads = [
        f"variance of {names[j]}" if j == k else f"correlation of {names[j]} and {names[k]}" for j, k in structure.pairs
    ]
    noise = [_NOISE[name] for name in noise_table(fit) if name in _NOISE]
    return [*means, *slopes, *spreads, "residual variance", *noise]


def describe(
    fit: Fitted, method: str, parameters: pd.DataFrame, level: float, likelihood: LogLikelihood, warnings: list[str]
) -> Summary:
    """The text of `summary`."""
    title = "Semiparametric nonlinear" if isinstance(fit.shape, CurveShape) else "Nonlinear"
    lines = [f"{title} mixed-effects model", "=" * _WIDTH]
    lines += [
        textwrap.fill(f"{key + ':':<16}{value}", 120, subsequent_indent=" " * 16)
        for key, value in facts(fit, method, likelihood).items()
    ]
    width, n_fixed = max(parameters.parameter.str.len().max(), 19) + 1, len(fit.problem.labels.fixed)
    heads = "".join(
        f"{head:>11}" for head in ("Estimate", "Std.Err.", f"[{(1 - level) / 2:.3g}", f"{(1 + level) / 2:.3g}]")
    )
    for place, (row, meaning) in enumerate(zip(parameters.to_numpy(), meanings(fit), strict=True)):
        if place in (0, n_fixed):
            lines += ["-" * _WIDTH, f"{'Variance components' if place else 'Fixed effects':<{width}}{heads}"]
        figures = "".join(f"{'' if pd.isna(value) else format(value, '.5g'):>11}" for value in row[1:5])
        lines.append(f"{row[0]:<{width}}{figures}  {meaning}{f' ({row[5]})' if row[5] else ''}")
    lines.append("=" * _WIDTH)
    lines += [
        textwrap.fill(f"Warning: {warning}", _WIDTH, subsequent_indent="  ", break_long_words=False)
        for warning in warnings
    ]
    return Summary("\n".join(lines))
