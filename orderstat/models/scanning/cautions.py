"""Whether a scan's discoveries have the errors that its tests assume."""

import numpy as np
from scipy import special

from ..._arrays import Array, norms
from ..._batches import generator
from ...errors import Caution
from ...estimation.regression.least_squares import LeastSquares
from ...inference.sampling import batch_size

MOST_CHECKED = 200
_CHANCE = 0.05


def residual_cautions(x: LeastSquares, y: Array) -> list[Caution]:
    """`y` holds the strongest discoveries. Normal residuals have the same shape whatever the estimates are."""
    y = y[:, ~np.isnan(y).any(axis=0)]
    if y.shape[1] < 3 or x.df < 4:
        return []
    normal = generator(0, 1).standard_normal((x.nobs, max(min(1000, batch_size(x.nobs)), 100)))
    odd = int((_unevenness(x, y) > np.quantile(_unevenness(x, normal), 1 - _CHANCE) + 1e-9).sum())
    if odd < 0.2 * y.shape[1] or special.bdtrc(odd - 1, y.shape[1], _CHANCE) > 0.002:
        return []
    text = (
        f"In {odd} of the {y.shape[1]} strongest outcomes the residuals are unequally spread or have outliers, where "
        "chance gives 1 in 20. More of the discoveries may be false than the level says. Scan logarithms or ranks, or "
        "check an outcome with result(outcome), which gives a second opinion."
    )
    return [Caution("not normal", text)]


def _unevenness(x: LeastSquares, y: Array) -> Array:
    """Breusch and Pagan's (1979) statistic, in the original form that heavy tails raise too."""
    squares = x.fit(y)[1] ** 2 / np.maximum(1 - x.leverage, 1e-6)[:, None]
    return norms((squares / squares.mean(axis=0) - 1).T @ x.basis) ** 2
