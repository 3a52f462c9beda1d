"""The histogram of a scan's p-values."""

from typing import TYPE_CHECKING

from ..claims import Data
from . import svg
from .chart import BLUE, LIGHT_GREY, Axis
from .plots import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND = {"found": "discoveries", "all": "other tests", "by_chance": "expected with no effect"}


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
    left, width, bottom, height = 60, 400, 190, 180
    axis = Axis("number of tests", 0, 1.05 * max(*histogram["all"], histogram["by_chance"], 4), False)
    step = width / len(histogram["all"])

    def level(count: float) -> float:
        return bottom - height * axis.share(count)

    marks = [
        svg.path(f"M{left + (index + 0.5) * step:g} {bottom}V{level(count):.1f}", colour, step - 1)
        for key, colour in (("all", LIGHT_GREY), ("found", BLUE))
        for index, count in enumerate(histogram[key])
    ]
    marks.append(svg.path(f"M{left} {level(histogram['by_chance']):.1f}h{width}", "currentColor", 1, "4 3"))
    marks.append(svg.path(f"M{left} {bottom - height}V{bottom}h{width}"))
    marks += [svg.text(left - 6, level(value) + 4, words, anchor="end") for value, words in axis.ticks(4)]
    marks += [svg.text(left + width * tick / 5, bottom + 15, f"{tick / 5:g}", anchor="middle") for tick in range(6)]
    marks.append(svg.text(left + width / 2, bottom + 32, _x_title(histogram), anchor="middle"))
    marks.append(svg.text(10, bottom - height / 2, axis.title, anchor="middle", turn=90))
    symbols = [svg.path("M-8 0h16", colour, 9) for colour in (BLUE, LIGHT_GREY)]
    symbols.append(svg.path("M-9 0h18", "currentColor", 1, "4 3"))
    legend, end = svg.legend(list(zip(symbols, _LEGEND.values(), strict=True)), left + width + 20, bottom + 54)
    return svg.document(left + width + 20, end + 8, "Histogram of the p-values", [*marks, *legend])
