import ast

import pytest

from tests.helpers import ROOT

# What each part may not import. So no estimator, and no code that runs one, can reach the published values.
FORBIDDEN = {
    "estimation": (
        "snmmstudy.data",
        "snmmstudy.study",
        "snmmstudy.report",
        "snmmstudy.settings",
        "hydra",
        "matplotlib",
    ),
    "data": ("snmmstudy.estimation", "snmmstudy.study", "snmmstudy.report", "hydra"),
    "study": ("snmmstudy.report", "snmmstudy.run", "snmmstudy.pipeline", "omegaconf", "matplotlib"),
    "report": ("snmmstudy.run", "snmmstudy.pipeline", "omegaconf", "hydra"),
}


@pytest.mark.parametrize("part", FORBIDDEN)
def test_imports_run_one_way(part):
    imported = set()
    for path in (ROOT / "snmmstudy" / part).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {prefix + alias.name for alias in node.names}
    assert len(imported) > 10
    assert [name for name in imported if name.startswith(FORBIDDEN[part])] == []
