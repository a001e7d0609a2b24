"""A fit as text."""

import html
import textwrap

import numpy as np
import pandas as pd

from snmmstudy.estimation.answers.rhythm_evidence import rhythm_in_words
from snmmstudy.estimation.models.response_scales import IDENTITY_SCALE
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.comparisons.covariate_tests import test_covariate
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import NOT_IDENTIFIED, noise_table
from snmmstudy.estimation.results.likelihood import LogLikelihood
from snmmstudy.estimation.results.periods import is_periodic
from snmmstudy.estimation.results.variation import variation_in_words

_WIDTH = 88


class Summary(str):
    """Text that shows as it prints; and in a notebook, as tables."""

    html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


def facts(fit: Fitted, method: str, likelihood: LogLikelihood) -> dict[str, str]:
    """What was fitted, to what, and how it ended."""
    data, counts, solution, shape = fit.data, fit.problem.panel.counts, fit.solution, fit.shape
    if isinstance(shape, CurveShape):
        model = f"{shape.model.name}: {shape.model.equation}"
        model += f", t = {data.time} - {data.clock.centre:.6g}" if data.clock.centre else ""
    else:
        model = shape.function if isinstance(shape.function, str) else getattr(shape.function, "__name__", "function")
    least, most = int(counts.min()), int(counts.max())
    each = f"{least} to " * (least < most) + f"{most} observation" + "s" * (most > 1)
    return {
        "Model": model,
        "Method": f"{method}, {'REML' if fit.problem.restricted else 'ML'}",
        "Response": f"{data.response} over {data.time}" + (" (in days)" if data.clock.kind != "number" else ""),
        **_scale_facts(fit),
        "Observations": f"{counts.sum()}"
        + ("" if data.panel.censored is None else f", of which {np.count_nonzero(data.panel.censored)} are censored"),
        "Subjects": f"{len(counts)} ({data.subject}), with {each} each",
        **_cluster_facts(fit),
        **({"Curves": f"one for each value of {data.curve_by}"} if data.curve_by else {}),
        "Noise": noise_in_words(fit),
        **({"Chosen": choices_in_words(fit)} if fit.choices else {}),
        "Converged": f"{'yes' if solution.converged else 'NO'}, after {len(solution.trace)} iterations",
        "Log-likelihood": f"{likelihood.value:.2f} (Monte Carlo error {likelihood.error:.2f})",
    }


def _scale_facts(fit: Fitted) -> dict[str, str]:
    scale = fit.problem.response_scale
    if scale is IDENTITY_SCALE:
        return {}
    name = fit.data.response
    return {"Scale": f"the parameters are those of {scale.name}({name}); curves and predictions are medians of {name}"}


def _cluster_facts(fit: Fitted) -> dict[str, str]:
    clusters = fit.problem.structure.clusters
    if clusters is None:
        return {}
    least, most = int(clusters.sizes.min()), int(clusters.sizes.max())
    each = f"{least} to " * (least < most) + f"{most} subjects"
    return {"Clusters": f"{len(clusters)} ({fit.data.cluster}), with {each} each"}


def choices_in_words(fit: Fitted) -> str:
    """Each choice that the data made, with its runner-up and its margin."""
    choices = [f"{each.what} {each.chosen} (over {each.runner_up}, by {each.margin:.1f})" for each in fit.choices]
    return "; ".join(choices) + ". The margins are in log-likelihood, after penalties."


def noise_in_words(fit: Fitted) -> str:
    """Which noise was used, and whether the data chose it."""
    noise, table = fit.noise, noise_table(fit)
    words = ["independent", noise.variance_function.description or f"the SD follows {noise.variance_function.name}"]
    if noise.kernel.is_correlated:
        unit = f"(in {fit.data.time})" if fit.data.clock.kind == "number" else "days"
        manner, share = noise.kernel.description or f"({noise.kernel.name})", float(table["nugget"])
        words[0] = (
            f"each subject departs from its curve {manner}, with a range of {table['range']:.3g} {unit}"
            + " (shorter where the times are dense)" * ("warp" in table)
            + f", and {f'{share:.0%}' if share >= 0.01 else 'under 1%'} of the variance is independent error"
        )
    if table["tails"] == "heavy":
        words.append("outliers are discounted")
    if noise.subjects.are_own:
        words.append("each subject has its own SD")
    return "; ".join(words) + " (chosen from the data)" * fit.problem.noise.is_automatic


def tests_in_words(fit: Fitted) -> list[str]:
    """What `test` finds for each covariate, and how."""
    sentences = []
    for name in sorted(set().union(*fit.covariates.reads)):
        effects = dict.fromkeys(effect_names(fit)[k] for k in fit.covariates.acts_on[fit.covariates.places_of(name)])
        statistic, df, denominator_df, p_value = test_covariate(fit, name, "typical")
        shown = "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
        sentences.append(
            f"Test that {name} changes none of {', '.join(effects)}: Wald's statistic {statistic:.3g}, on {df} and "
            f"{denominator_df:.1f} degrees of freedom, {shown}."
        )
    units = "subjects" if fit.data.cluster is None else "clusters"
    how = f"The variance is that between the {units} (a sandwich), with an F distribution for small samples."
    return [*sentences, how] if sentences else []


def effect_names(fit: Fitted) -> list[str]:
    """What the model's own effects are, in words."""
    names = fit.problem.labels.effects[: fit.problem.n_own]
    if isinstance(fit.shape, CurveShape):
        return list(fit.shape.model.meanings or names)
    return [f"log {name}" if logged else name for name, logged in zip(names, fit.shape.logged, strict=True)]


def meanings(fit: Fitted) -> list[str]:
    """What each row of the parameter table is, in words."""
    structure, names, covariates = fit.problem.structure, effect_names(fit), fit.covariates
    means = [
        f"median {name[4:]}" if name.startswith("log ") and not fit.problem.labels.numbered else f"mean {name}"
        for name in names
    ]
    slopes = [
        f"effect of {term} on {names[k]}"
        for term, k in zip(covariates.terms, covariates.acts_on[len(names) :], strict=True)
    ]
    variances = [
        f"variance of {names[j]}" if j == k else f"correlation of {names[j]} and {names[k]}" for j, k in structure.pairs
    ]
    noise = [row.meaning for row in fit.noise.reported()]
    if fit.noise.tails.is_heavy:
        noise.append("share of rows that are outliers")
    if fit.noise.subjects.are_own:
        noise.append("SD of the subjects' log noise SDs")
    of_clusters = [f"{variance} between clusters" for variance in variances if structure.clusters]
    return [*means, *slopes, *variances, "residual variance", *noise, *of_clusters]


def readable(fit: Fitted, parameters: pd.DataFrame) -> pd.DataFrame:
    """The parameter table by meaning. A mean that is not identified has no standard error to show."""
    table = parameters.assign(std_error=parameters["std_error"].mask(parameters["note"] == NOT_IDENTIFIED))
    table = table.set_axis(["Key", "Estimate", "Standard error", "Lower", "Upper", "Note"], axis=1)
    table.insert(0, "Parameter", meanings(fit))
    return table


def describe(
    fit: Fitted, method: str, parameters: pd.DataFrame, level: float, likelihood: LogLikelihood, warnings: list[str]
) -> Summary:
    """The text of `summary`."""
    title = "Semiparametric nonlinear" if isinstance(fit.shape, CurveShape) else "Nonlinear"
    lines = [f"{title} mixed-effects model", "=" * _WIDTH]
    rhythm = rhythm_in_words(fit) if is_periodic(fit) else []
    lines += [*rhythm, "-" * _WIDTH] if rhythm else []
    table, known = readable(fit, parameters), facts(fit, method, likelihood)
    lines += [textwrap.fill(f"{key + ':':<16}{value}", 120, subsequent_indent=" " * 16) for key, value in known.items()]
    width, n_fixed = max(parameters.parameter.str.len().max(), 19) + 1, len(fit.problem.labels.fixed)
    heads = "".join(
        f"{head:>11}" for head in ("Estimate", "Std.Err.", f"[{(1 - level) / 2:.3g}", f"{(1 + level) / 2:.3g}]")
    )
    for place, (row, meaning) in enumerate(zip(table.iloc[:, 1:].to_numpy(), table["Parameter"], strict=True)):
        if place in (0, n_fixed):
            lines += ["-" * _WIDTH, f"{'Variance components' if place else 'Fixed effects':<{width}}{heads}"]
        figures = "".join(f" {'' if pd.isna(value) else format(value, '.5g'):>10}" for value in row[1:5])
        lines.append(f"{row[0]:<{width}}{figures}  {meaning}{f' ({row[5]})' if row[5] else ''}")
    variation = [*variation_in_words(fit), *tests_in_words(fit)]
    lines += ["-" * _WIDTH, *(textwrap.fill(line, 120) for line in variation)] if variation else []
    lines.append("=" * _WIDTH)
    lines += [
        textwrap.fill(f"Warning: {warning}", _WIDTH, subsequent_indent="  ", break_long_words=False)
        for warning in warnings
    ]
    summary = Summary("\n".join(lines))
    parts = [
        f"<b>{lines[0]}</b>",
        *(f"<p>{html.escape(sentence)}</p>" for sentence in rhythm),
        pd.DataFrame(known, [""]).T.to_html(header=False),
        table.to_html(index=False, na_rep="", float_format="{:.5g}".format),
        *(f"<p>{html.escape(sentence)}</p>" for sentence in variation),
    ]
    summary.html = "\n".join([*parts, *(f"<p>Warning: {html.escape(warning)}</p>" for warning in warnings)]).replace(
        "$", "&#36;"
    )
    return summary
