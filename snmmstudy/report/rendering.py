"""A figure as PNG and PDF, without the work that Matplotlib would do over and over."""

import io
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, Tick
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from PIL import Image

from snmmstudy.files import replacing
from snmmstudy.report.style import FONT

_LATIN = frozenset([*map(chr, range(32, 127)), "\N{MINUS SIGN}", "\n"])


def render(figure: Figure) -> tuple[bytes, bytes]:
    """The two files' contents. The figure is not to be changed afterwards."""
    canvas = FigureCanvasAgg(figure)  # so that the layout and the PNG share their measurements of text
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            _copy_ticks(axis)
            _remember_ticks(axis)
    _lighten_font(figure)
    figure.set_dpi(dpi := mpl.rcParams["savefig.dpi"])
    if engine := figure.get_layout_engine():  # settled once, since savefig would draw twice for each format
        engine.execute(figure)
        with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.save(png := io.BytesIO(), "png", compress_level=3, dpi=(dpi, dpi))
    for axes in figure.axes:
        _pin_labels(axes)
    figure.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()


def _copy_ticks(axis: Axis) -> None:
    """Make further ticks as copies of the first, which is ten times quicker than building their five artists."""
    plain = axis.get_major_ticks

    def get_major_ticks(count: int | None = None) -> list[Tick]:
        while len(axis.majorTicks) < (count or 0):
            axis.majorTicks.append(tick := copy(axis.majorTicks[0]))
            vars(tick).update(
                {name: copy(part) for name, part in vars(tick).items() if isinstance(part, Line2D | Text)}
            )
        return plain(count)

    vars(axis)["get_major_ticks"] = get_major_ticks


def _remember_ticks(axis: Axis) -> None:
    """Matplotlib would place the ticks and measure their labels twenty times; only the axes' size matters."""

    def remembered(method: Callable[..., Any]) -> Callable[..., Any]:
        last: list[Any] = [None, None]

        def again(*arguments: Any) -> Any:
            if (key := (axis.axes.bbox.bounds, arguments)) != last[0]:
                last[:] = key, method(*arguments)
            return last[1]

        return again

    for name in ("_update_ticks", "_get_ticklabel_bboxes"):
        if hasattr(axis, name):
            setattr(axis, name, remembered(getattr(axis, name)))


def _pin_labels(axes: Axes) -> None:
    """Keep the titles and the axes' labels where the last drawing put them, so that the next measures no text."""
    vars(axes)["_autotitlepos"] = False
    for axis in (axes.xaxis, axes.yaxis):
        place = axis.label.get_transform().transform(axis.label.get_position())
        axis.set_label_coords(*axes.transAxes.inverted().transform(place))
        if not axis.offsetText.get_text():
            vars(axis)["_get_ticklabel_bboxes"] = lambda *arguments: ([], [])


def _lighten_font(figure: Figure) -> None:
    """Use a copy of the font's Latin letters if they are enough: cutting all of it down is most of a PDF's time."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_majorticklabels()  # which writes them
    texts = figure.findobj(Text)
    if all(_LATIN.issuperset(text.get_text()) for text in texts) and (path := _latin_font()):
        for text in texts:
            text.get_fontproperties().set_file(path)


@cache
def _latin_font() -> str | None:
    path = Path(mpl.get_cachedir(), f"snmmstudy-latin-{mpl.__version__}.ttf")
    with suppress(OSError):
        try:
            get_font(str(path))
        except (OSError, RuntimeError):  # missing, or damaged
            _trim(path)
        return str(path)
    return None


def _trim(path: Path) -> None:
    from fontTools import subset

    options = subset.Options(
        layout_features=[], legacy_kern=True, glyph_names=True, name_IDs=["*"], notdef_outline=True
    )
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    cutter = subset.Subsetter(options)
    cutter.populate(unicodes=map(ord, _LATIN))
    with subset.load_font(str(findfont(FONT)), options) as font, replacing(path) as temporary:
        cutter.subset(font)
        font.save(temporary)
