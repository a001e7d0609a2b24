"""Regenerate the manual's pictures, and the output that it shows, from the pages' own code.

    python experiments/manual.py [page.md ...]

A page's blocks run in order, in an empty folder:

- A block that follows the words "as `name`:" is saved as that file.
- Any other `python` or `sh` block is run. Lines that begin with `pip` or `make` are not.
- A `text` or `latex` block directly after it is replaced by what it printed.
- A picture of the page is replaced by the file of that name, if the blocks wrote one.

Numbers in the prose are not changed. Read those against the new output.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from snmmstudy import FitWarning
from snmmstudy.formats.style import PALETTE, styled

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]
BLOCK = re.compile(
    r"(?:as\s`(?P<file>[^`]+)`:\n\n)?```(?P<language>python|sh|yaml|r)\n(?P<code>.*?)```\n"
    r"(?:\n```(?:text|latex)\n(?P<output>.*?)```\n)?",
    re.DOTALL,
)


def run_command(line: str, settings: Sequence[str]) -> str:
    """What one line of a shell block prints. A study gets the further `settings`."""
    program, *words = shlex.split(line, comments=True)
    if program in ("pip", "make"):
        return ""
    if program == "cat":
        return Path(words[0]).read_text(encoding="utf-8")
    if program == "snmmstudy":
        words = ["-m", "snmmstudy", *words, *(settings if words[0] == "run" else ())]
    finished = subprocess.run([sys.executable, *words], capture_output=True, encoding="utf-8")
    if finished.returncode:
        raise RuntimeError(f"{line}\n{finished.stderr}")
    return finished.stdout


def run_python(code: str, variables: dict[str, Any]) -> str:
    """What a Python block prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        exec(code, variables)
    return printed.getvalue()


def run_page(text: str, folder: Path, settings: Sequence[str] = ("n_jobs=1",)) -> str:
    """Run a page's blocks in a folder, and return the page with their output."""
    variables: dict[str, Any] = {}

    def with_output(block: re.Match[str]) -> str:
        if block["file"]:
            Path(block["file"]).parent.mkdir(parents=True, exist_ok=True)
            Path(block["file"]).write_text(block["code"], encoding="utf-8")
            return block[0]
        if block["language"] == "sh":
            lines = block["code"].replace("\\\n", " ").splitlines()
            printed = "".join(run_command(line, settings) for line in lines)
        else:
            printed = run_python(block["code"], variables)
        if block["output"] is None:
            return block[0]
        shown = "".join(line.rstrip() + "\n" for line in printed.rstrip().splitlines())
        return text[block.start() : block.start("output")] + shown + "```\n"

    with contextlib.chdir(folder):
        return BLOCK.sub(with_output, text)


def pictures(page: Path, folder: Path) -> dict[Path, Path | None]:
    """Each of the manual's pictures that a page shows, and the file that its blocks wrote for it."""
    targets = re.findall(r"!\[[^]]*]\(([^)]*images/[^)]+)\)", page.read_text(encoding="utf-8"))
    return {page.parent / target: next(folder.rglob(Path(target).name), None) for target in targets}


def effects_figure() -> Figure:
    """What each kind of random effect does to one curve."""

    def f(t: np.ndarray) -> np.ndarray:
        return np.exp(-(t**2))

    t = np.linspace(-3, 3, 200)
    effects = {
        "Level, or size\n$\\phi + f(t)$": lambda sign: 0.25 * sign + f(t),
        "Amplitude\n$e^\\phi f(t)$": lambda sign: np.exp(0.35 * sign) * f(t),
        "Timing, or phase\n$f(t - \\phi)$": lambda sign: f(t - 0.7 * sign),
        "Intensity\n$f(t\\, e^\\phi)$": lambda sign: f(t * np.exp(0.45 * sign)),
    }
    lines = [
        (1, "$\\phi > 0$", PALETTE[1], "--"),
        (0, "$\\phi = 0$", "black", "-"),
        (-1, "$\\phi < 0$", PALETTE[0], ":"),
    ]
    figure = Figure(figsize=(7.5, 2.5), layout="constrained")
    for axes, (title, curve) in zip(figure.subplots(1, 4, sharey=True), effects.items(), strict=True):
        for sign, label, colour, dashes in lines:
            axes.plot(t, curve(sign), label=label, color=colour, linestyle=dashes)
        axes.set(xticks=[], yticks=[], xlabel="time")
        axes.set_title(title, parse_math=True)
    figure.axes[0].set_ylabel("response")
    for label in figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=3).texts:
        label.set_parse_math(True)
    return figure


def main() -> None:
    """Rewrite the pages that are named, or all of them."""
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(run_page(page.read_text(encoding="utf-8"), Path(folder)), encoding="utf-8")
            for target, source in pictures(page, Path(folder)).items():
                if source:
                    shutil.copyfile(source, target)
        print(page.relative_to(ROOT))
    with styled():
        effects_figure().savefig(ROOT / "docs" / "images" / "effects.png")


if __name__ == "__main__":
    main()
