"""Intervals for weighted sums of correlations or proportions, recovered from each one's own limits.

This is the method of variance estimates recovery (Zou and Donner 2008). For one quantity it gives that one's limits;
for a difference, Zou's (2007) interval for correlations and Newcombe's (1998) for proportions.
"""

import numpy as np
from scipy.optimize import brentq

from ..._arrays import Array, norms
from ...language.expressions import Expression
from ...language.links import link_terms

_FARTHEST = 1000.0
"""The cap on a recovered statistic. It brackets the search, and lies far beyond any critical value."""


def recovered_limits(row: Expression, theta: Array, root: Array, quantile: float) -> Array:
    """Return the distances from the estimate down and up to its limits, by variance estimates recovery (MOVER)."""
    terms = link_terms(row)
    factors = root[[link.index for link, _ in terms]]
    errors = norms(factors)
    changes = np.array(
        [
            weight * (link.limits(theta[link.index], quantile * error) - link.forward(theta[[link.index]])[0])
            for (link, weight), error in zip(terms, errors, strict=True)
        ]
    )
    # Each term moves to its limit in the direction of the sum's, and the terms correlate as their parameters do.
    directions = np.sign([weight for _, weight in terms])[:, None] * factors / errors[:, None]
    return norms(np.abs(np.sort(changes, axis=1)).T @ directions)


def recovered_statistic(row: Expression, value: float, theta: Array, root: Array) -> float:
    """Return a test statistic: the quantile at which the interval just reaches 0, with the estimate's sign."""
    is_zero = abs(value) < 1e-12
    if is_zero:
        return 0.0

    def shortfall(quantile: float) -> float:
        down, up = recovered_limits(row, theta, root, quantile)
        return float(abs(value) - (up if value < 0 else down))

    return float(np.sign(value) * (_FARTHEST if shortfall(_FARTHEST) > 0 else brentq(shortfall, 0, _FARTHEST)))
