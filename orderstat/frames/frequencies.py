"""Tables in which a row stands for several."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..errors import DataError
from .columns import numbers

MOST_EXPANDED = 2_000_000
"""The most rows to which frequencies are expanded, which bounds the memory that a small table can claim."""
_MOST_IN_ALL = 10**12
_MOST_CHECKED = 20_000
"""About how many rows the checks of residuals see. More would detect smaller departures, and take longer."""


def frequencies_in(frame: pd.DataFrame, name: Any) -> Array:
    """Return a column of frequencies, once it is known to hold whole numbers from 0 up."""
    counts = numbers(frame, name)
    if (wrong := np.flatnonzero(~((counts >= 0) & (counts % 1 == 0)))).size:
        raise DataError(
            f"Column {name!r} has {counts[wrong[0]]:g} in data row {wrong[0] + 1}, but a frequency is a whole number "
            "from 0 up. Correct it; for weights that are no counts, use sample_weights."
        )
    if not 0 < counts.sum() <= _MOST_IN_ALL:
        raise DataError(f"The frequencies in {name!r} must add up to 1 to {_MOST_IN_ALL:,}. Check the column.")
    return counts


def counted_rows(frame: pd.DataFrame, name: Any) -> pd.DataFrame:
    """Return the table without its rows of frequency 0, whose labels are no levels."""
    return frame if name is None else frame[frequencies_in(frame, name) > 0]


def expanded(frame: pd.DataFrame, name: Any) -> pd.DataFrame:
    """Return the table with each row repeated as often as it counts, for the methods that look at single rows."""
    counts = frequencies_in(frame, name)
    if counts.sum() > MOST_EXPANDED:
        raise DataError(
            f"This analysis needs each of the {counts.sum():,.0f} rows that the frequencies stand for, and the limit "
            f"is {MOST_EXPANDED:,}. Use a model with independent rows and plain terms, and no null simulation."
        )
    return frame.iloc[np.repeat(np.arange(len(frame)), counts.astype(np.int64))].reset_index(drop=True)


def repeated_rows(frequencies: Array | None) -> Array | slice:
    """Return an index that repeats each row as often as it counts, or a fixed sample if those are very many."""
    if frequencies is None:
        return slice(None)
    share = min(_MOST_CHECKED / frequencies.sum(), 1)
    counts = frequencies if share == 1 else np.random.default_rng(0).poisson(share * frequencies)
    return np.repeat(np.arange(len(frequencies)), counts.astype(np.int64))
