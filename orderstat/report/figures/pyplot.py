"""A chart in matplotlib."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..._options import optional
from .chart import FINDINGS, INK, STATUS_COLOURS, STATUS_WORDS, Bracket, Chart, Panel, Style, lines
from .plots import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNS = {"shown": r"$\checkmark$", "open": "$?$", "reversed": "x", "equal": "$=$"}
_MARKER_SIZES = {"D": 6, "|": 8}
_FONT = 8
_LANE = 13
_CAPTION = 9
_THIRD_OF_LEGEND, _HALF_OF_LEGEND = 13, 25
"""The characters that fill a third and a half of the legend's width, as a rule of thumb."""


def draw(chart: Chart, ax: "Axes | None") -> "Axes":
    """Draw a chart, and return the axes of its first panel. Any other panels take their room from `ax`."""
    heights = [_inches(chart, panel) for panel in chart.panels]
    is_new = ax is None
    if ax is None:
        size = (3.5 * chart.width / 360, 0.5 + sum(heights))
        ax = optional("matplotlib.pyplot", "plot").subplots(figsize=size, dpi=150, layout="constrained")[1]
    assert ax is not None
    above = []
    for panel, axes in zip(chart.panels, _split(ax, heights), strict=True):
        if is_new:
            _as_in_a_journal(axes)
        _marks(chart, panel, axes)
        above.append(_upright(chart, panel, axes) if chart.factor else _sideways(panel, axes))
    _legend(chart, ax, above[0])
    return ax


def _inches(chart: Chart, panel: Panel) -> float:
    """Return the height that a panel needs with its labels and brackets, in inches."""
    labels = panel.ticks.values()
    most_lines = max(map(len, labels))
    if not chart.factor:
        return 0.5 + len(labels) * max(0.3, 0.14 * most_lines)
    below = 0.06 * max(len(line) for label in labels for line in label) if chart.has_turned_labels else 0.1 * most_lines
    if panel is not chart.panels[0]:
        return 1.3 + below
    above = sum(_LANE + _CAPTION * len(lane.caption) for lane in panel.lanes) + 4 * len(chart.legend)
    return 2.1 + above / 72 + below


def _split(ax: "Axes", heights: Sequence[float]) -> list["Axes"]:
    """Divide the room of `ax` among panels of these heights, and return their axes from the top down."""
    if len(heights) == 1:
        return [ax]
    if (whole := ax.get_subplotspec()) is None:  # axes that were placed by hand
        left, bottom, width, height = ax.get_position().bounds
        whole = ax.figure.add_gridspec(1, 1, left=left, right=left + width, bottom=bottom, top=bottom + height)[0]
    gap = 0.1 if ax.figure.figure.get_constrained_layout() else 0.8
    grid = whole.subgridspec(len(heights), 1, height_ratios=[height - 0.45 for height in heights], hspace=gap)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[row]) for row in range(1, len(heights)))]


def _as_in_a_journal(ax: "Axes") -> None:
    """Give new axes small type, and no frame at the top or on the right."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=_FONT)
    for title in (ax.xaxis.label, ax.yaxis.label):
        title.set_fontsize(_FONT + 0.5)


def _line(ax: "Axes", x: Sequence[float], y: Sequence[float], style: Style) -> Any:
    """Draw a line, markers or a band in this style, and return it as a handle for the legend."""
    colour = "black" if style.colour == INK else style.colour
    if style.is_band:
        return ax.fill(x or [float("nan")], y or [float("nan")], color=colour, alpha=0.18, linewidth=0)[0]
    return ax.plot(
        x,
        y,
        color=colour,
        linestyle="" if style.dashes is None else (0, style.dashes),
        linewidth=0.9 * style.width,
        marker=style.marker,
        markersize=_MARKER_SIZES.get(style.marker, 4.5),
        fillstyle="none" if style.marker == "D" else "full",
        markeredgewidth=0.8,
    )[0]


def _marks(chart: Chart, panel: Panel, ax: "Axes") -> None:
    """Draw a panel's marks, and set the scale and ticks of the axis of the estimates."""
    for mark in panel.marks:
        x, y = (mark.places, mark.values) if chart.factor else (mark.values, mark.places)
        if mark.style.marker == ".":
            ax.scatter(x, y, 7, mark.style.colour, alpha=0.3, linewidths=0, zorder=1)
        else:
            _line(ax, x, y, mark.style)
    along, set_scale = (ax.yaxis, ax.set_yscale) if chart.factor else (ax.xaxis, ax.set_xscale)
    if panel.axis.is_log:
        set_scale("log")
        along.set_ticks([], minor=True)
    ticks = dict(panel.axis.ticks(6 if chart.factor else 5))
    along.set_ticks(list(ticks), list(ticks.values()))


def _labels(panel: Panel) -> tuple[list[float], list[str]]:
    return list(panel.ticks), [literal("\n".join(label)) for label in panel.ticks.values()]


def _upright(chart: Chart, panel: Panel, ax: "Axes") -> float:
    """Draw what surrounds a panel whose levels run along its bottom, and return the points that it takes above."""
    height = 2.0
    for lane in reversed(panel.lanes):
        above_axes = _offset(ax, ax.get_xaxis_transform(), y=height + _LANE / 2)
        for bracket in lane.brackets:
            _bracket(ax, bracket, [bracket.first + 0.006, bracket.last - 0.006], [1, 1], above_axes, feet=3)
        height += _LANE
        if lane.caption:
            corner = _offset(ax, ax.transAxes, x=3, y=height - 1)
            caption = literal("\n".join(lane.caption))
            ax.text(0, 1, caption, transform=corner, va="bottom", size=_FONT - 1, color="#444")
            height += _CAPTION * len(lane.caption)
    ax.set_xticks(*_labels(panel), rotation=90 if chart.has_turned_labels else 0)
    ax.set(xlim=(0, 1), ylim=(panel.axis.low, panel.axis.high), xlabel=literal(textwrap.fill(chart.factor, 45)))
    ax.set_ylabel(literal("\n".join(lines(panel.axis.title, 200))))
    return height


def _sideways(panel: Panel, ax: "Axes") -> float:
    """Draw what surrounds a panel with a row for each level, and return the points that it takes above: none."""
    inset = 0.06 / len(panel.ticks)
    for rank, lane in enumerate(reversed(panel.lanes)):
        beside = _offset(ax, ax.get_yaxis_transform(), x=14 + 16 * rank)
        for bracket in lane.brackets:
            _bracket(ax, bracket, [1, 1], [bracket.first + inset, bracket.last - inset], beside, feet=0)
    ax.set_yticks(*_labels(panel))
    ax.set(xlim=(panel.axis.low, panel.axis.high), ylim=(1, 0))
    ax.set_xlabel(literal("\n".join(lines(panel.axis.title, 220))))
    return 0


def _offset(ax: "Axes", transform: Any, x: float = 0, y: float = 0) -> Any:
    """Return a transform that is moved by `x` and `y` points."""
    from matplotlib.transforms import offset_copy

    return offset_copy(transform, ax.figure.figure, x=x, y=y, units="points")


def _bracket(ax: "Axes", bracket: Bracket, x: list[float], y: list[float], transform: Any, feet: int) -> None:
    """Draw a step's bracket and its badge. `feet` is matplotlib's marker for the bracket's ends."""
    status = bracket.status
    shared = {"transform": transform, "clip_on": False, "scalex": False, "scaley": False}
    if bracket.first < bracket.last:
        style = "-" if status in FINDINGS else "--"
        ax.plot(x, y, style, marker=feet, markersize=4, linewidth=0.9, color=STATUS_COLOURS[status], **shared)
    _badge(ax, [sum(x) / 2], [sum(y) / 2], status, gid=f"step {status}", **shared)


def _badge(ax: "Axes", x: list[float], y: list[float], status: str, gid: str | None = None, **options: Any) -> Any:
    """Draw the small circle with the sign of a step's status, and return both as a handle for the legend."""
    colour = STATUS_COLOURS[status]
    fill, ink = (colour, "white") if status in FINDINGS else ("white", "#444")
    circle = ax.plot(x, y, "o", markersize=9.5, color=colour, mfc=fill, mew=0.7, gid=gid, **options)[0]
    weight = {"reversed": 1.2, "shown": 0.5}.get(status, 0.1)
    size = 4.5 if status == "reversed" else 5.5
    sign = ax.plot(x, y, linestyle="", marker=_SIGNS[status], markersize=size, color=ink, mew=weight, **options)[0]
    return circle, sign


def _legend(chart: Chart, ax: "Axes", height: float) -> None:
    """Draw the legend `height` points above the axes, in as many columns as its words allow."""
    handles = {literal(textwrap.fill(words, 40)): _line(ax, [], [], style) for words, style in chart.legend.items()}
    handles |= {STATUS_WORDS[status]: _badge(ax, [], [], status) for status in chart.statuses}
    longest = max(len(line) for text in handles for line in text.splitlines())
    if longest < _THIRD_OF_LEGEND:
        n_columns = 3
    elif longest < _HALF_OF_LEGEND:
        n_columns = 2
    else:
        n_columns = 1
    ax.legend(
        handles.values(),
        handles.keys(),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        bbox_transform=_offset(ax, ax.transAxes, y=height),
        ncols=n_columns,
        frameon=False,
        fontsize=_FONT - 0.5,
        columnspacing=1,
        handletextpad=0.4,
        borderaxespad=0.2,
    )
