"""A model described by plain options, fitted to a file: what commands and plans have in common."""

import inspect
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

from ..._options import listing
from ...errors import DataError, quietly
from ...frames.columns import as_names
from ...frames.formulas.calculating.values import warn_if_levels_merged
from ...frames.formulas.parsing.formula import parse_formula
from ...frames.selection import WHERE, LeftOut, exclusion_note
from ...inference.fit import Fit
from ...models import family_of
from ...models.imputed import pool
from ...models.scanning import Scan, parse_terms, scan
from ..tables import imputations
from ..tables.conditions import condition_columns, rows_where
from ..tables.reading import read_columns, read_table

FILE_OPTIONS = tuple(inspect.signature(read_table).parameters)[1:]


def fit_file(
    path: Path, reading: Mapping[str, Any], model: Mapping[str, Any], folder: Path = Path()
) -> tuple[Fit, dict[str, Any] | None]:
    """Fit a model to a data file, and return the fit and the counts of the rows that `where` left out.

    `reading` has the options of `read_table`, and for stacked imputed data sets their column, as `imputation`.
    """
    family = family_of(model)
    family.check(model)
    reading = dict(reading)
    as_text = {key: value for key, value in reading.items() if key in ("encoding", "delimiter", "decimal")}
    model = {**model, **{name: read_table(file, **as_text) for name, file in further_files(model, folder).items()}}
    imputation = reading.pop("imputation", None)
    table, parts = _data_sets(path, reading, imputation, family.columns(model), _unit_columns(model))
    for option in ("treatment", "categorical", "between", "within", "by"):  # a formula checks its own factors
        for name in as_names(option, model.get(option)):
            warn_if_levels_merged(table, name)
    counts = table.attrs[WHERE] if reading.get("where") else None
    notes = []
    if counts:
        of_imputations = " These are the rows of all imputations." if imputation else ""
        notes.append(LeftOut(exclusion_note(counts) + of_imputations))
    for part in parts:  # it is noted here, so that every family has it once
        part.attrs.pop(WHERE, None)
    try:
        fits = [_noting(family.fit(data=part, **model), notes) for part in parts]
    except DataError as error:
        if "data row" in str(error) and (counts or reading.get("stack")):
            raise DataError(f"{error} Rows are counted after {'where' if counts else 'stack'}.") from error
        raise
    fit = fits[0] if imputation is None else pool(fits)
    return fit, counts


def _data_sets(
    path: Path, reading: Mapping[str, Any], imputation: str | None, used: Collection[str], units: Collection[str]
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Return the file's table, and the data sets to fit: that table itself, or one for each imputation."""
    if imputation is None:
        table = read_columns(path, used, units, **reading)
        imputations.require_one_data_set(table, used)
        return table, [table]
    reading = dict(reading)
    condition = reading.pop("where", None)  # it is about the completed data sets
    wanted = {imputation, *used, *(() if condition is None else condition_columns(condition))}
    table = imputations.completed(read_columns(path, wanted, units, **reading), imputation)
    if condition is not None:
        table = rows_where(table, condition)
    return table, imputations.split(table, imputation)


def _unit_columns(model: Mapping[str, Any]) -> list[Any]:
    """Return the columns that identify the model's clusters, subjects or random units."""
    units = [model[name] for name in ("cluster", "subject") if name in model]
    if "formula" in model:
        random = parse_formula(model["formula"], with_specials=True).random
        units += [unit.value for term in random for unit in term.units]
    return units


def further_files(model: Mapping[str, Any] | None, folder: Path = Path()) -> dict[str, Path]:
    """Return the paths of the tables that a model's options name besides the data, by option."""
    files = {} if model is None else family_of(model).files(model)
    return {name: folder / file.replace("\\", "/") for name, file in files.items()}


def _noting(fit: Fit, notes: Sequence[str]) -> Fit:
    """Return the fit with these notes added to its model."""
    with quietly():  # it has given its cautions
        return replace(fit, _model=fit._model.noting(*notes)) if notes else fit


def scan_file(
    path: Path, reading: Mapping[str, Any], hypothesis: Any, *, formula: str, outcomes: Sequence[str], **options: Any
) -> tuple[Scan, dict[str, Any] | None]:
    """Scan the outcomes in a data file, and return the scan and the counts of the rows that `where` left out.

    In `outcomes`, a `*` stands for any characters.
    """
    if "imputation" in reading:
        raise DataError("A scan cannot pool imputations. Scan the incomplete data: each outcome uses the rows it has.")
    predictors = parse_terms(formula).mentioned
    table = read_columns(path, None, **reading)
    imputations.require_one_data_set(table, predictors, can_pool=False)
    columns = list(map(str, table.columns))
    known = set(columns)
    chosen = []
    for pattern in outcomes:
        if pattern in known or "*" not in pattern:
            chosen.append(pattern)
            continue
        glob = re.sub(r"[?[]", r"[\g<0>]", pattern)
        if not (matching := [name for name in columns if fnmatchcase(name, glob) and name not in predictors]):
            raise DataError(f"No column outside the formula matches {pattern!r}. The columns are: {listing(columns)}.")
        chosen += matching
    return scan(formula, table, hypothesis, outcomes=list(dict.fromkeys(chosen)), **options), table.attrs.get(WHERE)
