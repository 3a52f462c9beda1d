"""The check that every optimum has to pass, restricted or not, before anything is computed from it.

Problems are whitened, so one unit is one standard error and the tolerances are free of the data's units.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .._arrays import Array, as_divisor, norms, qr

TOLERANCE = 1e-6
"""The miss of the first-order conditions that an optimum is allowed, in standard errors."""
SAME_LOSS = 0.005
"""The difference within which log-likelihoods count as equal: the rounding error of a sum of 10^12 terms."""


@dataclass(frozen=True)
class Solution:
    """Minimisers in whitened coordinates, one row per replication."""

    point: Array
    active: Array
    """Which constraints hold with equality."""
    n_binding: Array
    """How many independent inequalities have a positive multiplier."""


def nonnegative_fit(rows: Array, target: Array) -> tuple[Array, float]:
    """Return the coefficients and the residual norm of the non-negative least-squares fit of `target` on `rows`.

    The method is Lawson and Hanson's (1974).
    """
    if not len(rows):
        return np.zeros(0), float(norms(target))
    weights = nnls(rows.T, target, maxiter=30 * len(rows) + 100)[0]
    return weights, float(norms(weights @ rows - target))


def orthogonal_to(rows: Array, vectors: Array) -> Array:
    """Return the residuals of `vectors` after projection on linearly independent `rows`."""
    if not len(rows):
        return vectors
    basis = qr(rows.T)[0]
    return np.asarray(vectors - (vectors @ basis) @ basis.T)


def is_optimum(residual: Array | float, tolerance: float, loss: Array | float, known_loss: Array | float) -> Array:
    """Mark each point that is finite, meets its first-order conditions, and is no worse than a known feasible one.

    `residual` is the part of the gradient that no constraint accounts for, in standard errors. `tolerance` must not
    depend on the point, or a search that runs away would excuse itself.
    """
    with np.errstate(over="ignore"):  # a start outside the model has the largest loss that there is
        is_no_worse = loss <= known_loss + SAME_LOSS + TOLERANCE * np.abs(known_loss)
    return np.asarray(np.isfinite(loss) & (residual <= tolerance) & is_no_worse)


def violations(values: Array, n_equalities: int) -> Array:
    """Return how far each constraint is from being met, which is 0 where it is met."""
    return np.where(np.arange(values.shape[-1]) < n_equalities, np.abs(values), np.maximum(-values, 0))


def verified(
    point: Array,
    gradient: Array,
    values: Array,
    jacobian: Array,
    n_equalities: int,
    *,
    distance: float = 0.0,
    noise: float = 0.0,
    loss: float = 0.0,
    known_loss: float = np.inf,
) -> Solution | None:
    """Return `point` as a solution if it is feasible and passes `is_optimum`, and otherwise `None`.

    The first-order conditions are Karush, Kuhn and Tucker's: `gradient = jacobian' m`, with `m >= 0` on binding
    inequalities and `m = 0` on slack ones. Tolerances grow with the `distance` of the estimates from the linearised
    constraints. `noise` is the rounding error of the problem's own functions. Both are in standard errors.
    """
    if not all(np.isfinite(part).all() for part in (point, gradient, values, jacobian)):
        return None
    lengths = as_divisor(norms(jacobian))
    slack, rows = values / lengths, jacobian / lengths[:, None]
    margin = 1e-9 * (1 + distance) + noise
    if (violations(slack, n_equalities) > margin).any():
        return None
    active = slack <= margin
    equalities, binding = rows[:n_equalities], rows[n_equalities:][active[n_equalities:]]
    multipliers, residual = nonnegative_fit(orthogonal_to(equalities, binding), orthogonal_to(equalities, gradient))
    if not is_optimum(residual, TOLERANCE * (1 + distance) + noise, loss, known_loss):
        return None
    return Solution(point[None], active[None], np.array([np.count_nonzero(multipliers)]))
