"""The report of a study of the user's own, or of a sweep of such studies."""

from pathlib import Path

from snmmstudy.config.sections import Show
from snmmstudy.errors import InputError
from snmmstudy.formats.style import styled
from snmmstudy.formats.tables import write_csv
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.results import load_results
from snmmstudy.study.results import Results, shortfalls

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
    page.bullets(shortfalls(results.estimates), warning=True)
    measures = show.measures or [name for name in results.measures() if name in _USUAL] or ["bias"]
    table = results.table(measures, show.versus, show.estimands)
    counts = sorted(results.summary["n_fits"].unique())
    caption = (
        f"Performance over {' to '.join(dict.fromkeys(map(str, [counts[0], counts[-1]])))} data sets at each point. "
        f"Monte Carlo errors are in brackets, and a rate of 0% or 100% has Wilson's 95% interval. A test rejects at "
        f"{100 * (1 - results.level):g}%. Only fits that converged count; 'on' gives their number where some gave "
        "no value."
    )
    caption += f" The estimands: {', '.join(table.numbers['estimand'].unique())}."
    caption += f" Differences from {show.versus} are paired by data set." * (show.versus is not None)
    page.table("performance", caption, table, table.numbers, printed=True)
    try:
        x, column, row = (key and key.removeprefix("generator.") for key in (show.x, show.column, show.row))
        figure = results.plot(measures, x, column, row, show.estimands)
    except InputError as error:
        page.bullets([f"There is no figure: {error}."], warning=True)
        return
    with styled():
        page.figure(
            "performance", "The same measures. Bars reach two Monte Carlo errors, or span Wilson's interval.", figure
        )
