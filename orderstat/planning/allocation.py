"""Sample sizes, and how they are shared among groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._options import listing, whole_number
from ..errors import DataError
from ..frames.columns import as_names, label

MOST_ROWS = 10**7
"""The most rows of a drawn study, which bounds its memory."""


def sample_sizes(n: Any) -> list[int]:
    """Check one total sample size or several, and return them as a list."""
    return [whole_number("n", size, least=2, most=MOST_ROWS) for size in as_names("n", n)]


def apportion(n: int, shares: Array) -> Array:
    """Return whole cell sizes that add up to `n`, by the largest remainder method."""
    sizes = np.floor(n * shares + 1e-9).astype(int)
    sizes[np.argsort(sizes - n * shares, kind="stable")[: n - sizes.sum()]] += 1
    return np.asarray(sizes)


def whole_step(shares: Array) -> int:
    """Return the step between the sample sizes that fill these shares exactly, or 1 if that step is large."""
    steps = range(len(shares), 4 * len(shares) + 1)
    return next((step for step in steps if np.allclose(step * shares, np.round(step * shares), rtol=0, atol=1e-9)), 1)


def as_ratio(shares: Array) -> str:
    """Return relative sizes as text, such as "2:1:2"."""
    return ":".join(f"{share / shares.min():.3g}" for share in shares)


def positive_by_label(option: str, value: Any, labels: pd.Index) -> Array:
    """Return one positive number for each label, from a single number, a list or a mapping."""
    try:
        if isinstance(value, Mapping | pd.Series) and len(value) == len(labels):
            by_label = {label(key): number for key, number in value.items()}
            value = [by_label[name] for name in labels]
        values = np.broadcast_to(np.asarray(value, dtype=float), len(labels))
    except (KeyError, TypeError, ValueError):
        values = np.zeros(1)
    if not (np.isfinite(values) & (values > 0)).all():
        raise DataError(f"{option} must be one positive number, or one for each of {listing(labels, 30)}.")
    return values
