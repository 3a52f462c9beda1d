"""Delimited text and sheets as tables: field by field, or for large files by pandas' parser."""

import codecs
import io
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError, warn
from ...frames.columns import EVERY_COLUMN
from ...frames.formulas.calculating.values import MERGED
from . import decoding, large, layout, values
from .identifiers import Merged, Role, may_have_merged, role_by_name
from .summary_rows import coded, warn_about_summaries

_FEWEST_HEAD_RECORDS = 20
"""The fewest records in a large file's head from which its columns' types are guessed; a rule of thumb."""
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?[\s\[]*\{\s*"[^"]*"\s*:')


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `read_table`, checked; and the columns that an analysis wants, in any letter case."""

    name: str
    wanted: Collection[str] | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    na: Sequence[str] | None
    position: layout.Position
    units: Collection[str] = ()
    """The columns that identify clusters or subjects."""
    bookkeeping: Collection[str] = ()
    """Columns to read if the file has them, in lower case."""

    def spelling(self, names: Sequence[str]) -> Callable[[Any], str]:
        """Return a function that spells a column as the analysis does, where only case differs and none is in doubt."""
        folded = [name.casefold() for name in names]
        respelt = {}
        for name in map(values.tidy, self.wanted or ()):
            if folded.count(name.casefold()) == 1 and names[folded.index(name.casefold())] not in (self.wanted or ()):
                respelt[name.casefold()] = name
        return lambda name: respelt.get(str(name).casefold(), str(name))

    def needs(self, name: str) -> bool:
        """Return whether this column has to be read."""
        if self.wanted is None or EVERY_COLUMN in self.wanted or name.casefold() in self.bookkeeping:
            return True
        return name in map(values.tidy, self.wanted)

    def role(self, name: str) -> Role:
        """Return what the analysis or the column's name says about whether it holds identifiers."""
        if name in map(values.tidy, self.units):
            return Role.UNIT
        return Role.OTHER if self.position.is_stacked(name) else role_by_name(name)


def not_for_json(name: str) -> DataError:
    """Return the error for a JSON file that was given as data."""
    return DataError(
        f"{name} is JSON, which is not read as data. Save the table as CSV. To see a result that orderstat saved, "
        "use orderstat show, or load_result."
    )


def text_table(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read delimited text: by pandas' parser if it is large and regular, and otherwise field by field."""
    start = stream.read(200)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"$FL2", b"%PDF")):
        raise DataError(
            f"{request.name} is not a text file. Give it its proper extension, such as .xlsx or .sav, or unpack it."
        )
    if _JSON.match(start):
        raise not_for_json(request.name)
    is_large = stream.seek(0, io.SEEK_END) > large.HEAD_BYTES
    if not is_large or request.encoding is not None or not large.is_utf8(stream):
        stream.seek(0)
        stream = io.BytesIO(decoding.decode(stream.read(), request.name, request.encoding).encode("utf-8", "replace"))
    if is_large:
        with suppress(large.Irregular):
            return _large_table(stream, request)
    stream.seek(0)
    return careful_table(decoding.split(stream.read().decode("utf-8-sig"), request.name, request.delimiter), request)


def careful_table(sheet: decoding.Sheet, request: Request) -> pd.DataFrame:
    """Return the table in a sheet, with every field of the wanted columns looked at."""
    located = layout.find_table(sheet, request.name, request.position)
    for note in located.notes:
        warn("file layout", note)
    columns = {index: coded(texts) for index, texts in located.columns.items()}
    warn_about_summaries(columns, located.lines.__getitem__, request.name, is_ragged=bool(request.position.stack))
    marks = values.Marks.of(located.columns.values(), sheet.delimiter, request.decimal)
    names = _names(located, request)
    merged: Merged = {}
    converted = {
        index: values.convert(names[index], *column, marks, request.na, request.role(names[index]), merged)
        for index, column in columns.items()
        if request.needs(names[index])
    }
    return _frame(names, converted, len(located.lines), merged)


def _names(located: layout.LocatedTable, request: Request) -> dict[int, str]:
    """Return the columns' names by position, spelt as the analysis spells them."""
    spell = request.spelling([located.titles[index] for index in located.columns])
    return {index: spell(located.titles[index]) for index in located.columns}


def _frame(names: dict[int, str], columns: dict[int, Any], size: int, merged: Merged) -> pd.DataFrame:
    """Return the table of these columns. One that is not wanted keeps its name, for messages, and nothing else."""
    unread = pd.Categorical.from_codes(np.zeros(size, dtype=np.int8), pd.Index([""]))
    table = pd.DataFrame({index: columns.get(index, unread) for index in names}, copy=False)
    table.columns = pd.Index(list(names.values()))
    if merged:
        table.attrs[MERGED] = merged
    return table


@dataclass(frozen=True, eq=False)
class _ColumnPlan:
    """How a large file's columns, by their positions, are to be parsed, to judge from its first lines."""

    marks: values.Marks
    roles: dict[int, Role]
    """The role of each column that the analysis needs."""
    numeric: dict[int, list[str]]
    """The columns to parse as numbers, each with its first texts that are not missing."""
    text_dtypes: dict[int, Any]
    """The columns to read as text, each with its dtype."""
    untitled: list[int]
    """The columns without a title, which are empty in the first lines and have to stay so."""


class _ParsedBody(NamedTuple):
    table: pd.DataFrame
    texts: dict[int, tuple[Array, list[str]]]
    """For each column that was read as text, each row's position among its distinct texts, and those texts."""
    records: Array | None
    """The number of each row's record in the file, or `None` if no empty record was left out."""


def _large_table(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read a large file by pandas' parser, or raise `Irregular` if only the careful path can read it."""
    located, body = _head(stream, request)
    names = _names(located, request)
    plan = _plan_columns(located, body, names, request)
    table, texts, records = _parse_body(located, body, plan, request.na)
    if any(text for index in plan.untitled for text in texts[index][1]):
        raise large.Irregular

    for note in located.notes:
        warn("file layout", note)
    warn_about_summaries(
        texts,
        lambda row: body.line_of(row if records is None else records[row]),
        request.name,
        is_ragged=bool(request.position.stack),
    )
    merged: Merged = {}
    columns = {}
    for index, role in plan.roles.items():
        if index in texts:
            columns[index] = values.convert(names[index], *texts[index], plan.marks, request.na, role, merged)
        else:
            columns[index] = values.without_codes(table[index].to_numpy(), request.na)
    return _frame(names, columns, len(table), merged)


def _plan_columns(
    located: layout.LocatedTable, body: large.Body, names: dict[int, str], request: Request
) -> _ColumnPlan:
    """Decide which columns to parse as numbers. One that may mark a row of totals is read as text, needed or not."""
    marks = values.Marks.of(located.columns.values(), body.delimiter, request.decimal)
    untitled = [index for index in range(body.width) if index not in names]
    needed = [index for index in names if request.needs(names[index])]
    roles = {index: request.role(names[index]) for index in needed}
    suspects = body.suspects() | body.naming_summaries(names.keys() - needed)
    numeric = {
        index: values.present(located.columns[index], request.na)
        for index in needed
        if index not in suspects and marks.are_numbers(located.columns[index], request.na)
    }
    text_dtypes: dict[int, Any] = {}
    for index in {*needed, *suspects, *untitled} - set(numeric):
        has_repeats = 2 * len(set(located.columns.get(index, ""))) <= len(located.lines)
        text_dtypes[index] = "category" if has_repeats else object
    return _ColumnPlan(marks, roles, numeric, text_dtypes, untitled)


def _parse_body(
    located: layout.LocatedTable, body: large.Body, plan: _ColumnPlan, na: Sequence[str] | None
) -> _ParsedBody:
    """Parse all records but the empty ones. A column that does not arrive as plain numbers is read again as text."""
    decimal = plan.marks.likely
    may_be_identifiers = [
        index
        for index, first_texts in plan.numeric.items()
        if plan.roles[index] is not Role.OTHER or all(map(str.isdigit, first_texts))
    ]
    try:
        table, empty, zero_padded = body.checked(plan.numeric, plan.text_dtypes, decimal, na or (), may_be_identifiers)
    except large.Padded:
        body = replace(body, is_padded=True)
        table, empty, zero_padded = body.checked(plan.numeric, plan.text_dtypes, decimal, na or (), may_be_identifiers)

    def needs_its_text(index: int) -> bool:
        """Return whether a column's numbers may be misread, or may have merged identifiers such as 01 and 1."""
        numbers = table[index].to_numpy()
        if not plan.marks.trusts(numbers) or index in zero_padded:
            return True
        return may_have_merged(plan.numeric[index], values.without_codes(numbers, na), plan.roles[index])

    reread = list(filter(needs_its_text, plan.numeric))
    if reread:
        table[reread] = body.read((), dict.fromkeys(reread, object), decimal, ())[reread]
    records = None
    if len(empty):
        records = np.delete(np.arange(len(table)), empty)
        table = table.iloc[records]
        for index in set(plan.numeric) - set(reread):  # the gaps of empty rows have made floats of whole numbers
            table[index] = values.whole_if(located.columns[index], table[index].to_numpy())
    texts = {index: _stripped(table[index], is_whole=records is None) for index in [*plan.text_dtypes, *reread]}
    return _ParsedBody(table, texts, records)


def _head(stream: IO[bytes], request: Request) -> tuple[layout.LocatedTable, large.Body]:
    """Return the table in a large file's first lines, and all records from its first one on."""
    stream.seek(0)
    lines = stream.read(large.HEAD_BYTES).splitlines(keepends=True)
    head = large.whole_records(b"".join(lines[: large.HEAD_LINES]))
    if b"```" in head or head.count(b"\r") != head.count(b"\r\n"):
        raise large.Irregular
    try:
        sheet = decoding.split(head.decode("utf-8-sig"), request.name, request.delimiter)
        located = layout.find_table(sheet, request.name, request.position)
    except DataError as error:  # the whole file decides
        raise large.Irregular from error
    first_line = located.lines[0]
    width = len(next(fields for line, fields in sheet.rows if line == first_line))
    is_plain = (
        width > max(1, *located.columns)
        and sheet.delimiter.isascii()
        and max(request.position.skip_rows, default=0) < first_line
    )
    if not is_plain or len(located.lines) < _FEWEST_HEAD_RECORDS:
        raise large.Irregular
    offset = sum(len(line) + 1 for line in head.split(b"\n")[: first_line - 1])
    if not offset and head.startswith(codecs.BOM_UTF8):
        offset = len(codecs.BOM_UTF8)
    is_padded = sheet.delimiter != " " and f"{sheet.delimiter} ".encode() in head[offset:]
    return located, large.Body(stream, offset, first_line, sheet.delimiter, width, is_padded)


def _stripped(column: pd.Series, *, is_whole: bool) -> tuple[Array, list[str]]:
    """Return each row's position among a column's distinct texts, and those texts stripped.

    Unless the column `is_whole`, rows have been taken out, and some of its categories may no longer occur.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and is_whole and not column.hasnans:
        codes, distinct = column.cat.codes.to_numpy(), list(column.cat.categories)
    else:
        codes, distinct = coded(column)
    return codes, [text.strip() for text in distinct]
