"""The description of a figure of steps. `svg.py` and `pyplot.py` draw it, and decide nothing about its content.

A mark has places along the levels, which run from 0 to 1, and values on the axis of the estimates.
"""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

# Okabe and Ito's colours, which readers with any colour vision can tell apart. The marks differ too.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#007f5f", "#777777"
LIGHT_GREY, PURPLE = "#c4c4c4", "#7b3294"
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
INK = "currentColor"
"""The colour of the text, which a page may change."""
STATUS_COLOURS = {"shown": GREEN, "open": GREY, "reversed": "#c1272d", "equal": GREY}
STATUS_WORDS = {"shown": "shown", "open": "open", "reversed": "reversed", "equal": "stated equal"}
FINDINGS = ("shown", "reversed")
"""The statuses whose brackets are solid, and whose badges are filled."""
CHARACTER = 6.4
"""A generous width for a character, since no font can be measured here."""
_LEAST_RATIO, _MOST_RATIO = 1e-6, 1e6
"""The ratios beyond which an axis does not stretch, since they would shrink all else."""
_LOG_SERIES = (((1, 1.5, 2, 3, 5), 1), ((1, 2, 5), 1), ((1, 3), 1), ((1,), 1), ((1,), 2), ((1,), 3))
"""The ticks of a logarithmic axis, from fine to coarse: their leading digits, and the step between powers of ten."""


@dataclass(frozen=True)
class Axis:
    """The axis of the estimates."""

    title: str
    low: float
    high: float
    is_log: bool

    @classmethod
    def of(cls, title: str, values: Iterable[float | None], is_log: bool) -> "Axis":
        """Return an axis that holds these values, and if it is one of ratios, 1 too."""
        known = [value for value in values if value is not None and (not is_log or _LEAST_RATIO < value < _MOST_RATIO)]
        scaled = [math.log(value) for value in (*known, 1)] if is_log else known or [0.0]
        margin = 0.06 * (max(scaled) - min(scaled)) or max(0.01 * abs(scaled[0]), 0.5)
        ends = (min(scaled) - margin, max(scaled) + margin)
        low, high = map(math.exp, ends) if is_log else ends
        return cls(title, low, high, is_log)

    def share(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 1. A value beyond the axis lies at its end."""
        value = min(max(value, self.low), self.high)
        if self.is_log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def ticks(self, most: int = 6) -> list[tuple[float, str]]:
        """Return round numbers on the axis, about `most` at the most, with their texts."""
        if self.is_log and self.high > 3 * self.low:
            return self._logarithmic_ticks(most)
        low, high = self.low, self.high
        power = 10.0 ** math.floor(math.log10((high - low) / most))
        step = next(power * size for size in (1, 2, 5, 10, 20) if (high - low) / (power * size) <= most)
        values = [step * index + 0.0 for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
        precision = max(math.floor(math.log10(max(abs(low), abs(high)))) - math.floor(math.log10(step)) + 1, 4)
        texts = [f"{value:.{precision}g}".replace("-", "−") for value in values]
        ticks = list(zip(values, texts, strict=True))
        is_crowded = len(ticks) > 3 and max(map(len, texts)) > 7  # long numbers need room
        if is_crowded:
            return ticks[::2]
        return ticks if len(ticks) > 2 else self.ticks(most + 1)

    def _logarithmic_ticks(self, most: int) -> list[tuple[float, str]]:
        """Return the finest series of round ratios that has at most `most + 1` on the axis, with their texts."""
        for digits, stride in _LOG_SERIES:
            values = [digit * 10.0**power for power in range(-6, 7, stride) for digit in digits]
            values = [value for value in values if self.low <= value <= self.high]
            if len(values) <= most + 1:
                break
        return [(value, f"{value:g}") for value in values]


@dataclass(frozen=True)
class Style:
    colour: str
    marker: str = ""
    """The marker, as in matplotlib: one of `os^v<` for estimates, `D` for a hollow diamond, `x`, or `.` for a raw
    value."""
    dashes: tuple[float, ...] | None = None
    """The lengths of the line's dashes and gaps. It is solid if there are none, and absent for `None`."""
    width: float = 1.2
    is_band: bool = False
    """Whether the mark's places outline an area, which is shaded."""


@dataclass(frozen=True)
class Mark:
    """Some points in one style, which may join them by a line."""

    places: Sequence[float]
    values: Sequence[float]
    style: Style


@dataclass(frozen=True)
class Bracket:
    """A step between two places, or at one, with a badge for its status."""

    first: float
    last: float
    status: str


@dataclass(frozen=True)
class Lane:
    """A row of brackets beside the marks."""

    caption: Sequence[str]
    brackets: Sequence[Bracket]


@dataclass(frozen=True)
class Panel:
    axis: Axis
    ticks: Mapping[float, Sequence[str]]
    """The lines of each level's label, by its place."""
    marks: Sequence[Mark]
    lanes: Sequence[Lane] = ()
    """The lanes of brackets, from the outermost inwards."""


@dataclass(frozen=True)
class Chart:
    panels: Sequence[Panel]
    """The panels, from the top down."""
    legend: Mapping[str, Style]
    description: str
    width: float
    """The figure's width in pixels, of which 360 are a journal's column."""
    factor: str = ""
    """The title under the levels. Without one, the levels are rows, and the estimates run across."""
    has_turned_labels: bool = False

    @property
    def statuses(self) -> list[str]:
        """The statuses that the brackets have, in the order of the legend."""
        used = {bracket.status for panel in self.panels for lane in panel.lanes for bracket in lane.brackets}
        return [status for status in STATUS_WORDS if status in used]


def lines(words: str, width: float) -> list[str]:
    """Break words into at most four lines of about this width in pixels."""
    printable = "".join(character if character.isprintable() else " " for character in words)
    has_east_asian_script = any(ord(character) > 0x2E7F for character in printable)
    if has_east_asian_script:
        relative_width = 1.8
    elif printable.isupper():
        relative_width = 1.15
    else:
        relative_width = 1
    length = max(int(width / CHARACTER / relative_width), 4)
    clauses = re.split(r"(?<=,) (?=against)| (?=\(versus)", printable) if len(printable) > length else [printable]
    wrapper = textwrap.TextWrapper(length, break_on_hyphens=False, max_lines=4, placeholder=" …")
    return [line for clause in clauses for line in wrapper.wrap(clause)] or [""]
