import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.text import Text

from snmmstudy import plot
from snmmstudy.report import rendering
from snmmstudy.report.style import panels, styled


def example():
    figure, axes = panels(2, 2)
    axes[0].plot([1e7, 3e7], [2e8, 5e8])
    axes[0].set(title="Größe", xlabel="время", ylabel="height")
    axes[1].semilogy([-1, 2], [0.01, 30])
    return figure


def test_the_shortcuts_change_no_pixel():
    with styled():
        png, pdf = rendering.render(example())
        with mpl.rc_context({"font.family": rendering.FONT}):
            example().savefig(plain := io.BytesIO(), format="png")
    ours, theirs = imread(io.BytesIO(png)), imread(io.BytesIO(plain.getvalue()))
    assert np.mean(np.abs(ours - theirs) > 0.25) < 0.002 < np.mean(theirs < 0.5)
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


@pytest.mark.parametrize("content", [None, b"", b"no font"])
def test_a_missing_or_damaged_copy_of_the_font_is_made_anew(content, tmp_path, monkeypatch):
    monkeypatch.setattr(mpl, "get_cachedir", lambda: str(tmp_path))
    monkeypatch.setattr(rendering.fontManager, "ttflist", list(rendering.fontManager.ttflist))
    path = tmp_path / f"snmmstudy-latin-{mpl.__version__}.ttf"
    if content is not None:
        path.write_bytes(content)
    assert len(rendering.fonts.__wrapped__()) == 2 and 5_000 < path.stat().st_size < 100_000


def test_a_figure_for_the_user_needs_no_font_of_ours(fitted):
    assert {tuple(text.get_fontfamily()) for text in plot(fitted).findobj(Text)} == {(rendering.FONT,)}
