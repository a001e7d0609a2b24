"""The report on the paper's theorems."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from snmmstudy.formats.style import MARKERS, PALETTE, legend, panels, styled
from snmmstudy.formats.tables import with_errors
from snmmstudy.paper.reports import atom_claims, claims
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.results import load_results


def report(folder: Path, trust: bool) -> str:
    """The designs, how often each statement fails, the rate, and the paper's own dictionaries."""
    results, gamma = load_results(folder), folders.read_settings(folder).theory.gamma
    events, rates, coherence = results.events, results.rates, results.coherence
    page = Page(folder, "The paper's theory, by simulation")
    page.heading("Designs")
    page.text(
        f"The regression is y = b f(x) + noise with sigma = 1, and the LASSO has gamma = {gamma:g}. Assumption A1(s) "
        "asks that nu_min(2s) exceed delta(s, 2s). Where these are not exact they are bounds on the safe side. "
        "Theorem 3 and Corollary 1 also ask for a sparse truth with s rho below 1/3, and use the least gamma-tilde "
        "that they allow."
    )
    page.table("designs", "The designs and their constants.", results.designs)
    page.heading("How often the statements fail")
    page.text(
        "Theorems 1 and 2 are taken at the true coefficients, their s largest, and the best alpha; an infimum over all "
        "choices could only be tighter. Theorem 2 counts as failed whenever the true coefficients miss the Dantzig "
        "constraints. Its l1 norms are squared, and Corollary 1 divides by kappa squared, as in the proofs; the "
        "statements print neither square. Slack is the bound over the loss."
    )
    shown = pd.DataFrame(
        {
            "Design": events["design"],
            "Statement": events["statement"],
            "Failure rate": with_errors(events, "failure_rate", "mcse"),
        }
    )
    shown = shown.assign(
        **{
            "Allowed": events["allowed_rate"],
            "Median slack": events["median_slack"],
            "Least slack": events["least_slack"],
        }
    )
    page.table(
        "events", f"Failures in {events['draws'].iloc[0]} draws, with Monte Carlo errors.", shown, events, printed=True
    )
    page.text(
        f"{(events['failure_rate'] <= events['allowed_rate']).sum()} of the {len(events)} failure rates are within "
        "what is allowed."
    )
    claims.write(page, claims.theory(events) + atom_claims.incoherence(coherence))
    with styled():
        page.figure(
            "slack",
            "How many times larger than the loss each bound is: the median, and a line down to the least.",
            _slack(events),
        )
        page.heading("The rate")
        slope = np.polyfit(np.log(rates["rate"]), np.log(rates["mean_loss"]), 1)[0]
        page.text(
            f"On weighted waves, the slope of log loss on log(s log M / n) is {slope:.3f}, where the theory gives 1. "
            f"A1(s) holds on {rates['A1_holds'].sum()} of these {len(rates)} designs."
        )
        page.figure("rate", "The mean loss against s log M / n. The line has slope 1.", _rate(rates))
    page.table("rates", "The mean loss on each design.", rates)
    if len(coherence):
        page.heading("The paper's own dictionaries")
        shown = coherence.astype(object).set_index("dictionary").T.rename_axis("quantity").reset_index()
        shown["quantity"] = shown["quantity"].str.replace("_", " ")
        page.table(
            "coherence",
            "The assumptions at s = 1, where they are weakest, with atoms of unit norm and empty ones left out.",
            shown,
            coherence,
            printed=True,
        )
        page.bullets(
            f"{row['dictionary']}: the coherence is {row['coherence']:.4f}, and A1(1) "
            f"{'holds' if row['A1_holds'] else 'fails, so A1(s) fails for every s'}. "
            f"{row['atoms_with_rho_below_a_third']} of its {row['M']} atoms could be the support in Theorem 3."
            for row in coherence.to_dict("records")
        )
        page.text("The theorems also need gamma above 2. The paper's second study uses 1/3, and its third uses 2.")
    return page.write()


def _slack(events: pd.DataFrame) -> Figure:
    rows = events.dropna(subset="median_slack")
    figure, (axes,) = panels(1, 1, 2.8)
    axes.errorbar(
        rows["median_slack"],
        rows["statement"] + ", " + rows["design"],
        xerr=[rows["median_slack"] - rows["least_slack"], np.zeros(len(rows))],
        fmt="o",
        color=PALETTE[0],
    )
    axes.axvline(1, color="black", linestyle="--")
    axes.set(xlabel="bound / loss", xlim=(0, None))
    axes.invert_yaxis()
    return figure


def _rate(rates: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, 1, 3.2, 6.0)
    for place, (s, rows) in enumerate(rates.groupby("s")):
        axes.loglog(rows["rate"], rows["mean_loss"], MARKERS[place], color=PALETTE[place], label=f"s = {s}")
    ends = rates["rate"].agg(["min", "max"])
    axes.plot(ends, ends * (rates["mean_loss"] / rates["rate"]).median(), color="black", linewidth=0.8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.set(xlabel="s log M / n", ylabel="mean squared error")
    return legend(figure)
