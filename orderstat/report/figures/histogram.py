"""The histogram of a scan's p-values."""

from typing import TYPE_CHECKING

from ..claims import Data
from . import svg
from .chart import BLUE, LIGHT_GREY, Axis
from .plots import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND = {"found": "discoveries", "all": "other tests", "by_chance": "expected with no effect"}
_LEFT, _BOTTOM, _WIDTH, _HEIGHT = 60, 190, 400, 180
"""The place and size of the SVG's bars, in pixels."""


def _x_title(histogram: Data) -> str:
    return f"p-value (not drawn: {histogram['ones']:,} with p = 1)" if histogram["ones"] else "p-value"


def plot(scan: Data, ax: "Axes | None") -> "Axes":
    """Draw the histogram of a scan's p-values in matplotlib, with the count that chance alone would give."""
    histogram = scan["histogram"]
    ax = new_axes(ax)
    width = 1 / len(histogram["all"])
    starts = [index * width for index in range(len(histogram["all"]))]
    for key, colour in (("all", LIGHT_GREY), ("found", BLUE)):
        ax.bar(starts, histogram[key], width, align="edge", color=colour, edgecolor="white", label=_LEGEND[key])
    ax.axhline(histogram["by_chance"], color="black", linewidth=1, linestyle="--", label=_LEGEND["by_chance"])
    ax.set(xlim=(0, 1), xlabel=_x_title(histogram), ylabel="number of tests")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def as_svg(histogram: Data) -> str:
    """Return the histogram of a scan's p-values as SVG, with the count that chance alone would give."""
    highest = max(*histogram["all"], histogram["by_chance"], 4)
    axis = Axis("number of tests", 0, 1.05 * highest, is_log=False)
    by_chance = svg.path(f"M{_LEFT} {_y(axis, histogram['by_chance']):.1f}h{_WIDTH}", "currentColor", 1, "4 3")
    symbols = [svg.path("M-8 0h16", colour, 9) for colour in (BLUE, LIGHT_GREY)]
    symbols.append(svg.path("M-9 0h18", "currentColor", 1, "4 3"))
    width = _LEFT + _WIDTH + 20
    legend, end = svg.legend(list(zip(symbols, _LEGEND.values(), strict=True)), width, _BOTTOM + 54)
    marks = [*_bars(histogram, axis), by_chance, *_axes(histogram, axis), *legend]
    return svg.document(width, end + 8, "Histogram of the p-values", marks)


def _y(axis: Axis, count: float) -> float:
    return _BOTTOM - _HEIGHT * axis.share(count)


def _bars(histogram: Data, axis: Axis) -> list[str]:
    """Return the SVG of the bars of all tests, and over them those of the discoveries."""
    bin_width = _WIDTH / len(histogram["all"])
    return [
        svg.path(f"M{_LEFT + (index + 0.5) * bin_width:g} {_BOTTOM}V{_y(axis, count):.1f}", colour, bin_width - 1)
        for key, colour in (("all", LIGHT_GREY), ("found", BLUE))
        for index, count in enumerate(histogram[key])
    ]


def _axes(histogram: Data, axis: Axis) -> list[str]:
    """Return the SVG of both axes, with their numbers and titles."""
    return [
        svg.path(f"M{_LEFT} {_BOTTOM - _HEIGHT}V{_BOTTOM}h{_WIDTH}"),
        *(svg.text(_LEFT - 6, _y(axis, count) + 4, words, anchor="end") for count, words in axis.ticks(4)),
        *(svg.text(_LEFT + _WIDTH * tick / 5, _BOTTOM + 15, f"{tick / 5:g}", anchor="middle") for tick in range(6)),
        svg.text(_LEFT + _WIDTH / 2, _BOTTOM + 32, _x_title(histogram), anchor="middle"),
        svg.text(10, _BOTTOM - _HEIGHT / 2, axis.title, anchor="middle", turn=90),
    ]
