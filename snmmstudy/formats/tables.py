"""Tables as CSV, Markdown and LaTeX, in which a user's text stays text."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.formats.files import replacing

_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d*\.?\d+([eE][+-]?\d+)?$)")
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}
_SYMBOL = re.compile(r"(mu|gamma|rho)(\d+)|sigma2")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write atomically. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guard(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    safe = (
        frame.apply(lambda column: column if column.dtype.kind in "biufMm" else column.map(guard))
        if len(frame)
        else frame
    )
    with replacing(path) as temporary:
        safe.rename(columns=guard).to_csv(temporary, index=False, lineterminator="\n")


def number(value: Any, digits: int = 3) -> str:
    """A cell as text; a float has this many significant digits, and nothing stands for a missing value."""
    if pd.isna(value):
        return ""
    if not isinstance(value, float):
        return str(value)
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def with_error(value: float, error: float, percent: bool = False) -> str:
    """A figure with its Monte Carlo error in brackets."""
    if pd.isna(value):
        return ""
    if percent:
        return f"{100 * value:.1f}%" + ("" if pd.isna(error) else f" ({100 * error:.1f})")
    return number(value) + ("" if pd.isna(error) else f" ({number(error, 2)})")


def with_errors(rows: pd.DataFrame, value: str, error: str, percent: bool = False) -> list[str]:
    """`with_error` of two columns."""
    return [with_error(*pair, percent) for pair in zip(rows[value], rows[error], strict=True)]


def symbol(name: str) -> str:
    """A parameter's name in Greek, such as γ₁ for gamma1; any other text as it is."""
    if not (found := _SYMBOL.fullmatch(name)):
        return name
    if name == "sigma2":
        return "σ²"
    return {"mu": "μ", "gamma": "γ", "rho": "ρ"}[found[1]] + found[2].translate(
        str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
    )


def latex_text(text: str) -> str:
    """Text for LaTeX; a parameter's name becomes its symbol."""
    if found := _SYMBOL.fullmatch(text):
        return r"$\sigma^2$" if text == "sigma2" else rf"$\{found[1]}_{{{found[2]}}}$"
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", "".join(_LATEX.get(character, character) for character in text))


def markdown_text(text: str) -> str:
    """Text for Markdown."""
    return re.sub(r"([\\`*|<>$&~]|(?<!\w)_|_(?!\w)|\](?=[(\[]))", r"\\\1", text.replace("\n", " "))


def is_text(cells: pd.Series) -> bool:
    """Whether a column of strings is aligned as words, and not as numbers."""
    return not cells.str.fullmatch(r"[-+\d.,;e%()\[\]/* ]*( o[fn] \d+)?").all()


def to_markdown(cells: pd.DataFrame) -> str:
    """A table of strings as Markdown."""
    rule = ["---" if is_text(cells[name]) else "--:" for name in cells]
    rows = [[markdown_text(symbol(cell)) for cell in row] for row in [list(cells.columns), *cells.to_numpy().tolist()]]
    return "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], rule, *rows[1:]])


def to_latex(cells: pd.DataFrame) -> str:
    """A table of strings as a booktabs tabular."""
    layout = "".join(
        "p{7cm}" if cells[name].str.len().max() > 60 else "l" if is_text(cells[name]) else "r" for name in cells
    )
    head, *rows = (
        " & ".join(map(latex_text, row)) + r" \\" for row in [list(cells.columns), *cells.to_numpy().tolist()]
    )
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", head, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "".join(f"{line}\n" for line in lines)
