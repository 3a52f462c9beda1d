"""What the figure of a test shows: the estimates along a factor or as a forest plot, with each step marked."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..overview import Overview, Point, Step
from .chart import (
    CHARACTER,
    COLOURS,
    GREY,
    INK,
    PURPLE,
    Axis,
    Bracket,
    Chart,
    Lane,
    Mark,
    Panel,
    Style,
    lines,
)

MOST_POINTS = 120
"""The most points that a figure draws. More could not be told apart."""
_COLUMN = 360
"""The width of a journal's column, in pixels."""
_BESIDE = 70
"""The pixels of a figure's width that the axis of the estimates takes."""
_BADGE = 16
"""The pixels that a step's badge needs."""
_LABEL = 10
"""The pixels that a level's label needs from the one before, about the height of a line that is turned."""
_MOST_RAW = 2000
"""The most raw observations that are drawn for each point. More would only slow the figure and hide each other."""
_LEAST_GAP = 0.04
"""The share of the axis below which the gap between two levels is hard to see."""
_LEAST_SHARE = 1 / 8
"""The least share of a forest plot's axis that estimates must fill, or else they get an axis of their own."""
_MARKERS = "os^v<"
_DASHES = ((), (5, 2), (1.5, 2), (6, 2, 1.5, 2))
_GUIDE = Style("#999999", dashes=(2, 3), width=0.8)
_RESTRICTED = Style(INK, "D")
_MARGIN = Style(PURPLE, dashes=(), width=2.2)
_OBSERVED = Style(INK, "x")
_ESTIMATE = "estimate, 95% interval"


def can_be_drawn(view: Overview) -> bool:
    """Return whether a result has an estimate to draw, and few enough points for one figure."""
    return len(view.points) <= MOST_POINTS and any(point.estimate is not None for point in view.estimated)


def chart_of(view: Overview, raw: Sequence[Array] | None = None, *, with_observed: bool = False) -> Chart:
    """Return the figure of a result: a curve, a profile along its factor, or a forest plot.

    `raw` has the observations behind each point. `with_observed` adds the plain proportions or rates.
    """
    if view.curve:
        return _CurveProfile(view).chart(raw, with_observed)
    return _Profile(view).chart(raw, with_observed) if view.factor else _forest(view)


def _series(rank: int, *, is_joined: bool = True) -> Style:
    """Return the colour, marker and dashes of the group with this rank."""
    dashes = _DASHES[rank % len(_DASHES)] if is_joined else None
    return Style(COLOURS[rank % len(COLOURS)], _MARKERS[rank % len(_MARKERS)], dashes)


def _values_to_hold(points: Sequence[Point]) -> list[float | None]:
    """Return all of the points' values that an axis has to hold."""
    return [value for point in points for value in (point.estimate, point.lower, point.upper, point.restricted)]


def _mark(values: Mapping[float, float | None], style: Style) -> Mark:
    """Return a mark with these values at their places, without those that are missing."""
    known = {place: value for place, value in values.items() if value is not None}
    return Mark(list(known), list(known.values()), style)


def _estimates(points: Mapping[float, Point], style: Style, axis: Axis) -> Iterator[Mark]:
    """Yield marks for the estimates, their intervals, and the restricted estimates where those differ visibly."""
    yield _mark({place: point.estimate for place, point in points.items()}, style)
    for place, point in points.items():
        if point.estimate is None:
            continue
        if point.lower != point.upper:  # an interval without an end runs to that of the axis
            limits = [
                axis.low if point.lower is None else point.lower,
                axis.high if point.upper is None else point.upper,
            ]
            yield Mark([place, place], limits, Style(style.colour, dashes=()))
        if point.restricted is None:
            continue
        differs_visibly = abs(axis.share(point.restricted) - axis.share(point.estimate)) > 0.002
        if differs_visibly:
            yield Mark([place], [point.restricted], _RESTRICTED)


def _margin_values(view: Overview, steps: Sequence[Step]) -> list[tuple[int, float]]:
    """Return for each step with a margin its end, and the estimate of its start moved by the margin."""
    return [
        (step.end, start * step.margin if view.ratio else start + step.margin)
        for step in steps
        if step.is_written and step.margin is not None and (start := view.points[step.start].estimate) is not None
    ]


def _margin_marks(view: Overview, steps: Sequence[Step], places: Mapping[int, float], half_width: float) -> list[Mark]:
    """Return for each step with a margin a short line, at the value that its end has to pass."""
    return [
        Mark([places[end] - half_width, places[end] + half_width], [value, value], _MARGIN)
        for end, value in _margin_values(view, steps)
    ]


def _guides(view: Overview) -> list[Mark]:
    """Return a dashed line across a profile at each constant, and for ratios at 1."""
    constants = [point.estimate for point in view.points if point.is_constant and point.estimate is not None]
    if view.ratio:
        constants.append(1.0)
    return [Mark([0, 1], [value, value], _GUIDE) for value in set(constants)]


def _legend(series: Mapping[str, Style], panels: Sequence[Panel]) -> dict[str, Style]:
    """Return the legend: the series, and then the other kinds of mark that the panels use."""
    used = {mark.style for panel in panels for mark in panel.marks}
    others = {"restricted estimate": _RESTRICTED, "margin": _MARGIN, "observed": _OBSERVED}
    return {**series, **{words: style for words, style in others.items() if style in used}}


def _lanes(caption: Sequence[str], brackets: Sequence[Bracket], badge: float) -> list[Lane]:
    """Arrange brackets in lanes, so that none overlap. The shortest steps are nearest to the estimates."""

    def span(bracket: Bracket) -> tuple[float, float]:
        middle = (bracket.first + bracket.last) / 2
        return min(bracket.first, middle - badge / 2), max(bracket.last, middle + badge / 2)

    def is_free(lane: list[Bracket], low: float, high: float) -> bool:
        rounding = 1e-9  # brackets may touch
        return all(end <= low + rounding or high <= start + rounding for start, end in map(span, lane))

    lanes: list[list[Bracket]] = []
    for bracket in sorted(brackets, key=lambda bracket: (round(bracket.last - bracket.first, 9), bracket.first)):
        lane = next((lane for lane in lanes if is_free(lane, *span(bracket))), None)
        if lane is None:
            lanes.append([bracket])
        else:
            lane.append(bracket)
    return [Lane(() if rank else caption, lane) for rank, lane in enumerate(reversed(lanes))]


class _Layout(NamedTuple):
    """Which factor runs along a profile, and where each estimated point belongs, by its index."""

    factor: str
    levels: Sequence[str]
    spacing: Sequence[float] | None
    level_of: dict[int, str]
    line_of: dict[int, str]
    """The caption of each point's line."""


def _layout(view: Overview, points: Mapping[int, Point]) -> _Layout:
    """Return a profile's layout: a line for each group; but for two arms at each of many times, two lines over time."""
    has_two_arms = len(view.grouping) == 1 and len(view.levels) == 2 and len(view.groups) > 2
    if has_two_arms and not view.curve:
        times = {index: point.group[0] for index, point in points.items()}
        arms = {index: view.level_of(point) for index, point in points.items()}
        return _Layout(view.grouping[0], [group[0] for group in view.groups], view.group_spacing, times, arms)
    levels = {index: point.level for index, point in points.items()}
    groups = {index: view.group_of(point) for index, point in points.items()}
    return _Layout(view.factor, view.levels, view.spacing, levels, groups)


class _Profile:
    """The figure along a factor: a line for each group, and above them a bracket for each step."""

    def __init__(self, view: Overview) -> None:
        self._view = view
        points = {index: point for index, point in enumerate(view.points) if not point.is_constant}
        layout = _layout(view, points)
        places, scale = self._places_of(len(layout.levels), layout.spacing)
        self._factor = layout.factor + scale
        self._ticks = dict(zip(layout.levels, places, strict=True))
        self._width = max(_COLUMN, _BESIDE + _BADGE * len(layout.levels))
        self._gap = min((right - left for left, right in pairwise(sorted(places))), default=1) or 0.01
        self._line_of = layout.line_of
        self._at_tick = {index: self._ticks[layout.level_of[index]] for index in points}
        self._places = self._dodged()
        self._lines: dict[str, dict[float, Point]] = {}
        for index, point in points.items():
            self._lines.setdefault(self._line_of[index], {})[self._places[index]] = point

    def _dodged(self) -> dict[int, float]:
        """Return each point's place: a little beside its tick, so that the lines' intervals do not cover each other."""
        captions = list(dict.fromkeys(self._line_of.values()))
        dodge = min(0.03, 0.6 * self._gap / len(captions))
        middle = (len(captions) - 1) / 2
        return {
            index: tick + dodge * (captions.index(self._line_of[index]) - middle)
            for index, tick in self._at_tick.items()
        }

    def _places_of(self, count: int, numbers: Sequence[float] | None) -> tuple[list[float], str]:
        """Return where the levels stand, and what the title has to say of that scale."""
        return _places(count, numbers, must_be_linear=any(step.is_bend for step in self._view.steps))

    def _style(self, rank: int) -> Style:
        """Return the style of a group's estimates."""
        return _series(rank)

    def _behind(self) -> tuple[list[Mark], dict[str, Style]]:
        """Return the marks that lie behind the estimates, and their part of the legend."""
        return [], {}

    def _also_in_view(self) -> list[float | None]:
        """Return any further values that the axis of the estimates has to hold."""
        return []

    def chart(self, raw: Sequence[Array] | None, with_observed: bool) -> Chart:
        """Return the figure, with any raw observations, and if asked the observed proportions or rates."""
        view = self._view
        ticks, is_turned = self._labels()
        is_on_same_scale = with_observed and view.is_on_outcomes_scale
        extra = self._clouds(raw) if raw else []
        if is_on_same_scale:
            observed = {place: view.points[index].observed for index, place in self._places.items()}
            extra.append(_mark(observed, _OBSERVED))
        extra += _margin_marks(view, view.steps, self._places, min(0.05, self._gap / 3))

        of_extra = [value for mark in extra for value in mark.values]
        axis = Axis.of(view.axis, [*_values_to_hold(view.points), *of_extra, *self._also_in_view()], bool(view.ratio))
        behind, legend_of_behind = self._behind()
        marks = [*_guides(view), *extra, *behind]
        for rank, points in enumerate(self._lines.values()):
            marks += _estimates(points, self._style(rank), axis)

        panels = [Panel(axis, ticks, marks, self._lanes())]
        if with_observed and not is_on_same_scale:
            panels.append(self._observed(ticks))
        legend = _legend(self._legend_of_lines() | legend_of_behind, panels)
        description = f"The {axis.title} along {self._factor}, with 95% intervals and each step marked"
        return Chart(panels, legend, description, self._width, self._factor, is_turned)

    def _legend_of_lines(self) -> dict[str, Style]:
        """Return the legend's entry for each line, and if they are several, one for their intervals."""
        alone = "average, 95% interval" if self._view.curve else _ESTIMATE
        series = {caption or alone: self._style(rank) for rank, caption in enumerate(self._lines)}
        if len(series) > 1:
            series["average, 95% interval" if self._view.curve else "95% interval"] = Style(INK, "|")
        return series

    def _observed(self, ticks: Mapping[float, Sequence[str]]) -> Panel:
        """Return a panel for the observed proportions or rates, which have another scale than their ratios."""
        marks = [
            _mark({place: point.observed for place, point in points.items()}, replace(_series(rank), marker="x"))
            for rank, points in enumerate(self._lines.values())
        ]
        values = [0, *(value for mark in marks for value in mark.values)]
        return Panel(Axis.of(f"observed {self._view.observed_noun}", values, is_log=False), ticks, marks)

    def _clouds(self, raw: Sequence[Array]) -> list[Mark]:
        """Return the raw observations as jittered dots around each estimate's place."""
        rng = np.random.default_rng(0)
        spread = min(0.025 / len(self._lines) ** 0.5, self._gap / 5)
        marks = []
        for index, place in self._places.items():
            values = rng.permutation(np.atleast_2d(raw[index])[-1])[:_MOST_RAW]
            colour = _series(list(self._lines).index(self._line_of[index])).colour
            places = place + rng.uniform(-spread, spread, len(values))
            marks.append(Mark(places.tolist(), values.tolist(), Style(colour, ".")))
        return marks

    def _lanes(self) -> list[Lane]:
        """Return the steps' brackets in lanes, under a caption for each line or pair of lines."""
        by_caption: dict[str, list[Bracket]] = {}
        for step in self._view.marked:
            indices = [step.end] if step.is_bend else [step.end, step.start]
            ends = [self._at_tick[index] for index in indices if index in self._at_tick]
            by_caption.setdefault(self._caption(step), []).append(Bracket(min(ends), max(ends), step.status))
        room = self._width - _BESIDE
        return [
            lane
            for caption, brackets in by_caption.items()
            for lane in _lanes(lines(caption, room) if caption else (), brackets, 0.85 * _BADGE / room)
        ]

    def _caption(self, step: Step) -> str:
        """Return the caption of a step's lane, which says what its bracket alone does not."""
        start = self._view.points[step.start]
        line = self._line_of[step.end]
        if step.is_bend or start.is_constant:
            return f"{line} {step.expected} {start.words if start.is_constant else ''}".strip()
        if self._line_of[step.start] != line:
            return f"{line} {step.expected} {self._line_of[step.start]}{self._view.added(step)}"
        margin = "" if step.margin is None else f"with a margin of {self._view.margin(step)}"
        return ", ".join(filter(None, [line, margin]))

    def _labels(self) -> tuple[dict[float, list[str]], bool]:
        """Return each level's label in lines, and whether they are turned. One that would cover another is empty."""
        pixels = self._width - _BESIDE
        room = pixels * self._gap
        longest = max(len(word) for level in self._ticks for word in level.split() or [""])
        is_turned = longest * CHARACTER > room + 4 or max(map(len, self._ticks)) * CHARACTER > 3 * room
        label_width = 130 if is_turned else max(room, longest * CHARACTER + 1)
        labels: dict[float, list[str]] = {}
        last = -math.inf
        for level, place in sorted(self._ticks.items(), key=lambda tick: tick[1]):
            has_room = (place - last) * pixels >= _LABEL
            if has_room:
                last = place
            labels.setdefault(place, lines(level, label_width) if has_room else [""])
        return labels, is_turned


class _CurveProfile(_Profile):
    """The figure along a covariate, with the fitted curve and its band behind the stretches' averages."""

    def __init__(self, view: Overview) -> None:
        assert view.curve is not None
        self._curve = view.curve
        first, last = self._curve["values"][0], self._curve["values"][-1]
        self._is_cut = any(stretch["low"] < first or stretch["high"] > last for stretch in view.stretches)
        self._across = Axis.of("", [first, last], is_log=False)
        super().__init__(view)

    def _place(self, value: float) -> float:
        return self._across.share(min(max(value, self._curve["values"][0]), self._curve["values"][-1]))

    def _places_of(self, count: int, numbers: Sequence[float] | None) -> tuple[list[float], str]:
        return [self._place(mean) for mean in numbers or ()], " (extreme values lie beyond)" if self._is_cut else ""

    def _style(self, rank: int) -> Style:
        return _series(rank, is_joined=False)

    def _labels(self) -> tuple[dict[float, list[str]], bool]:
        return {self._across.share(value): [text] for value, text in self._across.ticks()}, False

    def _also_in_view(self) -> list[float | None]:
        """Return the values of the curve and its band that lie near the estimates.

        The band flares at the ends, and a curve can run off where it has no rows. Both would shrink all else.
        """
        means = [stretch["mean"] for stretch in self._view.stretches]
        low, high = min(means), max(means)
        estimates = [point.estimate for point in self._view.points if point.estimate is not None]
        reach = 1.5 * (max(estimates, default=0) - min(estimates, default=0))
        values = [
            line[key][place]
            for line in self._curve["lines"]
            for place, value in enumerate(self._curve["values"])
            for key in (("estimate", "lower", "upper") if low <= value <= high else ("estimate",))
        ]
        return [value for value in values if value is not None and any(abs(value - at) <= reach for at in estimates)]

    def _behind(self) -> tuple[list[Mark], dict[str, Style]]:
        """Return each line's fitted curve and band, and their part of the legend."""
        places = [self._place(value) for value in self._curve["values"]]
        marks = []
        for line in self._curve["lines"]:
            style = _series(list(self._lines).index(self._line_of[line["point"]]))
            band = Style(style.colour, is_band=True)
            lower, upper = (_mark(dict(zip(places, line[key], strict=True)), band) for key in ("lower", "upper"))
            marks.append(Mark([*lower.places, *upper.places[::-1]], [*lower.values, *upper.values[::-1]], band))
            marks.append(_mark(dict(zip(places, line["estimate"], strict=True)), replace(style, marker="")))
        colour = COLOURS[0] if len(self._lines) == 1 else INK
        return marks, {"fitted curve": Style(colour, dashes=()), "95% band": Style(colour, is_band=True)}

    def _clouds(self, raw: Sequence[Array]) -> list[Mark]:
        """Return the raw observations as dots at their covariate's values; of many, a random share."""
        rng = np.random.default_rng(0)
        first, last = self._curve["values"][0], self._curve["values"][-1]
        kept = min(len(self._places) * _MOST_RAW / max(sum(raw[index].shape[-1] for index in self._places), 1), 1)
        marks = []
        for index in self._places:
            across, values = raw[index]
            is_drawn = (first <= across) & (across <= last) & (rng.random(len(values)) < kept)
            colour = _series(list(self._lines).index(self._line_of[index])).colour
            marks.append(Mark(list(map(self._place, across[is_drawn])), values[is_drawn].tolist(), Style(colour, ".")))
        return marks


def _places(count: int, numbers: Sequence[float] | None, *, must_be_linear: bool) -> tuple[list[float], str]:
    """Return where the levels stand, and what the title has to say of that scale.

    Numbers are spaced by their values. Where that crowds them, they are spaced by their logarithms if that helps, but
    never under a concave or convex shape, which is about the values themselves.
    """
    positions = list(numbers or range(count))
    scale = ""
    positive = sorted(value for value in positions if value > 0)
    if _least_gap(positions) < _LEAST_GAP and not must_be_linear and min(positions) >= 0 and len(positive) > 1:
        zero = math.log(positive[0]) - median(math.log(high / low) for low, high in pairwise(positive))
        logarithms = [math.log(value) if value else zero for value in positions]
        if _least_gap(logarithms) > 2 * _least_gap(positions):
            scale = " (log scale)" if len(positive) == count else " (log scale, with 0 set apart)"
            positions = logarithms
    edge = min(0.5 / count, 0.15)
    low, high = min(positions), max(positions)
    return [edge + (1 - 2 * edge) * (position - low) / (high - low) for position in positions], scale


def _least_gap(positions: Sequence[float]) -> float:
    """Return the smallest distance between neighbours, as a share of the whole range."""
    return min(high - low for low, high in pairwise(sorted(positions))) / (max(positions) - min(positions))


def _forest(view: Overview) -> Chart:
    """Return a forest plot, with a row for each side of the hypothesis."""
    style = _series(0, is_joined=False)
    panels = [_forest_panel(view, steps, style) for steps in _by_scale(view)]
    width = _COLUMN + 20 * max(max(len(panel.lanes) for panel in panels) - 2, 0)
    return Chart(panels, _legend({_ESTIMATE: _series(0)}, panels), "The estimates, with each step marked", width)


def _ends(steps: Sequence[Step]) -> list[int]:
    """Return the indices of the points at which these steps start or end."""
    return sorted({index for step in steps for index in (step.start, step.end)})


def _forest_axis(view: Overview, steps: Sequence[Step]) -> Axis:
    values = _values_to_hold([view.points[index] for index in _ends(steps)])
    return Axis.of(view.axis, [*values, *(value for _, value in _margin_values(view, steps))], bool(view.ratio))


def _by_scale(view: Overview) -> list[list[Step]]:
    """Return the steps of each panel. Estimates that are compared share an axis; others do if it suits them all."""
    if any(step.is_bend for step in view.steps):  # a bend has three points, and a step names two
        return [view.marked]
    panels: list[list[list[Step]]] = []
    for component in sorted(_connected_steps(view), key=_ends):
        for panel in panels:
            if _can_share_an_axis(view, [*panel, component]):
                panel.append(component)
                break
        else:
            panels.append([component])
    points_by_panel = [set(_ends(list(chain(*panel)))) for panel in panels]
    return [[step for step in view.marked if {step.start, step.end} <= points] for points in points_by_panel]


def _connected_steps(view: Overview) -> list[list[Step]]:
    """Return the written steps in connected components, where an estimate links steps but a constant does not."""
    components: list[list[Step]] = []
    for step in view.written:
        ends = {index for index in (step.start, step.end) if not view.points[index].is_constant}
        touched = [steps for steps in components if ends & set(_ends(steps))]
        components = [steps for steps in components if steps not in touched]
        components.append([*chain(*touched), step])
    return components


def _can_share_an_axis(view: Overview, components: Sequence[list[Step]]) -> bool:
    """Return whether each of these components would fill enough of a common axis."""
    common = _forest_axis(view, list(chain(*components)))
    axes = [_forest_axis(view, steps) for steps in components]
    return all(common.share(axis.high) - common.share(axis.low) >= _LEAST_SHARE for axis in axes)


def _forest_panel(view: Overview, steps: Sequence[Step], style: Style) -> Panel:
    """Return a forest plot's panel, with a row for each end of these steps, or for all points if there are bends."""
    has_bends = any(step.is_bend for step in steps)
    indices = range(len(view.points)) if has_bends else _ends(steps)
    places = {index: (row + 0.5) / len(indices) for row, index in enumerate(indices)}
    points = {places[index]: view.points[index] for index in indices}
    axis = (
        Axis.of(view.axis, _values_to_hold(view.points), bool(view.ratio)) if has_bends else _forest_axis(view, steps)
    )
    marks = []
    for place, point in points.items():
        if point.is_constant and point.estimate is not None:
            marks += [Mark([0, 1], [point.estimate] * 2, _GUIDE), Mark([place], [point.estimate], Style(GREY, "o"))]
    half = 0.3 / len(indices)
    marks += _margin_marks(view, steps, places, half)
    marks += _estimates({place: point for place, point in points.items() if not point.is_constant}, style, axis)
    spans = [sorted((places[step.start], places[step.end])) for step in steps]
    brackets = [Bracket(first, last, step.status) for (first, last), step in zip(spans, steps, strict=True)]
    ticks = {
        place: lines(point.words + (" (not estimable)" if point.estimate is None else ""), 120)
        for place, point in points.items()
    }
    return Panel(axis, ticks, marks, _lanes((), brackets, half))
