"""The figures of a test's steps in matplotlib. `profile.py` and `forest.py` lay them out."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array
from ..._options import optional
from ..overview import Point
from .forest import Forest
from .plots import literal
from .profile import DASHES, Profile
from .svg import BLUE, COLOURS, GREY, LEGEND, STYLES, Axis, is_moved, lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^v<"
_RESTRICTED: dict[str, Any] = {"marker": "D", "linestyle": "", "color": "black", "fillstyle": "none", "mew": 0.8}
_SIGNS = {"shown": r"$\checkmark$", "open": "$?$", "reversed": "x", "equal": "$=$"}
_FONT = 8
_LANE = 13
_CAPTION = 9
_MOST_RAW = 2000


def draw(layout: Profile | Forest, ax: "Axes | None", raw: Sequence[Array] | None = None) -> "Axes":
    return _profile(layout, ax, raw) if isinstance(layout, Profile) else _forest(layout, ax)


def _profile(layout: Profile, ax: "Axes | None", raw: Sequence[Array] | None) -> "Axes":
    labels, is_turned = layout.tick_lines()
    captions = [lines(lane.caption, layout.width - 70) if lane.caption else [] for lane in layout.lanes]
    if ax is None:
        below = 0.06 * max(len(line) for own in labels for line in own) if is_turned else 0.1 * max(map(len, labels))
        above = (_LANE * len(captions) + _CAPTION * sum(map(len, captions)) + 6 * len(layout.lines)) / 72
        ax = _column_wide(3.5 * layout.width / 360, 2.6 + above + below)

    rng = np.random.default_rng(0)
    handles = {}
    for rank, (caption, indices) in enumerate(layout.lines.items()):
        colour = COLOURS[rank % len(COLOURS)]
        marker = _MARKERS[rank % len(_MARKERS)]
        places = np.array([layout.places[index] for index in indices])
        for index, place in zip(indices, places, strict=True) if raw else ():
            values = rng.permutation(raw[index])[:_MOST_RAW] if raw else np.zeros(0)
            spread = rng.uniform(-1, 1, len(values)) * min(0.025 / len(layout.lines) ** 0.5, layout.gap / 5)
            ax.scatter(place + spread, values, 7, colour, marker=marker, alpha=0.3, linewidths=0, zorder=1)
        value, lower, upper, restricted = _numbers([layout.points[index] for index in indices], layout.axis)
        style = (0, DASHES[rank % len(DASHES)])
        line = ax.plot(places, value, marker=marker, markersize=4.5, linestyle=style, linewidth=1.1, color=colour)[0]
        ax.vlines(places, lower, upper, colour, linewidth=1.1)
        handles[literal(textwrap.fill(caption, 40)) or "estimate, 95% interval"] = line
        if np.isfinite(restricted).any():
            handles["restricted estimate"] = ax.plot(places, restricted, markersize=6, **_RESTRICTED)[0]
    if len(layout.lines) > 1:
        handles["95% interval"] = ax.plot([], [], "|", color="black", markersize=8)[0]
    for guide in layout.guides:
        ax.axhline(guide, color=GREY, linewidth=0.7, linestyle=":", zorder=0)

    height = 2.0
    for lane, caption_lines in zip(reversed(layout.lanes), reversed(captions), strict=True):
        above_axes = _offset(ax, ax.get_xaxis_transform(), y=height + _LANE / 2)
        for mark in lane.marks:
            _step(ax, [mark.left + 0.008, mark.right - 0.008], [1, 1], mark.status, above_axes, 3)
        height += _LANE
        if caption_lines:
            corner = _offset(ax, ax.transAxes, x=3, y=height - 1)
            ax.text(
                0, 1, literal("\n".join(caption_lines)), transform=corner, va="bottom", size=_FONT - 1, color="#444"
            )
            height += _CAPTION * len(caption_lines)
    _scale(ax.yaxis, ax.set_yscale, layout.axis)
    if not raw:
        ax.set_ylim(layout.axis.low, layout.axis.high)
    ax.set_xticks(list(layout.ticks.values()), [literal("\n".join(own)) for own in labels], rotation=90 * is_turned)
    ax.set(xlim=(0, 1), xlabel=literal(textwrap.fill(layout.factor, 45)))
    ax.set_ylabel(literal("\n".join(lines(layout.axis.title, 200))))
    _legend(ax, handles, layout.statuses, height)
    return ax


def _forest(layout: Forest, ax: "Axes | None") -> "Axes":
    points = layout.points
    most = max(len(lines(point.words, 120)) for point in points)
    if ax is None:
        ax = _column_wide(
            3.5 + 0.22 * max(max(link.lane for link in layout.links) - 1, 0), 1 + len(points) * max(0.3, 0.14 * most)
        )
    places = np.arange(len(points))
    value, lower, upper, restricted = _numbers(points, layout.axis)
    is_constant = np.array([point.is_constant for point in points])
    ax.hlines(places, lower, upper, BLUE)
    handles = {
        "estimate, 95% interval": ax.plot(
            np.where(is_constant, np.nan, value), places, "o", color=BLUE, markersize=4.5
        )[0]
    }
    if np.isfinite(restricted).any():
        handles["restricted estimate"] = ax.plot(restricted, places, markersize=6, **_RESTRICTED)[0]
    for place in places[is_constant]:
        ax.axvline(value[place], color=GREY, linewidth=0.8, linestyle=":", zorder=0)
        ax.plot(value[place], place, "o", color=GREY, markersize=4.5)
    for link in layout.links:
        beside = _offset(ax, ax.get_yaxis_transform(), x=14 + 16 * link.lane)
        _step(ax, [1, 1], [link.top + 0.06, link.bottom - 0.06], link.status, beside, 0)
    ax.set_yticks(places, [literal("\n".join(lines(point.words, 120))) for point in points])
    ax.set_ylim(len(points) - 0.5, -0.5)
    _scale(ax.xaxis, ax.set_xscale, layout.axis)
    ax.set(xlim=(layout.axis.low, layout.axis.high), xlabel=literal("\n".join(lines(layout.axis.title, 220))))
    _legend(ax, handles, layout.statuses, 0)
    return ax


def _column_wide(width: float, height: float) -> "Axes":
    """With type of the size that a journal prints."""
    pyplot = optional("matplotlib.pyplot", "plot")
    ax: Axes = pyplot.subplots(figsize=(width, height), dpi=150, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=_FONT)
    for title in (ax.xaxis.label, ax.yaxis.label):
        title.set_fontsize(_FONT + 0.5)
    return ax


def _numbers(points: Sequence[Point], axis: Axis) -> Array:
    """Estimates, their limits, and the restricted ones where those differ."""
    rows = [
        (
            point.estimate,
            *(axis.limits_of(point) if point.lower != point.upper else (None, None)),
            point.restricted if is_moved(point, axis) else None,
        )
        for point in points
    ]
    return np.array(rows, dtype=float).T


def _offset(ax: "Axes", transform: Any, x: float = 0, y: float = 0) -> Any:
    from matplotlib.transforms import offset_copy

    return offset_copy(transform, ax.figure.figure, x=x, y=y, units="points")


def _scale(along: Any, set_scale: Any, axis: Axis) -> None:
    if axis.is_log:
        set_scale("log")
        along.set_ticks(*zip(*axis.ticks(), strict=True))
        along.set_ticks([], minor=True)


def _step(ax: "Axes", x: Sequence[float], y: Sequence[float], status: str, transform: Any, ends: int) -> None:
    """A bracket, with a badge in its middle. `ends` is matplotlib's marker for the bracket's ends."""
    shared = {"transform": transform, "clip_on": False, "scalex": False, "scaley": False}
    if x[0] < x[1] or y[0] < y[1]:
        style = "-" if status in ("shown", "reversed") else "--"
        ax.plot(x, y, style, marker=ends, markersize=4, linewidth=0.9, color=STYLES[status][0], **shared)
    _badge(ax, [np.mean(x)], [np.mean(y)], status, gid=f"step {status}", **shared)


def _badge(ax: "Axes", x: Sequence[Any], y: Sequence[Any], status: str, gid: str = "", **options: Any) -> Any:
    """Filled for a finding, and hollow otherwise."""
    colour = STYLES[status][0]
    fill, ink = (colour, "white") if status in ("shown", "reversed") else ("white", "#444")
    circle = ax.plot(x, y, "o", markersize=9.5, color=colour, mfc=fill, mew=0.7, gid=gid or None, **options)[0]
    weight = 1.2 if status == "reversed" else 0.5 if status == "shown" else 0.1
    size = 4.5 if status == "reversed" else 5.5
    return circle, ax.plot(
        x, y, linestyle="", marker=_SIGNS[status], markersize=size, color=ink, mew=weight, **options
    )[0]


def _legend(ax: "Axes", handles: dict[str, Any], statuses: Sequence[str], height: float) -> None:
    handles = dict(sorted(handles.items(), key=lambda entry: entry[0] == "restricted estimate"))
    handles |= {LEGEND[status]: _badge(ax, [], [], status) for status in statuses}
    longest = max(len(line) for text in handles for line in text.splitlines())
    corner = _offset(ax, ax.transAxes, y=height)
    ax.legend(
        handles.values(),
        handles.keys(),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        bbox_transform=corner,
        ncols=3 if longest < 13 else 2 if longest < 25 else 1,
        frameon=False,
        fontsize=_FONT - 0.5,
        columnspacing=1,
        handletextpad=0.4,
        borderaxespad=0.2,
    )
