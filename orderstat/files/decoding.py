"""From the bytes of a text file to rows of fields."""

import codecs
import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from ..errors import DataError, warn

Row = tuple[int, list[str]]
"""A line number and its fields."""


class Sheet(NamedTuple):
    rows: list[Row]
    delimiter: str = ""
    has_row_numbers: bool = False
    """The records begin with a quoted number beside unquoted ones, as R writes its row names."""


_SPACED_BY_R = re.compile(r'"[^"]*" "')
ESCAPED_QUOTE = re.compile(r'\\"[^\s,;|"]')
"""`write.table` puts a backslash before a quote within text. Followed like this, it cannot be the end of a field."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FLAG = "encoding (--encoding)"


def decode(raw: bytes, name: str, encoding: str | None = None, *, has_option: bool = True) -> str:
    """A byte-order mark decides; then `encoding`; then UTF-8; then, with a warning, Windows-1252."""
    chosen = next((codec for mark, codec in _MARKS if raw.startswith(mark)), encoding)
    if chosen is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        chosen = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    try:
        return raw.decode(chosen or "utf-8").lstrip("\ufeff")
    except (LookupError, TypeError) as error:
        raise DataError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1252 or cp1251.") from error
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
        warn(f"{name} is not UTF-8, and was read as Windows-1252. If {example!r} looks wrong, {fix}.")
        return text


def split(text: str, name: str, delimiter: str | None) -> Sheet:
    text = re.sub(r"(?m)^```\w*(?=\r|$)", "", text.replace("\x00", "").removesuffix("\x1a"))
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if ESCAPED_QUOTE.search(text):
        text = text.replace('\\"', '""')
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _detect(text[:200_000])
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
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
    return Sheet(rows, delimiter, bool(re.search(rf'(?m)^"\d+"{mark}(.*{mark})?-?\d', text[:10_000])))


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    """Spaces before a field are padding, except where R separates by one: there, two enclose an empty field."""
    is_padded = True
    if delimiter == " " and _SPACED_BY_R.match(text):
        with suppress(csv.Error):
            header, *body = islice(csv.reader(io.StringIO(text, newline=""), delimiter=" "), 200)
            body = [fields for fields in body if fields]
            is_by_r = fit_row_names(header, body) or all(len(fields) == len(header) for fields in body)
            is_padded = not (body and is_by_r)
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=is_padded, strict=strict)


def fit_row_names(header: list[str], body: list[list[str]]) -> bool:
    """Whether each record has one field more than the header, and the first could be R's unique row name."""
    return all(len(fields) == len(header) + 1 for fields in body) and len({fields[0] for fields in body}) == len(body)


def _only_decimals(sample: str) -> bool:
    """Whether every comma is inside a number that stands between spaces."""
    rows = [line.split() for line in sample.splitlines()[:200]]
    with_comma = [field for fields in rows for field in fields if "," in field]
    return max(map(len, rows)) > 2 and all(re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", field) for field in with_comma)


def _detect(sample: str) -> str:
    """The delimiter that gives the most lines the same number of fields."""

    def agreement(delimiter: str) -> int:
        try:
            rows = islice(_reader(sample, delimiter), 200)
            return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
        except csv.Error:
            return 0

    best = max("\t;|,", key=agreement)
    lines = sum(bool(line.strip()) for line in sample.splitlines()[:200])
    is_spaced = agreement(" ") >= max(lines - 1, 2)  # R's header is one field short
    if is_spaced and (not agreement(best) or _SPACED_BY_R.match(sample) or (best == "," and _only_decimals(sample))):
        return " "
    return best if agreement(best) else ","
