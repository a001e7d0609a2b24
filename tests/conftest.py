import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from snmmstudy import SNMM
from tests.helpers import QUICK, bumps, cli

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def fitted():
    """The default fit of `bumps()`. Do not change it."""
    return SNMM("shape_invariant", random_state=0).fit(bumps())


@pytest.fixture(scope="session")
def quick_study(tmp_path_factory):
    """The folder of an unbroken one-worker run of `QUICK`. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("quick")
    cli(*QUICK, f"output_dir={folder}")
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder, in which reports draw no figures: they take most of a small run's time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snmmstudy.report.page.Page.figure", lambda *arguments: None)
    return tmp_path
