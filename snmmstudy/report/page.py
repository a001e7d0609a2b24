"""A report under construction: its text, tables and figures become one HTML page, and one of Markdown."""

import base64
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from snmmstudy import __version__
from snmmstudy.config.reading import unread_warnings
from snmmstudy.formats import tables
from snmmstudy.formats.files import replacing, write_text
from snmmstudy.formats.style import FONT
from snmmstudy.report.rendering import render
from snmmstudy.runs.folders import read_manifest
from snmmstudy.study.manifests import MANIFEST

_TEMPLATES = Environment(
    loader=PackageLoader("snmmstudy.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
_TEMPLATES.filters["symbol"] = tables.symbol


class Page:
    """Tables go to ``tables/`` and figures to ``figures/`` as they are added."""

    def __init__(self, folder: Path, title: str) -> None:
        self.folder, self.title = folder, title
        self._blocks: list[dict[str, Any]] = []
        self._markdown = [f"# {tables.markdown_text(title)}\n"]
        self._printed: list[str] = []
        self._has_missing_letters = False
        for name in ("tables", "figures"):
            (folder / name).mkdir(exist_ok=True)
        if (folder / MANIFEST).exists():  # here, so that no kind of report can leave them out
            self.bullets(unread_warnings(read_manifest(folder).get("unread", [])), warning=True)

    def _add(self, markdown: str, **block: Any) -> None:
        self._blocks.append(block)
        self._markdown.append(markdown + "\n")

    def heading(self, text: str) -> None:
        """Start a section, in place of one that has stayed empty."""
        if self._blocks and self._blocks[-1]["kind"] == "heading":
            del self._blocks[-1], self._markdown[-1]
        self._add(f"## {tables.markdown_text(text)}", kind="heading", text=text)

    def text(self, text: str) -> None:
        """A paragraph."""
        self._add(tables.markdown_text(text), kind="text", text=text)

    def bullets(self, items: Iterable[str], warning: bool = False) -> None:
        """A list. Warnings stand out, and are printed too."""
        if entries := list(items):
            self._add(
                "\n".join(f"- {tables.markdown_text(item)}" for item in entries),
                kind="list",
                entries=entries,
                warning=warning,
            )
            self._printed += ["\n".join(f"warning: {item}" for item in entries)] if warning else []

    def facts(self, facts: Mapping[str, str]) -> None:
        """Named values."""
        lines = (f"- **{tables.markdown_text(key)}:** {tables.markdown_text(value)}" for key, value in facts.items())
        self._add("\n".join(lines), kind="facts", facts=facts)

    def links(self, parts: Mapping[str, str]) -> None:
        """Links to the reports in folders within this one, by label."""
        targets = {label: quote(name) for label, name in parts.items()}
        if not targets:
            return
        lines = (f"- [{tables.markdown_text(label)}]({target}/report.md)" for label, target in targets.items())
        self._add("\n".join(lines), kind="links", targets=targets)

    def table(
        self, name: str, caption: str, shown: pd.DataFrame, data: pd.DataFrame | None = None, printed: bool = False
    ) -> None:
        """A table. Its CSV holds `data` in full precision, or else `shown`. An empty one is only a file."""
        cells, stem = shown.astype(object).map(tables.number), self.folder / "tables" / name
        markdown = tables.to_markdown(cells)
        tables.write_csv(shown if data is None else data, stem.with_suffix(".csv"))
        write_text(stem.with_suffix(".md"), markdown)
        write_text(stem.with_suffix(".tex"), tables.to_latex(cells))
        if cells.empty:
            return
        words = [tables.is_text(cells[column]) for column in cells]
        block = {"caption": caption, "head": list(cells.columns), "rows": cells.to_numpy().tolist(), "words": words}
        self._add(f"{tables.markdown_text(caption)}\n\n{markdown.rstrip()}", kind="table", **block)
        self._printed += [f"{caption.split('. ')[0].rstrip('.')}\n{cells.to_string(index=False)}"] if printed else []

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        """A figure, as PNG and PDF."""
        png, pdf, legible = render(figure)
        if not legible and not self._has_missing_letters:
            self._has_missing_letters = True
            self.bullets([f"The figures' font, {FONT}, lacks some letters of your names; boxes stand for them."], True)
        for suffix, content in (("png", png), ("pdf", pdf)):
            with replacing(self.folder / "figures" / f"{name}.{suffix}") as temporary:
                temporary.write_bytes(content)
        block = {"caption": caption, "image": base64.b64encode(png).decode()}
        self._add(
            f"![{name.replace('_', ' ')}](figures/{name}.png)\n\n{tables.markdown_text(caption)}",
            kind="figure",
            **block,
        )

    def write(self) -> str:
        """Write ``report.html`` and ``report.md``; return the printed tables, and where the page is."""
        self.heading("")  # in place of any last one that has stayed empty
        del self._blocks[-1], self._markdown[-1]
        html = _TEMPLATES.get_template("page.html").render(title=self.title, blocks=self._blocks, version=__version__)
        write_text(self.folder / "report.html", html)
        write_text(self.folder / "report.md", "\n".join(self._markdown))
        return "\n\n".join([*self._printed, f"Report: {self.folder / 'report.html'}"])
