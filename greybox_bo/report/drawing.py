"""What all plots share: panels, colours, scales, and labels that stay text."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, RED, GREY, INK = "#0072b2", "#e69f00", "#d55e00", "#8a9199", "#1c2530"
PANEL_SIZE = (3.7, 3.1)  # inches: as wide as a phone
LARGE_SIZE = (4.9, 4.2)
SMALL, NORMAL = 8.5, 9.5  # points
WIDE = 100  # the ratio of sizes beyond which a linear axis hides the small ones
MOST_TICKS, MOST_BARS = 7, 8
MOST_VECTOR_MARKS = 200  # more go into a vector file as one bitmap

Panel = Callable[[Axes], None]
Coordinates = np.ndarray | list[int] | list[float]


def figure(panels: Sequence[Panel]) -> Figure:
    columns = min(len(panels), max(3, math.ceil(math.sqrt(len(panels)))))
    rows = math.ceil(len(panels) / columns)
    made = Figure((PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows), layout="constrained")
    for place, draw in enumerate(panels, 1):
        axes = made.add_subplot(rows, columns, place)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(which="both", labelsize=SMALL)
        draw(axes)
    return made


def dots(axes: Axes, x: Coordinates, y: Coordinates, marker: str = "o", **style: Any) -> None:
    if len(x):
        many = len(x) > MOST_VECTOR_MARKS
        axes.plot(x, y, marker=marker, ls="", ms=2 if many else 4, rasterized=many, **style)


def enlarge(axes: Axes) -> None:
    """Give this panel, and any beside it, the `LARGE_SIZE`."""
    if isinstance(axes.figure, Figure) and (grid := axes.get_gridspec()):
        axes.figure.set_size_inches(LARGE_SIZE[0] * grid.ncols, LARGE_SIZE[1] * grid.nrows)


def bars(axes: Axes, names: list[str], shares: np.ndarray) -> None:
    """In per cent, the largest first. The smallest of many are summed."""
    order = np.argsort(-shares, kind="stable")
    kept = order if len(order) <= MOST_BARS else order[: MOST_BARS - 1]
    rows = [(names[i], 100 * shares[i], BLUE) for i in kept]
    if len(rest := order[len(kept) :]):
        rows.append((f"{len(rest)} others", 100 * shares[rest].sum(), GREY))
    for row, (name, percent, colour) in enumerate(rows):
        axes.barh(row, percent, height=0.3, color=colour)
        # Above its bar, a name has the whole width.
        axes.text(0, row - 0.25, **literal(name, 42, 1, SMALL))
        axes.text(100, row - 0.25, f"{percent:.0f} %", ha="right", fontsize=SMALL)
    axes.barh(range(len(rows)), 100, height=0.3, color=GREY, alpha=0.15, zorder=0)
    axes.set(xlim=(0, 100), ylim=(len(rows) - 0.6, -0.8), yticks=[])
    axes.spines["left"].set_visible(False)
    if isinstance(axes.figure, Figure) and (grid := axes.get_gridspec()):
        axes.figure.set_figheight(grid.nrows * (1.1 + 0.36 * len(rows)))


def note(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, **literal(text, 40, 4), ha="center", va="center")


def name_axes(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    labels = (axes.xaxis.label, x, 38), (axes.yaxis.label, y, 30), (axes.title, title, 36)
    for artist, text, width in labels:
        keywords = literal(text, width)
        artist.set(text=keywords.pop("s"), **keywords)


def legend(axes: Axes, columns: int = 3) -> None:
    """Above the plot, where it hides no point."""
    if axes.get_legend_handles_labels()[0]:
        spacing = {"columnspacing": 0.9, "handletextpad": 0.4, "handlelength": 1.2}
        where = {"bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes.legend(
            ncols=columns, frameon=False, fontsize=SMALL, loc="lower right", **where, **spacing
        )


def in_a_legend(name: str) -> str:
    """A legend reads dollar signs as mathtext, and hides a name that starts with an underscore."""
    return str(literal(name, 26, 1)["s"]).replace("$", r"\$").lstrip("_")


def printable(text: str) -> str:
    """Without the code points that XML or UTF-8 cannot carry."""
    return "".join(
        "\ufffd" if (unicodedata.category(c) in ("Cc", "Cs") and c not in "\t\n\r") else c
        for c in text.replace("\ufffe", "\ufffd").replace("\uffff", "\ufffd")
    )


def literal(text: str, width: int, lines: int = 2, size: float = NORMAL) -> dict[str, Any]:
    """Keywords for `Axes.text` that show `text` as it is, cut in the middle if it is too long."""
    text = " ".join(printable(text).split())
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    width = width * len(text) // (len(text) + wide) if wide else width
    if len(text) > (room := width * lines):
        text = f"{text[: room // 3]}…{text[room // 3 + 1 - room :]}"
    wrapped = _wrapped(text, width)
    if len(wrapped) > lines:
        wrapped = [text[i : i + width] for i in range(0, len(text), width)]
    fonts = dict.fromkeys(font for c in text if not c.isascii() and (font := _font_with(c)))
    return {
        "s": "\n".join(wrapped),
        "parse_math": False,
        "usetex": False,
        "fontfamily": ["sans-serif", *fonts],
        "fontsize": size,
    }


def _wrapped(text: str, width: int) -> list[str]:
    """Lines that end at a space, or between the parts of a long name such as fs.tank.flow[0]."""
    lines = [""]
    for word in re.findall(r"\S+ ?", text):
        for part in [word] if len(word) <= width else re.split(r"(?<=\.)(?!\d)|(?=\[)", word):
            if len((lines[-1] + part).rstrip()) > width:
                lines.append("")
            lines[-1] += part
    return [piece for line in lines for piece in textwrap.wrap(line, width)]


@cache
def _font_with(character: str) -> str | None:
    """An installed font that has this character; Matplotlib's own has no Chinese, for one."""
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        if "lastresort" not in font.name.replace(" ", "").lower():
            try:
                if font_manager.get_font(font.fname).get_char_index(ord(character)):
                    return font.name
            except (OSError, RuntimeError):  # removed since Matplotlib listed it, or unreadable
                continue
    return None


def fit_scale(axes: Axes, which: str, values: np.ndarray) -> None:
    """Linear, unless the values span decades: then logarithmic, on both sides of 0 if need be."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    scale = "linear"
    options = {}
    if len(sizes) and values.min() > 0 and sizes.max() > WIDE * sizes.min():
        scale = "log"
    elif len(sizes):
        # Values that cross zero come near it by chance, so their smallest size says nothing.
        crosses = values.min() < 0 < values.max()
        small = np.quantile(sizes, 0.25, method="lower") if crosses else sizes.min()
        if sizes.max() > WIDE * small:
            linear_below = 10.0 ** math.floor(math.log10(small))
            decades = math.log10(sizes.max() / linear_below)
            scale = "symlog"
            options = {"linthresh": linear_below, "linscale": max(1, decades / 5)}
    for name in which:
        set_scale(axes, name, scale, **options)


def set_scale(axes: Axes, name: str, value: str, **options: float) -> None:
    getattr(axes, f"set_{name}scale")(value, **options)
    axis = getattr(axes, f"{name}axis")
    most = MOST_TICKS if name == "y" else MOST_TICKS - 2
    if value == "linear":
        axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
        axis.get_major_formatter().set_powerlimits((-3, 6))
        axis.get_offset_text().set_fontsize(SMALL)
    else:
        axis.get_major_locator().set_params(numticks=most)
        axis.set_major_formatter(ticker.FuncFormatter(lambda tick, _: _tick(tick)))
        axis.set_minor_locator(ticker.NullLocator())


def whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(
        ticker.MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5])
    )


def _tick(value: float) -> str:
    mantissa, _, exponent = f"{value:.4g}".partition("e")
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−")
