"""The manual as a site: `make docs`. The pages are plain Markdown, and what only the site needs is here."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from snmmstudy import __version__

DOCS = Path(__file__).resolve().parent
CONTENTS = {
    "Tutorials": ["tutorials/study", "tutorials/trial", "tutorials/growth", "tutorials/rhythm"],
    "Studies": ["studies", "generators", "programs", "running", "paper-studies"],
    "Fits": ["fitting", "files", "groups", "quantities", "rhythms", "noise", "extending", "from-r"],
    "Reference": ["settings", "api/studies", "api/estimators", "api/results", "api/functions", "api/parts", "changes"],
    "Methods": ["methods", "methods-curve", "methods-noise", "methods-inference", "references"],
    "Background": ["reproduction", "performance", "architecture"],
}

project, release = "snmmstudy", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"snmmstudy {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Add the contents to the first page, and turn links that leave the manual into paths in the repository."""

    def link(found: re.Match[str]) -> str:
        text, target = found[1], ((DOCS / name).parent / found[2]).resolve()
        if target.is_relative_to(DOCS):
            return found[0]
        path = target.relative_to(DOCS.parent).as_posix()
        return f"`{path}`" if path.endswith(text.strip("`/")) else f"{text} (`{path}`)"

    source[0] = re.sub(r"(?<!!)\[([^][]+)]\((\.\./[^)#]*)[^)]*\)", link, source[0])
    if name == "index":
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def mathml(latex: str, display: str) -> str:
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    markup = convert(latex.replace("{aligned}", "{align*}"), display=display)
    markup = markup.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")  # "is distributed as" is spaced as a relation
    return markup.replace("<mo>&#x02016;</mo>", '<mo stretchy="false">&#x02016;</mo>')  # a norm's bars


def inline_math(translator: HTML5Translator, node: nodes.math) -> None:
    """Write a formula within a line."""
    translator.body.append(mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def display_math(translator: HTML5Translator, node: nodes.math_block) -> None:
    """Write a formula on its own line."""
    translator.body.append(f'<div class="equation">{mathml(node.astext(), "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", adapt_page)
    app.add_html_math_renderer("mathml", (inline_math, None), (display_math, None))
