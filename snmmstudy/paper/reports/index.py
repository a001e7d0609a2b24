"""The index page of `+experiment=paper`, and its folder for LaTeX."""

import shutil
from pathlib import Path

import pandas as pd

from snmmstudy.formats.files import write_text
from snmmstudy.formats.tables import latex_text
from snmmstudy.paper.reports import claims, comparison
from snmmstudy.paper.reports.study_tables import BANDS, band_names
from snmmstudy.report.page import Page
from snmmstudy.runs.results import load_results, parts

_TITLES = {
    "parametric": "The first study: Tables 1 to 3",
    "semiparam": "The second study: Table 4",
    "auction": "The auctions: Table 5",
    "theory": "The theory of section 3.2",
}
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
\setlength{\parindent}{0pt}
\newsavebox{\held}
% A table, shrunk to the page's width if it is wider.
\newcommand{\fitted}[1]{\sbox{\held}{\input{#1}}%
  \ifdim\wd\held>\linewidth\resizebox{\linewidth}{!}{\usebox{\held}}\else\usebox{\held}\fi}
\begin{document}
"""


def report(folder: Path, trust: bool) -> str:
    """Link the studies, say what is missing, and gather their tables and figures."""
    results, found = load_results(folder), [path for path, _ in parts(folder)]
    page = Page(folder, "LASSO-type estimators for semiparametric nonlinear mixed-effects models, regenerated")
    page.text(f"The published values are from {comparison.published()['source']}.")
    missing = results.manifest.get("missing", {})
    page.bullets([f"{_TITLES[name]} is missing: {reason}." for name, reason in missing.items()], warning=True)
    page.heading("The studies")
    page.links({_TITLES[path.name]: path.name for path in found})
    if "summary" in results.tables:
        keys = ["experiment", "method", "criterion"]
        noise = results.summary[results.summary["parameter"] == "sigma2"][[*keys, "n_ok", "truth", "mean", "mse"]]
        table = noise.merge(results.curves[[*keys, "median_ise", "coverage", "band", "pointwise_coverage"]], on=keys)
        heads = [
            "Study",
            "Method",
            "Criterion",
            "Usable fits",
            "True sigma2",
            "Its mean",
            "Its MSE",
            "Median ISE",
            "Coverage",
            "Band",
            "Pointwise coverage",
        ]
        shown = table.assign(band=band_names(table)).set_axis(heads, axis=1)
        page.table("overview", f"The simulations at a glance. {BANDS}", shown, table, printed=True)
    verdicts = [pd.read_csv(path) for part in found if (path := part / "tables" / "verdicts.csv").exists()]
    if verdicts:
        counts = pd.concat(verdicts).groupby(["table", "verdict"]).size().unstack(fill_value=0).reset_index()
        page.table("verdicts", f"Verdicts on the published cells. {comparison.RULE}", counts.rename_axis(columns=None))
    judged = {part.name: pd.read_csv(path) for part in found if (path := part / "tables" / "claims.csv").exists()}
    if judged:
        claims.write(page, pd.concat(judged, names=["study"]).reset_index(0).reset_index(drop=True), claims.RULE)
    page.heading("For LaTeX")
    page.text(
        "The folder latex/ holds every table as a booktabs tabular and every figure as a PDF. Its all.tex shows them "
        "all."
    )
    _gather(folder / "latex", found)
    return page.write()


def _gather(target: Path, studies: list[Path]) -> None:
    target.mkdir(exist_ok=True)
    lines = []
    for study in studies:
        lines.append(rf"\clearpage\section*{{{_TITLES[study.name]}}}")
        for path in [*sorted(study.glob("tables/*.tex")), *sorted(study.glob("figures/*.pdf"))]:
            name = f"{study.name}-{path.name}".replace("_", "-")
            shutil.copyfile(path, target / name)
            size = r"width=\linewidth,height=0.6\textheight,keepaspectratio"
            body = rf"\fitted{{{name}}}" if path.suffix == ".tex" else rf"\includegraphics[{size}]{{{name}}}"
            lines.append(
                rf"\begin{{minipage}}{{\linewidth}}\texttt{{{latex_text(name)}}}\par\smallskip{body}\end{{minipage}}\par\bigskip"
            )
    write_text(target / "all.tex", _PREAMBLE + "\n".join(lines) + "\n\\end{document}\n")
