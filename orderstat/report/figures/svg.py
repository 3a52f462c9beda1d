"""What the figures are drawn from: colours, round numbers for an axis, and pieces of SVG."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from ..overview import Point

# Okabe and Ito's colours, which readers with any colour vision can tell apart. The marks differ too.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#007f5f", "#777777"
LIGHT_GREY = "#c4c4c4"
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
STYLES = {"shown": (GREEN, "✓"), "open": (GREY, "?"), "reversed": ("#c1272d", "✕"), "equal": (GREY, "=")}
LEGEND = {"shown": "shown", "open": "open", "reversed": "reversed", "equal": "stated equal"}
LINE = 14
CHARACTER = 6.4
"""A generous width for a character, since no font can be measured here."""


@dataclass(frozen=True)
class Axis:
    """That of the estimates."""

    title: str
    low: float
    high: float
    is_log: bool

    @classmethod
    def of(cls, title: str, points: Sequence[Point], is_log: bool) -> "Axis":
        values = [own for point in points for own in (point.estimate, point.lower, point.upper, point.restricted)]
        known = [own for own in values if own is not None and (not is_log or 1e-6 < own < 1e6)]
        scaled = [math.log(own) for own in (*known, 1)] if is_log else known
        margin = 0.06 * (max(scaled) - min(scaled)) or max(0.01 * abs(scaled[0]), 0.5)
        ends = (min(scaled) - margin, max(scaled) + margin)
        low, high = map(math.exp, ends) if is_log else ends
        return cls(title, low, high, is_log)

    def share(self, value: float) -> float:
        """How far along the axis a value lies; one beyond it, at its end."""
        value = min(max(value, self.low), self.high)
        if self.is_log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def limits_of(self, point: Point) -> tuple[float, float]:
        """Those of its interval. One that has no end runs to that of the axis."""
        return self.low if point.lower is None else point.lower, self.high if point.upper is None else point.upper

    def ticks(self, most: int = 6) -> list[tuple[float, str]]:
        """Round numbers, with their texts."""
        if self.is_log and self.high > 3 * self.low:
            for digits, stride in (
                ((1, 1.5, 2, 3, 5), 1),
                ((1, 2, 5), 1),
                ((1, 3), 1),
                ((1,), 1),
                ((1,), 2),
                ((1,), 3),
            ):
                values = [digit * 10.0**power for power in range(-6, 7, stride) for digit in digits]
                values = [value for value in values if self.low <= value <= self.high]
                if len(values) <= most + 1:
                    break
            return [(value, f"{value:g}") for value in values]
        low, high = self.low, self.high
        power = 10.0 ** math.floor(math.log10((high - low) / most))
        step = next(power * size for size in (1, 2, 5, 10, 20) if (high - low) / (power * size) <= most)
        values = [step * index + 0.0 for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
        precision = max(math.floor(math.log10(max(abs(low), abs(high)))) - math.floor(math.log10(step)) + 1, 4)
        texts = [f"{value:.{precision}g}".replace("-", "−") for value in values]
        if most > 3 and max(map(len, texts), default=0) > 7:
            return self.ticks(most - 2)
        return list(zip(values, texts, strict=True))


def is_moved(point: Point, axis: Axis) -> bool:
    """Whether the restricted estimate is visibly another."""
    if point.restricted is None or point.estimate is None:
        return False
    return abs(axis.share(point.restricted) - axis.share(point.estimate)) > 0.002


def in_lanes(spans: Sequence[tuple[float, float]]) -> list[int]:
    """A lane for each span, in which it overlaps no other. Short ones come first."""
    lanes: list[list[tuple[float, float]]] = []
    found = [0] * len(spans)
    for index in sorted(range(len(spans)), key=lambda index: (spans[index][1] - spans[index][0], spans[index])):
        low, high = spans[index]
        is_free = [all((b <= low or high <= a) and (a, b) != (low, high) for a, b in lane) for lane in lanes]
        found[index] = [*is_free, True].index(True)
        lanes += [[]] * (found[index] == len(lanes))
        lanes[found[index]].append((low, high))
    return found


def document(width: float, height: float, description: str, marks: Iterable[str]) -> str:
    return (
        f'<svg viewBox="0 0 {width:g} {height:g}" role="img" font-family="system-ui, sans-serif" font-size="11" '
        f'aria-label="{escape(description)}">{"".join(marks)}</svg>'
    )


def lines(words: str, width: float) -> list[str]:
    printable = "".join(character if character.isprintable() else " " for character in words)
    share = 1.8 if any(ord(character) > 0x2E7F for character in printable) else 1.15 if printable.isupper() else 1
    length = max(int(width / CHARACTER / share), 4)
    clauses = re.split(r"(?<=,) (?=against)| (?=\(versus)", printable) if len(printable) > length else [printable]
    wrapper = textwrap.TextWrapper(length, break_on_hyphens=False, max_lines=4, placeholder=" …")
    return [line for clause in clauses for line in wrapper.wrap(clause)] or [""]


def text(x: float, y: float, words: str, colour: str = "currentColor", anchor: str = "start", turn: int = 0) -> str:
    turned = f' transform="rotate({-turn} {x:g} {y:g})"' if turn else ""
    return f'<text x="{x:g}" y="{y:g}" fill="{colour}" text-anchor="{anchor}"{turned}>{escape(words)}</text>'


def path(steps: str, colour: str = GREY, width: float = 1, dashes: str = "") -> str:
    dashed = f' stroke-dasharray="{dashes}"' if dashes else ""
    return f'<path d="{steps}" fill="none" stroke="{colour}" stroke-width="{width}"{dashed}/>'


def dot(x: float, y: float, colour: str = BLUE, shape: int = 0) -> str:
    outlines = ("m-3.3-3.3h6.6v6.6h-6.6z", "m0-4.6l4.4 7.8h-8.8z", "m0 4.6l4.4-7.8h-8.8z", "m-4.6 0l7.8 4.4v-8.8z")
    if shape % 5:
        return f'<path d="M{x:g} {y:g}{outlines[shape % 5 - 1]}" fill="{colour}"/>'
    return f'<circle cx="{x:g}" cy="{y:g}" r="3.5" fill="{colour}"/>'


def diamond(x: float, y: float) -> str:
    return path(f"M{x:g} {y - 5.5:g}l5.5 5.5-5.5 5.5-5.5-5.5z", "currentColor", 1.2)


def badge(x: float, y: float, status: str) -> str:
    """Filled for a finding, and hollow otherwise."""
    colour, sign = STYLES[status]
    strokes = {"shown": "m-3.5 0l2.5 3l4.5-6", "reversed": "m-3-3l6 6m0-6l-6 6"}
    if status in strokes:
        fill, mark = colour, path(f"M{x:g} {y:g}{strokes[status]}", "#fff", 1.6)
    else:
        fill, mark = "#fff", text(x, y + 4, sign, "#444", "middle")
    circle = f'<circle cx="{x:g}" cy="{y:g}" r="6.5" fill="{fill}" stroke="{colour}"/>'
    return f"<g><title>{LEGEND[status]}</title>{circle}{mark}</g>"


def legend(entries: Sequence[tuple[str, str]], width: float, y: float) -> tuple[list[str], float]:
    """Entries are a symbol that is drawn around the origin, and its words. Also gives the last line's height."""
    marks = []
    x = 0.0
    for symbol, words in entries:
        own = lines(words, width - 34)
        needed = 36 + CHARACTER * max(map(len, own))
        if x and x + needed > width:
            x, y = 0, y + LINE + 3
        marks.append(f'<g transform="translate({x + 14:g} {y - 4:g})">{symbol}</g>')
        marks += [text(x + 28, y + LINE * row, line) for row, line in enumerate(own)]
        x, y = (x + needed, y) if len(own) == 1 else (width, y + LINE * (len(own) - 1))
    return marks, y


def common_entries(statuses: Iterable[str], has_restricted: bool) -> list[tuple[str, str]]:
    restricted = [(diamond(0, 0), "restricted estimate")] * has_restricted
    return [*restricted, *((badge(0, 0, status), LEGEND[status]) for status in statuses)]
