"""The report of a study of the user's own, or of a sweep of such studies."""

from pathlib import Path

import pandas as pd

from snmmstudy.config.sections import Show
from snmmstudy.errors import InputError
from snmmstudy.formats.style import styled
from snmmstudy.formats.tables import write_csv
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.results import load_results
from snmmstudy.study.performance import grid_keys
from snmmstudy.study.results import Results

_USUAL = ("bias", "rmse", "coverage", "rejection", "ise")


def report(folder: Path, trust: bool) -> str:
    """Write ``estimates.csv``, ``summary.csv``, the table, the figure and the page."""
    results, page = load_results(folder), Page(folder, "A simulation study")
    show = folders.read_settings(folder).show if results.manifest["settings"] else None
    write(page, results, show or Show())
    if results.stopped_at:
        page.text(f"The study stopped at {results.stopped_at} replicates, where target_mcse was reached.")
    elif results.manifest["settings"] and folders.read_settings(folder).targets:
        page.bullets(["target_mcse is not reached."], warning=True)
    return page.write()


def write(page: Page, results: Results, show: Show) -> None:
    """The chosen measures as one table and one figure."""
    for name in ("estimates", "summary"):
        write_csv(results[name], page.folder / f"{name}.csv")
    page.bullets(_shortfalls(results.estimates), warning=True)
    measures = show.measures or [name for name in results.measures() if name in _USUAL] or ["bias"]
    table = results.table(measures, show.versus, show.estimands)
    counts = sorted(results.summary["n_fits"].unique())
    caption = (
        f"Performance over {' to '.join(dict.fromkeys(map(str, [counts[0], counts[-1]])))} data sets at each point. "
        f"Monte Carlo errors are in brackets, and a rate of 0% or 100% has Wilson's 95% interval. A test rejects at "
        f"{100 * (1 - results.level):g}%. Only fits that converged count; 'on' gives their number where some gave "
        "no value."
    )
    caption += f" Differences from {show.versus} are paired by data set." * (show.versus is not None)
    page.table("performance", caption, table, table.numbers, printed=True)
    try:
        x, column, row = (key and key.removeprefix("generator.") for key in (show.x, show.column, show.row))
        figure = results.plot(measures, x, column, row, show.estimands)
    except InputError as error:
        page.bullets([f"There is no figure: {error}."], warning=True)
        return
    with styled():
        page.figure("performance", "The same measures. Bars reach two Monte Carlo errors.", figure)


def _shortfalls(estimates: pd.DataFrame) -> list[str]:
    """A sentence on each method's fits that failed, that did not converge, or that have a note."""
    fits = estimates.drop_duplicates([*grid_keys(estimates), "replicate", "method"])
    endings = {"error": "failed", "not_converged": "did not converge", "ok": "have a note"}
    sentences = []
    for method, own in fits.groupby("method", sort=False):
        for status, rows in own[(own["status"] != "ok") | (own["message"] != "")].groupby("status"):
            first = rows.iloc[0]
            sentences.append(
                f"{len(rows)} of {len(own)} fits of {method} {endings[str(status)]}. The first is replicate "
                f"{first['replicate']}. {first['message']}".strip()
            )
    return sentences
