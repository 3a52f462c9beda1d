"""P-values adjusted for their number, whatever tests they come from."""

import numpy as np

from .._arrays import Array

CORRECTIONS = ("bh", "by", "holm", "none")


def holm(pvalues: Array | list[float]) -> Array:
    """Return Holm's (1979) adjusted p-values: the running maximum of `(m - i + 1) p_(i)`, capped at 1."""
    order = np.argsort(pvalues, kind="stable")
    scaled = np.asarray(pvalues)[order] * np.arange(len(order), 0, -1)
    return np.asarray(np.minimum(np.maximum.accumulate(scaled), 1)[np.argsort(order)])


def benjamini_hochberg(pvalues: Array) -> Array:
    """Return Benjamini and Hochberg's (1995) adjusted p-values: the smallest `m p_(j) / j` among `j >= i`."""
    order = np.argsort(pvalues)
    scaled = pvalues[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted


def corrected(pvalues: Array, correction: str) -> Array:
    """Return the p-values adjusted by one of the `CORRECTIONS`. A NaN stays one, and does not count as a test."""
    tested = ~np.isnan(pvalues)
    adjusted = pvalues.copy()
    if correction == "holm":
        adjusted[tested] = holm(pvalues[tested])
    elif correction != "none":
        # Benjamini and Yekutieli (2001) allow for any dependence by the factor 1 + 1/2 + ... + 1/m.
        factor = np.sum(1 / np.arange(1, tested.sum() + 1)) if correction == "by" else 1
        adjusted[tested] = np.minimum(factor * benjamini_hochberg(pvalues[tested]), 1)
    return adjusted
