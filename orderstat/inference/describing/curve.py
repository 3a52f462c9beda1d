"""The fitted curve behind the stretches of a figure, with its pointwise band."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...language.expressions import Expression
from ...language.levels import Stretch, quoted
from ...language.meaning import Reader, Side
from ...language.vocabulary import Vocabulary

_POINTS = 41
"""The most values at which a curve is drawn, which trades its smoothness against the time to estimate each."""
_REACH = 2
"""A figure ends this many times the width of the inner stretches beyond them, so that a wild value cannot fill it."""


def stretch_data(stretches: Sequence[Stretch]) -> list[dict[str, Any]]:
    """Return each stretch's label, ends and mean as plain data."""
    return [{"label": stretch, "low": stretch.low, "mean": stretch.mean, "high": stretch.high} for stretch in stretches]


def grid_over(stretches: Sequence[Stretch]) -> list[float]:
    """Return the values at which to draw the curve. Half are spaced as the rows are, as it can turn fastest there."""
    low, high = stretches[0].low, stretches[-1].high
    inner_low, inner_high = stretches[0].high, stretches[-1].low
    if len(stretches) > 3 and any(stretch.low < stretch.high for stretch in stretches):
        low = max(low, inner_low - _REACH * (inner_high - inner_low))
        high = min(high, inner_high + _REACH * (inner_high - inner_low))
    breaks = [low, *(stretch.high for stretch in stretches[:-1]), high]
    by_rows = np.interp(np.linspace(0, len(stretches), _POINTS // 2), range(len(breaks)), breaks)
    return list(np.unique([*np.linspace(low, high, _POINTS // 2 + 1), *by_rows]).clip(low, high).tolist())


def at_value(side: Side, factor: str, stretch: str, value: float, vocabulary: Vocabulary) -> Expression:
    """Return a side that is an average over this stretch, taken at one value of the covariate instead."""

    def moved(name: str) -> str:
        for end in ",]":
            name = name.replace(f"{factor}={stretch}{end}", f"{factor}={value!r}{end}")
        return quoted(name)

    names = set(side.names)
    text = " ".join(moved(token.text) if token.text in names else token.text for token in side.tokens)
    return Reader(text, vocabulary).expression()
