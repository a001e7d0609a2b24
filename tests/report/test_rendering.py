import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.image import imread

from snmmstudy.report import rendering
from snmmstudy.report.style import panels, styled


def example(title, group):
    figure, axes = panels(2, 2)
    axes[0].plot([1e7, 3e7], [-2e8, 5e8])
    axes[0].set(title=title, xlabel="time", ylabel="height")
    axes[1].plot(["a", group], [0.01, 30])
    return figure


@pytest.mark.parametrize("words", [("Size", "b"), ("Größe", "b"), ("Size", "время")])
def test_the_shortcuts_leave_the_picture_as_it_is(words):
    with styled():
        png, pdf = rendering.render(example(*words))
        example(*words).savefig(plain := io.BytesIO(), format="png")
    ours, theirs = imread(io.BytesIO(png)), imread(io.BytesIO(plain.getvalue()))[..., :3]
    assert np.mean(np.abs(ours - theirs) > 0.25) < 0.0002 and np.mean(theirs < 0.5) > 0.005
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


@pytest.mark.parametrize("content", [None, b"", b"no font"])
def test_a_missing_or_damaged_copy_of_the_font_is_made_anew(content, tmp_path, monkeypatch):
    monkeypatch.setattr(mpl, "get_cachedir", lambda: str(tmp_path))
    path = tmp_path / f"snmmstudy-latin-{mpl.__version__}.ttf"
    if content is not None:
        path.write_bytes(content)
    assert rendering._latin_font.__wrapped__() == str(path) and 5_000 < path.stat().st_size < 100_000
