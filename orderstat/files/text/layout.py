"""Finding the table among the rows of a sheet: titles, the header, empty rows and columns."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from ...errors import DataError
from .decoding import Row, Sheet, fit_row_names
from .values import MISSING, readings, tidy

_SAMPLE = 200
"""How many of the first rows are searched for the header. More would allow longer titles, and be slower."""
_FLAGS = "header_row (--header-row), and any lines to leave out with skip_rows (--skip-row)"


@dataclass(frozen=True)
class Position:
    """What the user says about the table's place. Any line of a record that spans several stands for that record."""

    header_row: int | None = None
    skip_rows: Collection[int] = ()
    column_names: Sequence[str] = ()
    stack: Sequence[str] = ()
    """The columns to stack, which may differ in length. Their names mark the header, even if they are numbers."""

    def is_stacked(self, title: str) -> bool:
        return title.casefold() in map(str.casefold, self.stack)


@dataclass(frozen=True, eq=False)
class LocatedTable:
    """The table within a sheet, still as text."""

    titles: list[str]
    columns: dict[int, list[str]]
    """The texts of each column that has a title or any text, by its position."""
    lines: list[int]
    """The line on which each record begins."""
    notes: list[str]
    """The warnings to give, if this reading of the sheet stands."""


def find_table(sheet: Sheet, name: str, position: Position) -> LocatedTable:
    """Return the table among a sheet's rows, without the titles above it and without empty rows and columns."""
    notes = list(sheet.notes)
    rows = _without_survey_headers(_chosen_rows(sheet.rows, name, position), name, notes)
    header, body = _header_and_body(rows, sheet, name, position, notes)
    if not body:
        raise DataError(f"{name} has no data rows below its header. Check that it was saved completely.")
    _require_whole_rows(header, body, sheet.delimiter, name, position)
    columns = [[fields[index] if index < len(fields) else "" for _, fields in body] for index in range(len(header))]
    return LocatedTable(
        [tidy(title) or f"column {index + 1}" for index, title in enumerate(header)],
        {index: texts for index, texts in enumerate(columns) if header[index] or any(texts)},
        [line for line, _ in body],
        notes,
    )


def _header_and_body(
    rows: list[Row], sheet: Sheet, name: str, position: Position, notes: list[str]
) -> tuple[list[str], list[Row]]:
    """Return the columns' titles and the rows below them, and add to `notes` if this reading is in doubt."""
    is_headless = bool(position.column_names) and not position.header_row
    if len(rows) < (1 if is_headless else 2):
        raise DataError(f"{name} has no data rows. Check that it was saved completely.")
    if is_headless and _has_words_over_numbers(rows[:_SAMPLE]):
        raise DataError(f"Line {rows[0][0]} of {name} looks like column names. To replace them, give header_row too.")
    if position.column_names:
        return list(position.column_names), rows if is_headless else rows[1:]
    if _has_row_names(rows, sheet, name, notes):
        return ["", *rows[0][1]], rows[1:]
    start = 0 if position.header_row else _stacked_header(rows[:_SAMPLE], position, name)
    return rows[start][1], rows[start + 1 :]


def _require_whole_rows(header: list[str], body: list[Row], delimiter: str, name: str, position: Position) -> None:
    """Refuse a row that ends before the last column that must be filled, or has text beyond the header."""
    named = max((index for index, text in enumerate(header) if text), default=0) + 1
    if position.stack and delimiter != " ":  # between spaces, nothing tells which column has ended
        named = max(
            (index + 1 for index, text in enumerate(header) if text and not position.is_stacked(text)), default=0
        )
    for line, fields in body:
        if len(fields) < named or any(fields[len(header) :]):
            raise DataError(
                f"Line {line} of {name} has {len(fields)} fields, but the header has {len(header)}. Correct the line, "
                "leave it out with skip_rows (--skip-row), or give the delimiter (--delimiter)."
            )


def _chosen_rows(rows: list[Row], name: str, position: Position) -> list[Row]:
    """Return the rows from the header on, stripped, without those that are empty or to be left out."""
    header_row = position.header_row or 0
    chosen = []
    for (line, fields), (following, _) in pairwise([*rows, (rows[-1][0] + 1, [])] if rows else []):
        is_skipped = bool(position.skip_rows) and any(number in position.skip_rows for number in range(line, following))
        if following > header_row and not is_skipped:
            stripped = [field.strip() for field in fields]
            if "".join(stripped).strip("-–—"):
                chosen.append((line, stripped))
    if header_row and chosen and chosen[0][0] > header_row:
        raise DataError(f"Line {header_row} of {name} is empty, so it cannot be the header. Correct header_row.")
    return chosen


def _without_survey_headers(rows: list[Row], name: str, notes: list[str]) -> list[Row]:
    """Return the rows without a survey's further header rows, and add to `notes` if it has any.

    Qualtrics adds the questions and their identifiers below the names, and SurveyMonkey the answers' labels.
    """
    if len(rows) < 3:
        return rows
    first, second = rows[0][1], rows[1][1]
    last = next((index for index in (1, 2) if all('"ImportId"' in text for text in rows[index][1] if text)), 0)
    source = "Qualtrics"
    if not last and ("StartDate", "Start Date") in zip(first, second, strict=False):
        last = 1
    elif not last and first[0].replace(" ", "").lower() in ("respondentid", "respondent_id") and not any(second[:2]):
        last = 1
        source = "SurveyMonkey"
        # The further columns of one question have only their labels.
        question = ""
        for index, answer in enumerate(second[: len(first)]):
            question = first[index] or question
            if answer and not first[index]:
                first[index] = f"{question} - {answer}"
    if last:
        notes.append(f"{name} is a {source} export. Its first row names the columns, and the next {last} are left out.")
    return [rows[0], *rows[last + 1 :]]


def _has_row_names(rows: list[Row], sheet: Sheet, name: str, notes: list[str]) -> bool:
    """Return whether the first column holds row names, which R's `write.table` leaves out of the header."""
    header, body = rows[0][1], [fields for _, fields in rows[1:]]
    if not fit_row_names(header, body):
        return False
    if sheet.has_row_numbers:
        return True
    if any(fields[-1] for fields in body):
        # With commas, the further field is more likely half of a decimal number; and one word is more likely a title.
        return sheet.delimiter != "," and len(header) > 1 and any(map(readings, body[0]))
    if all(fields[0].isdigit() for fields in body):
        notes.append(
            f"Each line of {name} has one field more than its header, and the last is empty. It is read as a trailing "
            "separator. If the first field is R's row name instead, write the file with row.names = FALSE."
        )
    return False


def _has_words_over_numbers(rows: list[Row]) -> bool:
    """Return whether some column has a word in its first row, and only numbers below."""
    columns = zip(*(fields for _, fields in rows), strict=False)
    return any(
        len(texts) > 2 and texts[0].lower() not in MISSING and texts[0][:1].isalpha() and all(map(readings, texts[1:]))
        for texts in columns
    )


def _stacked_header(rows: list[Row], position: Position, name: str) -> int:
    """Return the position of the first row that names all columns to stack, or else of the likely header."""
    if position.stack:
        for index, (_, fields) in enumerate(rows):
            if sum(position.is_stacked(tidy(text)) for text in fields) >= len(position.stack):
                return index
    return _header(rows, name)


class _Candidate(NamedTuple):
    """A row that spans the table. In the numeric columns, data have numbers or nothing; names and units have words."""

    position: int
    line: int
    filled: int
    """The number of its fields that have any text."""
    has_words: bool
    has_numbers: bool


def _header(rows: list[Row], name: str) -> int:
    """Return the position of the last row of words before the numbers begin, and refuse if that is in doubt."""
    filled = [sum(map(bool, fields)) for _, fields in rows]
    width = Counter(len(fields) for _, fields in rows[len(rows) // 2 :]).most_common(1)[0][0]
    wide = _wide_rows(rows, filled, width)
    cells = [[*rows[index][1], *[""] * width][:width] for index in wide]
    numeric = _numeric_columns(cells)
    if not numeric:
        return max(wide, key=lambda index: filled[index])
    candidates = [
        _Candidate(
            position,
            line=rows[position][0],
            filled=filled[position],
            has_words=any(row[column].lower() not in MISSING and not readings(row[column]) for column in numeric),
            has_numbers=any(readings(row[column]) for column in numeric),
        )
        for position, row in zip(wide, cells, strict=True)
    ]
    headers = _likely_headers(candidates[_first_with_words(candidates, name) :])
    if len(headers) > 1:
        lines = " and ".join(str(header.line) for header in headers[:3])
        raise DataError(
            f"Lines {lines} of {name} both look like column names (or units). Give the header's line with {_FLAGS}."
        )
    return headers[0].position


def _first_with_words(candidates: list[_Candidate], name: str) -> int:
    """Return the index of the first candidate with words, and refuse a table that begins with data."""
    first = next((index for index, row in enumerate(candidates) if row.has_words), None)
    if first is not None:
        row = candidates[first]
        # Words right below a row that is just as full are a damaged row of data, not a header under its title.
        is_damaged_data = (
            first > 0 and candidates[0].filled >= row.filled and row.line == candidates[first - 1].line + 1
        )
        if not is_damaged_data:
            return first
    raise DataError(
        f"Line {candidates[0].line} of {name} looks like data, not column names. Name the columns with "
        f"column_names (--column-names), or give the header's line with {_FLAGS}."
    )


def _likely_headers(candidates: list[_Candidate]) -> list[_Candidate]:
    """Return the last run of rows of words before the data. A gap or a fuller row makes titles of those above it."""
    run = candidates[:1]
    for row in candidates[1:]:
        if row.has_numbers or not row.has_words:
            break
        is_apart = row.line > run[-1].line + 1
        is_fuller = row.filled > run[-1].filled
        run = [row] if is_apart or is_fuller else [*run, row]
    return run


def _wide_rows(rows: list[Row], filled: list[int], width: int) -> list[int]:
    """Return the positions of the rows that span the table, as titles do not. `filled` counts each row's texts."""
    wide = [
        index for index, (_, fields) in enumerate(rows) if filled[index] > max(filled) / 2 and len(fields) >= width - 1
    ]
    if width == 2 and len(rows[0][1]) == 2 and not rows[0][1][0] and 0 not in wide:  # R leaves its row names untitled
        wide.insert(0, 0)
    return wide or [0]


def _numeric_columns(cells: list[list[str]]) -> list[int]:
    """Return the positions of the columns that hold mostly numbers in the lower half of these rows."""
    return [
        column
        for column, texts in enumerate(zip(*cells[len(cells) // 2 :], strict=True))
        if sum(bool(readings(text)) for text in texts) > sum(text.lower() not in MISSING for text in texts) / 2
    ]
