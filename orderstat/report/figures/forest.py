"""The figure for a hypothesis with no factor: an interval for each side, and a mark on each step between them.

`Forest` holds what the SVG and the matplotlib version have in common.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from ..overview import Overview, Point
from . import svg
from .svg import BLUE, CHARACTER, GREY, LINE, STYLES, Axis

_WIDTH = 360
_LANE = 20


@dataclass(frozen=True)
class Link:
    top: int
    bottom: int
    lane: int
    status: str


@dataclass(frozen=True)
class Forest:
    points: list[Point]
    links: list[Link]
    axis: Axis

    @classmethod
    def of(cls, view: Overview) -> "Forest":
        steps = view.marked
        spans = [(min(step.start, step.end), max(step.start, step.end)) for step in steps]
        lanes = svg.in_lanes(spans)
        links = [Link(*span, lane, step.status) for span, lane, step in zip(spans, lanes, steps, strict=True)]
        return cls(view.points, links, Axis.of(view.axis, view.points, bool(view.ratio)))

    @property
    def statuses(self) -> list[str]:
        return [status for status in STYLES if any(link.status == status for link in self.links)]

    def svg(self) -> str:
        """Narrow, with each label above its interval, so that it stays legible on a phone."""
        left = 12 + _LANE * (max(link.lane for link in self.links) + 1)
        width = max(_WIDTH, left + 230)
        right = width - 10

        def x(value: float) -> float:
            return round(left + self.axis.share(value) * (right - left), 1)

        marks: list[str] = []
        heights = []
        y = 0.0
        for point in self.points:
            for line in svg.lines(point.words, right - left):
                y += LINE
                marks.append(svg.text(left, y, line))
            y += 10
            heights.append(y)
            marks.append(svg.path(f"M{left} {y}H{right}", "#8883"))
            if point.estimate is None:
                marks.append(svg.text(left, y + 4, "not estimable", GREY))
            else:
                low, high = map(x, self.axis.limits_of(point))
                marks.append(svg.path(f"M{low} {y}H{high}", BLUE, 2) * (point.lower != point.upper))
                marks.append(svg.dot(x(point.estimate), y, GREY if point.is_constant else BLUE))
                marks += [svg.diamond(x(point.restricted or 0), y)] * svg.is_moved(point, self.axis)
            y += 16
        constants = [point.estimate for point in self.points if point.is_constant and point.estimate is not None]
        guides = [svg.path(f"M{x(value)} 0V{y}", "#8888", dashes="2 3") for value in constants]
        for link in self.links:
            marks += _link(link, left - 4, heights[link.top], heights[link.bottom])

        marks.append(svg.path(f"M{left} {y}H{right}"))
        for value, text in self.axis.ticks():
            anchor = "end" if x(value) + len(text) * CHARACTER / 2 > width else "middle"
            marks += [svg.path(f"M{x(value)} {y}v4"), svg.text(x(value), y + 16, text, anchor=anchor)]
        y += 19
        for line in svg.lines(self.axis.title, right - left):
            y += LINE
            marks.append(svg.text((left + right) / 2, y, line, anchor="middle"))
        entries = [(svg.path("M-10 0h20", BLUE, 2) + svg.dot(0, 0), "estimate, 95% interval")]
        entries += svg.common_entries(self.statuses, any(svg.is_moved(point, self.axis) for point in self.points))
        legend, y = svg.legend(entries, width, y + 24)
        return svg.document(width, y + 8, "The estimates, with each step marked", [*guides, *marks, *legend])


def _link(link: Link, edge: float, top: float, bottom: float) -> Iterator[str]:
    x = edge - _LANE * (link.lane + 1) + 4
    dashes = "3 2" if link.status in ("open", "equal") else ""
    yield svg.path(f"M{x + 9:g} {top + 2:g}H{x:g}V{bottom - 2:g}H{x + 9:g}", STYLES[link.status][0], 1.5, dashes)
    yield svg.badge(x, (top + bottom) / 2, link.status)
