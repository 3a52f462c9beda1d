"""Estimates and their covariance, as other programs write them to files."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._options import listing
from ...errors import DataError
from ...estimation.abilities import Abilities
from ...estimation.family import Kind, Option
from ...estimation.simulation.normal import ONLY_ESTIMATES
from ...frames.columns import label, numbers
from ...inference.fit import Fit
from .estimates import from_estimates

OPTIONS = (
    Option("cov", Kind.FILE, "Where DATA holds another program's estimates: the file of their covariance."),
    Option("df", Kind.NUMBER, "With --cov: the residual degrees of freedom."),
    Option("nobs", Kind.NUMBER, "With --cov: the sample size, for Bayes factors."),
)
_ESTIMATE_COLUMNS = ("estimate", "estimates", "est", "coef", "coef.", "coefficient", "b", "x")
"""The headings under which other programs write their estimates."""


def abilities(options: Mapping[str, Any]) -> Abilities:
    """Check the options of a table of estimates, and return what its fit will be able to do."""
    from_estimates({"a": 0}, [[1]], df=options.get("df"), nobs=options.get("nobs"))  # it checks those two
    return replace(ONLY_ESTIMATES, has_df="df" in options, has_nobs="nobs" in options)


def from_tables(data: pd.DataFrame, *, cov: pd.DataFrame, df: float | None = None, nobs: int | None = None) -> Fit:
    """Return the fit of a table of estimates and a table of their covariance, as read from files."""
    matrix = _covariance(cov)
    estimates = _estimates(data, matrix.columns)
    if aliased := list(estimates.index[estimates.isna()]):
        raise DataError(f"{listing(aliased)} has no estimate. Drop that term from the model, and export it again.")
    # lavaan repeats the label of parameters that are constrained to be equal.
    first = estimates.groupby(level=0, sort=False).transform("first")
    if np.allclose(estimates, first, rtol=1e-6, atol=0):
        estimates = estimates[~estimates.index.duplicated()]
        matrix = matrix.loc[~matrix.index.duplicated(), ~matrix.columns.duplicated()]
    return from_estimates(estimates, matrix, df=df, nobs=nobs)


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "iuf" and bool(column.notna().any())


def _estimates(table: pd.DataFrame, names: pd.Index) -> pd.Series:
    """Return the estimates by name, from a column of names and one of numbers, or from one row under the names."""
    texts = [index for index in range(table.shape[1]) if _is_text(table.iloc[:, index])]
    numeric = [name for index, name in enumerate(table.columns) if index not in texts]
    headed = [name for name in numeric if str(name).casefold() in _ESTIMATE_COLUMNS]
    has_names_as_headings = not texts or (len(numeric) > 1 and not headed)
    if len(table) == 1 and has_names_as_headings:
        return pd.Series([numbers(table, name)[0] for name in numeric], index=list(map(label, numeric)))
    if not texts and names.has_duplicates and table.shape == (len(names), 2):  # R then numbers the rows instead
        return pd.Series(numbers(table, table.columns[1]), index=names)
    candidates = headed or numeric
    if not texts or len(candidates) != 1:
        raise DataError(
            "A table of estimates needs a column of names, and one of numbers or one called 'estimate'. "
            f"This one has: {listing(table.columns)}."
        )
    return pd.Series(numbers(table, candidates[0]), index=list(map(label, table.iloc[:, texts[0]])))


def _covariance(table: pd.DataFrame) -> pd.DataFrame:
    """Return the covariance in a square table, which may have a first column of names and an empty triangle."""
    if table.shape[1] - len(table) not in (0, 1):
        raise DataError(
            f"The covariance has {len(table)} rows and {table.shape[1]} columns. It must be square, under a row of "
            f"names."
        )
    square = table.iloc[:, table.shape[1] - len(table) :]
    columns = list(map(label, square.columns))
    is_named = table.shape[1] > len(table) and _is_text(table.iloc[:, 0])
    rows = list(map(label, table.iloc[:, 0])) if is_named else columns
    values = np.column_stack([numbers(square.iloc[:, [index]], name) for index, name in enumerate(square.columns)])
    if rows == columns:
        values = np.where(np.isnan(values), values.T, values)
    return pd.DataFrame(values, index=rows, columns=columns)
