"""The figures of a single fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.results import fitted_noise
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.report.style import DASHES, GREY, PALETTE, legend, line, panels
from snmmstudy.tables import symbol

_MOST_POINTS = 5000


def _x(times: Any) -> Any:
    """Times as Matplotlib takes them: clock times become hours."""
    return times / pd.Timedelta(hours=1) if pd.api.types.is_timedelta64_dtype(times) else times


def _time_axis(figure: Figure, axes: Sequence[Any], fit: Fit) -> None:
    data = fit.fitted_.data
    figure.supxlabel(data.time + (" (hours)" if data.clock.kind == "duration" else ""))
    for panel in axes if data.clock.kind == "date" else ():
        panel.xaxis.set_major_locator(locator := mdates.AutoDateLocator(minticks=2, maxticks=6))
        panel.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


def _points(axes: Any, x: Any, y: Any) -> None:
    """At most a few thousand, taken at even steps."""
    step = -(-len(x) // _MOST_POINTS)
    axes.plot(
        x[::step],
        y[::step],
        "o",
        color=GREY,
        markersize=2.5,
        markeredgewidth=0,
        alpha=0.8 if len(x) < 500 else 0.35,
        zorder=1,
    )


def _limit(axes: Any, fit: Fit) -> None:
    """Keep the vertical axis near the responses, whatever a band does where there are no data."""
    responses, (low, high) = fit.fitted_.data.panel.responses, axes.get_ylim()
    margin = 0.15 * np.ptp(responses)
    axes.set_ylim(max(low, responses.min() - margin), min(high, responses.max() + margin))


def _band(axes: Any, curve: pd.DataFrame, alpha: float = 0.25, **style: Any) -> None:
    axes.fill_between(_x(curve["time"]), curve["lower"], curve["upper"], color=style["color"], alpha=alpha, linewidth=0)
    axes.plot(_x(curve["time"]), curve["estimate"], **style)


def population(fits: Mapping[str, Fit], level: float) -> Figure:
    """The data, and each method's population curve with its pointwise band; dotted, the first's simultaneous band."""
    first = next(iter(fits.values()))
    figure, (axes,) = panels(1, 1, 3.8)
    rows, whole = first.residuals(), first.curve(level=level, band="simultaneous")
    _points(axes, _x(rows["time"]), rows["response"])
    for method, fit in fits.items():
        _band(axes, fit.curve(level=level), **line(method, list(fits)))
    for side in ("lower", "upper"):
        axes.plot(
            _x(whole["time"]),
            whole[side],
            ":",
            color=line(next(iter(fits)), list(fits))["color"],
            linewidth=0.9,
            label="simultaneous band",
        )
    _limit(axes, first)
    axes.set_ylabel(first.fitted_.data.response)
    _time_axis(figure, [axes], first)
    return legend(figure)


def groups(fit: Fit, level: float) -> Figure:
    """The population curve at the commonest combinations of the covariates; a continuous one is at its quartiles."""
    table = pd.DataFrame(fit.fitted_.data.covariates)
    for name in table:
        if table[name].dtype.kind in "if" and table[name].nunique() > 6:
            low, high = table[name].quantile([0.25, 0.75], interpolation="nearest")
            table[name] = np.where(table[name] <= table[name].median(), low, high)
    figure, (axes,) = panels(1, 1, 3.8)
    for place, values in enumerate(sorted(table.value_counts().index[: len(PALETTE)])):
        at = dict(zip(table.columns, values, strict=True))
        label = " " + ", ".join(
            f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}" for name, value in at.items()
        )
        _band(axes, fit.curve(level=level, at=at), 0.15, color=PALETTE[place], linestyle=DASHES[place], label=label)
    axes.set_ylabel(fit.fitted_.data.response)
    _time_axis(figure, [axes], fit)
    return legend(figure)


def velocity(fit: SNMM, level: float) -> Figure:
    """The population curve's slope, and the time of its peak."""
    figure, (axes,) = panels(1, 1, 3.2)
    _band(axes, fit.velocity(level=level), color=PALETTE[0])
    peak = fit.peak_velocity(level)
    if peak["interior"].all():
        time, low, high = _x(pd.Series(peak.loc["time", ["estimate", "lower", "upper"]].tolist()))
        axes.axvspan(low, high, color=PALETTE[1], alpha=0.15, linewidth=0)
        axes.axvline(time, color=PALETTE[1], linestyle="--")
    data = fit.fitted_.data
    axes.set_ylabel(f"{data.response} per {'unit of ' + data.time if data.clock.kind == 'number' else 'day'}")
    _time_axis(figure, [axes], fit)
    return figure


def subjects(
    fits: Mapping[str, Fit], chosen: Sequence[Any], level: float, columns: int = 4, whole_range: bool = False
) -> Figure:
    """Some subjects' observations and curves, with the first method's band."""
    first = next(iter(fits.values()))
    data, rows = first.fitted_.data, first.residuals()
    figure, axes = panels(len(chosen), columns, 1.65, 9.0, sharex=True, sharey=whole_range)
    for panel, subject in zip(axes, chosen, strict=True):
        own = rows[rows["subject"] == subject]
        span = data.panel.times if whole_range or own["time"].nunique() < 4 else data.panel.times[own.index]
        wanted = pd.DataFrame(
            {data.subject: subject, data.time: data.clock.to_user(np.linspace(span.min(), span.max(), 120))}
        )
        for method, fit in fits.items():
            curve = fit.predict_interval(wanted, level=level, kind="curve").assign(time=wanted[data.time])
            _band(panel, curve, 0.25 * (fit is first), linewidth=1, **line(method, list(fits)))
        panel.plot(_x(own["time"]), own["response"], "o", color="black", markersize=2.2)
        if (wild := own[own["outlier"]]).size:
            panel.plot(
                _x(wild["time"]), wild["response"], "x", color=PALETTE[3], markersize=7, label="possible outlier"
            )
        panel.set_title(str(subject)[:28], loc="left")
    for panel in axes:
        _limit(panel, first)
    figure.supylabel(data.response)
    _time_axis(figure, axes, first)
    return legend(figure)


def alignment(fit: SNMM) -> Figure:
    """The data before and after each subject's effects are taken out."""
    figure, axes = panels(2, 2, 3.2, sharey=True)
    curve = fit.curve()
    for panel, title, rows in zip(axes, ("as observed", "aligned"), (fit.residuals(), fit.aligned()), strict=True):
        _points(panel, _x(rows["time"]), rows["response"])
        panel.plot(_x(curve["time"]), curve["estimate"], color=PALETTE[0])
        panel.set_title(title)
    _limit(axes[0], fit)  # dividing by a small amplitude throws points far out
    axes[0].set_ylabel(fit.fitted_.data.response)
    _time_axis(figure, axes, fit)
    return figure


def _normal_plot(axes: Any, values: Any) -> None:
    ordered, quantiles = np.sort(values), ndtri((np.arange(len(values)) + 0.5) / len(values))
    kept = np.unique(np.searchsorted(quantiles, np.linspace(quantiles[0], quantiles[-1], 2000)))
    axes.plot(quantiles[kept], ordered[kept], "o", color=PALETTE[0], markersize=3, markeredgewidth=0)
    axes.plot(quantiles[[0, -1]], ordered.mean() + ordered.std() * quantiles[[0, -1]], color="black", linewidth=0.8)
    axes.set_xlabel("normal quantile")


def residuals(fit: Fit) -> Figure:
    """Standardised residuals against the fitted value, time and the normal law."""
    figure, axes = panels(3, 3, 2.5, 9.0, sharey=True)
    rows, data = fit.residuals(), fit.fitted_.data
    scaled = rows["standardised"]
    time = (rows["time"], data.time) if data.clock.kind == "number" else (data.raw_times, f"{data.time} (days)")
    for panel, (x, label) in zip(axes, ((rows["fitted"], "fitted value"), time), strict=False):
        _points(panel, x, scaled)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set_xlabel(label)
    _normal_plot(axes[2], scaled)
    axes[0].set_ylabel("standardised residual")
    return figure


def noise(fit: Fit) -> Figure:
    """The noise's SD by time and by level, and its correlation by distance, beside those of the residuals."""
    figure, axes = panels(3, 3, 2.5, 9.0)
    tables, data = fitted_noise.profiles(fit.fitted_), fit.fitted_.data
    time = data.time + " (days)" * (data.clock.kind != "number")
    labels = ((time, "SD"), ("fitted value", "SD"), (f"distance in {time}", "correlation"))
    for panel, table, (x, y) in zip(axes, tables, labels, strict=True):
        panel.plot(table["at"], table["model"], color=PALETTE[0], label="model")
        panel.plot(table["at"], table["empirical"], "o", color="black", markersize=3, label="residuals")
        panel.set(xlabel=x, ylabel=y)
    for panel in axes[:2]:
        panel.set_ylim(0, 1.15 * panel.get_ylim()[1])
    axes[2].axhline(0, color=GREY, linewidth=0.8)
    axes[2].set_ylim(min(axes[2].get_ylim()[0], -0.2), 1.02)
    return legend(figure)


def effects(fit: Fit) -> Figure:
    """Normal plots of the subjects' effects, and each against the next."""
    table = fit.random_effects_.loc[:, fit.fitted_.problem.structure.random]
    names = list(table.columns)
    pairs = list(zip(names, names[1:] + names[:1], strict=True))[: len(names) if len(names) > 2 else len(names) - 1]
    figure, axes = panels(len(names) + len(pairs), 3, 2.3, 9.0)
    for panel, name in zip(axes, names, strict=False):
        _normal_plot(panel, table[name])
        panel.set_ylabel(name)
    for panel, (x, y) in zip(axes[len(names) :], pairs, strict=True):
        _points(panel, table[x].to_numpy(), table[y].to_numpy())
        panel.set(xlabel=x, ylabel=y)
    return figure


def traces(fit: Fit) -> Figure:
    """Each parameter that moves, by iteration."""
    held = np.array(fit.fitted_.problem.labels.fixed)[fit.fitted_.problem.structure.anchored]
    trace = fit.trace_.drop(columns=held)
    figure, axes = panels(trace.shape[1], 4, 1.6, 9.0, sharex=True)
    for panel, name in zip(axes, trace, strict=True):
        panel.plot(trace[name], color=PALETTE[0], linewidth=0.8)
        panel.set_title(symbol(name))
        if burn_in := fit.fitted_.solution.burn_in:
            panel.axvline(burn_in, color=GREY, linestyle=":")
    figure.supxlabel("iteration")
    return figure


def last_curves(fit: Fit, level: float) -> Figure:
    """The paper's figure: the estimate with its Monte Carlo band, and the curves that it averages."""
    figure, axes = panels(2, 2, 3.2, sharex=True, sharey=True)
    curve, draws = fit.curve(level=level, band="monte_carlo"), fit.curve_draws()
    _band(axes[0], curve, 0.4, color=PALETTE[1], linewidth=0.8)
    axes[1].plot(curve["time"], draws.T, color=PALETTE[1], linewidth=0.5, alpha=0.5)
    axes[0].set(title="estimate and the paper's band", ylabel=fit.fitted_.data.response)
    axes[1].set_title(f"the last {len(draws)} estimates")
    _time_axis(figure, axes, fit)
    return figure
