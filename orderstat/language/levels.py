"""A factor's labels, and the order that they have. That of the alphabet does not count."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Self

from .._options import listing
from ..errors import HypothesisError

# A fraction, a time, a power, 1,5 and 0_25 each stay in one piece, which is then no number.
_NUMBER = re.compile(
    r"((?:(?<![\w-])[-+])?(?:(?<![\w.])\.)?\d+(?:(?:[.,/:_p]|\^-?)\d+)*(?:[eE][-+]?\d{1,2}(?![\w.]))?)", re.ASCII
)
_PLAIN = re.compile(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", re.ASCII)
_TWELVE_O_CLOCK = re.compile(r"\b12([:.]\d\d)? ?([ap]\.?m|[AP]\.?M)\b")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?", re.ASCII)


class Level(str):
    """A category's text."""

    alias = ""
    """The category's value label in a file, which may stand for it."""
    rank: int | None = None
    """The category's place in an order that the user declared."""


class Stretch(str):
    """The text of a range of a covariate's values, such as "18 to 24". It stands at the mean of those values."""

    low: float
    mean: float
    high: float

    def __new__(cls, text: str, low: float, mean: float, high: float) -> Self:
        stretch = super().__new__(cls, text)
        stretch.low, stretch.mean, stretch.high = low, mean, high
        return stretch

    def __getnewargs__(self) -> tuple[str, float, float, float]:  # type: ignore[override]
        return str(self), self.low, self.mean, self.high


def stretches_among(labels: Sequence[str]) -> list[Stretch]:
    """Return the labels if all are stretches of a curve, and otherwise none."""
    stretches = [label for label in labels if isinstance(label, Stretch)]
    return stretches if len(stretches) == len(labels) else []


def level(text: str, *, rank: int | None = None, alias: str = "") -> Level:
    """Return a category's text with its rank and alias. Without a new alias, it keeps any that it has."""
    label = Level(text)
    label.rank = rank
    label.alias = alias or getattr(text, "alias", "")
    return label


def declared(labels: Sequence[str]) -> list[str]:
    """Return the labels, marked as being in the user's order."""
    return [level(text, rank=rank) for rank, text in enumerate(labels)]


def numbers_in(labels: Sequence[str]) -> list[float] | None:
    """Return the labels' places on a scale, from their numbers or dates; `None` if they have none."""
    if stretches := stretches_among(labels):
        return [stretch.mean for stretch in stretches]
    if any(map(_TWELVE_O_CLOCK.search, labels)):  # 12 pm comes before 2 pm, unless they are picometres
        return None
    values = _varying_number(labels) or _days(labels)
    return values if values and len(set(values)) == len(values) else None


def _days(labels: Sequence[str]) -> list[float] | None:
    """Return each label's days since the first, or `None` unless all are dates such as 2020-01-30.

    A month stands for its first day.
    """
    if not all(map(_DATE.fullmatch, labels)):
        return None
    try:
        dates = [datetime.fromisoformat(text + "-01" if len(text) == len("2020-01") else text) for text in labels]
        return [(date - dates[0]) / timedelta(days=1) for date in dates]
    except (ValueError, TypeError):  # no date after all, or only some have a time zone
        return None


def _varying_number(labels: Sequence[str]) -> list[float] | None:
    """Return the one number in which the labels differ, as 5 and 20 in `5 mg` and `20 mg`; or `None`."""
    plain = [re.sub(r"(?<=[a-z]{3})s$", "", re.sub("[−–]", "-", text)) for text in labels]  # 1 week, 2 weeks
    pieces = [_NUMBER.split(text) for text in plain]
    if len({len(parts) for parts in pieces}) > 1:
        return None
    varying = [texts for texts in zip(*pieces, strict=True) if len(set(texts)) > 1]
    if len(varying) != 1 or not all(map(_PLAIN.fullmatch, varying[0])):
        return None
    decimals = [text.partition(".")[2] for text in varying[0]]
    if len(set(map(len, decimals))) > 1 and any(re.fullmatch(r"\d+0", digits) for digits in decimals):
        return None  # the point is no decimal one in 500 and 1.000, or in versions 1.9 and 1.10
    return [float(text) for text in varying[0]]


def in_order(factor: str, labels: Sequence[str]) -> list[str]:
    """Return the labels in the order of their numbers, or in the declared one.

    Where there is no order, or there are two, the user has to list them.
    """
    ranks = [rank for text in labels if (rank := getattr(text, "rank", None)) is not None]
    as_declared = [text for _, text in sorted(zip(ranks, labels, strict=True))] if len(ranks) == len(labels) else None
    values = numbers_in(labels)
    if values is None:
        if as_declared is None and sorted(labels) != ["False", "True"]:
            raise HypothesisError(
                f"The levels of {factor} have no order of their own. List them from the first to the last, by "
                f"rearranging {_listed(factor, labels)}."
            )
        return as_declared or sorted(labels)
    by_number = [text for _, text in sorted(zip(values, labels, strict=True))]
    if as_declared not in (None, by_number):
        raise HypothesisError(
            f"The levels of {factor} have two orders. Write {_listed(factor, by_number)} for that of the numbers, or "
            f"{_listed(factor, as_declared or ())} for the declared one."
        )
    return by_number


def quoted(name: str) -> str:
    """Return a name as a hypothesis has to write it, in backticks where it needs them."""
    return name if re.fullmatch(r"[^\W\d][\w.]*(\[.*\])?", name, re.DOTALL) else f"`{name}`"


def quoted_term(name: str) -> str:
    """Return a variable as a formula has to write it. It is a column unless it holds a call or a spaced operator."""
    return name if re.search(r"\w\(|`| [-+*/<>=!]+ ", name) else quoted(name)


def _listed(factor: str, labels: Sequence[str]) -> str:
    """Write a factor with its levels listed, as in `dose[low, high]`."""
    texts = (f"`{label}`" if "[" in label or "]" in label else label for label in labels)
    return f"{quoted(factor)}[{listing(texts, 30)}]"
