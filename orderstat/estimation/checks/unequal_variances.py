"""Whether pooling one residual variance over groups would mislead."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ...errors import Caution
from .residuals import ResidualShape, bartlett_pvalue

_LEVEL = 0.005
"""The level of the tests of equal variances. A higher one would find more differences, and warn on more clean data."""


def unequal_variances(
    names: Sequence[str], sizes: Array, squares: Array, df: Array, who: str, fix: str, shape: ResidualShape | None
) -> list[Caution]:
    """Return a caution if the groups' variances clearly differ, from their residual sums of squares.

    `who` is the subject of the warning, as in "The cells".

    Bartlett's test takes skew for unequal spread, so the residuals' `shape` has to agree where it is known.
    """
    if (shape and shape.spread_pvalue >= _LEVEL) or bartlett_pvalue(squares, df) >= _LEVEL:
        return []
    groups = np.flatnonzero(df >= 2)
    sd = np.sqrt(squares[groups] / df[groups])
    sd[sd < 1e-12 * sd.max()] = 0  # a constant group
    # Unequal sizes make it worse. A smaller difference is left to the second opinion on each claim.
    tolerated_ratio = max(2, 3 * sizes[groups].min() / sizes[groups].max())
    if sd.max() ** 2 <= tolerated_ratio * sd.min() ** 2:
        return []
    low, high = (
        f"{sd[extreme]:.3g} in {names[groups[extreme]]} (n = {sizes[groups[extreme]]})"
        for extreme in (sd.argmin(), sd.argmax())
    )
    if (sizes == 1).any():
        fix = "A group of one has no variance of its own, so merge it with another or leave it out. " + fix
    if shape and shape.skewness:
        fix = "The residuals are skewed too, and then no method holds its level in small samples."
    finding = f"{who} have unequal variances (standard deviation {low}, {high})"
    return [Caution("unequal variances", f"{finding}, so a pooled variance may give wrong p-values. {fix}")]


def unequal_spread(
    names: Sequence[str], group: Array, residuals: Array, who: str, fix: str, shape: ResidualShape
) -> list[Caution]:
    """Return a caution if the groups' variances clearly differ, from each row's residual."""
    sizes = np.bincount(group)
    return unequal_variances(names, sizes, np.bincount(group, residuals**2), sizes - 1.0, who, fix, shape)
