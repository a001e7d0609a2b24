import ast
import re

import pytest

from tests.helpers import ROOT

# What each part may not import. So no estimator, and no code that runs one, can reach the published values.
FORBIDDEN = {
    "estimation": (
        "snmmstudy.data",
        "snmmstudy.study",
        "snmmstudy.report",
        "snmmstudy.config.settings",
        "hydra",
        "matplotlib",
    ),
    "data": ("snmmstudy.estimation", "snmmstudy.study", "snmmstudy.report", "hydra"),
    "study": ("snmmstudy.report", "snmmstudy.run", "snmmstudy.cli.pipeline", "omegaconf", "matplotlib"),
    "report": ("snmmstudy.run", "snmmstudy.cli.pipeline", "omegaconf", "hydra"),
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


def test_every_package_is_a_layer_and_says_where_to_start():
    packages = list((ROOT / "snmmstudy/estimation").glob("*/__init__.py"))
    assert {path.parent.name for path in packages} == set(LAYERS)
    for path in packages:
        assert (path.parent / re.search(r"Start with `(.+?)`", path.read_text(encoding="utf-8"))[1]).exists()
