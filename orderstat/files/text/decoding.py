"""From the bytes of a text file to rows of fields."""

import codecs
import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any, NamedTuple

from ..._options import listing
from ...errors import DataError, warn

Row = tuple[int, list[str]]
"""A line number and its fields."""
_Spanning = tuple[int, int, list[str]]
"""The first and last line of a record that has several, and its fields."""


class Sheet(NamedTuple):
    rows: list[Row]
    delimiter: str = ""
    has_row_numbers: bool = False
    """Whether the records begin with a quoted number beside unquoted ones, as R writes its row names."""
    notes: tuple[str, ...] = ()


SAMPLE_LINES = 200
"""How many of the first lines are asked what kind of table a file holds. More would be surer, and slower."""
_SPACED_BY_R = re.compile(r'"[^"]*" "')
ESCAPED_QUOTE = re.compile(r'\\"[^\s,;|"]')
"""A quote within text as `write.table` escapes it, followed by something that cannot come after a field's end."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FLAG = "encoding (--encoding)"


def check_dialect(encoding: str | None, delimiter: str | None) -> None:
    """Refuse an unknown encoding, or a delimiter that is not one character."""
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1252 or cp1251.") from error
    if delimiter:
        _delimiter_character(delimiter)


def _delimiter_character(delimiter: str) -> str:
    """Return the character that a delimiter such as "tab" stands for, and refuse one that cannot separate fields."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    return delimiter


def decode(raw: bytes, name: str, encoding: str | None = None, *, has_option: bool = True) -> str:
    """Return the bytes as text.

    A byte-order mark decides the encoding; then `encoding`; then UTF-8; then, with a warning, Windows-1252.
    """
    chosen = next((codec for mark, codec in _MARKS if raw.startswith(mark)), encoding)
    if chosen is None:
        chosen = _unmarked_utf16(raw[:2000])
    try:
        return raw.decode(chosen or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        text = raw.decode("cp1252", "replace")
        # Western text has lone accented letters; runs of them mean another alphabet, or broken UTF-8.
        foreign = re.search(r"[^\x00-\x7f]{3}|\ufffd|[\x00-\x08]", text) or not raw.decode("utf-8", "ignore").isascii()
        if not has_option and (chosen or foreign):
            raise DataError(f"Line {line} of {name} is not valid UTF-8 text. Save the file as UTF-8.") from error
        if chosen or foreign:
            raise DataError(
                f"Line {line} of {name} is not valid {chosen or 'UTF-8'} text. Save the file as UTF-8, "
                f"or give its {_FLAG}, "
                "such as cp1250 or cp1251."
            ) from error
        example = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[max(error.start - 20, 0) : error.start + 21])[0]
        fix = f"give its {_FLAG}" if has_option else "save it as UTF-8"
        warn("encoding", f"{name} is not UTF-8, and was read as Windows-1252. If {example!r} looks wrong, {fix}.")
        return text


def _unmarked_utf16(start: bytes) -> str | None:
    """Return the byte order's codec if a file's start is UTF-16, in which each ASCII character has a zero byte."""
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def split(text: str, name: str, delimiter: str | None) -> Sheet:
    """Split a text into rows of fields, at the given delimiter or at one that is detected."""
    text = re.sub(r"(?m)^```\w*(?=\r|$)", "", text.replace("\x00", "").removesuffix("\x1a"))
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own hint
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    if ESCAPED_QUOTE.search(text):
        text = text.replace('\\"', '""')
    delimiter = _delimiter_character(delimiter or _detect_delimiter(text[:200_000]))
    # The strict pass notices a quote that never closes, which would swallow the rest of the file.
    for strict in (True, False):
        rows: list[Row] = []
        reader = _reader(text, delimiter, strict=strict)
        line = 1
        try:
            for fields in reader:
                rows.append((line, fields))
                line = reader.line_num + 1
            break
        except csv.Error as error:
            if not strict or "expected after" not in str(error):
                raise DataError(
                    f"Line {line} of {name} opens a quote that is never closed ({error}). Correct it."
                ) from error
    mark = re.escape(delimiter)
    has_row_numbers = bool(re.search(rf'(?m)^"\d+"{mark}(.*{mark})?-?\d', text[:10_000]))
    spanning = [
        (first, last - 1, fields) for (first, fields), (last, _) in pairwise([*rows, (line, [])]) if last > first + 1
    ]
    if not strict:
        _require_proper_quotes(text, spanning, name, delimiter)
    return Sheet(rows, delimiter, has_row_numbers, _swallowed_rows(spanning, name, delimiter))


def _require_proper_quotes(text: str, spanning: list[_Spanning], name: str, delimiter: str) -> None:
    """Refuse a stray quote that runs on to another line, and takes all rows between. Within a line it is harmless."""
    lines = io.StringIO(text, newline="").readlines() if spanning else []
    for first, last, _ in spanning:
        record = "".join(lines[first - 1 : last])
        try:
            list(_reader(re.sub(rf'" +(?={re.escape(delimiter)}|\s*\Z)', '"', record), delimiter, strict=True))
        except csv.Error as error:
            raise DataError(
                f"Line {first} of {name} opens a quote that runs on into line {last}, and does not end with a field. "
                "Remove the stray quotes, or double them within a quoted field."
            ) from error


def _swallowed_rows(spanning: list[_Spanning], name: str, delimiter: str) -> tuple[str, ...]:
    """Return a note on records whose lines each look like a whole row, as those between two ditto marks do."""
    places = []
    for first, last, fields in spanning:
        widths = [line.count(delimiter) + 1 for line in delimiter.join(fields).splitlines() if line]
        if len(fields) > 1 and len(widths) > 1 and set(widths) == {len(fields)}:
            places.append(f"{first} to {last}")
    if not places:
        return ()
    return (
        f"Lines {listing(places, 4)} of {name} are read as one row, because a quote joins them, but each looks like a "
        "row of its own. If so, remove the quotes.",
    )


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    """Return a CSV reader of the text.

    Spaces before a field are padding, except where R separates by one: there, two enclose an empty field.
    """
    is_padded = True
    if delimiter == " " and _SPACED_BY_R.match(text):
        with suppress(csv.Error):
            header, *body = islice(csv.reader(io.StringIO(text, newline=""), delimiter=" "), SAMPLE_LINES)
            body = [fields for fields in body if fields]
            is_by_r = fit_row_names(header, body) or all(len(fields) == len(header) for fields in body)
            is_padded = not (body and is_by_r)
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=is_padded, strict=strict)


def fit_row_names(header: list[str], body: list[list[str]]) -> bool:
    """Return whether each record has one field more than the header, and the first could be R's unique row name."""
    return all(len(fields) == len(header) + 1 for fields in body) and len({fields[0] for fields in body}) == len(body)


def _only_decimals(sample: str) -> bool:
    """Return whether every comma is inside a number that stands between spaces."""
    rows = [line.split() for line in sample.splitlines()[:SAMPLE_LINES]]
    with_comma = [field for fields in rows for field in fields if "," in field]
    return max(map(len, rows)) > 2 and all(re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", field) for field in with_comma)


def _detect_delimiter(sample: str) -> str:
    """Return the delimiter that gives the most lines the same number of fields."""

    def agreement(delimiter: str) -> int:
        """Return how many of the first lines have the commonest number of fields, among those with several."""
        try:
            rows = islice(_reader(sample, delimiter), SAMPLE_LINES)
            return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
        except csv.Error:
            return 0

    best = max("\t;|,", key=agreement)
    lines = sum(bool(line.strip()) for line in sample.splitlines()[:SAMPLE_LINES])
    is_spaced = agreement(" ") >= max(lines - 1, 2)  # R's header is one field short
    if is_spaced and (not agreement(best) or _SPACED_BY_R.match(sample) or (best == "," and _only_decimals(sample))):
        return " "
    return best if agreement(best) else ","
