"""The hint that a model's one spread does not fit all its groups, for the families that least squares does not fit."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor
from ...frames.formulas.calculating.values import Categories
from ...inference import tuning
from .residuals import design_shape


class SpreadHint(NamedTuple):
    """A hint that the residuals' spread is unequal, with its p-value."""

    pvalue: float
    words: str
    """The words that follow "The spread of the residuals" in a warning."""
    rows: float
    """The approximate number of rows behind the least certain estimate."""
    level: tuple[str, int] | None = None
    """The factor and the code of its level that is too widely spread, if that is the hint."""

    @property
    def is_faint(self) -> bool:
        return self.pvalue > tuning.CLEAR_SPREAD_HINT


def spread_hint(
    x: Array,
    factors: Mapping[str, Categories],
    residuals: Array,
    rows: Array | slice = slice(None),
    caution: float = 1.0,
) -> SpreadHint | None:
    """Return the clearest hint that the residuals' spread is unequal, if there is one.

    `residuals` belong to these `rows`, and are nearly normal if the model holds. A p-value is multiplied by `caution`
    first.
    """
    shape = design_shape(x[rows], residuals)
    hints = [SpreadHint(4 * shape.spread_pvalue, shape.spread, shape.rows)] if shape.spread else []
    for name, factor in factors.items():
        for hint in _widest_level(name, factor.labels, factor.codes[rows], residuals):
            hints.append(hint._replace(pvalue=hint.pvalue * len(factors)))
    clearest = min(hints, key=lambda hint: hint.pvalue, default=None)
    if clearest and caution * clearest.pvalue < tuning.SPREAD_HINT:
        return clearest._replace(pvalue=caution * clearest.pvalue)
    return None


def _widest_level(name: str, labels: list[str], codes: Array, residuals: Array) -> Iterator[SpreadHint]:
    """Yield the hint from one-sided F tests of each level's variance against that of the others, if they can be made.

    Most of the level goes to the smallest groups, because it is their excess that makes claims false.
    """
    sizes = np.bincount(codes, minlength=len(labels))
    means = np.bincount(codes, residuals) / as_divisor(np.bincount(codes))
    squares = np.bincount(codes, (residuals - means[codes]) ** 2)
    levels = np.flatnonzero(sizes > 1)
    if len(levels) < 2 or not (squares[levels] < squares.sum()).all():
        return
    df = sizes[levels] - 1.0
    df_of_others = df.sum() - df
    variance_of_others = (squares.sum() - squares[levels]) / df_of_others
    ratios = squares[levels] / df / variance_of_others
    pvalues = special.fdtrc(df, df_of_others, ratios) * df**2 * (1 / df**2).sum()
    widest = int(np.argmin(np.where(ratios > 1, pvalues, np.inf)))
    words = f"is {np.sqrt(ratios[widest]):.1f} times as large for {name} = {labels[levels[widest]]} as for the others"
    yield SpreadHint(float(pvalues[widest]), words, float(sizes[levels[widest]]), (name, int(levels[widest])))
