"""Finding the table among the rows of a sheet: titles, the header, empty rows and columns."""

from collections import Counter
from collections.abc import Collection

from ..errors import DataError, warn
from .decoding import Row
from .values import MISSING, readings, tidy

_SAMPLE = 200
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_FLAGS = "header_row (--header-row), and any lines to leave out with skip_rows (--skip-row)"


def find_table(
    rows: list[Row], name: str, header_row: int | None, skip_rows: Collection[int]
) -> list[tuple[str, list[str]]]:
    """Each column's name and texts."""
    stripped = ((line, [field.strip() for field in fields]) for line, fields in rows if line not in skip_rows)
    rows = [(line, fields) for line, fields in stripped if "".join(fields).strip("-–—") and line >= (header_row or 0)]
    if len(rows) < 2:
        raise DataError(f"{name} has no data rows. Check that it was saved completely.")
    if header_row is not None and rows[0][0] != header_row:
        raise DataError(f"Line {header_row} of {name} is empty, so it cannot be the header. Correct header_row.")
    start = 0 if header_row else _header(rows[:_SAMPLE], name)
    header, body = rows[start][1], rows[start + 1 :]
    if not body:
        raise DataError(f"{name} has no data rows below its header. Check that it was saved completely.")
    named = max(index for index, text in enumerate(header) if text) + 1
    for line, fields in body:
        if len(fields) < named or any(fields[len(header) :]):
            raise DataError(
                f"Line {line} of {name} has {len(fields)} fields, but the header has {len(header)}. Correct the line, "
                "leave it out with skip_rows (--skip-row), or give the delimiter (--delimiter)."
            )
    line, last = body[-1]
    if any(text.lower() in _TOTALS and all(text not in fields for _, fields in body[:-1]) for text in last):
        warn(f"Line {line} of {name} looks like a row of totals. If it is, leave it out with skip_rows (--skip-row).")
    columns = [[fields[index] if index < len(fields) else "" for _, fields in body] for index in range(len(header))]
    return [
        (tidy(title) or f"column {index + 1}", texts)
        for index, (title, texts) in enumerate(zip(header, columns, strict=True))
        if title or any(texts)
    ]


def _header(rows: list[Row], name: str) -> int:
    """The last row of words before the numbers begin, unless that is in doubt."""
    filled = [sum(map(bool, fields)) for _, fields in rows]
    width = Counter(len(fields) for _, fields in rows[len(rows) // 2 :]).most_common(1)[0][0]
    wide = [
        index for index, (_, fields) in enumerate(rows) if filled[index] > max(filled) / 2 and len(fields) >= width - 1
    ]
    if width == 2 and len(rows[0][1]) == 2 and not rows[0][1][0] and 0 not in wide:  # R leaves its row names untitled
        wide.insert(0, 0)
    wide = wide or [0]
    cells = [[*rows[index][1], *[""] * width][:width] for index in wide]
    numeric = [
        column
        for column, texts in enumerate(zip(*cells[len(cells) // 2 :], strict=True))
        if sum(bool(readings(text)) for text in texts) > sum(text.lower() not in MISSING for text in texts) / 2
    ]
    if not numeric:
        return max(wide, key=lambda index: filled[index])
    # A row of data has numbers in the numeric columns, or nothing; a header or a row of units has words.
    words = [sum(own[c].lower() not in MISSING and not readings(own[c]) for c in numeric) for own in cells]
    numbers = [sum(bool(readings(own[c])) for c in numeric) for own in cells]
    first = next((position for position, count in enumerate(words) if count), None)
    if first is None or (
        first > 0 and filled[wide[0]] >= filled[wide[first]] and rows[wide[first]][0] == rows[wide[first - 1]][0] + 1
    ):
        raise DataError(
            f"Line {rows[wide[0]][0]} of {name} looks like data, not column names. Add a header, "
            f"or give its line with {_FLAGS}."
        )
    run = [first]
    for position in range(first + 1, len(wide)):
        if numbers[position] or not words[position]:
            break
        apart = rows[wide[position]][0] > rows[wide[run[-1]]][0] + 1
        fuller = filled[wide[position]] > filled[wide[run[-1]]]
        run = [position] if apart or fuller else [*run, position]
    if len(run) > 1:
        lines = " and ".join(str(rows[wide[position]][0]) for position in run[:3])
        raise DataError(
            f"Lines {lines} of {name} both look like column names (or units). Give the header's line with {_FLAGS}."
        )
    return wide[run[0]]
