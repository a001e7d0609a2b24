"""Each figure in the README's headline results, against its own cell or sentence in `reports/`."""

import re

import pytest

from tests.helpers import ROOT

FIRST_STUDY = "paper/parametric"
SECOND_STUDY = "paper/semiparam"
REAL_DATA = "real_data"
BENCHMARK = "benchmark"
PLACEBO = "placebo"
ABLATION = "sweeps/ablation"
POINTWISE = "Coverage of the pointwise 95% band"
FIGURE = r"\d+(?:\.\d+)?%?"


def table_rows(text):
    """The rows of all the Markdown tables, each by its headings. A blank first cell repeats the one above."""
    rows = []
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        headings, _, *body = ([cell.strip() for cell in line[1:-1].split("|")] for line in table.splitlines())
        first = ""
        for cells in body:
            first = cells[0] or first
            rows.append(dict(zip(headings, [first, *cells[1:]], strict=True)))
    return rows


def report_text(report):
    return (ROOT / "reports" / report / "README.md").read_text(encoding="utf-8")


def cell(report, column, **row):
    """The figure, without its Monte Carlo error, in the one row of a report that has these cells."""

    def read():
        rows = [found for found in table_rows(report_text(report)) if column in found and row.items() <= found.items()]
        assert len(rows) == 1, f"{len(rows)} rows of {report} have {row} and a column {column!r}"
        return rows[0][column].partition(" (")[0]

    return read


def figures_in(text, template):
    """What stands for each {} in the one place where a text has the template."""
    pattern = f"({FIGURE})".join(map(re.escape, template.split("{}")))
    found = list(re.finditer(pattern, text))
    assert len(found) == 1, f"{template!r} is in {len(found)} places"
    return list(found[0].groups())


def phrase(report, template):
    """The figure at the last {} of a template in a report."""
    return lambda: figures_in(report_text(report), template)[-1]


def largest(*sources):
    return lambda: max((source() for source in sources), key=float)


def second_study(method):
    return {
        "Mean sigma2": cell(SECOND_STUDY, "σ²", Statistic="Mean", Method=method),
        "Median ISE": cell(SECOND_STUDY, "Median ISE", Method=method),
        POINTWISE: cell(SECOND_STUDY, "Coverage", Method=method, Band="pointwise"),
    }


def swept(report, method, dictionary):
    columns = {"Mean sigma2": "σ²", "Median ISE": "Median ISE", POINTWISE: "Pointwise coverage"}
    return {ours: cell(report, theirs, method=method, dictionary=dictionary) for ours, theirs in columns.items()}


def on(atoms, sources):
    return {"Atoms": lambda: atoms} | sources


def n_pairs(report, *verdicts):
    """How many rows of the table of verdicts have only these."""

    def count():
        rows = [list(row.values())[3:] for row in table_rows(report_text(report)) if "lower limit" in row]
        return str(sum(all(text.startswith(verdicts) for text in cells) for cells in rows))

    return count


def real_data(method):
    worst = [cell(REAL_DATA, "Worst", Task=task, Method=method) for task in ("fill", "forecast")]
    return {
        "Within a series": cell(REAL_DATA, "RMSE", Task="fill", Method=method),
        "At its end": cell(REAL_DATA, "RMSE", Task="forecast", Method=method),
        "Worst set": largest(*worst),
    }


def placebo(target, null_method, effect_method=None):
    """The rates of rejection and, for our own method, the bands' coverage."""
    none = {"Effect": "none", "Method": null_method, "Target": target}
    ramp = {"Effect": "ramp", "Method": effect_method or null_method, "Target": target}
    rates = {
        "No difference: p < 0.05": cell(PLACEBO, r"p \< 0.05", **none),
        "p < 0.01": cell(PLACEBO, r"p \< 0.01", **none),
        "A difference: p < 0.05": cell(PLACEBO, r"p \< 0.05", **ramp),
    }
    bands = {
        "Its pointwise 95% band covers": cell(PLACEBO, "Pointwise coverage", **ramp),
        "Its simultaneous band covers": cell(PLACEBO, "Simultaneous", **ramp),
    }
    return rates | bands if effect_method else rates


def speed(work, against, column="Times faster"):
    return cell(BENCHMARK, column, Work=work, Against=against)


PUBLISHED = cell(SECOND_STUDY, "σ²", Statistic="Mean", Method="lasso_saem, published")
# The rows of the README's tables, in their order: the method, and the source of each column.
ROWS = [
    ("LASSO-SAEM, as published", on("the paper's", {"Mean sigma2": PUBLISHED})),
    ("`snm`, the paper's rival", on("a spline", second_study("snm"))),
    ("`lasso_saem`", on("the paper's", swept(ABLATION, "lasso_saem", "paper"))),
    ("`joint_saem`", on("the paper's", swept(ABLATION, "joint_saem", "paper"))),
    ("`lasso_saem`", on("its default", swept("sweeps/dictionary", "lasso_saem", "auto"))),
    ("`joint_saem`", on("its default", second_study("joint_saem (not in the paper)"))),
    ("`joint_saem`, typical curves", placebo("typical", "covariates", "curve_by")),
    ("`joint_saem`, mean curves", placebo("mean", "covariates", "curve_by")),
    ("R `nlme`", placebo("mean", "nlme")),
    ("R `mgcv`", placebo("mean", "mgcv")),
    ('`joint_saem`, `response_scale="auto"`', real_data("snmmstudy, auto scale")),
    ("`joint_saem`, the default scale", real_data("snmmstudy, default")),
    ("R `nlme` on the log scale, where positive", real_data("nlme_log")),
    ("R `nlme`", real_data("nlme")),
    ("R `mgcv`", real_data("mgcv")),
    ("R `mgcv` on the log scale, where positive", real_data("mgcv_log")),
]
# Its sentences: the words around one figure, and the figure's source.
SENTENCES = [
    ("all {} identified pairs", n_pairs(FIRST_STUDY, "agrees")),
    ("and {} of the second's", n_pairs(SECOND_STUDY, "agrees")),
    ("of the second's {}.", n_pairs(SECOND_STUDY, "agrees", "differs")),
    ("band, and covers {}", cell(SECOND_STUDY, "Coverage", Method="lasso_saem")),
    ("on only {} of the sets", cell(REAL_DATA, "Sets", Task="fill", Method="sitar")),
    ("on {} data sets with", phrase(SECOND_STUDY, "**Data sets:** {}")),
    ("true residual variance of {}", cell(SECOND_STUDY, "σ²", Statistic="True value")),
    ("subjects of {} real", phrase(PLACEBO, "Each of {} real")),
    ("at random, {} times", phrase(PLACEBO, "is split {} times")),
    ("typical curves rejects {}", cell(PLACEBO, r"p \< 0.05", Effect="none", Method="curve_by", Target="typical")),
    ("settles: {} converged", cell(PLACEBO, "Converged", Effect="none", Method="covariates", Target="mean")),
    ("and {} with `curve_by`", cell(PLACEBO, "Converged", Effect="ramp", Method="curve_by", Target="mean")),
    ("On [{} real data sets]", phrase(REAL_DATA, "{} public data sets")),
    ("we win on {} sets within", phrase(REAL_DATA, "wins: fill, {} of")),
    ("and on {} at its end", phrase(REAL_DATA, "; forecast, {} of")),
    ("`lasso_saem` is {} times faster", speed("lasso_saem, second study, through the command", "baseline.py")),
    ("`snm` is {} times faster", speed("snm, second study", "R assist::snm")),
    ("`NLME` {} times faster", speed("NLME by SAEM, Theophylline", "R saemix")),
    ("`mgcv`: {} seconds", speed("default fit, 37 real data sets", "R mgcv::bam", "Ours (s)")),
    ("seconds against {} on", speed("default fit, 37 real data sets", "R mgcv::bam", "Theirs (s)")),
]


@pytest.fixture(scope="module")
def headlines():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return readme.split("## Headline results")[1].split("\n## ")[0]


@pytest.fixture(scope="module")
def prose(headlines):
    """The section without its tables, on one line."""
    return " ".join(line for line in headlines.splitlines() if line and not line.startswith("|"))


def test_the_tables(headlines):
    stated = [{column: text for column, text in row.items() if text} for row in table_rows(headlines)]
    reported = [
        {"Method": method} | {column: source() for column, source in sources.items()} for method, sources in ROWS
    ]
    assert stated == reported


@pytest.mark.parametrize("template, source", SENTENCES, ids=[template for template, _ in SENTENCES])
def test_a_sentence(template, source, prose):
    assert figures_in(prose, template) == [source()]


def test_no_figure_in_a_sentence_goes_unchecked(prose):
    checked = [figures_in(prose, template)[0] for template in dict(SENTENCES)]
    assert sorted(re.findall(rf"\b{FIGURE}", prose)) == sorted(checked)
