"""Comparing a column of dates with a date in quotes, as in `visit > '2020-01-20'`."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array
from ....errors import DataError
from ...columns import series
from .values import Column, Numbers

DAYS = "days_since_1970"
"""The key in `DataFrame.attrs` that marks the columns of numbers which are R's dates."""
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")


def as_seconds(first: Any, second: Any, *, is_equality: bool) -> tuple[Any, Any]:
    """Return a column and a date, both as seconds since 1970. Any other pair is returned as it is."""
    column, text = (second, first) if isinstance(first, str) else (first, second)
    is_date = isinstance(text, str) and _ISO.fullmatch(text)
    if not (is_date and isinstance(column, Column)) or column.is_ordered:
        return first, second
    seconds = _column_seconds(column, text, is_equality=is_equality)
    if seconds is None:
        return first, second
    pair = (Numbers(seconds), _seconds(text))
    return pair[::-1] if isinstance(first, str) else pair


def _column_seconds(column: Column, date: str, *, is_equality: bool) -> Array | None:
    """Return a column's dates as seconds since 1970, or `None` if it is to be compared with `date` as labels."""
    if column.frame.attrs.get(DAYS, {}).get(column.name):
        return column.numbers.values * 86400
    dates = series(column.frame, column.name)
    codes, distinct = pd.factorize(dates.dt.tz_localize(None) if getattr(dates.dtype, "tz", None) else dates)
    texts = [str(value).strip() for value in distinct]
    non_date = next((written for written in texts if written and not _ISO.fullmatch(written)), None)
    are_spelt_alike = all(isinstance(value, str) and len(value) == len(date) for value in distinct)
    if is_equality and (non_date is not None or are_spelt_alike):
        return None
    if non_date is not None:
        raise DataError(
            f"Column {column.name!r} has {non_date!r}, which cannot be compared with a date. Store the column as "
            "dates, or as text such as 2020-01-20."
        )
    seconds: Array = np.array([*map(_seconds, texts), np.nan])[codes]
    return seconds[column.rows]


def _seconds(text: str) -> float:
    """Return an ISO date as seconds since 1970, or NaN for an empty text."""
    try:
        return float(np.datetime64(text, "us").astype(np.int64)) / 1e6 if text else np.nan
    except ValueError:
        raise DataError(f"{text!r} is not a date. Write the year, the month and the day, as in 2020-01-20.") from None
