"""The outcomes of a scan: matched to the rows of the data, and read a few at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import listing, suggestion
from ...errors import DataError, warn
from ...frames.columns import as_frame, as_names, no_such_column, numbers
from ...language.vocabulary import normalized

_TRANSPOSED = "It looks transposed: each outcome must be a column. Pass outcomes.T."


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The outcomes' names, and where their values are in the user's table."""

    names: pd.Index
    source: pd.DataFrame | Array
    """The user's own table, which is never copied as a whole."""
    rows: Array | slice
    """The rows of `source`, in the order of the data."""
    columns: Array

    def values(self, which: Array | slice) -> Array:
        """Return the values of some outcomes as `(rows, outcomes)`, with NaN for missing ones."""
        columns = _as_slice(self.columns[which])
        if not isinstance(self.source, pd.DataFrame):
            return np.ma.filled(self.source[:, columns].astype(float, copy=False), np.nan)[self.rows]
        part = self.source.iloc[:, columns]
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(part.dtypes)):
            return np.asarray(part.to_numpy(float)[self.rows])
        return np.column_stack([_numbers(part.iloc[:, [column]]) for column in range(part.shape[1])])[self.rows]

    def position(self, outcome: Any) -> int:
        """Return the position of the one outcome that has this name, or raise a `DataError`."""
        positions = np.flatnonzero(self.names == outcome) if pd.api.types.is_hashable(outcome) else np.zeros(0)
        if not len(positions):
            raise DataError(
                f"There is no outcome {outcome!r}.{suggestion(outcome, self.names[:5000])} "
                "The outcomes are the index of the table."
            )
        if len(positions) > 1:
            raise DataError(f"{len(positions)} outcomes are named {outcome!r}. Rename all but one, and scan again.")
        return int(positions[0])


def _as_slice(positions: Array) -> Array | slice:
    """Return neighbouring positions as a slice, which needs no copy, and others as they are."""
    return slice(positions[0], positions[-1] + 1) if len(positions) and (np.diff(positions) == 1).all() else positions


def _numbers(column: pd.DataFrame) -> Array:
    if column.dtypes.iloc[0].kind in "biuf":  # an infinite value is a reason, not an error
        return np.asarray(column.iloc[:, 0].to_numpy(float, na_value=np.nan))
    return numbers(column, column.columns[0], "leave it out of the outcomes")


def read_outcomes(outcomes: Any, data: pd.DataFrame) -> tuple[Outcomes, pd.DataFrame]:
    """Return the outcomes, matched to the rows of the data; and the data without the outcomes."""
    if isinstance(outcomes, pd.Series) and pd.api.types.is_numeric_dtype(outcomes.dtype):
        outcomes = outcomes.to_frame()
    if isinstance(outcomes, np.ndarray) and (outcomes.ndim > 1 or outcomes.dtype.kind == "f"):
        matched = _of_array(outcomes, len(data))
    elif isinstance(outcomes, pd.DataFrame):
        matched = Outcomes(outcomes.columns, outcomes, _matched(outcomes, data), np.arange(outcomes.shape[1]))
    elif isinstance(outcomes, dict) or hasattr(outcomes, "columns"):  # a table without an index
        table = as_frame(outcomes)
        _require_rows(table.shape, len(data))
        matched = Outcomes(table.columns, table, slice(None), np.arange(table.shape[1]))
    else:
        columns = _listed(outcomes, data)
        matched = Outcomes(data.columns[columns], data, slice(None), columns)
        data = data.iloc[:, np.setdiff1d(np.arange(data.shape[1]), columns)]
    if not len(matched.names):
        raise DataError("outcomes is empty. List columns of the data, or give a table with a column for each outcome.")
    return matched, data


def _of_array(values: Array, count: int) -> Outcomes:
    """Return the outcomes in the columns of an array, which must have `count` rows."""
    if values.ndim > 2 or values.dtype.kind not in "biuf":
        raise DataError(
            f"outcomes must be a matrix of real numbers, not {values.ndim} dimensions of {values.dtype}. "
            "Convert it, with a row for each observation and a column for each outcome."
        )
    if values.ndim == 1:
        values = values[:, None]
    elif isinstance(values, np.matrix):
        values = np.asarray(values)
    _require_rows(values.shape, count)
    return Outcomes(pd.RangeIndex(values.shape[1]), values, slice(None), np.arange(values.shape[1]))


def _require_rows(shape: tuple[int, ...], count: int) -> None:
    if shape[0] != count:
        advice = _TRANSPOSED if shape[1] == count else "Give both the same rows, in the same order."
        raise DataError(f"outcomes has {shape[0]:,} rows, but the data have {count:,}. {advice}")


def _matched(outcomes: pd.DataFrame, data: pd.DataFrame) -> Array | slice:
    """Return, for each row of the data, the row of `outcomes` with the same index."""
    if outcomes.index.equals(data.index):
        return slice(None)
    if _is_transposed(outcomes, data):
        raise DataError(f"outcomes has {len(outcomes):,} rows that are not those of the data. {_TRANSPOSED}")
    by_position = "If the rows are in the same order, use outcomes.set_axis(data.index)."
    if not (outcomes.index.is_unique and data.index.is_unique):
        raise DataError(f"outcomes and the data are matched by index, but a label is repeated there. {by_position}")
    rows = outcomes.index.get_indexer(data.index)
    if (rows < 0).any():
        raise DataError(
            f"outcomes and the data are matched by index, but outcomes has no row {listing(data.index[rows < 0], 3)}. "
            f"Give both the same index, as with data.set_index('sample'). {by_position}"
        )
    if len(outcomes) > len(data):
        warn(
            "dropped rows",
            f"Rows of outcomes that are not in the index of the data were left out: {len(outcomes) - len(data):,}.",
        )
    return np.asarray(rows)


def _is_transposed(outcomes: pd.DataFrame, data: pd.DataFrame) -> bool:
    """Tell whether the columns of `outcomes` match the data's rows where its rows do not, in number or in labels."""
    if len(outcomes) != len(data) and outcomes.shape[1] == len(data):
        return True
    in_columns, in_rows = data.index.isin(outcomes.columns).all(), data.index.isin(outcomes.index).all()
    return bool(in_columns and not in_rows)


def _listed(outcomes: Any, data: pd.DataFrame) -> Array:
    """Return the positions of the data's columns that `outcomes` names."""
    if hasattr(outcomes, "toarray"):
        raise DataError("outcomes must not be a sparse matrix. Convert it with outcomes.toarray().")
    names = pd.Index(
        outcomes if isinstance(outcomes, pd.Index) else as_names("outcomes", outcomes), tupleize_cols=False
    )
    if names.dtype == object and not all(map(pd.api.types.is_hashable, names)):
        raise DataError("outcomes must list the names of columns. For a matrix of values, give an array or a frame.")
    if not names.is_unique:
        raise DataError(f"outcomes names {listing(names[names.duplicated()], 3)} more than once. List each once.")
    positions = data.columns.get_indexer_for(names)
    if len(positions) > len(names):
        repeated = data.columns[data.columns.duplicated()].intersection(names)
        raise DataError(f"Several columns are named {listing(repeated, 3)}. Rename all but one.")
    if (unknown := np.flatnonzero(positions < 0)).size:
        known = {normalized(str(name)): position for position, name in enumerate(data.columns)}
        for index in unknown:
            if normalized(str(names[index])) not in known:
                raise no_such_column(data, names[index])
            positions[index] = known[normalized(str(names[index]))]
    return np.asarray(positions)
