"""Warnings about data for which the chosen errors are unsafe."""

import numpy as np
from scipy import special

from ..._arrays import Array
from ...errors import warn
from .gaussian import CellRegression


def warn_if_unequal_variances(regression: CellRegression) -> None:
    """Pooling misleads when variances and sizes both differ. Bartlett's test screens out chance."""
    design = regression.identified.design
    cells = np.flatnonzero(regression.cell_df[0] >= 2)
    sizes = design.counts[cells]
    squares = regression.squares[0, cells]
    if len(cells) < 2 or sizes.max() < 1.5 * sizes.min() or not squares.any():
        return
    df = regression.cell_df[0, cells]
    variances = np.maximum(squares / df, 1e-12 * squares.sum() / df.sum())
    if _bartlett(variances, df) < 0.005 and variances.max() > 2 * variances.min():
        low, high = (
            f"{np.sqrt(variances[index]):.3g} in {design.cell_name(cells[index])} (n = {sizes[index]})"
            for index in (variances.argmin(), variances.argmax())
        )
        warn(
            f"Cell sizes and residual variances are both unequal (standard deviation {low}, {high}), so a "
            "pooled variance may give wrong p-values. Use variance='by_cell'."
        )


def _bartlett(variances: Array, df: Array) -> float:
    pooled = df @ variances / df.sum()
    correction = 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * (len(df) - 1))
    statistic = -df @ np.log(variances / pooled) / correction
    return float(special.chdtrc(len(df) - 1, statistic))
