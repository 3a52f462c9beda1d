"""Sums over intervals of slots, without a subtraction.

A risk set is the rows whose interval of times covers one time. As the difference of two running sums, its total would
be lost beside the far larger risks of other times or strata. So each interval is cut where its two ends first differ in
binary notation: into the end of one block of `2^level` slots, and the beginning of the next. Running sums within those
blocks then only ever add.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array


class _Pieces(NamedTuple):
    """Pieces that reach from a slot to the beginning of its block, or to its end."""

    rows: Array
    slots: Array
    block: int
    direction: int
    """The way in which the pieces reach: -1 toward their block's beginning, and 1 toward its end."""


class Intervals:
    """Intervals of slots. Row `i` covers `first[i]` to `last[i]`, or none if `last[i]` is the smaller.

    `size` is a power of 2, and there are `count` blocks of that size.
    """

    def __init__(self, first: Array, last: Array, size: int, count: int) -> None:
        self._n_rows = len(first)
        self._n_slots = size * count
        is_prefix = first % size == 0
        rows = np.flatnonzero(is_prefix & (first <= last))
        self._pieces = [_Pieces(rows, last[rows], size, -1)]
        others = np.flatnonzero(~is_prefix & (first <= last))
        levels = np.frexp(first[others] ^ last[others])[1] - 1
        for level in np.unique(levels).tolist():
            rows = others[levels == level]
            self._pieces.append(_Pieces(rows, last[rows], 2 ** max(level, 0), -1))
            if level >= 0:
                self._pieces.append(_Pieces(rows, first[rows], 2**level, 1))

    def by_slot(self, values: Array) -> Array:
        """Return for each slot the sum of the values of the rows that cover it."""
        totals = np.zeros(self._n_slots)
        for rows, slots, block, direction in self._pieces:
            totals += _running(np.bincount(slots, values[rows], self._n_slots), block, direction)
        return totals

    def by_row(self, values: Array) -> Array:
        """Return for each row the sum of the values of the slots that it covers."""
        totals = np.zeros(self._n_rows)
        for rows, slots, block, direction in self._pieces:
            totals[rows] += _running(values, block, -direction)[slots]
        return totals


def _running(values: Array, block: int, direction: int) -> Array:
    """Return the running sums within each block, in this direction."""
    return np.asarray(values.reshape(-1, block)[:, ::direction].cumsum(axis=1)[:, ::direction].ravel())
