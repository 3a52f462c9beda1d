"""The figure along a factor: a line for each group, and above them a mark on each step.

`Profile` holds what the SVG and the matplotlib version have in common.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from ..overview import Overview, Point, Step
from . import svg
from .svg import CHARACTER, COLOURS, GREY, LINE, STYLES, Axis

LANE = 17
DASHES = ((), (5, 2), (1.5, 2), (6, 2, 1.5, 2))
_HEIGHT = 190


@dataclass(frozen=True)
class Mark:
    left: float
    right: float
    status: str


@dataclass(frozen=True)
class Lane:
    caption: str
    marks: list[Mark]


@dataclass(frozen=True)
class Profile:
    """Places along the factor run from 0 to 1."""

    factor: str
    ticks: dict[str, float]
    lines: dict[str, list[int]]
    """The points of each, by its caption."""
    points: list[Point]
    places: dict[int, float]
    lanes: list[Lane]
    axis: Axis

    @classmethod
    def of(cls, view: Overview) -> "Profile":
        points = {index: point for index, point in enumerate(view.points) if not point.is_constant}
        # Two arms that are compared at each of many times are drawn as two lines over time.
        is_turned = len(view.grouping) == 1 and len(view.levels) == 2 < len(view.groups)
        along = {index: point.group[0] if is_turned else point.level for index, point in points.items()}
        line = {index: view.level_of(own) if is_turned else view.group_of(own) for index, own in points.items()}
        levels = [group[0] for group in view.groups] if is_turned else view.levels
        ticks = dict(zip(levels, _places(len(levels), None if is_turned else view.spacing), strict=True))
        lines = {caption: [index for index in points if line[index] == caption] for caption in line.values()}
        gap = min((right - left for left, right in pairwise(ticks.values())), default=1)
        dodge = min(0.03, 0.6 * gap / len(lines))
        shifts = {caption: dodge * (rank - (len(lines) - 1) / 2) for rank, caption in enumerate(lines)}
        places = {index: ticks[along[index]] + shifts[line[index]] for index in points}

        def caption(step: Step) -> str:
            start = view.points[step.start]
            if step.is_bend or start.is_constant:
                return f"{line[step.end]} {step.expected} {start.words * start.is_constant}".strip()
            if line[step.start] == line[step.end]:
                return line[step.end]
            return f"{line[step.end]} {step.expected} {line[step.start]}"

        by_caption: dict[str, list[Mark]] = {}
        for step in view.marked:
            ends = [ticks[along[own]] for own in (step.end, step.start) if own in along][: 2 - step.is_bend]
            by_caption.setdefault(caption(step), []).append(Mark(min(ends), max(ends), step.status))
        lanes = [lane for text, marks in by_caption.items() for lane in _lanes(text, marks)]
        axis = Axis.of(view.axis, view.points, bool(view.ratio))
        return cls(view.grouping[0] if is_turned else view.factor, ticks, lines, view.points, places, lanes, axis)

    @property
    def statuses(self) -> list[str]:
        return [own for own in STYLES if any(mark.status == own for lane in self.lanes for mark in lane.marks)]

    @property
    def guides(self) -> list[float]:
        """The constants, and the ratio of no effect."""
        constants = [point.estimate for point in self.points if point.is_constant and point.estimate is not None]
        return list(dict.fromkeys([*constants, *[1.0] * self.axis.is_log]))

    @property
    def width(self) -> float:
        """That of a journal's column, unless the marks would touch."""
        return max(360, 70 + 16 / self.gap)

    @property
    def gap(self) -> float:
        return min((right - left for left, right in pairwise(self.ticks.values())), default=1)

    def tick_lines(self) -> tuple[list[list[str]], bool]:
        """Each level's label in lines, and whether they have to be turned to fit."""
        room = (self.width - 70) * self.gap
        longest = max(len(word) for level in self.ticks for word in level.split() or [""])
        is_turned = longest * CHARACTER > room + 4 or max(map(len, self.ticks)) * CHARACTER > 3 * room
        return [
            svg.lines(level, 130 if is_turned else max(room, longest * CHARACTER + 1)) for level in self.ticks
        ], is_turned

    def svg(self) -> str:
        titles = svg.lines(self.axis.title, _HEIGHT + 20)
        ticks = self.axis.ticks()
        left = LINE * len(titles) + 12 + CHARACTER * max((len(text) for _, text in ticks), default=1)
        right = self.width - 6

        def x(place: float) -> float:
            return round(left + place * (right - left), 1)

        marks = []
        top = 0.0
        for lane in self.lanes:
            for line in svg.lines(lane.caption, right - left) if lane.caption else ():
                top += LINE - 2
                marks.append(svg.text(left + 4, top, line, GREY))
            marks += (piece for mark in lane.marks for piece in _mark(mark, x, top + LANE / 2 + 1))
            top += LANE
        top += 8
        bottom = top + _HEIGHT

        def y(value: float) -> float:
            return round(bottom - self.axis.share(value) * _HEIGHT, 1)

        marks += [svg.path(f"M{left} {y(value)}H{right}", "#8888", dashes="2 3") for value in self.guides]
        marks.append(svg.path(f"M{left} {top}V{bottom}H{right}"))
        for value, text in ticks:
            marks += [svg.path(f"M{left} {y(value)}h-4"), svg.text(left - 6, y(value) + 4, text, anchor="end")]
        for row, line in enumerate(titles):
            marks.append(svg.text(LINE * (row + 1) - 3, (top + bottom) / 2, line, anchor="middle", turn=90))
        entries = []
        for rank, (caption, indices) in enumerate(self.lines.items()):
            colour = COLOURS[rank % len(COLOURS)]
            dashes = " ".join(map(str, DASHES[rank % len(DASHES)]))
            marks += self._line(indices, x, y, rank, dashes)
            symbol = svg.path("M-11 0h22", colour, 1.3, dashes) + svg.dot(0, 0, colour, rank)
            entries.append((symbol, caption or "estimate, 95% interval"))

        labels, is_turned = self.tick_lines()
        for place, own in zip(self.ticks.values(), labels, strict=True):
            marks.append(svg.path(f"M{x(place)} {bottom}v4"))
            for row, line in enumerate(own):
                if is_turned:
                    across = x(place) + 4 + 12 * (row - (len(own) - 1) / 2)
                    marks.append(svg.text(across, bottom + 7, line, anchor="end", turn=90))
                else:
                    marks.append(svg.text(x(place), bottom + 16 + 12 * row, line, anchor="middle"))
        longest = max(len(line) for own in labels for line in own)
        bottom += 8 + (CHARACTER * longest if is_turned else 12 * max(map(len, labels)))
        for line in svg.lines(self.factor, right - left):
            bottom += LINE
            marks.append(svg.text((left + right) / 2, bottom, line, anchor="middle"))
        entries += [(svg.path("M0-6v12", "currentColor", 1.3), "95% interval")] * (len(self.lines) > 1)
        entries += svg.common_entries(self.statuses, any(svg.is_moved(point, self.axis) for point in self.points))
        legend, bottom = svg.legend(entries, self.width, bottom + 22)
        description = f"The {self.axis.title} along {self.factor}, with 95% intervals and each step marked"
        return svg.document(self.width, bottom + 8, description, [*marks, *legend])

    def _line(
        self, indices: list[int], x: Callable[[float], float], y: Callable[[float], float], rank: int, dashes: str
    ) -> Iterator[str]:
        colour = COLOURS[rank % len(COLOURS)]
        known = [
            (x(self.places[index]), point.estimate, point)
            for index in indices
            if (point := self.points[index]).estimate is not None
        ]
        yield svg.path("M" + "L".join(f"{at} {y(value)}" for at, value, _ in known), colour, 1.3, dashes) * bool(known)
        for at, value, point in known:
            if point.lower != point.upper:
                low, high = self.axis.limits_of(point)
                yield svg.path(f"M{at} {y(low)}V{y(high)}", colour, 1.3)
            yield svg.dot(at, y(value), colour, rank)
            yield svg.diamond(at, y(point.restricted or 0)) * svg.is_moved(point, self.axis)


def _places(count: int, spacing: list[float] | None) -> list[float]:
    """By the levels' numbers, unless some would be too close to read."""
    numbers: list[float] = list(range(count))
    if spacing and min(b - a for a, b in pairwise(spacing)) >= min(0.09, 0.99 / count) * (spacing[-1] - spacing[0]):
        numbers = spacing
    margin = min(0.5 / count, 0.15)
    return [margin + (1 - 2 * margin) * (own - numbers[0]) / (numbers[-1] - numbers[0]) for own in numbers]


def _lanes(caption: str, marks: list[Mark]) -> list[Lane]:
    """From the top down, so that the shortest steps are nearest to the lines."""
    numbers = svg.in_lanes([(mark.left, mark.right) for mark in marks])
    return [
        Lane(caption * (lane == max(numbers)), [mark for mark, own in zip(marks, numbers, strict=True) if own == lane])
        for lane in range(max(numbers), -1, -1)
    ]


def _mark(mark: Mark, x: Callable[[float], float], y: float) -> Iterator[str]:
    if mark.left < mark.right:
        dashes = "3 2" if mark.status in ("open", "equal") else ""
        yield svg.path(f"M{x(mark.left) + 2} {y + 5}v-5H{x(mark.right) - 2}v5", STYLES[mark.status][0], 1.2, dashes)
    yield svg.badge(x((mark.left + mark.right) / 2), y, mark.status)
