"""The figures that check a single fit."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from snmmstudy.estimation.answers import summary
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.results import departures, fitted_noise
from snmmstudy.estimation.results.simulation import draw_responses
from snmmstudy.formats.style import GREY, PALETTE, label_columns, legend, literal, panels
from snmmstudy.report.fit_figures import mark, observed_times, plain_times, points, row_kinds, time_axis

_SHARES = (0.05, 0.5, 0.95)


def _normal_plot(axes: Axes, values: Array) -> None:
    ordered, quantiles = np.sort(values), ndtri((np.arange(len(values)) + 0.5) / len(values))
    kept = np.unique(np.searchsorted(quantiles, np.linspace(quantiles[0], quantiles[-1], 2000)))
    axes.plot(quantiles[kept], ordered[kept], "o", color=PALETTE[0], markersize=3, markeredgewidth=0)
    axes.plot(quantiles[[0, -1]], ordered.mean() + ordered.std() * quantiles[[0, -1]], color="black", linewidth=0.8)
    axes.set_xlabel("normal quantile")


def _time_label(fit: Fit) -> str:
    return literal(fit.fitted_.data.time) + " (days)" * (fit.fitted_.data.clock.kind != "number")


def _on_scale(fit: Fit, label: str) -> str:
    scale = fit.fitted_.problem.response_scale.name
    return label if scale == "identity" else f"{label} ({scale} scale)"


def residuals(fit: Fit) -> Figure:
    """Whitened residuals against the fitted value, time and the normal distribution."""
    figure, axes = panels(3, 3, 2.5, 9.0, sharey=True)
    fitted, kinds = fit.fitted_, row_kinds(fit)
    scaled, against = (
        departures.standardised(fitted),
        {_on_scale(fit, "fitted value"): fitted.fitted_values, _time_label(fit): fitted.data.raw_times},
    )
    _normal_plot(axes[2], scaled[kinds == 0])
    for panel, (label, x) in zip(axes, against.items(), strict=False):
        points(panel, x[kinds == 0], scaled[kinds == 0])
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set_xlabel(label)
        mark(panel, x, scaled, kinds)
    axes[0].set_ylabel("standardised residual")
    return legend(figure)


def noise(fit: Fit) -> Figure:
    """The noise's SD by time and by level, and its correlation by distance, beside those of the residuals."""
    figure, axes = panels(3, 3, 2.5, 9.0)
    sd = _on_scale(fit, "SD")
    labels = (
        (_time_label(fit), sd),
        (_on_scale(fit, "fitted value"), sd),
        (f"lag: {_time_label(fit)}", "correlation"),
    )
    for panel, table, (x, y) in zip(axes, fitted_noise.profiles(fit.fitted_), labels, strict=True):
        panel.plot(table["at"], table["model"], color=PALETTE[0], label="model")
        panel.plot(table["at"], table["empirical"], "o", color="black", markersize=3, label="residuals")
        panel.set(xlabel=x, ylabel=y)
    for panel in axes[:2]:
        panel.set_ylim(0, 1.15 * panel.get_ylim()[1])
    axes[2].axhline(0, color=GREY, linewidth=0.8)
    axes[2].set_ylim(min(axes[2].get_ylim()[0], -0.2), max(axes[2].get_ylim()[1], 1.05))
    return legend(figure)


def predictive_quantiles(fit: Fit, level: float) -> pd.DataFrame:
    """By bin of time and share: the responses' quantile, and its limits over data sets simulated from the fit."""
    fitted, panel, usable = fit.fitted_, fit.fitted_.data.panel, row_kinds(fit) != 2
    count = int(np.clip(4_000_000 // len(panel), 40, 300))
    simulated = draw_responses(
        fitted, fitted.problem.panel, fitted.problem.structure, count, fitted.rng(4), outliers=False
    )
    if panel.censored is not None:  # what lies beyond a limit is recorded as that limit
        below, above = (panel.responses[panel.censored == side] for side in (-1, 1))
        simulated = simulated.clip(below.min() if len(below) else -np.inf, above.max() if len(above) else np.inf)
    n_bins, rows = np.clip(len(panel) // 20, 2, 12), list[tuple[float, ...]]()
    bins = np.searchsorted(np.quantile(panel.times, np.arange(1, n_bins) / n_bins, method="lower"), panel.times)
    for own in (usable & (bins == number) for number in np.unique(bins[usable])):
        limits = np.nanquantile(
            np.quantile(simulated[:, own], _SHARES, axis=1), [(1 - level) / 2, (1 + level) / 2], axis=1
        )
        rows += zip(
            [panel.times[own].mean()] * 3, _SHARES, np.quantile(panel.responses[own], _SHARES), *limits, strict=True
        )
    return pd.DataFrame(rows, columns=["t", "share", "observed", "lower", "upper"])


def predictive_check(fit: Fit, level: float) -> Figure:
    """The responses' quantiles over time, against where the fitted model would put them."""
    figure, (axes,) = panels(1, 1, 3.4)
    data, kinds = fit.fitted_.data, row_kinds(fit)
    points(axes, observed_times(fit)[kinds == 0], data.panel.responses[kinds == 0])
    for share, rows in predictive_quantiles(fit, level).groupby("share"):
        x, name, middle = (
            plain_times(data.clock.to_user(rows["t"].to_numpy())),
            "median" if share == 0.5 else "5% and 95%",
            share == 0.5,
        )
        axes.fill_between(
            x,
            rows["lower"],
            rows["upper"],
            color=PALETTE[int(middle)],
            alpha=0.3,
            linewidth=0,
            label=f"{name}, simulated",
        )
        axes.plot(x, rows["observed"], "-" if middle else "--", color="black", linewidth=1, label=f"{name}, observed")
    mark(axes, observed_times(fit), data.panel.responses, kinds)
    axes.set_ylabel(literal(data.response))
    time_axis([axes], fit)
    return legend(figure)


def effects(fit: Fit) -> Figure:
    """Normal plots of the subjects' effects, and each against the next."""
    random, meanings = fit.fitted_.problem.structure.random, summary.effect_names(fit.fitted_)
    shown = [
        (literal(name), values)
        for name, values, kept in zip(meanings, fit.fitted_.deviations.T, random, strict=False)
        if kept
    ]
    pairs = list(zip(shown, shown[1:] + shown[:1], strict=True))[: len(shown) if len(shown) > 2 else len(shown) - 1]
    figure, axes = panels(len(shown) + len(pairs), 3, 2.3, 9.0)
    for panel, (name, values) in zip(axes, shown, strict=False):
        _normal_plot(panel, values)
        panel.set_ylabel(name)
    for panel, (x, y) in zip(axes[len(shown) :], pairs, strict=True):
        points(panel, x[1], y[1])
        panel.set(xlabel=x[0], ylabel=y[0])
        panel.locator_params(axis="x", nbins=3)  # a variance near zero has long labels
    return figure


def traces(fit: Fit) -> Figure:
    """Each parameter that moves, by iteration."""
    trace, held = fit.trace_, fit.fitted_.problem.structure.anchored
    meanings = dict(zip(fit.parameters()["parameter"], summary.meanings(fit.fitted_), strict=True))
    moving = [(meanings[name], k) for k, name in enumerate(trace) if k >= len(held) or not held[k]]
    figure, axes = panels(len(moving), 5 if len(moving) == 5 else 4, 1.6, 9.0, sharex=True)
    for panel, (name, k) in zip(axes, moving, strict=True):
        panel.plot(trace.iloc[:, k], color=PALETTE[0], linewidth=0.8)
        panel.set_title(literal(textwrap.fill(name, 24, max_lines=3)))
        if burn_in := fit.fitted_.solution.burn_in:
            panel.axvline(burn_in, color=GREY, linestyle=":")
    label_columns(axes, "iteration")
    return figure
