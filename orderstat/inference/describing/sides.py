"""What a side of a comparison is, in words, and at which levels of the factors it stands."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from ...frames.columns import label
from ...language.hypothesis import Hypothesis
from ...language.meaning import Side
from ...language.vocabulary import Place, Vocabulary
from ...report.blocks import constant, plus
from ...report.overview import spoken
from .margins import plain_step

_MEANS = ("mean", "adjusted mean", "intercept")
_SIGNS = {"+": " + ", "-": " − ", "*": " × ", "/": " / ", ",": ", "}
_TOO_LONG_FOR_HEADING = 28
"""The number of characters from which a quantity's first word alone heads its column, to keep the table narrow."""


class Meaning(NamedTuple):
    """The quantity that a side of a comparison stands for, and the levels at which it is taken."""

    kind: Literal["constant", "mean", "contrast", "other"]
    """The sort of quantity. Under a link, means have ratios, and a contrast is the log of one."""
    quantity: str
    preposition: str
    """What joins the quantity to the outcome's name, if anything does."""
    at: Mapping[str, str]
    words: str
    """The quantity and its levels together."""
    heading: str
    """The heading of a column of such estimates."""

    def as_ratio(self, noun: str) -> "Meaning":
        """Return the meaning of this contrast after exponentiation, as a ratio of the `noun`, such as odds."""
        ratio = f"{noun} ratio"
        changes = {
            r"(.*) − (.*) difference": rf"{ratio} of \1 to \2",
            r"difference from (.*)": rf"{ratio} against \1",
            r"slope of (.*)": rf"{ratio} per unit of \1",
        }
        is_hazard = noun == "hazard"
        for old, new in changes.items():
            if match := re.fullmatch(old, self.quantity):
                quantity = match.expand(new)
                words = _located(quantity, self.at)
                return self._replace(
                    quantity=quantity, preposition="" if is_hazard else "for", words=words, heading=ratio
                )
        return self._replace(quantity=ratio, preposition="" if is_hazard else "of", heading=ratio)  # a coefficient


def meaning_of(side: Side, vocabulary: Vocabulary) -> Meaning:
    """Return the quantity that a side stands for, in words, and the levels at which it is taken."""
    if side.value.is_constant:
        return Meaning("constant", "", "", {}, constant(side.value.constant), "")
    if not side.names:  # a row of a matrix, or too long to put into words
        words = Vocabulary.locate(vocabulary, side.label).quantity.removeprefix("coefficient ")
        return Meaning("other", words, "", {}, words, "estimate")
    places = {name: _with_labels(vocabulary.locate(name)) for name in side.names}
    first, *others = places.values()
    at = {
        key: str(level) for key, level in first.point.items() if all(place.point.get(key) == level for place in others)
    }
    if len(side.tokens) == 1:
        kind = _kind_of_name(side.names[0], first.quantity, vocabulary)
        fits_heading = len(first.quantity) < _TOO_LONG_FOR_HEADING
        heading = first.quantity.replace(" versus ", " vs ") if fits_heading else first.quantity.split()[0]
        return Meaning(kind, first.quantity, first.preposition, at, _words(first), heading if at else "estimate")
    return _meaning_of_expression(side, places, at)


def _kind_of_name(name: str, quantity: str, vocabulary: Vocabulary) -> Literal["mean", "contrast", "other"]:
    """Return whether a single name stands for a mean, for a contrast such as a coefficient, or for neither."""
    if quantity in _MEANS:
        return "mean"
    if quantity == "expected value" or vocabulary.is_mean(name):
        return "other"
    is_dispersion_or_threshold = re.search(r"^alpha$|/", quantity)
    return "other" if is_dispersion_or_threshold else "contrast"


def _meaning_of_expression(side: Side, places: Mapping[str, Place], at: Mapping[str, str]) -> Meaning:
    """Return the meaning of a side that is more than one name. `at` has the conditions that all its names share."""
    first, *_ = places.values()
    rest = {name: _without_shared(place, at) for name, place in places.items()}
    is_alike = all(place.quantity == first.quantity and place.point for place in rest.values())
    parts = {name: _levels(place.point) if is_alike else _words(place, in_full=True) for name, place in rest.items()}
    text = _spelt_out(side, parts)
    if not is_alike:
        quantity = f"value of {text}" if at else text
        return Meaning("other", quantity, "", at, _located(text, at), "estimate")
    is_difference = [token.kind for token in side.tokens] == ["name", "-", "name"]
    quantity = f"{text} difference" if is_difference else f"value of {text}"
    if first.quantity in _MEANS:
        kind: Literal["contrast", "other"] = "contrast" if is_difference else "other"
        return Meaning(kind, quantity, "in" if is_difference else "for", at, _located(quantity, at), text)
    quantity += f" {'in' if is_difference else 'for'} the {first.quantity}"
    return Meaning("other", quantity, first.preposition, at, _located(quantity, at), text)


def _without_shared(place: Place, shared: Mapping[str, str]) -> Place:
    """Return the place without the `shared` conditions. Its short name, `alone`, goes with its first condition."""
    factors = list(place.point)
    is_first_shared = bool(factors) and factors[0] in shared
    point = {key: level for key, level in place.point.items() if key not in shared}
    return place._replace(point=point, alone="" if is_first_shared else place.alone)


def _spelt_out(side: Side, words: Mapping[str, str]) -> str:
    """Return a side's arithmetic with typeset signs, and each name replaced by its `words`."""
    text = "".join(
        words.get(token.text, token.text) if token.kind == "name" else _SIGNS.get(token.kind, token.text)
        for token in side.tokens
    )
    return re.sub(r"(^|\()\s([−+])\s", r"\1\2", text)  # a leading sign takes no spaces


def in_words(equalities: Hypothesis, vocabulary: Vocabulary) -> str:
    """Return a hypothesis of equalities with each side in words, and its clauses joined by "and"."""
    texts = []
    for step, margin, _ in map(plain_step, equalities.steps):
        added = plus(margin) if margin else ""
        texts.append(" = ".join(meaning_of(side, vocabulary).words for side in step.sides) + added)
    return " and ".join(texts)


def _with_labels(place: Place) -> Place:
    """Return the place with each number among its conditions written as a label."""
    point = {key: level if isinstance(level, str) else label(level) for key, level in place.point.items()}
    return place._replace(point=point)


def _levels(point: Mapping[str, object]) -> str:
    """Return a point's levels in words, separated by commas."""
    return ", ".join(spoken(factor, str(level)) for factor, level in point.items())


def _located(quantity: str, point: Mapping[str, object]) -> str:
    """Return the words for a quantity, followed by "for" and the point's levels if it has any."""
    return f"{quantity} for {_levels(point)}" if point else quantity


def _words(place: Place, *, in_full: bool = False) -> str:
    """Return the words for one name. A mean or proportion is called by its levels alone, unless `in_full`."""
    if place.alone:
        return _located(place.alone, dict(list(place.point.items())[1:]))
    if place.quantity in ("mean", "adjusted mean", "proportion") and place.point and not in_full:
        return _levels(place.point)
    return _located(place.quantity, place.point)
