"""The look that all plots share, and saving them."""

import io
import textwrap

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from gmmjax.data.writing import PLOT_SUFFIXES, PathLike, checked_suffix, printable, replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#7F7F7F")
BLUE, ORANGE = COLOURS[:2]
GREY, PALE = "#555555", "#E3E3E3"
WIDTH = 6.5  # inches: the width of a page's text
SMALL, NORMAL, LARGE = 8, 9, 11


class NotebookFigure(Figure):
    """A figure that a notebook shows even though pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def new_figure(width: float, height: float, title: str = "") -> Figure:
    figure = NotebookFigure(figsize=(width, height), layout="constrained", facecolor="white")
    if title:
        figure.suptitle(plain(title, wrap=int(11 * width)), fontsize=LARGE)
    return figure


def style(axes: Axes, *, grid: str = "y") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", labelsize=SMALL, color=GREY)
    axes.set_axisbelow(True)
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        axis.get_offset_text().set_fontsize(SMALL)
        if name == grid:
            axis.grid(True, color=PALE, linewidth=0.6)


def finished(figure: Figure) -> Figure:
    """Keep names away from TeX, even if the user has it typeset their own figures."""
    for text in figure.findobj(Text):
        text.set_usetex(False)
    return figure


def plain(name: object, *, wrap: int | None = None, most: int = 160) -> str:
    """A name that matplotlib prints as it stands, cut in the middle if it is very long."""
    text = printable(f"{name:g}" if isinstance(name, float) else str(name))
    if len(text) > most:
        text = f"{text[: most // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - most // 2 :]}"
    if wrap:
        text = textwrap.fill(text, wrap, break_on_hyphens=False)
    return text.replace("$", r"\$")


def save(figure: Figure, path: PathLike | None) -> Figure:
    """Write the figure in the format that the extension names, if there is a path, and return it."""
    if path is not None:
        suffix = checked_suffix(path, PLOT_SUFFIXES)
        # Journals refuse the Type 3 fonts that matplotlib embeds by default.
        with replacing(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(temporary, format=suffix[1:], dpi=200)
    return figure
