"""A chart as SVG, and the pieces of SVG that other figures share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape

from .chart import (
    CHARACTER,
    FINDINGS,
    GREY,
    STATUS_COLOURS,
    STATUS_WORDS,
    Bracket,
    Chart,
    Lane,
    Mark,
    Panel,
    Style,
    lines,
)

LINE = 14
_LANE = 18
_HEIGHT = 190
_FILLED = {
    "o": "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
    "s": "m-3.3-3.3h6.6v6.6h-6.6z",
    "^": "m0-4.6l4.4 7.8h-8.8z",
    "v": "m0 4.6l4.4-7.8h-8.8z",
    "<": "m-4.6 0l7.8 4.4v-8.8z",
}
_OUTLINED = {"D": "m0-5.5l5.5 5.5-5.5 5.5-5.5-5.5z", "x": "m-3-3l6 6m0-6l-6 6", "|": "m0-6v12"}
_SIGNS = {"shown": "m-3.5 0l2.5 3l4.5-6", "reversed": _OUTLINED["x"], "open": "?", "equal": "="}
Spot = tuple[float, float]


def drawn(chart: Chart) -> str:
    """Return a chart as SVG."""
    pieces: list[str] = []
    top = 0.0
    for panel in chart.panels:
        of_panel, top = (_upright if chart.factor else _sideways)(chart, panel, top)
        pieces += of_panel
    entries = [
        (_joined([(-11, 0), (11, 0)], style) + _marker((0, 0), style), words) for words, style in chart.legend.items()
    ]
    entries += [(_badge((0, 0), status), STATUS_WORDS[status]) for status in chart.statuses]
    of_legend, bottom = legend(entries, chart.width, top + 16)
    return document(chart.width, bottom + 8, chart.description, [*pieces, *of_legend])


def _upright(chart: Chart, panel: Panel, top: float) -> tuple[list[str], float]:
    """Return the SVG of a panel whose levels run along its bottom, and the height at which it ends."""
    titles = lines(panel.axis.title, _HEIGHT + 20)
    ticks = panel.axis.ticks()
    left = LINE * len(titles) + 12 + CHARACTER * max((len(words) for _, words in ticks), default=1)
    right = chart.width - 6

    def x(place: float) -> float:
        return round(left + place * (right - left), 1)

    pieces, top = _lanes_above(panel.lanes, x, left, top)
    top += 8
    bottom = top + _HEIGHT

    def y(value: float) -> float:
        return round(bottom - panel.axis.share(value) * _HEIGHT, 1)

    pieces.append(path(f"M{left} {top}V{bottom}H{right}"))
    for value, words in ticks:
        pieces += [path(f"M{left} {y(value)}h-4"), text(left - 6, y(value) + 4, words, anchor="end")]
    for row, line in enumerate(titles):
        pieces.append(text(LINE * (row + 1) - 3, (top + bottom) / 2, line, anchor="middle", turn=90))
    pieces += _marks(panel.marks, lambda place, value: (x(place), y(value)))
    labels, bottom = _labels_below(chart, panel, x, bottom)
    return _with_title([*pieces, *labels], chart.factor, left, right, bottom)


def _lanes_above(
    lanes: Sequence[Lane], x: Callable[[float], float], left: float, top: float
) -> tuple[list[str], float]:
    """Return the SVG of the lanes' captions and brackets, and the height at which they end."""
    pieces = []
    for lane in lanes:
        for line in lane.caption:
            top += LINE - 2
            pieces.append(text(left + 4, top, line, GREY))
        for bracket in lane.brackets:
            pieces += _bracket(bracket, (x(bracket.first), top + 10), (x(bracket.last), top + 10))
        top += _LANE
    return pieces, top


def _labels_below(chart: Chart, panel: Panel, x: Callable[[float], float], bottom: float) -> tuple[list[str], float]:
    """Return the SVG of the levels' ticks and labels, and the height at which they end."""
    pieces = []
    for place, label in panel.ticks.items():
        pieces.append(path(f"M{x(place)} {bottom}v4"))
        for row, line in enumerate(label):
            if chart.has_turned_labels:
                across = x(place) + 4 + 12 * (row - (len(label) - 1) / 2)
                pieces.append(text(across, bottom + 7, line, anchor="end", turn=90))
            else:
                pieces.append(text(x(place), bottom + 16 + 12 * row, line, anchor="middle"))
    longest = max(len(line) for label in panel.ticks.values() for line in label)
    height = CHARACTER * longest if chart.has_turned_labels else 12 * max(map(len, panel.ticks.values()))
    return pieces, bottom + (8 + height)


def _sideways(chart: Chart, panel: Panel, top: float) -> tuple[list[str], float]:
    """Return the SVG of a panel with a row for each level, and the height at which it ends."""
    left = 12 + CHARACTER * max(len(line) for label in panel.ticks.values() for line in label)
    right = chart.width - 10 - _LANE * len(panel.lanes)
    height = len(panel.ticks) * max(30, 12 * max(map(len, panel.ticks.values())) + 6)
    bottom = top + height

    def x(value: float) -> float:
        return round(left + panel.axis.share(value) * (right - left), 1)

    def y(place: float) -> float:
        return round(top + place * height, 1)

    pieces = [path(f"M{left} {top}V{bottom}H{right}")]
    for place, label in panel.ticks.items():
        for row, line in enumerate(label):
            pieces.append(text(left - 6, y(place) + 4 + 12 * (row - (len(label) - 1) / 2), line, anchor="end"))
    pieces += _marks(panel.marks, lambda place, value: (x(value), y(place)))
    for rank, lane in enumerate(reversed(panel.lanes), 1):
        for bracket in lane.brackets:
            pieces += _bracket(bracket, *((right + _LANE * rank, y(end)) for end in (bracket.first, bracket.last)))
    for value, words in panel.axis.ticks(5):
        pieces += [path(f"M{x(value)} {bottom}v4"), text(x(value), bottom + 16, words, anchor="middle")]
    return _with_title(pieces, panel.axis.title, left, right, bottom + 19)


def _with_title(pieces: list[str], title: str, left: float, right: float, top: float) -> tuple[list[str], float]:
    """Add a centred title below a panel, and return its pieces and the height at which it then ends."""
    for line in lines(title, right - left):
        top += LINE
        pieces.append(text((left + right) / 2, top, line, anchor="middle"))
    return pieces, top + 8


def _marks(marks: Sequence[Mark], spot_of: Callable[[float, float], Spot]) -> Iterator[str]:
    """Yield the SVG of each mark's line and markers. `spot_of` turns a place and a value into pixels."""
    for mark in marks:
        spots = list(map(spot_of, mark.places, mark.values))
        yield _joined(spots, mark.style)
        yield from (_marker(spot, mark.style) for spot in spots)


def _joined(spots: Sequence[Spot], style: Style) -> str:
    """Return the line through these spots, or the band that they outline; empty if the style has neither."""
    steps = "M" + "L".join(f"{x:g} {y:g}" for x, y in spots)
    if style.is_band and len(spots) == 2:  # in the legend
        steps = "M-11-5h22v10h-22"
    if style.is_band and spots:
        return f'<path d="{steps}z" fill="{style.colour}" fill-opacity="0.18"/>'
    if style.dashes is None or not spots:
        return ""
    return path(steps, style.colour, style.width, " ".join(map(str, style.dashes)))


def _marker(spot: Spot, style: Style) -> str:
    """Return the style's marker at a spot; empty if it has none."""
    start = f"M{spot[0]:g} {spot[1]:g}"
    if style.marker in _FILLED:
        return f'<path d="{start}{_FILLED[style.marker]}" fill="{style.colour}"/>'
    return path(start + _OUTLINED[style.marker], style.colour, 1.2) if style.marker else ""


def _bracket(bracket: Bracket, *ends: Spot) -> Iterator[str]:
    """Yield a bracket and its badge. The feet point at the estimates: down from a row, and left from a column."""
    (x1, y1), (x2, y2) = ends
    if ends[0] != ends[1]:
        steps = f"M{x1 + 2:g} {y1 + 5:g}v-5H{x2 - 2:g}v5" if y1 == y2 else f"M{x1 - 6:g} {y1 + 2:g}h6V{y2 - 2:g}h-6"
        yield path(steps, STATUS_COLOURS[bracket.status], 1.2, "" if bracket.status in FINDINGS else "3 2")
    yield _badge(((x1 + x2) / 2, (y1 + y2) / 2), bracket.status)


def _badge(spot: Spot, status: str) -> str:
    """Return the small circle with the sign of a step's status."""
    x, y = spot
    colour = STATUS_COLOURS[status]
    if status in FINDINGS:
        fill, sign = colour, path(f"M{x:g} {y:g}{_SIGNS[status]}", "#fff", 1.6)
    else:
        fill, sign = "#fff", text(x, y + 4, _SIGNS[status], "#444", "middle")
    circle = f'<circle cx="{x:g}" cy="{y:g}" r="6.5" fill="{fill}" stroke="{colour}"/>'
    return f"<g><title>{STATUS_WORDS[status]}</title>{circle}{sign}</g>"


def document(width: float, height: float, description: str, marks: Iterable[str]) -> str:
    """Return the marks as one SVG image, with a description for screen readers."""
    return (
        f'<svg viewBox="0 0 {width:g} {height:g}" role="img" font-family="system-ui, sans-serif" font-size="11" '
        f'aria-label="{escape(description)}">{"".join(marks)}</svg>'
    )


def text(x: float, y: float, words: str, colour: str = "currentColor", anchor: str = "start", turn: int = 0) -> str:
    turned = f' transform="rotate({-turn} {x:g} {y:g})"' if turn else ""
    return f'<text x="{x:g}" y="{y:g}" fill="{colour}" text-anchor="{anchor}"{turned}>{escape(words)}</text>'


def path(steps: str, colour: str = GREY, width: float = 1, dashes: str = "") -> str:
    dashed = f' stroke-dasharray="{dashes}"' if dashes else ""
    return f'<path d="{steps}" fill="none" stroke="{colour}" stroke-width="{width}"{dashed}/>'


def legend(entries: Sequence[tuple[str, str]], width: float, y: float) -> tuple[list[str], float]:
    """Return the SVG of a legend that starts at the height `y`, and the height of its last line.

    Each entry is a symbol that is drawn around the origin, and its words.
    """
    marks = []
    x = 0.0
    for symbol, words in entries:
        wrapped = lines(words, width - 34)
        needed = 36 + CHARACTER * max(map(len, wrapped))
        if x and x + needed > width:
            x = 0
            y = y + LINE + 3
        marks.append(f'<g transform="translate({x + 14:g} {y - 4:g})">{symbol}</g>')
        marks += [text(x + 28, y + LINE * row, line) for row, line in enumerate(wrapped)]
        if len(wrapped) == 1:
            x += needed
        else:  # nothing stands beside an entry of several lines
            x = width
            y += LINE * (len(wrapped) - 1)
    return marks, y
