"""The figures of a single fit that show its curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snmmstudy.errors import InputError
from snmmstudy.estimation.answers import prediction
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.results.outliers import outlier_probabilities
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.formats.style import (
    DASHES,
    GREY,
    MARKERS,
    PALETTE,
    label_columns,
    label_rows,
    legend,
    line,
    literal,
    panels,
)
from snmmstudy.report.answers import groups_of, shared_times

_MOST_POINTS, _MOST_SUBJECTS, _MOST_MEANS = 5000, 20, 20
_CENTILES = (3, 10, 25, 50, 75, 90, 97)
Times = Any  # numbers, dates or durations


def plain_times(times: Times) -> Array:
    """Times as Matplotlib takes them: clock times become hours, and dates keep their own clock."""
    times = pd.Series(times)
    if pd.api.types.is_timedelta64_dtype(times):
        return (times / pd.Timedelta(hours=1)).to_numpy()
    return (times.dt.tz_localize(None) if pd.api.types.is_datetime64_any_dtype(times) else times).to_numpy()


def time_axis(axes: Sequence[Axes], fit: Fit) -> None:
    """Label and format the axes' time."""
    data = fit.fitted_.data
    label_columns(axes, data.time + (" (hours)" if data.clock.kind == "duration" else ""))
    for panel in axes if data.clock.kind == "date" else ():
        panel.xaxis.set_major_locator(locator := mdates.AutoDateLocator(minticks=2, maxticks=6))
        panel.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


def points(axes: Axes, x: Array, y: Array, color: str = GREY) -> None:
    """At most a few thousand, taken at even steps."""
    step, alpha = max(-(-len(x) // _MOST_POINTS), 1), 0.8 if len(x) < 500 else 0.35
    axes.plot(x[::step], y[::step], "o", color=color, markersize=2.5, markeredgewidth=0, alpha=alpha, zorder=1)


def row_kinds(fit: Fit) -> Array:
    """For each row (n,): 0 if it is ordinary, -1 or 1 if it is censored below or above, and 2 for an outlier."""
    censored = fit.fitted_.data.panel.censored
    return np.where(outlier_probabilities(fit.fitted_) > 0.5, 2, 0 if censored is None else censored)


def mark(axes: Axes, x: Array, y: Array, kinds: Array) -> None:
    """Mark the censored rows and the outliers. An outlier does not set the axes: one beyond them sits at their edge."""
    for side, marker, label in ((-1, "v", "below the limit"), (1, "^", "above the limit")):
        if (rows := kinds == side).any():
            axes.plot(x[rows], y[rows], marker, color=PALETTE[4], markersize=3.5, markerfacecolor="none", label=label)
    if (rows := kinds == 2).any():
        low, high = axes.set_ylim(axes.get_ylim())
        axes.plot(x[rows], y[rows].clip(low, high), "x", color=PALETTE[3], markersize=6, clip_on=False, label="outlier")


def _limit(axes: Axes, fit: Fit, kinds: Array) -> None:
    """Keep the vertical axis near the ordinary responses, whatever a band does where there are no data."""
    responses, (low, high) = fit.fitted_.data.panel.responses[kinds != 2], axes.get_ylim()
    margin = 0.15 * np.ptp(responses)
    axes.set_ylim(max(low, responses.min() - margin), min(high, responses.max() + margin))


def observed_times(fit: Fit) -> Array:
    """Each row's time, (n,)."""
    return plain_times(fit.fitted_.data.clock.to_user(fit.fitted_.data.panel.times))


def _band(axes: Axes, curve: pd.DataFrame, alpha: float = 0.25, **style: Any) -> None:
    x, (estimate, lower, upper) = (
        plain_times(curve["time"]),
        (curve[name].to_numpy() for name in ("estimate", "lower", "upper")),
    )
    axes.fill_between(x, lower, upper, color=style["color"], alpha=alpha, linewidth=0)
    axes.plot(x, estimate, **style)


def _over_the_data(figure: Figure, axes: Axes, fit: Fit, colours: Array) -> Figure:
    x, y, kinds = observed_times(fit), fit.fitted_.data.panel.responses, row_kinds(fit)
    for colour in np.unique(colours):
        points(axes, x[rows := (kinds == 0) & (colours == colour)], y[rows], colour)
    _limit(axes, fit, kinds)
    mark(axes, x, y, kinds)
    axes.set_ylabel(literal(fit.fitted_.data.response))
    time_axis([axes], fit)
    return legend(figure)


def population(fits: Mapping[str, Fit], level: float) -> Figure:
    """The data, and each method's population curve with its pointwise band; dotted, the first's simultaneous band."""
    name, first = next(iter(fits.items()))
    figure, (axes,) = panels(1, 1, 3.8)
    whole, colour = first.curve(level=level, band="simultaneous"), line(name, list(fits))["color"]
    for method, fit in fits.items():
        style = line(method, list(fits))
        style["label"] = literal(method) if len(fits) > 1 else "population curve"
        _band(axes, fit.curve(level=level), **style)
    axes.plot(
        plain_times(whole["time"]),
        whole[["lower", "upper"]],
        ":",
        color=colour,
        linewidth=0.9,
        label="simultaneous band",
    )
    return _over_the_data(figure, axes, first, np.full(len(first.fitted_.data.panel), GREY))


def _style(place: int, label: str) -> dict[str, Any]:
    return {"color": PALETTE[place], "linestyle": DASHES[place], "label": f" {literal(label)}" if label else None}


def _groups(fit: Fit, least: int) -> list[Any]:
    if not fit.fitted_.covariates.terms or len(found := groups_of(fit)) < least:
        raise InputError("this figure needs a fit with covariates")
    return found


def groups(fit: Fit, level: float) -> Figure:
    """The data and the population curve of each group."""
    figure, (axes,) = panels(1, 1, 3.8)
    colours = np.full(len(fit.fitted_.data.panel), GREY)
    for place, group in enumerate(_groups(fit, 1)):
        _band(axes, fit.curve(shared_times(fit, group), level, at=group.at), 0.15, **_style(place, group.label))
        colours[group.rows] = PALETTE[place]
    return _over_the_data(figure, axes, fit, colours)


def mean_curves(fit: Fit, level: float) -> Figure:
    """Each group's mean curve, and the means of its observations at up to 20 times."""
    figure, (axes,) = panels(1, 1, 3.8)
    fitted, times = fit.fitted_, fit.fitted_.problem.panel.times
    edges = (
        np.unique(times)
        if len(np.unique(times)) <= _MOST_MEANS
        else np.quantile(times, np.arange(_MOST_MEANS) / _MOST_MEANS)
    )
    rows = pd.DataFrame({"time": times, "response": fitted.responses, "bin": np.searchsorted(edges, times, "right")})
    for place, group in enumerate(groups_of(fit)):
        curve = fit.curve(shared_times(fit, group), level, at=group.at, target="mean")
        _band(axes, curve, 0.15, **_style(place, group.label))
        means = rows[group.rows & (row_kinds(fit) != 2)].groupby("bin").mean()
        x = plain_times(fitted.data.clock.to_user(means["time"].to_numpy()))
        axes.plot(x, fitted.to_user(means["response"].to_numpy()), MARKERS[place], color=PALETTE[place], markersize=4)
    axes.set_ylabel(literal(fitted.data.response))
    time_axis([axes], fit)
    return legend(figure)


def centile_chart(fit: Fit, level: float) -> Figure:
    """The 3rd to the 97th centile over the data, in a panel for each group."""
    found, x, y = groups_of(fit), observed_times(fit), fit.fitted_.data.panel.responses
    figure, axes = panels(len(found), 2, 3.8 if len(found) < 3 else 2.8, sharex=True, sharey=True)
    for panel, group in zip(axes, found, strict=True):
        table = fit.centiles(shared_times(fit, group)[::4], _CENTILES, group.at)
        times, shown = plain_times(table["time"]), group.rows & (row_kinds(fit) != 2)
        points(panel, x[shown], y[shown])
        for percent in _CENTILES:
            panel.plot(times, table[percent], color=PALETTE[0], linewidth=1.6 if percent == 50 else 0.8)
            panel.annotate(f" {percent}", (times[-1], table[percent].iloc[-1]), va="center", fontsize="x-small")
        panel.set_title(literal(group.label))
    label_rows(axes, fit.fitted_.data.response)
    time_axis(axes, fit)
    return figure


def contrasts(fit: Fit, level: float) -> Figure:
    """Each group's curve less the first's, with its simultaneous band."""
    (first, *others), (figure, (axes,)) = _groups(fit, 2), panels(1, 1, 3.0)
    for place, group in enumerate(others, 1):
        difference = fit.contrast(shared_times(fit, group, first), group.at, first.at, "simultaneous", level)
        _band(axes, difference, 0.15, **_style(place, f"{group.label}, less {first.label}"))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_ylabel(f"difference in {literal(fit.fitted_.data.response)}")
    time_axis([axes], fit)
    return legend(figure)


def velocity(fit: SNMM, level: float) -> Figure:
    """The slope of each group's curve, and the time of its peak."""
    figure, (axes,) = panels(1, 1, 3.2)
    for place, group in enumerate(groups_of(fit)):
        _band(axes, fit.velocity(shared_times(fit, group), level, group.at), 0.2, **_style(place, group.label))
        if (peak := fit.peak_velocity(level, group.at))["interior"].all():
            time, low, high = plain_times(peak.loc["time", ["estimate", "lower", "upper"]].tolist())
            axes.axvspan(low, high, color=PALETTE[place], alpha=0.1, linewidth=0)
            axes.axvline(time, color=PALETTE[place], linestyle=":")
    data = fit.fitted_.data
    unit = f"unit of {data.time}" if data.clock.kind == "number" else "day"
    axes.set_ylabel(literal(f"{data.response} per {unit}"))
    time_axis([axes], fit)
    return legend(figure)


def shown_subjects(fit: Fit) -> list[Any]:
    """A few subjects, evenly spread from the best fitted to the worst."""
    fitted, panel = fit.fitted_, fit.fitted_.data.panel
    ranked = np.argsort(panel.total((fitted.responses - fitted.fitted_values) ** 2) / panel.counts)
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_SUBJECTS)).round().astype(int)
    return [fitted.data.ids[i] for i in sorted(ranked[places])]


def subjects(
    fits: Mapping[str, Fit], chosen: Sequence[Any], level: float, columns: int = 4, whole_range: bool = False
) -> Figure:
    """Some subjects' observations and curves, with the first method's band."""
    first = next(iter(fits.values()))
    data, x, kinds = first.fitted_.data, observed_times(first), row_kinds(first)
    numbers = np.array([data.ids.index(subject) for subject in chosen])
    figure, axes = panels(len(chosen), columns, 1.65, 9.0, sharex=True, sharey=whole_range)
    for method, fit in fits.items():
        style = line(method, list(fits)) | ({"label": None} if len(fits) == 1 else {})
        for panel, curve in zip(axes, prediction.own_curves(fit.fitted_, numbers, level, whole_range), strict=True):
            _band(panel, curve, 0.25 * (fit is first), linewidth=1, **style)
    for panel, number in zip(axes, numbers, strict=True):
        own = data.panel.subjects == number
        panel.plot(x[own & (kinds == 0)], data.panel.responses[own & (kinds == 0)], "o", color="black", markersize=2.2)
        panel.set_title(literal(str(data.ids[number])[:28]), loc="left")
    for panel, number in zip(axes, numbers, strict=True):
        _limit(panel, first, kinds)
        mark(panel, x[own := data.panel.subjects == number], data.panel.responses[own], kinds[own])
    label_rows(axes, data.response)
    time_axis(axes, first)
    return legend(figure)


def alignment(fit: SNMM) -> Figure:
    """The data before and after each subject's effects are taken out."""
    figure, axes = panels(2, 2, 3.2, sharey=True)
    curve, kinds, aligned = fit.curve(), row_kinds(fit), fit.aligned()
    both = (
        (observed_times(fit), fit.fitted_.data.panel.responses),
        (plain_times(aligned["time"]), aligned["response"].to_numpy()),
    )
    for panel, title, (x, y) in zip(axes, ("as observed", "aligned"), both, strict=True):
        points(panel, x[kinds == 0], y[kinds == 0])
        panel.plot(plain_times(curve["time"]), curve["estimate"], color=PALETTE[0])
        panel.set_title(title)
    _limit(axes[0], fit, kinds)  # dividing by a small amplitude throws points far out
    for panel, (x, y) in zip(axes, both, strict=True):
        mark(panel, x, y, kinds)
    axes[0].set_ylabel(literal(fit.fitted_.data.response))
    time_axis(axes, fit)
    return legend(figure)


def last_curves(fit: Fit, level: float) -> Figure:
    """The paper's figure: the estimate with its Monte Carlo band, and the curves that it averages."""
    figure, axes = panels(2, 2, 3.2, sharex=True, sharey=True)
    curve, draws = fit.curve(level=level, band="monte_carlo"), fit.curve_draws(kept=True)
    _band(axes[0], curve, 0.4, color=PALETTE[1], linewidth=0.8)
    axes[1].plot(curve["time"], draws.T, color=PALETTE[1], linewidth=0.5, alpha=0.5)
    axes[0].set(title="estimate and the paper's band", ylabel=literal(fit.fitted_.data.response))
    axes[1].set_title(f"the last {len(draws)} estimates")
    time_axis(axes, fit)
    return figure
