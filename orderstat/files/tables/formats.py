"""Spreadsheets and the files of statistics programs, through their established readers."""

import base64
import datetime
import io
import math
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
from pandas.api.types import infer_dtype

from ..._options import choice, listing, optional
from ...errors import DataError, OrderstatError
from ...frames.columns import EXACT_INTEGERS, VALUE_CODES, VALUE_LABELS, label
from ..text.decoding import SAMPLE_LINES, Row, Sheet
from ..text.values import number_cell, numeric_codes, readings
from .r_data import Labels, data_frames
from .sources import require_small_archive, unpacked

WORKBOOKS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd", ".ods": "calamine"}
_READSTAT = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
R_FILES = (".rds", ".rda", ".rdata")
TYPED = (*_READSTAT, *R_FILES, ".parquet", ".pq")


def files_read(path: Path) -> list[Path]:
    """Return the files that reading `path` opens: itself, and for a SAS file any catalog of labels."""
    if path.suffix.lower() == ".sas7bdat" and path.with_suffix(".sas7bcat").exists():
        return [path, path.with_suffix(".sas7bcat")]
    return [path]


def _guarded(path: Path, read: Callable[[], Any]) -> Any:
    """Return what another library's reader gives, with its warnings silenced and its errors made ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and attributes that no analysis uses
            return read()
    except OrderstatError:
        raise
    except Exception as error:  # each reader has its own errors for a damaged file
        raise DataError(
            f"Cannot read {path.name} as a {path.suffix} file ({error}). Check its extension, or export it again."
        ) from error


def _one_of(tables: dict[str, Any], likely: list[str], sheet: str | None, path: Path) -> Any:
    """Return the table that `sheet` names, or else the only one that is `likely` to hold the data."""
    if sheet is not None:
        choice("sheet", sheet, list(tables))
        return tables[sheet]
    candidates = likely or list(tables)
    if not candidates:
        raise DataError(f"{path.name} holds no data frame. Save one, as with saveRDS(as.data.frame(x), ...).")
    if len(candidates) != 1:
        raise DataError(
            f"{path.name} holds {len(candidates)} tables ({listing(candidates)}). Choose one with sheet (--sheet)."
        )
    return tables[candidates[0]]


def workbook_sheet(path: Path, stream: IO[bytes], sheet: str | None) -> Sheet:
    """Return a sheet as rows of text, so that it gets the same treatment as a CSV file."""
    engine = WORKBOOKS[path.suffix.lower()]
    optional("python_calamine" if engine == "calamine" else engine, "files")
    _guarded(path, lambda: require_small_archive(stream, path.name))
    read = partial(pd.read_excel, stream, sheet_name=None, header=None, dtype=object, na_filter=False, engine=engine)
    if engine == "xlrd":  # it would print its remarks among the results
        read = partial(read, engine_kwargs={"logfile": io.StringIO()})

    def text(value: Any) -> str:
        """Return a cell's text. A duration becomes seconds."""
        if isinstance(value, datetime.timedelta):
            value = value.total_seconds()
        if not isinstance(value, float):
            return str(value)
        return "" if math.isnan(value) else number_cell(value)  # pandas gives NaN for an error such as #N/A

    sheets = {
        str(name): [(line, list(map(text, fields))) for line, fields in enumerate(table.to_numpy().tolist(), 1)]
        for name, table in _guarded(path, read).items()
    }
    likely = [name for name, rows in sheets.items() if _has_numbers(rows)]
    return Sheet(list(_one_of(sheets, likely, sheet, path)))


def _has_numbers(rows: list[Row]) -> bool:
    """Return whether several of a sheet's first rows hold a number, as those of a sheet of notes do not."""
    return sum(any(map(readings, fields)) for _, fields in rows[:SAMPLE_LINES]) > 1


def typed_table(
    path: Path, stream: IO[bytes], sheet: str | None, encoding: str | None, na: Collection[str]
) -> pd.DataFrame:
    """Read a file that stores its columns' types: one of SPSS, Stata, SAS, R or Parquet."""
    suffix = path.suffix.lower()
    labels: Labels = {}
    if suffix in _READSTAT:
        table, labels = _from_readstat(path, stream, encoding)
    elif suffix in R_FILES:
        raw = unpacked(stream, path.name).read()
        frames = _guarded(path, lambda: data_frames(raw, path.stem, suffix, encoding))
        table, labels = _guarded(path, _one_of(frames, [], sheet, path).read)
    else:
        table = _guarded(path, lambda: _from_parquet(stream))
    if na:
        for index, name in enumerate(table.columns):
            table.isetitem(index, without(table.iloc[:, index], na, labels.get(name, {})))
    # In R, too, a labelled column is one of numbers.
    return _labelled(table, labels, as_categories=suffix in _READSTAT)


def _from_parquet(stream: IO[bytes]) -> pd.DataFrame:
    """Return the table in a Parquet file, with its factors and its long whole numbers as they were written."""
    arrow = optional("pyarrow", "files")
    table = pd.read_parquet(stream)
    is_index_a_new_column = any(table.index.names) and not set(table.index.names) & set(table.columns)
    table = table.reset_index(drop=not is_index_a_new_column)
    file = optional("pyarrow.parquet", "files").ParquetFile(stream)
    written = (file.metadata.metadata or {}).get(b"ARROW:schema")
    schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(written))) if written else file.schema_arrow
    for field in (field for field in schema if field.name in table.columns):
        column = table[field.name]
        if arrow.types.is_dictionary(field.type):  # of itself, pyarrow restores only factors of text
            table[field.name] = column.astype("category")
        elif arrow.types.is_integer(field.type) and column.dtype.kind == "f" and (column.abs() >= EXACT_INTEGERS).any():
            # Missing values have made floats of long identifiers.
            exact = file.read([field.name]).column(0).to_pandas(integer_object_nulls=True)
            table[field.name] = pd.array(exact.to_numpy())
    return table


def _from_readstat(path: Path, stream: IO[bytes], encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    """Return the table in an SPSS, Stata or SAS file, and its value labels. Declared missing codes become NaN."""
    pyreadstat = optional("pyreadstat", "files")
    suffix = path.suffix.lower()
    options: dict[str, Any] = {"encoding": encoding} if encoding else {}
    read = partial(getattr(pyreadstat, _READSTAT[suffix]), str(path), **options)
    table, meta = _guarded(path, read)
    # pyreadstat makes a time of day of every duration, so that 26 hours are 2.
    if times := [
        name for name, column in table.items() if column.dtype == object and infer_dtype(column.dropna()) == "time"
    ]:
        table[times] = _guarded(path, partial(read, usecols=times, disable_datetime_conversion=True))[0][times]
    labels = meta.variable_value_labels
    for catalog in files_read(path)[1:]:
        in_catalog = _guarded(catalog, partial(pyreadstat.read_sas7bcat, str(catalog), **options))[1].value_labels
        by_format = {name.upper(): value_labels for name, value_labels in in_catalog.items()}
        formats = {name: str(sas_format).upper() for name, sas_format in meta.variable_to_label.items()}
        labels = {name: by_format[sas_format] for name, sas_format in formats.items() if sas_format in by_format}
    if suffix == ".xpt":
        _require_whole_transport_file(stream.read(), len(table) * sum(meta.variable_storage_width.values()), path)
    return table, labels


def _require_whole_transport_file(raw: bytes, data_bytes: int, path: Path) -> None:
    """Refuse a SAS transport file that is cut short. It states no length, but is padded to a multiple of 80 bytes."""
    start = raw.find(b"HEADER RECORD*******OBS") + 80
    rest = raw[start + data_bytes :].partition(b"HEADER RECORD*******MEMB")[0]
    if len(raw) % 80 or rest.strip(b" \x00"):
        raise DataError(f"{path.name} is cut short: it ends within a record. Copy or export it again.")


def without(column: pd.Series, na: Collection[str], labels: dict[Any, str]) -> pd.Series:
    """Return the column with each value made missing whose code or label is in `na`."""
    declared: list[Any] = [code for code, text in labels.items() if label(text) in na]
    if column.dtype.kind in "iuf":
        declared += numeric_codes(na)
    else:
        with suppress(TypeError):  # lists
            declared += [value for value in column.dropna().unique() if label(value) in na]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([category for category in column.cat.categories if category in declared])
    is_declared = column.isin(declared)
    return column.mask(is_declared) if is_declared.any() else column


def _labelled(table: pd.DataFrame, value_labels: Labels, *, as_categories: bool) -> pd.DataFrame:
    """Return the table with its value labels applied.

    With `as_categories`, columns whose values all have distinct labels become categories, in the order of their codes.
    The others keep their values, for which the labels can then stand.
    """
    codes = {}
    partial_labels = {}
    for name, labels in value_labels.items():
        used = sorted(code for code in table[name].dropna().unique() if code != "")
        texts = [label(labels[code]) for code in used if code in labels]
        if as_categories and used and len(set(texts)) == len(used):
            if table[name].dtype.kind in "iuf" or not isinstance(used[0], str):
                codes[name] = dict(zip(texts, map(float, used), strict=True))
            table[name] = pd.Categorical(table[name].map(dict(zip(used, texts, strict=True))), categories=texts)
        else:
            named = {label(code): label(labels[code]) for code in used if code in labels}
            partial_labels[name] = {code: text for code, text in named.items() if texts.count(text) == 1}
    if value_labels:
        table.attrs.update({VALUE_CODES: codes, VALUE_LABELS: partial_labels})
    return table
