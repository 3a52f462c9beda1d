"""Imputed data sets that stand one below the other in a file."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError, warn
from ...frames.columns import factor, label, series

_BY_STATA = ("_mi_m", "x_mi_m", "mi_m")
_BY_PROGRAMS = (".imp", "x.imp", "imputation_", "_imputation_", "x_imputation_", "_mj", "x_mj", *_BY_STATA)
"""What mice, SPSS, SAS and Stata call the column that numbers imputations, and what R's readers make of that."""
_BY_PEOPLE = ("imp", "imputation")
_STATA_ROW = ("_mi_id", "x_mi_id", "mi_id")
BOOKKEEPING = (*_BY_PROGRAMS, *_BY_PEOPLE, *_STATA_ROW)
"""The columns to read although no model names them."""


def numbering_column(table: pd.DataFrame) -> str | None:
    """Return the column by which a program has numbered several data sets in this table, if there is one."""
    return next((str(name) for name, column in _named(table, _BY_PROGRAMS) if column.nunique() > 1), None)


def mlong_column(table: pd.DataFrame) -> str | None:
    """Return Stata's numbering column, if some imputation has fewer rows than the original data."""
    for name, column in _named(table, _BY_STATA):
        sizes = column.value_counts().rename(label)
        if sizes.get("0", 0) > sizes.min():
            return name
    return None


def require_one_data_set(table: pd.DataFrame, used: Collection[str], *, can_pool: bool = True) -> None:
    """Refuse a table of stacked imputations, or warn if it may be one.

    A numbering column that is among the model's `used` columns has not been overlooked, and passes.
    """
    advice = "Pool them with --imputation {0} (in a plan, imputation = '{0}'), or choose one with --where."
    if not can_pool:
        advice = "Choose one with --where, or pool them with orderstat test and --imputation {0}."
    if (name := numbering_column(table)) and name not in used:
        raise DataError(
            f"Column {name!r} numbers imputed data sets, which would pass for one large sample. {advice.format(name)}"
        )
    for name, column in _named(table, _BY_PEOPLE):
        sizes = column.value_counts()
        if name not in used and len(sizes) > 1 and sizes.min() == sizes.max() > 2:
            warn(
                "imputations",
                f"Column {name!r} may number imputed data sets, here taken as one large sample. {advice.format(name)}",
            )


def _named(table: pd.DataFrame, names: Collection[str]) -> list[tuple[str, pd.Series]]:
    """Return the title and values of each column that has one of these lower-case names, in any letter case."""
    return [(str(name), table.iloc[:, at]) for at, name in enumerate(table.columns) if str(name).casefold() in names]


def split(table: pd.DataFrame, name: str) -> list[pd.DataFrame]:
    """Return a table for each imputation, without the column `name` that numbers them."""
    others = table.drop(columns=series(table, name).name)
    return [others.iloc[rows] for rows in _rows(table, name).values()]


def completed(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the table with every imputed data set whole, and without the data before imputation."""
    parts = _rows(table, name)
    column = series(table, name)
    values = table.drop(columns=column.name)
    gaps = values.isna().sum(axis=1).to_numpy()
    first = _original(parts, gaps, is_stata=str(column.name).casefold() in _BY_STATA)
    if first is None:
        return table
    original = parts.pop(first)
    added = {key: _not_repeated(values, original, rows, gaps) for key, rows in parts.items()}
    count = max(map(len, added.values()))
    fate = f"The {count:,} that no imputation repeats are added to each." if count else "They are left out."
    warn("imputations", f"The rows with {name} = {first} are taken as the data before imputation. {fate}")
    whole = table.iloc[np.concatenate([np.append(added[key], rows) for key, rows in parts.items()])]
    numbered_as = np.concatenate([np.full(len(added[key]) + len(rows), rows[0]) for key, rows in parts.items()])
    whole = whole.reset_index(drop=True)
    whole[column.name] = column.iloc[numbered_as].reset_index(drop=True)
    return whole


def _rows(table: pd.DataFrame, name: str) -> dict[str, Array]:
    """Return the positions of each imputation's rows, by its label in the column `name`."""
    numbering = factor(table, name)
    if (numbering.codes < 0).any():
        raise DataError(
            f"Column {name!r} is empty in data row {numbering.codes.argmin() + 1}. Number every row's imputation."
        )
    return {text: np.flatnonzero(numbering.codes == code) for code, text in enumerate(numbering.labels)}


def _original(parts: dict[str, Array], gaps: Array, *, is_stata: bool) -> str | None:
    """Return the label of the data before imputation, if they are there. `gaps` counts each row's missing values.

    SPSS labels them in the user's language. Others number them 0, as Python users do their first imputation.
    """
    if len(parts) < 2:
        return None
    words = [key for key in parts if not any(map(str.isdigit, key))]
    if len(words) == 1:
        return words[0]
    fewest = min(gaps[rows].sum() for rows in parts.values())
    if "0" in parts and (is_stata or gaps[parts["0"]].sum() > fewest):
        return "0"
    return next((key for key in parts if "origin" in key.casefold()), None)


def _not_repeated(values: pd.DataFrame, original: Array, rows: Array, gaps: Array) -> Array:
    """Return the original rows that an imputation lacks: Stata's mlong repeats only those with an imputed value."""
    if len(rows) >= len(original):
        return original[:0]
    if row_numbers := _named(values, _STATA_ROW):
        _, identifiers = row_numbers[0]
        return np.asarray(original[~identifiers.iloc[original].isin(identifiers.iloc[rows]).to_numpy()])
    complete = np.asarray(original[gaps[original] == 0])
    contents = pd.util.hash_pandas_object(values, index=False).to_numpy()
    if len(rows) >= len(complete) and np.isin(contents[complete], contents[rows]).all():
        return original[:0]  # it has the complete cases, and rows were deleted after imputing
    if len(complete) + len(rows) != len(original):
        raise DataError(
            f"The original data have {len(original):,} rows, but an imputation "
            f"has {len(rows):,}, and it is not clear which rows it lacks. Export every imputed data set whole (in "
            f"Stata, after mi convert flong), or with the column {_STATA_ROW[0]}."
        )
    return complete
