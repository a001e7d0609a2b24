import ast
import re

import pytest

from tests.helpers import ROOT

# What each part may not import. So no estimator, and no code that runs one, can reach the published values.
_ENTRY = ("snmmstudy.run.", "snmmstudy.cli", "omegaconf")
_PAGES = ("snmmstudy.report", "snmmstudy.paper.reports")
FORBIDDEN = {
    "estimation": (
        *("snmmstudy.data", "snmmstudy.study", "snmmstudy.runs", "snmmstudy.paper", "snmmstudy.generators", *_PAGES),
        *("snmmstudy.config.settings", "hydra", "matplotlib"),
    ),
    "data": ("snmmstudy.estimation", "snmmstudy.study", "snmmstudy.runs", "snmmstudy.paper", *_PAGES, "hydra"),
    "study": (
        *("snmmstudy.estimation", "snmmstudy.config", "snmmstudy.runs", "snmmstudy.paper", "snmmstudy.generators"),
        *(*_PAGES, *_ENTRY, "numba", "hydra"),
    ),
    "generators": ("snmmstudy.runs", "snmmstudy.paper", *_PAGES, *_ENTRY, "matplotlib"),
    "runs": ("snmmstudy.paper", *_PAGES, *_ENTRY, "matplotlib"),
    "paper": ("snmmstudy.run.", "snmmstudy.cli", "omegaconf", "hydra"),
    "report": ("snmmstudy.run.", "snmmstudy.cli.pipeline", "omegaconf", "hydra"),  # its command uses the console
}


# A layer of `estimation` imports only from those before it; the files at its top come last.
LAYERS = (
    "base",
    "tuning",
    "models",
    "dictionary",
    "noise",
    "problem",
    "linearised",
    "curves",
    "saem",
    "inputs",
    "selection",
    "results",
    "answers",
)


def imports(folder):
    imported = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"a relative import in {path}"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {prefix + alias.name for alias in node.names}
    assert len(imported) > 5
    return imported


@pytest.mark.parametrize("part", FORBIDDEN)
def test_imports_run_one_way(part):
    assert [name for name in imports(ROOT / "snmmstudy" / part) if name.startswith(FORBIDDEN[part])] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_below(layer):
    allowed = [f"snmmstudy.estimation.{name}." for name in LAYERS[: LAYERS.index(layer) + 1]]
    ours = [name for name in imports(ROOT / "snmmstudy/estimation" / layer) if name.startswith("snmmstudy.")]
    assert [
        name
        for name in ours
        if not name.startswith(
            (
                *allowed,
                "snmmstudy.errors.",
                "snmmstudy.formats.censored_cells.",
                "snmmstudy.formats.nonmem",
                "snmmstudy.__version__",
            )
        )
    ] == []


def test_only_the_pages_reach_the_published_values():
    for path in (ROOT / "snmmstudy/paper").glob("*.py"):
        assert "paper.reports" not in path.read_text(encoding="utf-8"), path


def test_every_package_is_a_layer_and_says_where_to_start():
    packages = list((ROOT / "snmmstudy/estimation").glob("*/__init__.py"))
    assert {path.parent.name for path in packages} == set(LAYERS)
    for path in packages:
        assert (path.parent / re.search(r"Start with `(.+?)`", path.read_text(encoding="utf-8"))[1]).exists()
