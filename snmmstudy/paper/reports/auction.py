"""The report of the auction study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.errors import InputError
from snmmstudy.estimation.answers.summary import effect_names, noise_in_words
from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.formats.files import read_json
from snmmstudy.formats.style import styled
from snmmstudy.formats.tables import with_errors
from snmmstudy.paper.auction import AUCTION
from snmmstudy.paper.reports import auction_claims, claims, comparison
from snmmstudy.paper.reports.study_tables import method_label
from snmmstudy.paper.validation import FOLDS
from snmmstudy.report import fit as single
from snmmstudy.report import fit_figures
from snmmstudy.report.page import Page
from snmmstudy.runs import folders


def report(folder: Path, trust: bool) -> str:
    """Table 5, the paper's two figures, and the comparison of the fits."""
    settings, departures = folders.read_settings(folder), folders.read_manifest(folder)["departures"]
    if not (folder / AUCTION).exists():
        raise InputError(f"the study in '{folder}' is unfinished; run its command again")
    fits, stored = single.load_fits(folder, settings, trust), read_json(folder / AUCTION)
    fit, level = fits[settings.methods[0]], settings.level
    single.write_outputs(folder, fit, level)
    rows = fit.residuals()
    as_published = not departures and rows["subject"].nunique() == comparison.published()["auction"]["auctions"]

    page = Page(folder, "The third study: eBay auctions")
    _what_was_run(page, settings, fits, stored, departures)
    page.heading("Estimates")
    likelihoods = _table5(page, fits, as_published)
    for method, each in fits.items():
        single.parameter_table(page, "parameters" if each is fit else f"parameters_{method}", each, level)
    _prediction(page, settings, stored)
    lasso = fits.get("lasso_saem", fit)
    assert isinstance(lasso, SNMM)
    judged = claims.auctions(lasso.method, lasso.curve_draws(kept=True), lasso.atoms_["inclusion"], lasso.residuals())
    judged += auction_claims.atoms(lasso.method, lasso.atoms_["inclusion"], len(lasso.curve_draws(kept=True)))
    judged += auction_claims.bids(lasso.method, lasso.residuals(), settings.auction.days) + auction_claims.UNTESTED
    page.heading("The paper's claims")
    claims.write(page, judged, "They are about one fit, so its errors are over its last curves, or over the auctions.")
    if as_published and "lasso_saem" in fits:
        page.heading("Where and why we differ")
        page.bullets([*claims.failures(judged), *_differences(lasso, likelihoods)])
    with styled():
        page.heading("Figures")
        if "lasso_saem" in fits:
            caption = (
                "LASSO-SAEM's f, as the population curve. The paper's band is the Monte Carlo error of the mean of "
                "the curves on the right."
            )
            page.figure("last_estimates", caption, fit_figures.last_curves(fits["lasso_saem"], level))
        page.figure(
            "curve",
            "The population curves, with bands that include the uncertainty of the means.",
            fit_figures.population(fits, level),
        )
        caption = (
            "Auctions with different profiles. They are cut into thirds by their opening price; from each third come "
            "six, evenly spread in their number of bids."
        )
        page.figure("auctions", caption, fit_figures.subjects(fits, profiles(rows), level, columns=6, whole_range=True))
        single.diagnostics(page, fit, level)
    for method, each in fits.items():
        single.atom_table(page, f"atoms_{method}", each)
    return page.write()


def profiles(rows: pd.DataFrame) -> list[Any]:
    """Up to 18 auctions, by the rule in the figure's caption."""
    table = rows.groupby("subject")["response"].agg(["first", "size"]).sort_values("first", kind="stable")
    thirds = [
        table.iloc[places].sort_values("size", kind="stable") for places in np.array_split(np.arange(len(table)), 3)
    ]
    return [
        label
        for third in thirds
        for label in third.index[np.linspace(0, len(third) - 1, min(len(third), 6)).round().astype(int)]
    ]


def _what_was_run(
    page: Page, settings: Settings, fits: Mapping[str, Fit], stored: Mapping[str, Any], departures: list[str]
) -> None:
    fit, saem = fits[settings.methods[0]], settings.saem
    data = fit.fitted_.data
    page.heading("What was run")
    page.facts(
        {
            "Data": f"{len(data.ids)} auctions with {len(data.panel):,} bids: those of the {stored['n_found']} "
            f"{settings.auction.days}-day auctions of a {settings.auction.item} that have two bids or more",
            "Source": "Jank and Shmueli, Modeling Online Auctions (2010)",
            "Response": (
                "the square root of the live price, rebuilt by eBay's proxy rule; the last rebuilt price is the "
                f"recorded closing price in {stored['n_matching']} of the {stored['n_found']} auctions"
            ),
            "Model": (
                f"{getattr(fit.model, 'equation', fit.model)}, with a {settings.covariance} covariance, by "
                f"{settings.criteria[0].upper()}"
            ),
            "LASSO-SAEM": (
                f"gamma = {settings.lasso.gamma:g}, {saem.chains} chains, {saem.iterations} iterations, seed "
                f"{settings.seed}"
            ),
        }
    )
    if joint := fits.get("joint_saem"):
        varying = [
            name
            for name, random in zip(effect_names(joint.fitted_), joint.fitted_.problem.structure.random, strict=False)
            if random
        ]
        page.facts({"joint_saem": f"random effects on {', '.join(varying)}; noise: {noise_in_words(joint.fitted_)}"})
    if departures:
        page.text(f"These settings are not the paper's, so no published value is shown: {', '.join(departures)}.")
    page.bullets([f"{method}: {note}" for method, each in fits.items() for note in each.notes_], warning=True)


def _table5(page: Page, fits: Mapping[str, Fit], as_published: bool) -> dict[str, float]:
    """Write the table, and return the log-likelihood of each column."""
    columns = {method: fit.parameters().set_index("parameter")["estimate"] for method, fit in fits.items()}
    likelihoods = {method: fit.log_likelihood() for method, fit in fits.items()}
    caption = "Table 5: means, variances and correlations of the effects. mu2 and mu3 are not identified."
    if as_published and "lasso_saem" in fits:
        paper = columns["published"] = pd.Series(comparison.published()["table5"])
        spreads, correlation = np.sqrt(paper[["gamma1", "gamma2", "gamma3"]].to_numpy()), np.eye(3)
        correlation[np.triu_indices(3, 1)] = correlation[np.tril_indices(3, -1)] = paper[["rho12", "rho13", "rho23"]]
        likelihoods["published"] = fits["lasso_saem"].log_likelihood(
            covariance=correlation * np.outer(spreads, spreads), sigma2=paper["sigma2"]
        )
        caption += (
            " The paper prints no f, so its log-likelihood uses LASSO-SAEM's curve and means, which favours ours."
        )
    names = dict.fromkeys(name for column in columns.values() for name in column.index if not name.startswith("noise."))
    table = pd.DataFrame(columns, index=list(names))
    table.loc["log-likelihood"], table.loc["its Monte Carlo error"] = zip(*likelihoods.values(), strict=True)
    table = table.rename_axis("parameter").reset_index()
    page.table("table5", caption, table.rename(columns=method_label), table, printed=True)
    return {name: value.value for name, value in likelihoods.items()}


def _prediction(page: Page, settings: Settings, stored: Mapping[str, Any]) -> None:
    page.heading("Prediction")
    captions = {
        "held_out": f"Bids held out: a random {settings.auction.held_out:.0%}, on the scale of the square root.",
        "in_turn": "The same with each such share held out in turn, which is far less at the mercy of the draw.",
        "closing": (
            f"The closing price in dollars, from the first {settings.auction.days - 1} days. The fits come from other "
            f"auctions, in {FOLDS} folds."
        ),
    }
    for name, caption in captions.items():
        if name not in stored:  # a folder of release 0.1.0
            continue
        table = pd.DataFrame(stored[name])
        shown = table[["predictor", "n", "rmse", "mae", "bias"]].set_axis(
            ["Predictor", "n", "RMSE", "MAE", "Bias"], axis=1
        )
        shown["MSE less the last row's (s.e.)"] = [*with_errors(table, "excess_mse", "excess_mse_se")[:-1], ""]
        page.table(name, caption, shown, table, printed=True)
        page.text(f"The smallest RMSE is that of: {table['predictor'][table['rmse'].idxmin()]}.")
    page.text(
        "The paper's model treats the bids about a smooth curve as independent, where prices are staircases; and its "
        "time shifts put the last day beyond most auctions' data. Correlated departures that shrink toward the close "
        "mend both. joint_saem's noise and effects were chosen on these auctions, by trying several."
    )
    page.text(f"{stored['n_converged']} of the {stored['n_fits']} fits behind these tables converged; all are used.")


def _differences(lasso: SNMM, likelihoods: Mapping[str, float]) -> list[str]:
    paper, printed = comparison.published()["auction"], comparison.published()["table5"]
    ours, prices = lasso.parameters().set_index("parameter")["estimate"], lasso.residuals()["response"] ** 2
    # Adding k to f takes k exp(phi2) from phi1; to first order that is a linear map of the effects.
    gamma = lasso.covariance_.to_numpy()
    uncorrelated = gamma[0, 0] - gamma[0, 1] ** 2 / gamma[1, 1]
    shares = ", ".join(f"{atom} is in {lasso.atoms_['inclusion'][atom]:.0%}" for atom in paper["atoms"])
    return [
        f"Data. We have {len(prices):,} bids and a top price of ${prices.max():.2f}; the paper has {paper['bids']:,} "
        f"and ${paper['top_price']}. The auctions are as many, but the paper does not say which bids it left out, so "
        "the data differ.",
        f"gamma1 and rho12 are {ours['gamma1']:.1f} and {ours['rho12']:.2f}, against {printed['gamma1']} and "
        f"{printed['rho12']}. With a full covariance they depend on f's constant, which the data barely fix: a "
        "constant added to f moves variance between level and amplitude. At the constant that makes rho12 zero, as "
        f"it nearly is in the paper, our gamma1 is {uncorrelated:.1f}.",
        f"The means are {ours['mu1']:.2f}, {ours['mu2']:.2f} and {ours['mu3']:.2f}, against {printed['mu1']}, "
        f"{printed['mu2']} and {printed['mu3']}. Each trades against f: its constant, its scale and its position.",
        f"sigma2 is {ours['sigma2']:.2f} against {printed['sigma2']}, gamma2 {ours['gamma2']:.2f} against "
        f"{printed['gamma2']}, and gamma3 {ours['gamma3']:.2f} against {printed['gamma3']}; rho13 and rho23 are "
        f"{ours['rho13']:.2f} and {ours['rho23']:.2f}, against {printed['rho13']} and {printed['rho23']}. Larger time "
        "shifts let the steep first day explain early jumps in price, which would otherwise be noise. Whether the "
        "paper's sampler found those shifts, or its data lacked the jumps, cannot be told. On our data and curve, "
        f"its variances have a log-likelihood of {likelihoods['published']:.0f}, and ours "
        f"{likelihoods['lasso_saem']:.0f}.",
        f"Atoms. A LASSO solution has {lasso.n_atoms_:.1f} on average, where the paper has mainly two. Of its two, "
        f"{shares} of our last solutions. It gives no knots, powers or rates, so ours differ, and the atoms are so "
        "alike that many sets give one curve.",
    ]
