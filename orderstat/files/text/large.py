"""Large text files, read by pandas' parser once their first lines have settled the dialect.

pandas pads short lines and overlooks long ones, so the lines are counted beside it. A file that is not regular gets the
careful path as a whole, and a column that does not arrive as plain numbers gets it on its own.
"""

import codecs
import io
import os
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property
from typing import IO, Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError
from . import summary_rows
from .decoding import ESCAPED_QUOTE, split
from .separators import field_table, number_widths

HEAD_BYTES = 200_000
"""The size above which a file is large, and the most of it that is read field by field to settle its dialect."""
HEAD_LINES = 1000
_BLOCK = 2**19
"""The bytes that are surveyed at once. Larger blocks take fewer calls of NumPy, and more memory."""
_MOST_BLOCKS_PER_RECORD = 32
"""The most blocks that are gathered in search of a record's end. A longer record is likelier an unclosed quote."""
_ESCAPED_QUOTE = re.compile(ESCAPED_QUOTE.pattern.encode())
_USUAL_MISSING = ("", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null", ".")
_SUMMARY_STARTS = np.zeros(2**16, dtype=bool)
_SUMMARY_STARTS[[int.from_bytes(word.encode()[:2], "little") for word in summary_rows.WORDS if len(word) > 1]] = True


class Irregular(Exception):
    """Only the careful path can read this, or say what is wrong with it."""


class Padded(Irregular):
    """A quote follows a space, which the parser has to be told."""


def whole_records(block: bytes) -> bytes:
    """Return the block up to its last line end that is not within quotes."""
    end = block.rfind(b"\n") + 1
    quotes = int(np.count_nonzero(np.frombuffer(block, np.uint8)[:end] == ord('"'))) if b'"' in block else 0
    while end and quotes % 2:
        earlier = block.rfind(b"\n", 0, end - 1) + 1
        quotes -= block.count(b'"', earlier, end)
        end = earlier
    return block[:end]


def is_utf8(stream: IO[bytes]) -> bool:
    """Return whether the whole stream is valid UTF-8 without zero bytes, which would suggest UTF-16."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    stream.seek(0)
    try:
        while block := stream.read(_BLOCK):
            if b"\x00" in block:
                return False
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Body:
    """The records from `offset` on, which is the start of the line `first_line`. Each has `width` fields."""

    stream: IO[bytes]
    offset: int
    first_line: int
    delimiter: str
    width: int
    is_padded: bool
    """Whether spaces may come before a field. Only before a quote does that matter, and allowing for it is slower."""

    def _blocks(self) -> Iterator[bytes]:
        """Yield the body in blocks of whole records, each of which ends with a line end."""
        self.stream.seek(self.offset)
        rest = b""
        while block := self.stream.read(_BLOCK):
            pending = rest + block
            records = whole_records(pending).rstrip(b"\r\n")
            if not records and len(rest) > _MOST_BLOCKS_PER_RECORD * _BLOCK:
                raise Irregular
            rest = pending[len(records) :].removeprefix(b"\r").removeprefix(b"\n") if records else pending
            if records:
                yield records + b"\n"
        if rest.strip():
            yield rest.rstrip(b"\r\n") + b"\n"

    def _ends(self, block: bytes) -> Array:
        """Return where each field ends, by record and column, once all records are known to have their fields."""
        if b"\\" in block and _ESCAPED_QUOTE.search(block):
            raise Irregular
        ends = field_table(block, self.delimiter, self.width)
        if ends is None:
            raise Irregular
        return ends

    def _survey(self, whole: Sequence[int]) -> tuple[int, Array, set[int]]:
        """Return the number of records, the empty ones, and which of the `whole` columns may hold both 01 and 1."""
        count = 0
        shortest = dict.fromkeys(whole, _BLOCK)
        longest_padded = dict.fromkeys(whole, 0)
        empty = [np.zeros(0, dtype=int)]
        for block in self._blocks():
            data = np.frombuffer(block, np.uint8)
            may_mislead = not self.is_padded and self.delimiter != " " and b'"' in block and b" " in block
            if may_mislead and ((data[:-1] == ord(" ")) & (data[1:] == ord('"'))).any():
                raise Padded
            fields = self._ends(block)
            ends = fields[:, -1]
            for index in whole:
                starts = fields[:, index - 1] + 1 if index else np.append(0, ends[:-1] + 1)
                # Widths matter only where zeros pad from the start. Zeros that begin later are doubtful anyway.
                short, padded = number_widths(data, starts, fields[:, index], is_needed=longest_padded[index] > 0)
                shortest[index] = min(shortest[index], short)
                longest_padded[index] = max(longest_padded[index], padded)
            if b'"' in block and np.count_nonzero(data == ord("\n")) > len(ends):
                self._require_plain_quoting(block)
            empty.append(count + _blank_records(block, ends, self.delimiter))
            count += len(ends)
        return count, np.concatenate(empty), {index for index in whole if shortest[index] < longest_padded[index]}

    def _require_plain_quoting(self, block: bytes) -> None:
        """Raise `Irregular` if line breaks within quotes may belong to rows between stray quotes, not to an answer."""
        try:
            is_doubtful = bool(split(block.decode(), "", self.delimiter).notes)
        except DataError as error:
            raise Irregular from error
        if is_doubtful:
            raise Irregular

    def suspects(self) -> set[int]:
        """Return the columns whose last entries may name a summary, or lack a name.

        A word elsewhere among numbers is found too, since that column then does not arrive as numbers.
        """
        self.stream.seek(max(self.stream.seek(0, io.SEEK_END) - 5000, self.offset))
        suspects: set[int] = set()
        for line in self.stream.read().decode("utf-8", "ignore").rstrip("\r\n").splitlines()[-30:]:
            fields = line.split(self.delimiter)[: self.width]
            suspects |= {index for index, text in enumerate(fields) if _names_summary(text)}
            if not fields[0].strip('" '):
                suspects.add(0)
        return suspects

    def naming_summaries(self, columns: Collection[int]) -> set[int]:
        """Return those of these columns in which any entry is a summary's name, without parsing them."""
        if not columns:
            return set()
        with_summaries: set[int] = set()
        for block in self._blocks():
            ends = self._ends(block).ravel()
            chosen = np.arange(len(ends)).reshape(-1, self.width)[:, sorted(columns)].ravel()
            starts = np.append(0, ends[:-1] + 1)[chosen]
            data = np.frombuffer(block + b"\n\n", np.uint8)
            starts += data[starts] == ord(" ")
            starts += data[starts] == ord('"')
            first_two = (data[starts] | 32) + 256 * (data[starts + 1] | 32).astype(int)
            likely = _SUMMARY_STARTS[first_two]
            places = zip(chosen[likely].tolist(), starts[likely].tolist(), ends[chosen[likely]].tolist(), strict=True)
            entries = {(field % self.width, block[start:end]) for field, start, end in places}
            with_summaries |= {column for column, text in entries if _names_summary(text.decode())}
        return with_summaries

    def line_of(self, record: int) -> int:
        """Return the line of the file on which a record begins."""
        line = self.first_line
        for block in self._blocks():
            ends = self._ends(block)[:, -1]
            if record < len(ends):
                return line + block.count(b"\n", 0, ends[record - 1] + 1 if record else 0)
            record -= len(ends)
            line += block.count(b"\n")
        return line

    def checked(
        self, numeric: Collection[int], texts: dict[int, Any], decimal: str, na: Sequence[str], whole: Sequence[int]
    ) -> tuple[pd.DataFrame, Array, set[int]]:
        """Return the table if all records are regular, with the empty records and doubtful columns of `_survey`."""
        if self._path is None:
            count, empty, padded = self._survey(whole)
            table = self.read(numeric, texts, decimal, na)
        else:  # pandas opens the file for itself, and both release Python's lock
            with ThreadPoolExecutor(1) as thread:
                survey = thread.submit(self._survey, whole)
                table = self.read(numeric, texts, decimal, na)
                count, empty, padded = survey.result()
        if len(table) != count:
            raise Irregular
        return table, empty, padded

    def read(self, numeric: Collection[int], texts: dict[int, Any], decimal: str, na: Sequence[str]) -> pd.DataFrame:
        """Parse the `numeric` columns and those in `texts`, which has the dtype of each that is read as text."""
        columns = sorted([*numeric, *texts])
        if self._path is None:
            self.stream.seek(self.offset)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                table: pd.DataFrame = pd.read_csv(
                    self._path or self.stream,
                    skiprows=self.first_line - 1 if self._path else None,
                    compression=None,
                    **_all_digits(),
                    sep=self.delimiter,
                    header=None,
                    names=range(self.width),
                    index_col=False,
                    usecols=columns if len(columns) < self.width else None,
                    dtype=texts,
                    decimal=decimal,
                    skipinitialspace=self.is_padded,
                    keep_default_na=False,
                    na_values={index: [*_USUAL_MISSING, *na] for index in numeric},
                )
        except (ValueError, OverflowError) as error:
            raise Irregular from error
        return table

    @cached_property
    def _path(self) -> str | None:
        """The file's path for pandas, which is faster on one; or `None` if it has to read the stream.

        On a path it skips records, not lines, so no quote above the table may span lines.
        """
        self.stream.seek(0)
        above = self.stream.read(self.offset).split(b"\n")
        path = getattr(self.stream, "name", None)
        is_usable = isinstance(path, str) and not any(line.count(b'"') % 2 for line in above)
        return os.path.abspath(str(path)) if is_usable else None


def _names_summary(text: str) -> bool:
    return summary_rows.word(text.strip('" \r')) in summary_rows.WORDS


def _blank_records(block: bytes, ends: Array, delimiter: str) -> Array:
    """Return the positions of the records with nothing but delimiters, quotes, spaces and dashes."""
    filler = f'{delimiter}" \t\r\n-–—'.encode()
    is_filler = np.zeros(256, dtype=bool)
    is_filler[list(filler)] = True
    data = np.frombuffer(block, np.uint8)
    starts = np.append(0, ends[:-1] + 1)
    likely = np.flatnonzero(is_filler.take(data.take(starts)))
    for step in (1, 2, 3):
        likely = likely[is_filler[data[np.minimum(starts[likely] + step, ends[likely])]]]
    return np.array([record for record in likely if not block[starts[record] : ends[record]].strip(filler)], dtype=int)


@cache
def _all_digits() -> dict[str, Any]:
    """Return the options that make pandas read every digit: older versions stop after 17, leading zeros included."""
    tiny = pd.read_csv(io.StringIO("0.00000000000000001234"), header=None).iat[0, 0]
    reads_every_digit = tiny == 1.234e-17
    return {} if reads_every_digit else {"float_precision": "round_trip"}
