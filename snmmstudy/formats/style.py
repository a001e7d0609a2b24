"""One look for every figure: a palette for colour-blind readers, with a line style for each colour."""

import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")  # Okabe and Ito's
DASHES = ("-", "--", "-.", (0, (2, 1)), (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)))
MARKERS = "osD^vPX"
GREY, FONT = "#777777", "DejaVu Sans"
_PLACES = {
    "joint_saem": 0,
    "pilot": 0,
    "lasso_saem": 1,
    "snm": 2,
    "semi_saem": 3,
    "known_saem": 4,
    "known_nlme": 5,
    "lasso_saem_boxes": 4,
}
_SETTINGS: Any = {
    "timezone": "UTC",  # so that dates stay on their own clock; no style resets it
    "font.family": FONT,
    "pdf.fonttype": 42,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.labelsize": 10,
    "savefig.dpi": 130,
    "axes.axisbelow": True,
    "patch.edgecolor": "white",
    "patch.force_edgecolor": True,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.8,
    **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize"), 9.6),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 8.8),
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), ".15"),
}


class _Shown(Figure):
    """A figure that a notebook shows, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    """Matplotlib's defaults and then the project's style, whatever the user's own settings, which are kept."""
    with matplotlib.style.context("default"), mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):  # of seaborn's own calls
            warnings.filterwarnings("ignore", category=category, module="seaborn")
        yield


def literal(text: object) -> str:
    """A user's words as a label. Matplotlib would read what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def line(method: str, methods: Sequence[str] = ()) -> dict[str, Any]:
    """A method's colour, dashes and label; a built-in method has the same in every figure."""
    others = [name for name in methods if name not in _PLACES]
    taken = {_PLACES[name] for name in methods if name in _PLACES}
    free = [place for place in range(len(PALETTE)) if place not in taken] or [len(PALETTE) - 1]
    place = _PLACES[method] if method in _PLACES else free[others.index(method) % len(free)]
    return {"color": PALETTE[place], "linestyle": DASHES[place], "label": literal(method)}


def panels(
    count: int, columns: int, height: float = 2.3, width: float = 8.0, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A figure of `count` axes in rows; `height` is a row's."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _Shown((width, height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for place in range(count, len(axes)):
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def label_columns(axes: Sequence[Axes], label: str) -> None:
    """Label the horizontal axis of the lowest panel in each column."""
    for panel in axes[-_n_columns(axes) :]:
        panel.set_xlabel(literal(label))


def label_rows(axes: Sequence[Axes], label: str) -> None:
    """Label the vertical axis of the first panel in each row, in lines that fit beside a small panel."""
    for panel in axes[:: _n_columns(axes)]:
        panel.set_ylabel(literal(textwrap.fill(label, 20)))


def _n_columns(axes: Sequence[Axes]) -> int:
    grid = axes[0].get_gridspec()
    return grid.ncols if grid else 1


def legend(figure: Figure) -> Figure:
    """One legend above all the axes."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside upper center",
            ncols=int(np.clip(100 // (max(map(len, entries)) + 8), 1, len(entries))),
        )
    return figure
