"""`read_table`: a data file as people save it."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..._options import choice, listing, whole_number
from ...errors import DataError, quietly, warn
from ...frames.columns import VALUE_CODES, VALUE_LABELS, as_names, label
from ...frames.formulas.calculating.dates import DAYS
from ..text.decoding import check_dialect
from ..text.delimited import Request, careful_table, not_for_json, text_table
from ..text.layout import Position
from ..text.summary_rows import named_summaries
from ..text.values import sheet_errors, warn_if_missing_is_a_label
from . import formats, imputations, sources
from .conditions import condition_columns, rows_where
from .stacking import stacked

_SHORT_TABLE = 100
"""The rows below which numbers too are searched for summaries: they matter only in a short table of counts."""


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
    column_names: Sequence[str] | None = None,
    stack: Sequence[str] | None = None,
    where: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV text; with the `files` extra also Excel, ODS, SPSS, Stata, SAS, Parquet or R data.

    What a file does not settle is an error, or a warning, that names the option which does.

    Parameters
    ----------
    path : str or path
        Text may be compressed by gzip, and `"-"` is standard input.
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
    column_names : list of str, optional
        For a file without a header. With `header_row`, they replace that line's.
    stack : list of str, optional
        Columns that each hold one group's values, and may differ in length. They become the columns `group`,
        with its levels in this order, and `value`.
    where : str, optional
        Keep the rows that meet this condition in the formula language, such as `"age >= 18 & site != 'pilot'"`.
        It applies after `stack`. A row for which it is missing is left out, with a warning. The table's
        `attrs["where"]` counts the rows.

    Returns
    -------
    DataFrame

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
    layout = {"skip_rows": skip_rows, "sheet": sheet, "column_names": column_names, "stack": stack}
    table = read_columns(Path(path), None, (), na=na, where=where, **options, **layout)
    if name := imputations.numbering_column(table):
        warn(
            "imputations",
            f"Column {name!r} numbers imputed data sets. Fit each on its own and pool the fits: "
            "taken together, they would pass for one large sample.",
        )
    return table


def read_columns(
    path: Path, wanted: Collection[str] | None, units: Collection[str] = (), **options: Any
) -> pd.DataFrame:
    """Read a table for an analysis of the `wanted` columns, which are matched in any letter case.

    In text and sheets the others are not read, so that their oddities cause no error or warning.
    `units` identify clusters or subjects, and keep their text where numbers would merge any.
    """
    request = replace(checked_request(path, wanted, options), units=units, bookkeeping=imputations.BOOKKEEPING)
    table = _table(path, request, options.get("sheet"))
    if request.position.stack:
        table = stacked(table, request.position.stack)
    if options.get("where") is not None:
        table = _chosen_rows(table, options["where"])
    if path.suffix.lower() in formats.TYPED:  # text and sheets have been checked, line by line
        _warn_about_summaries(table, request.name)
    return table


def _chosen_rows(table: pd.DataFrame, condition: str) -> pd.DataFrame:
    """Return the rows that meet a condition.

    An imputation that is chosen from Stata's mlong style gets the complete cases, which stand only under 0.
    """
    if name := imputations.mlong_column(table):
        with quietly():
            has_original = "0" in map(label, rows_where(table, condition)[name].unique())
        table = table if has_original else imputations.completed(table, name)
    return rows_where(table, condition)


def checked_request(path: Path, wanted: Collection[str] | None, options: Mapping[str, Any]) -> Request:
    """Return the options as a request, once all is checked that can be without the file."""
    suffix = path.suffix.lower()
    name = "standard input" if path == sources.STANDARD_INPUT else path.name
    if path.name.lower().removesuffix(".gz").endswith((".json", ".jsonl", ".ndjson")):
        raise not_for_json(name)
    given = {key: value for key, value in options.items() if value is not None}
    given = {key: value for key, value in given.items() if key == "na" or not isinstance(value, list | tuple) or value}
    if inapplicable := set(given) - _options_of(suffix) - {"stack", "where"}:
        raise DataError(f"{min(inapplicable)} does not apply to a {suffix or 'text'} file. Leave it out.")
    if suffix not in formats.TYPED:
        check_dialect(given.get("encoding"), given.get("delimiter"))
    return _request_from(name, wanted, given)


def _table(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    """Read the whole table, with the reader that the file's extension calls for."""
    suffix = path.suffix.lower()
    with sources.opened(path) as stream:
        if suffix in formats.TYPED:
            table = formats.typed_table(path, stream, sheet, request.encoding, request.na or ())
            spell = request.spelling(list(map(str, table.columns)))
            for key in table.attrs.keys() & {VALUE_CODES, VALUE_LABELS, DAYS}:
                table.attrs[key] = {spell(name): attribute for name, attribute in table.attrs[key].items()}
            return _with_checked_labels(table.rename(columns=spell), request)
        if suffix in formats.WORKBOOKS:
            return careful_table(formats.workbook_sheet(path, stream, sheet), request)
        return text_table(sources.unpacked(stream, request.name), request)


def _with_checked_labels(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Return the table with a spreadsheet's errors made missing, and warn of other labels that may mean missing."""
    for index, (name, column) in enumerate(list(table.items())):
        if column.dtype.kind in "OU" and request.needs(str(name)):
            with suppress(TypeError):  # lists
                texts = [value for value in column.dropna().unique() if isinstance(value, str)]
                if errors := sheet_errors(texts, request.na):
                    table.isetitem(index, formats.without(column, set(map(label, errors)), {}))
                if request.na is None:
                    warn_if_missing_is_a_label(str(name), (text.strip() for text in texts if text not in errors))
    return table


def _warn_about_summaries(table: pd.DataFrame, name: str) -> None:
    """Warn of rows that may be totals or means, in a file that stores its columns' types."""
    columns = []
    for _, column in table.items():
        if column.dtype.kind == "O" or len(table) < _SHORT_TABLE:
            with suppress(TypeError):  # lists
                codes, distinct = pd.factorize(column, use_na_sentinel=False)
                columns.append(
                    (codes, [value if isinstance(value, str) else label(value) for value in distinct.tolist()])
                )
    if summaries := named_summaries(columns):
        warn(
            "summary rows",
            f"The rows marked {listing(dict.fromkeys(map(repr, summaries.values())), 6)} in {name} may be totals or "
            "other summaries, not data. If so, leave them out with where (--where).",
        )


def _options_of(suffix: str) -> set[str]:
    """Return the options of `read_table` that apply to a file with this extension, besides `stack` and `where`."""
    if suffix in formats.TYPED:
        return {"na", "encoding", "sheet"} if suffix in formats.R_FILES else {"na", "encoding"}
    common = {"na", "decimal", "header_row", "skip_rows", "column_names"}
    return common | ({"sheet"} if suffix in formats.WORKBOOKS else {"encoding", "delimiter"})


def _request_from(name: str, wanted: Collection[str] | None, given: dict[str, Any]) -> Request:
    """Check the values of the given options, and return a request that also wants the columns that they name."""
    choice("decimal", given.get("decimal"), (None, ".", ","))
    position = Position(
        header_row=whole_number("header_row", given["header_row"]) if "header_row" in given else None,
        skip_rows={whole_number("skip_rows", line) for line in as_names("skip_rows", given.get("skip_rows"))},
        column_names=[label(title) for title in as_names("column_names", given.get("column_names"))],
        stack=[label(title) for title in as_names("stack", given.get("stack"))],
    )
    if position.stack and not 1 < len(set(position.stack)) == len(position.stack):
        raise DataError(f"stack must list two or more columns, each once, not {list(position.stack)}.")
    in_condition = condition_columns(given["where"]) if "where" in given else ()
    if wanted is not None:
        wanted = {*wanted, *in_condition, *position.stack}
    na = [label(code) for code in as_names("na", given["na"])] if "na" in given else None
    return Request(name, wanted, given.get("encoding"), given.get("delimiter"), given.get("decimal"), na, position)
