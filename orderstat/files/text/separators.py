"""Counting and measuring the fields of many lines at once."""

import numpy as np

from ..._arrays import Array

_NEWLINE = ord("\n")
_QUOTE = ord('"')
_ZERO = ord("0")


def field_ends(block: bytes, delimiter: str) -> Array:
    """Return the position of each delimiter and line end that is not within quotes."""
    data = np.frombuffer(block, np.uint8)
    is_end = (data == ord(delimiter)) | (data == _NEWLINE)
    if _QUOTE not in block:
        return np.flatnonzero(is_end)
    positions = np.flatnonzero(is_end | (data == _QUOTE))
    is_quote = data.take(positions) == _QUOTE
    is_quoted = np.logical_xor.accumulate(is_quote)  # after an odd number of quotes
    return positions.compress(~(is_quote | is_quoted))


def field_table(block: bytes, delimiter: str, width: int) -> Array | None:
    """Return the `field_ends` with a row for each record, or `None` unless all are whole and have `width` fields."""
    data = np.frombuffer(block, np.uint8)
    ends = field_ends(block, delimiter)
    if not len(ends) or len(ends) % width or ends[-1] != len(block) - 1:
        return None
    table = ends.reshape(-1, width)
    records = np.count_nonzero(data == _NEWLINE)
    if records != len(table):  # some line ends may be within quotes
        records = np.count_nonzero(data.take(ends) == _NEWLINE)
    return table if records == len(table) and (data.take(table[:, -1]) == _NEWLINE).all() else None


def number_widths(data: Array, starts: Array, ends: Array, *, is_needed: bool) -> tuple[int, int]:
    """Return the width of the shortest number among these fields, and that of the longest with a leading zero.

    If there is none of the latter, both are 0 unless `is_needed`.
    """
    initial = data.take(starts)
    while initial.min() <= _QUOTE and (is_skipped := (initial <= _QUOTE) & (starts < ends)).any():  # spaces too
        starts = starts + is_skipped
        initial = data.take(starts)
    zeros = np.flatnonzero(initial == _ZERO)
    padded = zeros[_is_digit(data.take(starts[zeros] + 1))]
    if not (is_needed or len(padded)):
        return 0, 0
    while (is_skipped := (data.take(ends - 1) <= _QUOTE) & (starts < ends)).any():
        ends = ends - is_skipped
    widths = ends - starts
    return int(widths.min(where=_is_digit(initial), initial=len(data))), int(widths[padded].max(initial=0))


def _is_digit(characters: Array) -> Array:
    return (characters >= _ZERO) & (characters <= ord("9"))
