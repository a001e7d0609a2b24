"""The ``snmmstudy`` command: a thin front to the settings of `snmmstudy.run`, with ordinary shell quoting."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from snmmstudy import __version__

_MODULES = {"run": "snmmstudy.run", "report": "snmmstudy.report.__main__", "refit": "snmmstudy.refit"}
_NUMBER = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)")
# Each flag's setting and its help.
_TEXTS = {
    "time": ("data.time", "the column of times: numbers, dates or clock times"),
    "response": ("data.response", "the column that is modelled"),
    "cluster": ("data.cluster", "a column that groups the subjects, such as the person whose days they are"),
    "covariates": ("covariates", "a formula in other columns, such as 'sex + weight'"),
    "curve-by": ("curve_by", "a column whose groups each get a curve of their own"),
    "sheet": ("data.sheet", "of a workbook; by default, the first with the columns"),
    "encoding": ("data.encoding", "such as cp1251; by default, detected"),
    "delimiter": ("data.delimiter", "one character, tab or space; by default, detected"),
    "decimal": ("data.decimal", "point or comma; by default, detected"),
    "censored": ("data.censored", "a column: -1 below the limit, 0 seen, 1 above"),
    "limit": ("data.limit", "a number or a column, for cells such as BLQ"),
    "output-dir": ("output_dir", "by default, a new folder in results/fit"),
}
_VALUES = {
    "model": ("model", "shape_invariant (the default), sitar for growth, or circadian for rhythms"),
    "period": ("model.period", "of a circadian model, in the units of time"),
    "method": ("methods", "joint_saem (the default), lasso_saem, semi_saem or snm"),
    "covariance": ("covariance", "diagonal (the default), or full for correlated effects"),
    "noise": ("noise", "auto or white"),
    "response-scale": ("response_scale", "identity (the default), sqrt, log, or auto to choose"),
    "level": ("level", "of the intervals; by default, 0.95"),
    "seed": ("seed", "of the random numbers"),
}
_SWITCHES = {
    "wide": ("data.wide", "the table has a column for each time"),
    "dayfirst": ("data.dayfirst", "01/02/2020 is in February"),
    "yearfirst": ("data.yearfirst", "21-03-01 is in 2021"),
    "fill-down": ("data.fill_down", "a blank id stands for the one above"),
    "keep-summaries": ("data.keep_summaries", "rows labelled like Total or Mean are subjects"),
    "estimate-period": ("estimate_period", "estimate each subject's period, near --period; it needs two cycles"),
    "compare": ("compare", "cross-validate the fit"),
}


def quoted(text: str) -> str:
    """Text as a value of Hydra's, whatever it holds."""
    if text == "???":  # OmegaConf's mark of a missing value has no escape, so an empty interpolation splits it
        return "'?${oc.select:nothing,\"\"}??'"
    # Backslashes are doubled before an interpolation, for OmegaConf; and then before a quotation mark, for Hydra.
    text = re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + "\\${", text)
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: found[1] * 2 + "\\'" * len(found[2]), text) + "'"


def _reference(word: str, curve_by: str | None, formulas: str) -> str:
    """COLUMN=GROUP as a pair, since Hydra cannot quote a mapping's keys. Either may hold ``=``."""
    columns = [word[: sign.start()] for sign in re.finditer("=", word)]
    covariates = [name for name in columns if name == curve_by or f"`{name}`" in formulas]
    column = covariates[-1] if covariates else columns[0]
    return f"[{quoted(column)},{quoted(word[len(column) + 1 :])}]"


def _parsers() -> tuple[argparse.ArgumentParser, argparse.ArgumentParser]:
    parser = argparse.ArgumentParser(prog="snmmstudy", description="Semiparametric nonlinear mixed-effects models.")
    parser.add_argument("--version", action="version", version=f"snmmstudy {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    fit = commands.add_parser(
        "fit",
        help="fit your own file, and write a report",
        description="Fit a table of repeated measurements, and write a report.",
        epilog="Example: snmmstudy fit growth.xlsx --subject id --time age --response height --model sitar",
    )
    commands.add_parser("run", help="run a study or a sweep, as in: snmmstudy run +experiment=semiparam")
    commands.add_parser("report", help="rebuild a folder's report, with no fitting")
    commands.add_parser("refit", help="fit one replicate of a study again; this runs the folder's code")
    fit.add_argument("file", help="text, .xlsx, SPSS, Stata, SAS or Parquet")
    fit.add_argument("settings", nargs="*", default=[], metavar="key=value", help="any other setting of `run`")
    fit.add_argument(
        "--subject", required=True, action="append", help="the column of ids; repeat it if they have parts"
    )
    fit.add_argument(
        "--reference", action="append", metavar="COLUMN=GROUP", help="the group that the others are compared with"
    )
    fit.add_argument(
        "--quantity",
        action="append",
        help="to estimate for each group and each pair, such as auc, 'change between=0,21 target=mean', 'value time=7' "
        "or 'time_to fraction=0.5 ratio=true'; it may be repeated",
    )
    for flag, (_, words) in (_TEXTS | _VALUES).items():
        fit.add_argument(f"--{flag}", *["-o"] * (flag == "output-dir"), help=words, metavar=flag.upper())
    for flag, (_, words) in _SWITCHES.items():
        fit.add_argument(f"--{flag}", action=argparse.BooleanOptionalAction, help=words)
    return parser, fit


def fit_overrides(words: Sequence[str]) -> list[str]:
    """The words of `run` for those after ``snmmstudy fit``."""
    parser = _parsers()[1]
    given = {name.replace("_", "-"): value for name, value in vars(parser.parse_intermixed_args(words)).items()}
    if not given["wide"] and (absent := [f"--{flag}" for flag in ("time", "response") if given[flag] is None]):
        parser.error(f"name the columns with {' and '.join(absent)}, or add --wide")
    if stray := [word for word in given["settings"] if "=" not in word]:
        parser.error(f"{stray[0]!r} is no key=value setting; put a name with spaces in quotation marks")
    ids = list(map(quoted, given["subject"]))
    found = {"data.path": quoted(given["file"]), "data.subject": f"[{','.join(ids)}]" if ids[1:] else ids[0]}
    if given["reference"]:
        if not all("=" in word for word in given["reference"]):
            parser.error("--reference takes a column and one of its groups, such as --reference sex=male")
        formulas = " ".join([given["covariates"] or "", *given["settings"]])
        pairs = [_reference(word, given["curve-by"], formulas) for word in given["reference"]]
        found["reference"] = f"[{','.join(pairs)}]"
    if given["quantity"]:
        found["quantities"] = f"[{','.join(map(quoted, given['quantity']))}]"
    for flag, (key, _) in (_TEXTS | _VALUES | _SWITCHES).items():
        if (value := given[flag]) is not None:
            is_text = flag in _TEXTS and not (flag == "limit" and _NUMBER.fullmatch(value))
            found[key] = quoted(value) if is_text else f"[{value}]" if flag == "method" else str(value)
    return ["+experiment=fit", *(f"{key}={value}" for key, value in found.items()), *given["settings"]]


def main() -> None:
    """Hand the command line to the module that does the work."""
    name, *words = sys.argv[1:] or ["--help"]
    if name in ("run", "refit"):  # a study may name a method in the current folder, as it can under `python -m`
        sys.path.append(os.getcwd())
    if name == "fit":
        name, words = "run", fit_overrides(words)
    if name not in _MODULES:
        _parsers()[0].parse_args([name])  # prints the help, the version or an error, and exits
    sys.argv = [f"snmmstudy {name}", *words]
    import_module(_MODULES[name]).main()
