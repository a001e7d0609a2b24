import os
import resource
import subprocess
import sys

import pytest

INNER = "from snmmstudy.estimation.base.compiling import compiled\n@compiled\ndef inner():\n    return {}\n"
OUTER = """
from snmmstudy.estimation.base.compiling import compiled
from inner import inner
@compiled
def outer():
    return inner()
"""


@pytest.fixture
def call(tmp_path):
    (tmp_path / "inner.py").write_text(INNER.format(1))
    (tmp_path / "outer.py").write_text(OUTER)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    environment.pop("SNMMSTUDY_CACHE_WARNED", None)

    def call(**options):
        program = "from outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
        done = subprocess.run(
            [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True, **options
        )
        return (*map(int, done.stdout.split()), done.stderr.count("NUMBA_CACHE_DIR"))

    return call


def test_a_full_disk_or_an_emptied_index_costs_one_warning(call, tmp_path):
    assert call(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))) == (1, 0, 1)
    assert call() == (1, 0, 0)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert [call(), call()] == [(1, 0, 1), (1, 1, 0)]


def test_editing_a_function_compiles_its_callers_again(call, tmp_path):
    assert [call(), call()] == [(1, 0, 0), (1, 1, 0)]
    (tmp_path / "inner.py").write_text(INNER.format(2))
    assert call() == (2, 0, 0)
