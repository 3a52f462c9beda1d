"""From the texts in a column to numbers or labels."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from ..language.vocabulary import normalized

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "#null!",
    "none",
    "missing",
    ".",
    "-",
    "--",
    "?",
}
_FEW_GROUPS = 12


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’\u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(text: str) -> set[str]:
    """The decimal marks under which a text is a number."""
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)}


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some value needs: `0,5` needs the comma, while `1,234` needs neither."""
    return {mark for text in texts if len(own := readings(text)) == 1 for mark in own}


def convert(name: str, texts: Sequence[str], marks: set[str], decimal: str | None, na: Collection[str] | None) -> Any:
    """One column. `marks` are the decimal marks in use in the file, for a column that is itself ambiguous."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    declared = {"", *(na or ())}
    values = [text for text in distinct if text not in declared and text.lower() not in MISSING]
    fitting = [mark for mark in ([decimal] if decimal else _NUMBER) if all(map(_NUMBER[mark].fullmatch, values))]
    # Beside a few doses, "None" is a group.
    is_group = len(values) < _FEW_GROUPS and any(text.lower() == "none" and text not in declared for text in distinct)
    if not fitting or is_group:
        return _labels(name, list(distinct), declared, na is None and _mostly_words(values))[codes]
    if len(fitting) == 2 and (marked := next((text for text in values if "." in text or "," in text), None)):
        if len(marks) != 1:
            raise DataError(
                f"In column {name!r}, {marked} may have a decimal mark or a thousands separator. "
                "Give the decimal mark: decimal='.' or ',' (--decimal)."
            )
        fitting = list(marks)
    table = str.maketrans({**dict.fromkeys(".,'’ \u00a0\u202f"), fitting[0]: ".", "−": "-"})
    codes_for_missing = {float(text.replace(",", ".")) for text in declared if re.fullmatch(r"-?\d+([.,]\d+)?", text)}
    if len(values) == len(distinct) and all(re.fullmatch(r"-?\d{1,18}", text) for text in values):
        return np.array(list(map(int, values)), dtype=np.int64)[codes]
    known = set(values)
    numbers = np.array([float(text.translate(table)) if text in known else np.nan for text in distinct])
    return np.where(np.isin(numbers, list(codes_for_missing)), np.nan, numbers)[codes]


def _mostly_words(values: list[str]) -> bool:
    sample = list(islice(values, 200))
    return sum(bool(readings(text)) for text in sample) <= len(sample) / 2


def _labels(name: str, distinct: list[str], declared: set[str], ask: bool) -> Any:
    doubtful = [text for text in distinct if text not in declared and text.lower() in MISSING - {"none"}]
    if doubtful and ask:
        warn(
            f"In column {name!r}, {doubtful[0]!r} was kept as a label. If it means missing, say so with "
            f"na=[{doubtful[0]!r}] (--na); na=[] (--na '') keeps it without this warning."
        )
    return np.array([None if text in declared else tidy(text) for text in distinct], dtype=object)


def tidy(text: str) -> str:
    return normalized(text).replace("\u00a0", " ")
