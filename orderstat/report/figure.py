"""The main figure: a hypothesis's sides in their expected order, and a mark on each step between them.

`Layout` holds what the SVG and the matplotlib version have in common.
"""

import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from html import escape

from . import claims
from .claims import Data

# Okabe and Ito's colours, which readers with any colour vision can tell apart. The marks differ too.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#007f5f", "#777777"
STYLES = {"shown": (GREEN, "✓"), "open": (GREY, "?"), "reversed": ("#c1272d", "✕"), "equal": (GREY, "=")}
LEGEND = {"shown": "shown", "open": "open", "reversed": "reversed", "equal": "stated equal"}
_MOST_LANES = 6


@dataclass(frozen=True)
class Link:
    top: int
    bottom: int
    lane: int
    status: str


@dataclass(frozen=True)
class Layout:
    nodes: list[Data]
    links: list[Link]
    axis: str
    complete: bool
    """False if there were too many links to draw."""

    @classmethod
    def of(cls, test: Data) -> "Layout | None":
        order = test.get("order")
        if not order or all(node["estimate"] is None or node["constant"] for node in order["nodes"]):
            return None
        place = {node["node"]: index for index, node in enumerate(order["nodes"])}
        rows = test["comparisons"]["rows"] if test["comparisons"] else []
        statuses = {tuple(ends): "equal" for ends in order["equalities"]}
        for row in [row for row in rows if row["written"]] + claims.essential(rows):
            ends = tuple(row["ends"])
            # Both sides of an absolute value are one link, which is shown only if both are.
            statuses[ends] = max(
                row["status"], statuses.get(ends, "shown"), key=["shown", "equal", "open", "reversed"].index
            )
        links: list[Link] = []
        spans = [(min(place[a], place[b]), max(place[a], place[b]), status) for (a, b), status in statuses.items()]
        for top, bottom, status in sorted(spans, key=lambda span: (span[1] - span[0], span[0])):
            taken = {link.lane for link in links if link.top < bottom and top < link.bottom}
            links.append(Link(top, bottom, min(set(range(len(taken) + 1)) - taken), status))
        drawn = [link for link in links if link.lane < _MOST_LANES]
        return cls(order["nodes"], drawn, order["axis"], len(drawn) == len(links))

    @property
    def lanes(self) -> int:
        return max((link.lane for link in self.links), default=-1) + 1

    @property
    def statuses(self) -> list[str]:
        return [status for status in STYLES if any(link.status == status for link in self.links)]

    @property
    def limits(self) -> tuple[float, float]:
        keys = ("estimate", "lower", "upper", "restricted")
        values = [node[key] for node in self.nodes for key in keys if node[key] is not None]
        margin = 0.06 * (max(values) - min(values)) or 1
        return min(values) - margin, max(values) + margin


def ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Round numbers within the limits, with their texts."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * size for size in (1, 2, 5, 10) if (high - low) / (power * size) <= most)
    values = [step * index + 0.0 for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    digits = max(math.floor(math.log10(max(abs(low), abs(high)))) - math.floor(math.log10(step)) + 1, 4)
    texts = [f"{value:.{digits}g}".replace("-", "−") for value in values]
    return (
        ticks(low, high, most - 2) if most > 3 and max(map(len, texts)) > 7 else list(zip(values, texts, strict=True))
    )


_WIDTH = 360
_LINE = 14
_LANE = 20
_CHARACTER = 6.4
"""A generous width for a character, since no font can be measured here."""


def svg(layout: Layout) -> str:
    """Narrow, with each label above its interval, so that it stays legible on a phone."""
    left = 12 + _LANE * layout.lanes
    right = _WIDTH - 10
    low, high = layout.limits

    def x(value: float) -> float:
        return round(left + (value - low) / (high - low) * (right - left), 1)

    marks: list[str] = []
    heights = []
    y = 0.0
    for node in layout.nodes:
        for line in _lines(node["label"], right - left):
            y += _LINE
            marks.append(_text(left, y, line))
        y += 10
        heights.append(y)
        marks += (
            _interval(node, x, y, left, right)
            if node["estimate"] is not None
            else [_text(left, y + 4, "not estimable", GREY)]
        )
        y += 16
    guides = [
        f'<path d="M{x(node["estimate"])} 0V{y}" stroke="{GREY}" stroke-dasharray="2 3" opacity=".45"/>'
        for node in layout.nodes
        if node["constant"]
    ]
    for link in layout.links:
        marks += _link(link, left - 4, heights[link.top], heights[link.bottom])

    marks.append(f'<path d="M{left} {y}H{right}" stroke="{GREY}"/>')
    for value, text in ticks(low, high, 6):
        anchor = "end" if x(value) + len(text) * _CHARACTER / 2 > _WIDTH else "middle"
        marks += [f'<path d="M{x(value)} {y}v4" stroke="{GREY}"/>', _text(x(value), y + 16, text, anchor=anchor)]
    y += 19
    for line in _lines(layout.axis, right - left):
        y += _LINE
        marks.append(_text((left + right) / 2, y, line, anchor="middle"))
    y += 22
    marks += _legend(layout, y)
    height = y + 28 + (0 if layout.complete else _LINE)
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height:g}" role="img" font-family="system-ui, sans-serif" font-size="11" '
        f'aria-label="The estimates in their expected order, with each step marked">{"".join(guides + marks)}</svg>'
    )


def _lines(text: str, width: float) -> list[str]:
    printable = "".join(character if character.isprintable() else " " for character in text)
    share = 1.8 if any(ord(character) > 0x2E7F for character in printable) else 1.15 if printable.isupper() else 1
    return textwrap.wrap(printable, int(width / _CHARACTER / share), max_lines=4, placeholder=" …") or [""]


def _text(x: float, y: float, words: str, colour: str = "currentColor", anchor: str = "start") -> str:
    return f'<text x="{x:g}" y="{y:g}" fill="{colour}" text-anchor="{anchor}">{escape(words)}</text>'


def _dot(x: float, y: float, colour: str = BLUE) -> str:
    return f'<circle cx="{x:g}" cy="{y:g}" r="3.5" fill="{colour}"/>'


def _diamond(x: float, y: float) -> str:
    return f'<path d="M{x:g} {y - 6:g}l6 6-6 6-6-6z" fill="none" stroke="{ORANGE}" stroke-width="1.4"/>'


def _interval(node: Data, x: Callable[[float], float], y: float, left: float, right: float) -> Iterator[str]:
    yield f'<path d="M{left} {y}H{right}" stroke="{GREY}" opacity=".2"/>'
    if node["constant"]:
        yield _dot(x(node["estimate"]), y, GREY)
        return
    if node["lower"] is not None:
        yield f'<path d="M{x(node["lower"])} {y}H{x(node["upper"])}" stroke="{BLUE}" stroke-width="2"/>'
    yield _dot(x(node["estimate"]), y)
    if node["restricted"] is not None:
        yield _diamond(x(node["restricted"]), y)


def _badge(x: float, y: float, status: str) -> str:
    colour, sign = STYLES[status]
    strokes = {"shown": "m-3.5 0l2.5 3l4.5-6", "reversed": "m-3-3l6 6m0-6l-6 6", "equal": "m-3.5-1.7h7m0 3.4h-7"}
    mark = (
        f'<path d="M{x:g} {y:g}{strokes[status]}" fill="none" stroke="#fff" stroke-width="1.6"/>'
        if status in strokes
        else _text(x, y + 4, sign, "#fff", "middle")
    )
    return f'<g><title>{LEGEND[status]}</title><circle cx="{x:g}" cy="{y:g}" r="7" fill="{colour}"/>{mark}</g>'


def _link(link: Link, edge: float, top: float, bottom: float) -> Iterator[str]:
    x = edge - _LANE * (link.lane + 1) + 4
    dashes = ' stroke-dasharray="3 2"' if link.status in ("open", "equal") else ""
    path = f"M{x + 9:g} {top + 2:g}H{x:g}V{bottom - 2:g}H{x + 9:g}"
    yield f'<path d="{path}" fill="none" stroke="{STYLES[link.status][0]}" stroke-width="1.5"{dashes}/>'
    yield _badge(x, (top + bottom) / 2, link.status)


def _legend(layout: Layout, y: float) -> Iterator[str]:
    yield f'<path d="M4 {y - 4:g}h20" stroke="{BLUE}" stroke-width="2"/>{_dot(14, y - 4)}'
    yield _text(28, y, "estimate, 95% interval")
    yield _diamond(176, y - 4) + _text(186, y, "restricted to the hypothesis")
    x = 14.0
    for status in layout.statuses:
        yield _badge(x, y + 16, status) + _text(x + 11, y + 20, LEGEND[status])
        x += 30 + _CHARACTER * len(LEGEND[status])
    if not layout.complete:
        yield _text(4, y + 22 + _LINE, "Some steps do not fit here: see the table.", GREY)
