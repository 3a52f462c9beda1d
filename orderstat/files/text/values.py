"""From the texts in a column to numbers or labels."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError, warn
from ...frames.columns import EXACT_INTEGERS
from ...language.vocabulary import normalized
from .identifiers import Merged, Role, keeps_text, merges

_SHEET_ERRORS = {"#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#spill!", "#calc!", "#error!"}
"""What a spreadsheet writes for a formula without a value. No one names a group so."""
_SHEET_ERRORS |= {"#field!", "#blocked!", "#connect!", "#busy!", "#unknown!", "#getting_data"}
# In German, French, Spanish, Italian, Portuguese and Dutch; and LibreOffice's numbered ones.
_SHEET_ERRORS |= {"#nv", "#wert!", "#bezug!", "#zahl!", "#überlauf!", "#valeur!", "#nom?", "#nombre!", "#n/d"}
_SHEET_ERRORS |= {"#¡valor!", "#¡div/0!", "#¡ref!", "#¡num!", "#¿nombre?", "#valore!", "#rif!", "#nome?", "#valor!"}
_SHEET_ERRORS |= {"#núm!", "#n/b", "#waarde!", "#verw!", "#deel/0!", "#naam?", "#getal!"}
_SHEET_ERRORS |= {f"{word}:{code}" for word in ("err", "fehler") for code in range(501, 541)}
MISSING = _SHEET_ERRORS | {
    "",
    "na",
    "n/a",
    "n.a.",
    "#na",
    "<na>",
    "nan",
    "null",
    "none",
    "missing",
    ".",
    "-",
    "--",
    "?",
    "*",
}
_FEW_GROUPS = 12
"""The number of distinct values below which "None" among numbers is a group, as beside doses, and not missing."""


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark and thousands separator."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’\u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?\d{1,19}")
_INT64 = np.iinfo(np.int64)
_CHOICES = re.compile(r"(?:[1-9]|[12]\d)(?:,(?:[1-9]|[12]\d))?")
_NUMBER_CELL = "\ue003"
"""The mark before a sheet's cell that is a number already. It is a private-use character, so no text begins with it."""
_SAMPLE = 500
"""How many of a column's first texts are asked about the decimal mark. More would be surer, and slower."""


def number_cell(value: float) -> str:
    """Return the text of a sheet's cell that is a number already, and to which no decimal mark applies."""
    return f"{_NUMBER_CELL}{value!r}"


@lru_cache(maxsize=4096)
def readings(text: str) -> frozenset[str]:
    """Return the decimal marks under which a text is a number."""
    return frozenset(mark for mark, pattern in _NUMBER.items() if text[:1] == _NUMBER_CELL or pattern.fullmatch(text))


def present(texts: Iterable[str], na: Collection[str] | None) -> list[str]:
    """Return the texts that have to be parsed, if the column is one of numbers."""
    absent = MISSING.union(na or ())
    return [text for text in texts if text not in absent and text.lower() not in MISSING and text[0] != _NUMBER_CELL]


def _fitting(texts: Sequence[str], marks: Iterable[str] = ".,") -> list[str]:
    """Return those of the decimal `marks` under which all the texts are numbers."""
    return [mark for mark in marks if all(map(_NUMBER[mark].fullmatch, texts))]


@dataclass(frozen=True)
class Marks:
    """What a file says about its decimal mark, for columns that leave it open, as `1.234` does."""

    given: str | None
    in_use: frozenset[str]
    """The decimal marks that some whole column of numbers needs."""
    has_doubtful_commas: bool
    """Whether a column has texts such as `1,2` and `2,4`, which may be the choices of a multi-select question."""
    delimiter: str

    @classmethod
    def of(cls, columns: Iterable[Sequence[str]], delimiter: str, given: str | None) -> "Marks":
        """Gather what the first texts of all columns say about the decimal mark."""
        in_use: set[str] = set()
        has_doubtful_commas = False
        for texts in (present(column[:_SAMPLE], None) for column in columns):
            if len(fitting := _fitting(texts)) == 1:
                is_doubtful = all(map(_CHOICES.fullmatch, texts))
                has_doubtful_commas |= is_doubtful
                if not is_doubtful:
                    in_use |= set(fitting)
        return cls(given, frozenset(in_use), has_doubtful_commas, delimiter)

    def settled(self, has_comma: bool) -> str | None:
        """Return the decimal mark of a column that either would fit, or `None` if the file leaves it open."""
        if self.given or (self.delimiter == "," and not has_comma):
            return self.given or "."
        if self.in_use:
            return next(iter(self.in_use)) if len(self.in_use) == 1 else None
        # Only where commas may be the decimal mark is a lone 1.234 likely to mean a thousand.
        return None if has_comma or self.delimiter == ";" or self.has_doubtful_commas else "."

    @property
    def likely(self) -> str:
        return self.settled(has_comma=False) or "."

    def are_numbers(self, texts: Sequence[str], na: Collection[str] | None) -> bool:
        """Return whether a column's first texts are all numbers under the likely mark, or missing."""
        return bool(_fitting(present(texts[:_SAMPLE], na), self.likely))

    def trusts(self, parsed: Array) -> bool:
        """Return whether a column that was parsed with the likely mark is what `convert` would give."""
        return parsed.dtype == np.int64 or (parsed.dtype == np.float64 and self.settled(has_comma=False) is not None)


def convert(
    name: str,
    codes: Array,
    distinct: Sequence[str],
    marks: Marks,
    na: Collection[str] | None,
    role: Role,
    merged: Merged,
) -> Any:
    """Return one column as numbers or labels, from its distinct texts and each row's position among them.

    Two texts that become one number without a warning are added to `merged`.
    """
    values = present(distinct, na)
    declared = _declared_missing(distinct, values, na)
    fitting = _fitting(values, marks.given or ".,")
    if not fitting or _are_choices(values, fitting, marks) or _has_group_named_none(distinct, values, declared):
        declared |= sheet_errors(distinct, na)
        labels = _labels(name, distinct, declared, ask=na is None and _mostly_words(values))
        return pd.Series(labels).array.take(codes)
    mark = _decimal_mark(name, values, fitting, marks, role)
    numbers = without_codes(_parsed(distinct, values, mark), na)
    if merges(numbers):
        texts = list(map(tidy, distinct))
        if keeps_text(name, texts, numbers, role, merged):
            return pd.Series(np.array(texts, dtype=object)).mask(np.isnan(numbers)).array.take(codes)
    return numbers[codes]


def _declared_missing(distinct: Sequence[str], values: list[str], na: Collection[str] | None) -> set[str]:
    """Return the texts that are missing even as labels: those in `na`, and beside true and false the usual ones."""
    declared = {"", *map(tidy, na or ())}
    is_logical = bool(values) and all(text.lower() in ("true", "false") for text in values[:9])
    if is_logical and na != []:
        declared |= {text for text in distinct if text.lower() in MISSING - {"none"}}
    return declared


def _are_choices(values: list[str], fitting: list[str], marks: Marks) -> bool:
    """Return whether texts such as `1,2` are a multi-select question's choices, as the file's numbers have points."""
    return fitting == [","] and not marks.given and marks.in_use == {"."} and all(map(_CHOICES.fullmatch, values))


def _has_group_named_none(distinct: Sequence[str], values: list[str], declared: set[str]) -> bool:
    """Return whether "None" stands beside just a few numbers, such as doses, so that it is a group and not missing."""
    n_numbers = len(values) + sum(text[:1] == _NUMBER_CELL for text in distinct[:100])
    return n_numbers < _FEW_GROUPS and any(text.lower() == "none" and text not in declared for text in distinct)


def _decimal_mark(name: str, values: list[str], fitting: list[str], marks: Marks, role: Role) -> str:
    """Return the column's decimal mark: the only one that fits its values, or else the one that the file settles."""
    marked = next((text for text in values if "." in text or "," in text), None) if len(fitting) == 2 else None
    if marked is None:
        return fitting[0]
    if (mark := marks.settled(has_comma=any("," in text for text in values))) is not None:
        return mark
    if role is Role.UNIT:
        return "."  # either tells the units apart
    raise DataError(
        f"In column {name!r}, {marked} may have a decimal mark or a thousands separator. "
        "Give the decimal mark: decimal='.' or ',' (--decimal)."
    )


def _parsed(distinct: Sequence[str], values: list[str], mark: str) -> Array:
    """Return the number of each distinct text, or NaN. `values` are those of the texts that have to be parsed."""
    whole = list(map(int, values)) if len(values) == len(distinct) and all(map(_PLAIN.fullmatch, values)) else []
    if whole and min(whole) >= _INT64.min and max(whole) <= _INT64.max:
        return np.array(whole, dtype=np.int64)
    table = str.maketrans({**dict.fromkeys(".,'’ \u00a0\u202f"), mark: ".", "−": "-"})
    parsed = {text: float(text.translate(table)) for text in values}
    return np.array([float(text[1:]) if text[:1] == _NUMBER_CELL else parsed.get(text, np.nan) for text in distinct])


def whole_if(texts: Sequence[str], numbers: Array) -> Array:
    """Return the numbers as integers, if the first texts are written so and all the numbers are whole."""
    is_whole = all(map(_PLAIN.fullmatch, texts)) and ((numbers % 1 == 0) & (np.abs(numbers) < EXACT_INTEGERS)).all()
    return numbers.astype(np.int64) if is_whole else numbers


def numeric_codes(na: Collection[str] | None) -> list[float]:
    """Return those of the codes for missing values that are numbers."""
    return [float(text.replace(",", ".")) for text in na or () if re.fullmatch(r"-?\d+([.,]\d+)?", text)]


def without_codes(numbers: Array, na: Collection[str] | None) -> Array:
    """Return the numbers with NaN for the codes in `na`, however those are spelt."""
    is_code = np.isin(numbers, codes) if (codes := numeric_codes(na)) else False
    return np.where(is_code, np.nan, numbers) if np.any(is_code) else numbers


def _mostly_words(values: list[str]) -> bool:
    sample = values[:200]
    return sum(bool(readings(text)) for text in sample) <= len(sample) / 2


def sheet_errors(texts: Iterable[str], na: Collection[str] | None) -> set[str]:
    """Return the texts that are a spreadsheet's errors, such as #N/A; or none, if `na` is an empty list."""
    return set() if na == [] else {text for text in texts if text.strip().lower() in _SHEET_ERRORS}


def warn_if_missing_is_a_label(name: str, texts: Iterable[str]) -> None:
    """Warn if a column of labels keeps one, such as NA, that usually means missing."""
    if doubtful := [text for text in texts if text.lower() in MISSING and text.lower() not in ("", "none")]:
        warn(
            "missing code",
            f"In column {name!r}, {doubtful[0]!r} was kept as a label. If it means missing, say so with "
            f"na=[{doubtful[0]!r}] (--na); na=[] (--na '') keeps it without this warning.",
        )


def _labels(name: str, distinct: Sequence[str], declared: set[str], ask: bool) -> Any:
    """Return the labels, with `None` for those `declared` missing. With `ask`, warn of others that may be."""
    if ask:
        warn_if_missing_is_a_label(name, (text for text in distinct if text not in declared))
    return np.array([None if text in declared else text for text in map(tidy, distinct)], dtype=object)


def tidy(text: str) -> str:
    """Return a text in normal Unicode form, with plain spaces and without the mark of a number cell."""
    return text if text.isascii() else normalized(text).replace("\u00a0", " ").removeprefix(_NUMBER_CELL)
