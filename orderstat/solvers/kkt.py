"""The Karush-Kuhn-Tucker conditions that every reported solution has to pass.

Problems are whitened, so one unit is one standard error and the tolerances are free of the data's units.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .._arrays import Array, norms, positive, qr

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Solution:
    """Minimisers in whitened coordinates, one row per replication."""

    point: Array
    active: Array
    """Which constraints hold with equality."""
    held: Array
    """How many independent inequalities have a positive multiplier."""


def nonnegative_fit(rows: Array, target: Array) -> tuple[Array, float]:
    """Non-negative least squares (Lawson and Hanson 1974) of `target` on `rows`: coefficients and residual norm."""
    if not len(rows):
        return np.zeros(0), float(norms(target))
    weights = nnls(rows.T, target, maxiter=30 * len(rows) + 100)[0]
    return weights, float(norms(weights @ rows - target))


def orthogonal_to(rows: Array, vectors: Array) -> Array:
    """The residuals of `vectors` after projection on linearly independent `rows`."""
    if not len(rows):
        return vectors
    basis = qr(rows.T)[0]
    return np.asarray(vectors - (vectors @ basis) @ basis.T)


def verified(
    point: Array, gradient: Array, values: Array, jacobian: Array, n_equalities: int, noise: float = 0.0
) -> Solution | None:
    """The solution, if `point` is feasible and `gradient = jacobian' m`, with `m >= 0` on binding inequalities.

    Slack rows have no multiplier. `noise` is the rounding error of the problem's own functions, in whitened units.
    """
    if not all(np.isfinite(part).all() for part in (point, gradient, values, jacobian)):
        return None
    lengths = positive(norms(jacobian))
    slack, rows = values / lengths, jacobian / lengths[:, None]
    size = 1 + float(norms(point))
    margin = 1e-9 * size + noise
    active = slack <= margin
    if (slack < -margin).any() or not active[:n_equalities].all():
        return None
    equalities, binding = rows[:n_equalities], rows[n_equalities:][active[n_equalities:]]
    multipliers, miss = nonnegative_fit(orthogonal_to(equalities, binding), orthogonal_to(equalities, gradient))
    if miss > TOLERANCE * size + noise:
        return None
    return Solution(point[None], active[None], np.array([np.count_nonzero(multipliers)]))
