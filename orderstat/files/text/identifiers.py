"""Identifiers that differ as text and are equal as numbers: `1.1` and `1.10`, `001` and `1`, or very long ones."""

import re
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from ..._arrays import Array
from ...errors import warn
from ...frames.columns import EXACT_INTEGERS

Merged = dict[str, tuple[str, str]]
"""For some columns, two texts that were read as one number without a warning."""
_FEWEST_ENDINGS = 5
"""The fewest fractional parts with which numbers pass `_are_counters`: five, beside the 10 that merges with 1."""
_UNITS = "subject|subj|participant|person|patient|respondent|cluster|user|case|record|site|school|family|household"
_NAME = re.compile(rf"^id |(?:^| )(?:[psu]?id|identifier|code|(?:{_UNITS}) ?(?:id|no|nr|number)?)$")
_CODE = re.compile(r"\d+(?:[.,]\d+)?")
_COUNTER = re.compile(r"\d+\.[1-9]\d{0,2}")


class Role(Enum):
    """What is known about a column apart from its values."""

    UNIT = auto()
    """The analysis uses it as its cluster or subject."""
    NAMED = auto()
    """Its name is one that identifiers have."""
    OTHER = auto()


def role_by_name(name: str) -> Role:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().lower()
    return Role.NAMED if _NAME.search(words) else Role.OTHER


def merges(numbers: Array) -> bool:
    """Return whether the numbers of any two distinct texts are equal."""
    ordered = np.sort(numbers)
    return bool((ordered[1:] == ordered[:-1]).any())


def keeps_text(name: str, texts: Sequence[str], numbers: Array, role: Role, merged: Merged) -> bool:
    """Return whether a column's distinct texts are identifiers that their `numbers` would merge.

    A measurement may be typed as both 2.5 and 2.50. So where only the values suggest identifiers, this just warns.
    Where nothing does, the pair is noted in `merged`, for a warning if the column is used as a factor.
    """
    present = np.flatnonzero(~np.isnan(numbers))
    spelt = [texts[index] for index in present.tolist()]
    pair = _first_merged(spelt, numbers[present].tolist())
    if pair is None:
        return False
    are_digits = all(map(str.isdigit, spelt))
    if are_digits and numbers[present].max() >= EXACT_INTEGERS:
        return True
    start = f"Column {name!r} has both {pair[0]!r} and {pair[1]!r}"
    if role is Role.UNIT or (role is Role.NAMED and all(map(_CODE.fullmatch, spelt))):
        if pair[0].lstrip("0") == pair[1].lstrip("0"):
            warn(
                "near-identical labels",
                f"{start}, which are kept as different identifiers. If they are one, write them alike.",
            )
        return True
    if are_digits or _are_counters(spelt):
        warn(
            "near-identical labels",
            f"{start}, which are read as one number. If they are different identifiers, end the column's name with "
            "'_id', and it keeps its text.",
        )
    else:
        merged[name] = pair
    return False


def _first_merged(texts: Sequence[str], numbers: Sequence[float]) -> tuple[str, str] | None:
    """Return the first two different spellings of one number, if there are any."""
    seen: dict[float, str] = {}
    for number, text in sorted(zip(numbers, texts, strict=True)):
        spelling = re.sub(r"^\+|[.,]0+$", "", text)  # programs write the identifier 1 as 1.0 too
        if seen.setdefault(number, spelling) != spelling:
            return seen[number], spelling
    return None


def _are_counters(texts: Sequence[str]) -> bool:
    """Return whether what follows the point counts 1, 2, ... 10, 11, as decimals do not."""
    if not all(map(_COUNTER.fullmatch, texts)):
        return False
    counts = {int(text.partition(".")[2]) for text in texts}
    return len(counts) > max(counts) / 2


def may_have_merged(first_texts: Sequence[str], parsed: Array, role: Role) -> bool:
    """Return whether `keeps_text` has to see a large file's column.

    Leading zeros are not looked for here, but while the lines are counted.
    """
    if parsed.dtype.kind == "i":
        return False
    if role is Role.UNIT or (role is Role.NAMED and (np.floor(parsed) < parsed).any()):
        return True
    if first_texts and all(map(str.isdigit, first_texts)):
        return bool(np.fmax.reduce(parsed) >= EXACT_INTEGERS)
    spellings = [text for text in set(first_texts) if _COUNTER.fullmatch(text)]
    if merges(np.array(spellings, dtype=float)):
        return True
    if not all(map(_COUNTER.fullmatch, first_texts)):
        return False
    endings = np.unique((parsed - np.floor(parsed)).round(3))
    return len(endings) >= _FEWEST_ENDINGS
