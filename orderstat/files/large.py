"""Large text files, read by pandas' parser once their first lines have settled the dialect.

pandas pads short lines and overlooks long ones, so the lines are counted first. A file that is not regular gets the
careful path as a whole, and a column that does not arrive as plain numbers gets it on its own.
"""

import codecs
import io
import os
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import IO, Any

import numpy as np
import pandas as pd

from .._arrays import Array
from . import summary_rows
from .decoding import ESCAPED_QUOTE

HEAD_BYTES = 200_000
HEAD_LINES = 1000
_BLOCK = 2**18
_ESCAPED_QUOTE = re.compile(ESCAPED_QUOTE.pattern.encode())
_NEWLINE, _QUOTE = b'\n"'
_USUAL_MISSING = ("", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null", ".")
_SUMMARY_STARTS = np.zeros(2**16, dtype=bool)
_SUMMARY_STARTS[[int.from_bytes(word.encode()[:2], "little") for word in summary_rows.WORDS if len(word) > 1]] = True


class Irregular(Exception):
    """Only the careful path can read this, or say what is wrong with it."""


def whole_records(block: bytes) -> bytes:
    """Up to the last line end that is not within quotes."""
    end = block.rfind(b"\n") + 1
    quotes = block.count(b'"', 0, end) if b'"' in block else 0
    while end and quotes % 2:
        earlier = block.rfind(b"\n", 0, end - 1) + 1
        quotes -= block.count(b'"', earlier, end)
        end = earlier
    return block[:end]


def is_utf8(stream: IO[bytes]) -> bool:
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

    def _blocks(self) -> Iterator[bytes]:
        self.stream.seek(self.offset)
        rest = b""
        while block := self.stream.read(_BLOCK):
            pending = rest + block
            records = whole_records(pending).rstrip(b"\r\n")
            if not records and len(rest) > 32 * _BLOCK:
                raise Irregular
            rest = pending[len(records) :].removeprefix(b"\r").removeprefix(b"\n") if records else pending
            if records:
                yield records + b"\n"
        if rest.strip():
            yield rest.rstrip(b"\r\n") + b"\n"

    def _separators(self, block: bytes) -> Array:
        """`(records, width)`: where each field ends."""
        data = np.frombuffer(block, np.uint8)
        is_mark = (data == ord(self.delimiter)) | (data == _NEWLINE)
        if b'"' in block:
            if b"\\" in block and _ESCAPED_QUOTE.search(block):
                raise Irregular
            marks = np.flatnonzero(is_mark | (data == _QUOTE))
            is_quote = data[marks] == _QUOTE
            marks = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)]
        else:
            marks = np.flatnonzero(is_mark)
        ends_line = data[marks] == _NEWLINE
        if len(marks) != ends_line.sum() * self.width or not ends_line[self.width - 1 :: self.width].all():
            raise Irregular
        if not len(marks) or marks[-1] != len(block) - 1:
            raise Irregular
        return marks.reshape(-1, self.width)

    def survey(self) -> tuple[int, Array, set[int]]:
        """The number of records; those that are empty; and the columns that may name a summary row."""
        count = 0
        empty = []
        suspects: set[int] = set()
        block = b""
        for block in self._blocks():
            ends = self._separators(block)
            starts = np.append(0, ends[:-1, -1] + 1)
            data = np.frombuffer(block + b"\n\n", np.uint8)
            empty.append(
                count + np.flatnonzero(ends[:, -1] - starts - (data[ends[:, -1] - 1] == ord("\r")) < self.width)
            )
            starts += data[starts] == _QUOTE
            if _SUMMARY_STARTS[(data[starts] | 32) + 256 * (data[starts + 1] | 32).astype(int)].any():
                suspects.add(0)
            count += len(ends)
        for line in block[-5000:].decode("utf-8", "ignore").splitlines()[-30:]:
            fields = line.split(self.delimiter)
            if not fields[0].strip('" '):
                suspects.add(0)
            suspects |= {
                index
                for index, text in enumerate(fields[: self.width])
                if summary_rows.word(text.strip('"')) in summary_rows.WORDS
            }
        return count, np.concatenate(empty), suspects

    def line_of(self, record: int) -> int:
        line = self.first_line
        for block in self._blocks():
            ends = self._separators(block)[:, -1]
            if record < len(ends):
                return line + block.count(b"\n", 0, ends[record - 1] + 1 if record else 0)
            record -= len(ends)
            line += block.count(b"\n")
        return line

    def read(
        self, numeric: Collection[int], texts: dict[int, Any], decimal: str, na: Sequence[str], count: int
    ) -> pd.DataFrame:
        """`texts` has the dtype of each column that is read as text."""
        columns = sorted([*numeric, *texts])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                table = pd.read_csv(
                    **self._source(),
                    **_all_digits(),
                    sep=self.delimiter,
                    header=None,
                    names=range(self.width),
                    index_col=False,
                    usecols=columns if len(columns) < self.width else None,
                    dtype=texts,
                    decimal=decimal,
                    skipinitialspace=self.delimiter != " ",
                    keep_default_na=False,
                    na_values={index: [*_USUAL_MISSING, *na] for index in numeric},
                )
        except (ValueError, OverflowError) as error:
            raise Irregular from error
        if len(table) != count:
            raise Irregular
        return table

    def _source(self) -> dict[str, Any]:
        """pandas is faster on a path, but skips records there, not lines."""
        self.stream.seek(0)
        above = self.stream.read(self.offset).split(b"\n")
        path = getattr(self.stream, "name", None)
        if isinstance(path, str) and not any(line.count(b'"') % 2 for line in above):
            return {"filepath_or_buffer": os.path.abspath(path), "skiprows": self.first_line - 1, "compression": None}
        return {"filepath_or_buffer": _Unclosing(self.stream)}


@cache
def _all_digits() -> dict[str, Any]:
    """Unless told otherwise, older pandas stops after 17 digits, leading zeros included."""
    tiny = pd.read_csv(io.StringIO("0.00000000000000001234"), header=None).iat[0, 0]
    return {} if tiny == 1.234e-17 else {"float_precision": "round_trip"}


class _Unclosing(io.RawIOBase):
    """pandas wraps and may close what it is given, and the stream is needed again."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return int(self._stream.readinto(buffer))  # type: ignore[attr-defined]
