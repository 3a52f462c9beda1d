"""Rows of means, totals and the like, which would pass for participants."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import listing
from ...errors import warn
from .values import MISSING, readings

_CLEAR = {"mean", "means", "median", "average", "total", "totals", "grand total", "subtotal", "sum", "std", "stdev"}
_CLEAR |= {"std. dev", "std dev", "std. deviation", "standard deviation", "variance", "mittelwert", "summe", "gesamt"}
_CLEAR |= {"overall"}
_DOUBTFUL = {"sd", "s.d", "se", "sem", "m", "n", "min", "max", "count", "avg"}
"""Names of summaries that are ordinary labels too, and count only beside a clear one, or among numbers."""
WORDS = _CLEAR | _DOUBTFUL
_FEWEST_ABOVE = 4
"""The fewest rows of data for each unnamed row below them that is taken for a summary."""
_ALL_GROUPS = re.compile(r"(?i)(?:all|both|combined|pooled|overall|total|whole)\b")
"""Labels for all groups together. One may be a group's, and counts only beside the sums of the other rows."""
_GRADE = re.compile(r"(?i)\b(?:low|high|poor|good|bad|weak|strong|small|large|slow|fast|short|long|tall|below|above)\b")
"""Labels of grades, among which "Average" is one more grade, unless it stands last."""
_MOST_GROUPS = 19
"""The most rows of a table that is searched for a row of sums. A longer one hardly has a row for each group."""
_SAMPLE = 200
"""How many of a column's first distinct texts are asked what it holds. More would be surer, and slower."""
_COUNT = re.compile(r"\d{1,18}")
_LONGEST = max(map(len, WORDS)) + 2


def word(text: str) -> str:
    """Return a text as it would stand in `WORDS`, or an empty one if it is too long to name a summary."""
    return text.strip().lower().rstrip(":.") if len(text) <= _LONGEST else ""


def summary_rows(codes: Array, distinct: Sequence[str]) -> dict[int, str]:
    """Return the rows whose entry in one column names a summary, each with that entry."""
    named = _summary_words(codes, distinct)
    if not named:
        return {}
    counts = np.bincount(codes, minlength=len(distinct))
    other_texts = [
        text for code, text in enumerate(distinct[:_SAMPLE]) if code not in named and text.lower() not in MISSING
    ]
    n_other_rows = len(codes) - sum(counts[code] for code in named)
    are_minority = n_other_rows > len(codes) / 2
    among_numbers = are_minority and all(map(readings, other_texts))
    among_identifiers = are_minority and len(distinct) - len(named) == n_other_rows
    # Among labels, a word that is repeated names a group.
    suspects = [code for code in named if counts[code] == 1 or among_numbers or among_identifiers]
    if not (among_numbers or any(named[code] in _CLEAR for code in suspects)):
        return {}
    return {int(row): distinct[codes[row]] for row in np.flatnonzero(np.isin(codes, suspects))}


def _summary_words(codes: Array, distinct: Sequence[str]) -> dict[int, str]:
    """Return those of a column's distinct texts that may name a summary, by their codes and as they are in `WORDS`."""
    named = {code: name for code, text in enumerate(distinct) if (name := word(text)) in WORDS}
    if named and any(map(_GRADE.search, distinct[:_SAMPLE])):
        return {code: name for code, name in named.items() if name != "average" or code == codes[-1]}
    return named


def unnamed_last_rows(codes: Array, distinct: Sequence[str]) -> list[int]:
    """Return the empty rows at the end of a first column of labels or identifiers that is otherwise complete."""
    if "" not in distinct:
        return []
    rows = np.flatnonzero(codes == distinct.index(""))
    above = len(codes) - len(rows)
    is_identifier = len(distinct) - 1 == above and all(text.isdigit() for text in distinct[:_SAMPLE] if text)
    is_label = not any(map(readings, distinct[:_SAMPLE]))
    are_few_and_last = rows[0] == above and above >= _FEWEST_ABOVE * len(rows)
    return rows.tolist() if are_few_and_last and (is_identifier or is_label) else []


def _rows_of_sums(columns: Collection[tuple[Array, Sequence[str]]]) -> dict[int, str]:
    """Return the row for all groups together, with its label, in a table that has a row for each group."""
    texts = [[distinct[code] for code in codes] for codes, distinct in columns if 2 < len(codes) <= _MOST_GROUPS]
    counts = [list(map(int, column)) for column in texts if all(map(_COUNT.fullmatch, column))]
    return {
        row: text
        for column in texts
        for row, text in enumerate(column)
        if _ALL_GROUPS.match(text) and sum(0 < 2 * count[row] == sum(count) for count in counts) > 1
    }


def named_summaries(columns: Collection[tuple[Array, Sequence[str]]]) -> dict[int, str]:
    """Return the rows that any column marks as a summary, each with the entry that does so."""
    return _rows_of_sums(columns) | {row: text for column in columns for row, text in summary_rows(*column).items()}


def warn_about_summaries(
    columns: Mapping[int, tuple[Array, Sequence[str]]], line_of: Callable[[int], int], name: str, *, is_ragged: bool
) -> None:
    """Warn of the lines that may be totals or means. If columns differ in length, an empty first one is no sign."""
    unnamed = unnamed_last_rows(*columns[0]) if 0 in columns and not is_ragged else []
    marks = dict.fromkeys(unnamed, "nothing in the first column")
    marks |= {row: repr(text) for row, text in named_summaries(columns.values()).items()}
    if marks:
        places = listing((f"Line {line_of(row)} ({marks[row]})" for row in sorted(marks)), 6)
        warn(
            "summary rows",
            f"{places} of {name} may be totals or other summaries, not data. If so, leave each out with "
            "skip_rows (--skip-row).",
        )


def coded(texts: Sequence[str] | pd.Series) -> tuple[Array, list[str]]:
    """Return each row's position among the distinct texts, and those texts."""
    codes, distinct = pd.factorize(texts if isinstance(texts, pd.Series) else np.array(texts, dtype=object))
    return codes, list(distinct)
