import re
import shlex
import shutil

import pytest

from experiments import manual
from snmmstudy.cli.command import fit_overrides
from snmmstudy.config.settings import Settings
from snmmstudy.run import compose
from tests.helpers import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


GUIDES = [page for page in PAGES if page not in manual.PAGES]


@pytest.mark.parametrize("page", [page for page in GUIDES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    printed = manual.run_python("\n".join(blocks(page, "python")), variables)
    assert "Converged:      NO" not in printed
    assert all(value.converged_ for value in variables.values() if hasattr(value, "fitted_"))


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_tutorials_run_and_draw_their_pictures(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    if "Rscript" in text and not shutil.which("Rscript"):
        pytest.skip("needs R")
    rerun = manual.run_page(re.sub(r"replicates=\d+", "replicates=2", text), tmp_path)
    outputs = [block["output"] for block in manual.BLOCK.finditer(rerun) if block["output"] is not None]
    assert outputs and all(outputs) and "Converged:      NO" not in rerun
    assert page.name == "README.md" or all(manual.pictures(page, tmp_path).values())


COMMANDS = [
    line
    for page in GUIDES
    for block in blocks(page, "sh")
    for line in block.splitlines()
    if re.match("snmmstudy (run|fit) ", line)
]


@pytest.mark.parametrize("line", [line for line in COMMANDS if " -m +" not in line])
def test_commands_have_valid_settings(line):
    _, name, *words = shlex.split(line, comments=True)
    words = fit_overrides(words) if name == "fit" else words
    if "--config-dir" in words:
        name = re.search(r"\+experiment=(\w+)", line)[1]
        assert f"name: {name}" in cli(*words, "--cfg", "job", cwd=ROOT).stdout
    else:
        assert f"+experiment={compose(words).name}" in words


def test_every_setting_is_documented():
    text = (ROOT / "docs/settings.md").read_text(encoding="utf-8")
    for name, entry in Settings.model_fields.items():
        keys = [f"{name}.{key}" for key in getattr(entry.annotation, "model_fields", ())] or [name]
        assert [key for key in keys if f"`{key}`" not in text and key not in ("name", "design.irregular")] == []


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "reports").rglob("*.md"))], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
