"""`read_table`: a data file as people save it."""

import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._options import choice, whole_number
from ..errors import DataError
from ..frames.columns import EVERY_COLUMN, VALUE_CODES, as_names, label
from . import decoding, formats, layout, values


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    skip_rows: Sequence[int] = (),
    na: Sequence[str] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV text; with the `files` extra also Excel, SPSS, Stata, SAS, Parquet or R data.

    What a file does not settle is an error, or a warning, that names the option which does.

    Parameters
    ----------
    path : str or path
    encoding, delimiter, decimal : str, optional
        Detected by default.
    header_row : int, optional
        The line with the column names, counting from 1. By default titles above it are skipped.
    skip_rows : list of int
        Lines to leave out, such as a row of units.
    na : list of str, optional
        Codes for missing values in any column. In a column of numbers the usual spellings (`NA`, `.`,
        `null`, ...) always are; in a column of labels only the empty field is.
    sheet : str, optional
        The sheet of a workbook, or the data frame in an R file, where there are several.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "scores.csv")
    ...     _ = file.write_text("Pilot study\\n\\ndrug;score\\nNone;1,5\\nAspirin;2,25\\n")
    ...     read_table(file).to_dict("list")
    {'drug': ['None', 'Aspirin'], 'score': [1.5, 2.25]}
    """
    options = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "header_row": header_row}
    return read_columns(Path(path), None, skip_rows=skip_rows, na=na, sheet=sheet, **options)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from error


def read_columns(path: Path, wanted: Collection[str] | None, **options: Any) -> pd.DataFrame:
    """Read a table for an analysis of the `wanted` columns, which are matched in any letter case.

    The others are left as text, so that their oddities cause no error or warning.
    """
    given = {
        key: value for key, value in options.items() if value is not None and (key == "na" or value not in ((), []))
    }
    suffix, raw = path.suffix.lower(), read_bytes(path)
    usable = {"na", "encoding"} if suffix in formats.TYPED else {"na", "decimal", "header_row", "skip_rows"}
    usable |= (
        {"sheet"}
        if suffix in (*formats.WORKBOOKS, *formats.R_FILES)
        else set()
        if suffix in formats.TYPED
        else {"encoding", "delimiter"}
    )
    for key in sorted(set(given) - usable):
        raise DataError(f"{key} does not apply to a {suffix or 'text'} file. Leave it out.")
    choice("decimal", given.get("decimal"), (None, ".", ","))
    na = [label(code) for code in as_names("na", given["na"])] if "na" in given else None
    if suffix in formats.TYPED:
        table = formats.typed_table(path, given.get("sheet"), given.get("encoding"))
        for name in table.columns if na else ():
            table[name] = table[name].mask(table[name].astype(object).map(label).isin(na))
        spell = _spelling(list(map(str, table.columns)), wanted)
        if VALUE_CODES in table.attrs:
            table.attrs[VALUE_CODES] = {spell(name): codes for name, codes in table.attrs[VALUE_CODES].items()}
        return table.rename(columns=spell)
    if suffix in formats.WORKBOOKS:
        rows, delimiter = formats.workbook_rows(path, given.get("sheet")), ""
    elif raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"$FL2", b"%PDF")):
        raise DataError(
            f"{path.name} is not a text file. Give it its proper extension, such as .xlsx or .sav, or unpack it."
        )
    else:
        rows, delimiter = decoding.split(
            decoding.decode(raw, path.name, given.get("encoding")), path.name, given.get("delimiter")
        )
    header_row = whole_number("header_row", given["header_row"]) if "header_row" in given else None
    skipped = {whole_number("skip_rows", line) for line in as_names("skip_rows", given.get("skip_rows"))}
    columns = layout.find_table(rows, path.name, header_row, skipped)
    marks = values.decimal_marks(text for _, texts in columns for text in texts[:500])

    def converted(name: str, texts: list[str]) -> Any:
        # Only where semicolons separate the fields is a lone 1.234 likely to mean a thousand.
        points = delimiter == "," or (not marks and delimiter != ";")
        own = {"."} if points and not any("," in text for text in texts) else marks
        return values.convert(name, texts, own, given.get("decimal"), na)

    spell = _spelling([name for name, _ in columns], wanted)
    needed = None if wanted is None or EVERY_COLUMN in wanted else set(map(values.tidy, wanted))
    table = pd.DataFrame(
        {
            index: converted(name, texts) if needed is None or spell(name) in needed else texts
            for index, (name, texts) in enumerate(columns)
        }
    )
    return table.set_axis([spell(name) for name, _ in columns], axis=1)


def _spelling(names: list[str], wanted: Collection[str] | None) -> Callable[[Any], str]:
    """Respell a column as the analysis does, where the two differ only in case and nothing else could be meant."""
    folded, respelt = [name.casefold() for name in names], {}
    for name in map(values.tidy, wanted or ()):
        if folded.count(name.casefold()) == 1 and names[folded.index(name.casefold())] not in (wanted or ()):
            respelt[name.casefold()] = name
    return lambda name: respelt.get(str(name).casefold(), str(name))
