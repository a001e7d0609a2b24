"""What a report says of the number of replicates: whether they reached their targets, and how many more would help."""

import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.errors import listing
from snmmstudy.report.page import Page
from snmmstudy.study.results import Results
from snmmstudy.study.stopping import BATCH, LEAST_VALUES

SETTLING = (
    "The replicates needed are those at which a gap of the present size would be two Monte Carlo errors. That is an "
    "even chance of settling it, and twice as many give four in five. It is a rough guide, as the gap is uncertain: "
    "if there is none, no number will do."
)
_TOO_MANY = 10**6


def needed(replicates: float) -> str:
    """A number of replicates as a cell."""
    if pd.isna(replicates):
        return ""
    return f"{replicates:,.0f}" if replicates <= _TOO_MANY else "over a million"


def data_sets(settings: Settings, results: Results) -> str:
    """How many data sets there are."""
    if results.stopped_at is None:
        return f"{settings.replicates}, from seed {settings.seed}"
    return f"{results.stopped_at} of at most {settings.replicates}, from seed {settings.seed}"


def targets(page: Page, settings: Settings, results: Results) -> None:
    """The section on `target_mcse`, if it is set."""
    if not settings.targets:
        return
    table, count = results.precision, results.estimates["replicate"].nunique()
    page.heading("Monte Carlo error against its target")
    if results.stopped_at:
        page.text(f"The study stopped at {count} replicates, having checked its targets after every {BATCH}.")
    else:
        page.bullets([f"target_mcse is not reached at {count} replicates."], warning=True)
    if unmeasured := [measure for measure in settings.targets if measure not in set(table["measure"])]:
        page.bullets([f"No method gives {listing(unmeasured)}, so target_mcse did not wait for that."], warning=True)
    # A missing error comes first: it is the one that holds the study up.
    ranked = table.sort_values(["reached", "mcse"], ascending=[True, False], na_position="first")
    worst = ranked.drop_duplicates(["method", "criterion", "measure"]).sort_index()
    shown = worst[["method", "criterion", "measure", "of"]].rename(columns=str.capitalize)
    shown["Values"] = worst["n_values"]
    shown["Monte Carlo error"] = worst["mcse"]
    shown["Target"] = worst["target"]
    shown["Reached"] = worst["reached"].map({True: "yes", False: "no"})
    caption = (
        "Each method's largest Monte Carlo error of each measure. That of ISE is of its median. A target needs "
        f"{LEAST_VALUES} values, and a share of 0% or 100% has the error that one exception would give."
    )
    page.table("precision", caption, shown, table, printed=True)


def unsettled_pairs(page: Page, paired: pd.DataFrame) -> None:
    """The paired differences that are within two Monte Carlo errors of zero."""
    rows = paired[paired["replicates_needed"].notna()]
    shown = rows[["first", "second", "criterion", "measure"]].replace({"measure": {"ise": "ISE"}})
    shown["replicates needed"] = rows["replicates_needed"].map(needed)
    page.table("undecided", f"The differences that are undecided. {SETTLING}", shown, rows)


def missed_targets(table: pd.DataFrame, keys: list[str]) -> list[str]:
    """A warning of the parts whose stacked `precision` falls short."""
    missed = table.loc[~table["reached"].astype(bool), keys].drop_duplicates()
    names = [", ".join(f"{key} = {value}" for key, value in row.items()) for row in missed.to_dict("records")]
    return [f"target_mcse is not reached at {listing(names)}."] if names else []
