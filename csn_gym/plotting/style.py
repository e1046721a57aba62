"""What all figures share. They never touch pyplot's global state."""

import functools
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib import font_manager
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from csn_gym._util.files import atomic
from csn_gym._util.once import warn_once

COLUMN_IN = 3.5  # the width of one column of an IEEE page
POWER_PARTS = {"edge": "#0072b2", "fronthaul": "#e69f00", "update": "#009e73"}
_PRINT = {"font.size": 8, "axes.titlesize": 8, "figure.titlesize": 8, "figure.labelsize": 8}
_PRINT |= {"pdf.fonttype": 42, "legend.frameon": False, "lines.markersize": 4}  # 42 is TrueType, not Type 3.
_COLOURS = {
    "optimizer": "#0072b2",
    "optimizer-periodic": "#08306b",
    "gac": "#009e73",
    "lru": "#e69f00",
    "uc": "#7f7f7f",
    "priced": "#cc79a7",
    "pretrained-rl": "#d55e00",
    "popular": "#56b4e9",
    "oga": "#6a51a3",
}
_SPARE = ("#000000", "#1b7837", "#e7298a", "#a6761d", "#67001f", "#17becf")
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def line_styles(policies: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Dashes and markers tell the lines apart in grey. A main baseline has one colour in every figure."""
    spare = cycle(_SPARE)
    return {
        name: {"color": _COLOURS.get(name) or next(spare), "linestyle": dashes, "marker": marker}
        for name, dashes, marker in zip(policies, cycle(_DASHES), cycle("os^Dvx*"), strict=False)
    }


@functools.cache
def _font_with(sign: str) -> str | None:
    """The usual font if it has this sign, and otherwise any that is installed."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != "DejaVu Sans", font.name))
    for font in fonts:
        is_usable = font.style == "normal" and "Last Resort" not in font.name  # That one has only boxes.
        if is_usable and font_manager.get_font(font.fname).get_char_index(ord(sign)):
            return font.name
    return None


def _drawable(sign: str) -> str:
    """Let the figure fall back on a font that has the sign. Without one, its number stands for it."""
    font = "DejaVu Sans" if sign.isascii() else _font_with(sign)
    if font is None:
        warn_once(
            "No installed font has all signs of a label, so figures give those by their Unicode numbers."
        )
        return f"[U+{ord(sign):04X}] "
    if font not in ("DejaVu Sans", *matplotlib.rcParams["font.family"]):
        matplotlib.rcParams["font.family"] = [*matplotlib.rcParams["font.family"], font]
    return sign


def literal(text: object, width: int = 52) -> str:
    """Users' text in lines of `width` signs, which matplotlib neither reads as mathematics nor hides."""
    lines = [""]
    drawable = "".join(map(_drawable, str(text)))
    for word in re.findall(rf"\(\S{{1,8}}\)|[^ /:._]{{1,{width}}}[ /:._]?|.", drawable):
        if lines[-1] and len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    escaped = "\n".join(line.rstrip() for line in lines).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


@contextmanager
def printable() -> Iterator[None]:
    """Make and save figures in here: text has 8 points, whatever the user's settings of matplotlib."""
    with matplotlib.style.context(["default", _PRINT]):
        yield


def new_figure(height: float, width: float = COLUMN_IN, **grid: Any) -> tuple[Figure, Any]:
    """A figure of this many inches, with lightly gridded axes."""
    figure = Figure(figsize=(width, height), dpi=200, layout="constrained")
    axes = figure.subplots(**grid)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
    return figure, axes


def legend_above(figure: Figure) -> None:
    """That of the first axes, in as many columns as fit. The figure grows to make room for it."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    lines = [line for label in labels for line in label.splitlines()]
    n_columns = max(1, min(len(labels), 56 // (7 + max(map(len, lines), default=0))))
    if labels:
        figure.legend(handles, labels, loc="outside upper center", ncols=n_columns, columnspacing=1)
    figure.set_figheight(figure.get_figheight() + 0.18 * len(lines) / n_columns)


@printable()
def png(figure: Figure) -> bytes:
    with io.BytesIO() as buffer:
        figure.savefig(buffer, format="png")
        return buffer.getvalue()


@printable()
def save_figures(stem: Path, figures: Sequence[Figure], on_screen: Figure | None = None) -> None:
    """Write a PDF with one page for each figure, and a PNG of the first or of `on_screen`."""
    with atomic(stem.with_suffix(".pdf")) as draft, PdfPages(draft) as pages:
        for figure in figures:
            pages.savefig(figure)
    with atomic(stem.with_suffix(".png")) as draft:
        draft.write_bytes(png(on_screen or figures[0]))
