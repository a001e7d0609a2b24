import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.image import imread

from snmmstudy.formats.style import literal, panels, styled
from snmmstudy.report.page import Page
from snmmstudy.report.rendering import render

USERS_SETTINGS = [
    {"text.usetex": True},
    {"axes.formatter.use_mathtext": True},
    {"text.parse_math": False},
    {"savefig.bbox": "tight", "savefig.transparent": True, "figure.autolayout": True, "axes.grid": True},
    {"timezone": "Asia/Tokyo"},
]


def example(title="Size"):
    figure, axes = panels(2, 2)
    axes[0].plot([1e7, 3e7], [-2e8, 5e8])
    axes[0].set(title=literal(title), xlabel="time", ylabel="height")
    axes[1].semilogy(np.array(["2020-01-01T02", "2020-01-01T05"], "datetime64[h]"), [0.01, 30])
    return figure


@pytest.mark.parametrize("title", ["Größe", "время", r"cost $ per \$ $\nonsense$"])
def test_the_picture_is_that_of_savefig(title):
    with styled():
        png, pdf, legible = render(example(title))
        example(title).savefig(plain := io.BytesIO(), format="png")
    ours, theirs = imread(io.BytesIO(png)), imread(io.BytesIO(plain.getvalue()))
    assert legible and np.mean(np.abs(ours - theirs) > 0.25) < 0.0002 and np.mean(theirs < 0.5) > 0.005
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


@pytest.mark.parametrize("settings", USERS_SETTINGS)
def test_a_users_settings_change_no_report_and_are_kept(settings):
    with styled():
        expected = render(example())
    with mpl.rc_context(settings):
        before = dict(mpl.rcParams.copy())
        with styled():
            assert render(example()) == expected
        assert dict(mpl.rcParams.copy()) == before


def test_a_page_says_once_that_the_font_lacks_letters(tmp_path, recwarn):
    page = Page(tmp_path, "title")
    with styled():
        for name in ("first", "second"):
            page.figure(name, "caption", example("身長"))
    assert page.write().count("lacks some letters") == 1
    assert not [warning for warning in recwarn if "Glyph" in str(warning.message)]
