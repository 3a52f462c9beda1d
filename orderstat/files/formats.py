"""Spreadsheets and the files of statistics programs, through their established readers."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from .._options import choice, listing, optional
from ..errors import DataError, OrderstatError
from ..frames.columns import VALUE_CODES, label
from .decoding import Row
from .values import readings

WORKBOOKS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd"}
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
    """A data file, and the catalog of labels that is read with a SAS file."""
    if path.suffix.lower() == ".sas7bdat" and path.with_suffix(".sas7bcat").exists():
        return [path, path.with_suffix(".sas7bcat")]
    return [path]


def _guarded(path: Path, read: Callable[[], Any]) -> Any:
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
    if sheet is not None:
        choice("sheet", sheet, list(tables))
        return tables[sheet]
    candidates = likely or list(tables)
    if len(candidates) != 1:
        raise DataError(
            f"{path.name} holds {len(candidates)} tables ({listing(candidates) or 'none'}). "
            "Choose one with sheet (--sheet)."
        )
    return tables[candidates[0]]


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    """A sheet as rows of text, so that it gets the same treatment as a CSV file."""
    engine = WORKBOOKS[path.suffix.lower()]
    optional(engine, "files")
    options = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False, "engine": engine}

    def text(value: Any) -> str:  # the exponent keeps 1.234 from being read as 1,234
        return f"{value!r}e0" if isinstance(value, float) and len(readings(repr(value))) == 2 else str(value)

    sheets = {
        str(name): [(line, list(map(text, fields))) for line, fields in enumerate(table.to_numpy().tolist(), 1)]
        for name, table in _guarded(path, lambda: pd.read_excel(path, **options)).items()
    }
    likely = [name for name, rows in sheets.items() if sum(any(map(readings, fields)) for _, fields in rows[:200]) > 1]
    return list(_one_of(sheets, likely, sheet, path))


def typed_table(path: Path, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    """A file that stores its columns' types."""
    suffix = path.suffix.lower()
    if suffix in _READSTAT:
        reader = getattr(optional("pyreadstat", "files"), _READSTAT[suffix])
        options: dict[str, Any] = {"encoding": encoding} if encoding else {}
        for catalog in files_read(path)[1:]:
            options.update(catalog_file=str(catalog), formats_as_ordered_category=True)
        table, meta = _guarded(path, lambda: reader(str(path), **options))  # declared missing codes arrive as NaN
        return _labelled(table, {} if "catalog_file" in options else meta.variable_value_labels)
    if suffix in R_FILES:
        rdata = optional("rdata", "files")
        found = _guarded(
            path, lambda: (rdata.read_rds if suffix == ".rds" else rdata.read_rda)(path, default_encoding=encoding)
        )
        objects = found if isinstance(found, dict) else {path.stem: found}
        tables = {str(name): table for name, table in objects.items() if isinstance(table, pd.DataFrame)}
        return _one_of(tables, [], sheet, path).reset_index(drop=True)
    optional("pyarrow", "files")
    table = _guarded(path, lambda: pd.read_parquet(path))
    return table.reset_index(drop=not any(table.index.names) or bool(set(table.index.names) & set(table.columns)))


def _labelled(table: pd.DataFrame, value_labels: dict[str, dict[Any, str]]) -> pd.DataFrame:
    """Columns whose values all have distinct labels become categories, in the order of their codes."""
    codes = {}
    for name, labels in value_labels.items():
        used = sorted(code for code in table[name].dropna().unique() if code != "")
        texts = [label(labels[code]) for code in used if code in labels]
        if used and len(set(texts)) == len(used):
            if table[name].dtype.kind in "iuf" or not isinstance(used[0], str):
                codes[name] = dict(zip(texts, map(float, used), strict=True))
            table[name] = pd.Categorical(table[name].map(dict(zip(used, texts, strict=True))), categories=texts)
    table.attrs[VALUE_CODES] = codes
    return table
