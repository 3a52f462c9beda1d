"""The verified minimum of minus a mixed model's log-likelihood."""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize

from ..._arrays import Array, gram, norms
from ...errors import ConvergenceError
from ...solvers.kkt import is_optimum

Loss: TypeAlias = Callable[[Array], tuple[float, Array]]
"""A function that gives a value and its gradient. The value is not finite where the parameters give no valid model."""

_TOLERANCE = 3e-3
"""How far from the minimum a search may end, in standard errors. A last Newton step removes nearly all of that."""
_FLAT = 1e-5
"""The curvature, in the units of the search, below which the data say nothing about a direction."""


class Minimum(NamedTuple):
    point: Array
    loss: float
    error_factor: Array
    """A factor of the inverse curvature, in the directions that the data determine."""


def minimum(
    loss: Loss, starts: Iterable[Array], scale: Array, known_loss: float = np.inf, step: float = 1e-3
) -> Minimum:
    """Return the verified minimum from the first start that leads to one. `known_loss` is that of some other point.

    The columns of `scale` are rough standard errors, and the Hessian comes from differences over `step` of them.
    """
    for start in starts:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            optimum = _from_start(_scaled(loss, start, scale), scale.shape[1], known_loss, step)
        if optimum is not None:
            return Minimum(start + scale @ optimum.point, optimum.loss, scale @ optimum.error_factor)
    raise ConvergenceError(
        "The search for the maximum of the mixed model's likelihood did not converge from any start, so nothing is "
        "computed from it. Use fewer random terms, or || for |."
    )


def _scaled(loss: Loss, start: Array, scale: Array) -> Loss:
    """Return the loss as a function of steps from `start` along the columns of `scale`; infinite where it fails."""

    def at(point: Array) -> tuple[float, Array]:
        """Return the loss after these steps, and its gradient by them."""
        try:
            value, gradient = loss(start + scale @ point)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(point))
        is_valid = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient @ scale) if is_valid else (np.inf, np.zeros(len(point)))

    return at


def _from_start(loss: Loss, size: int, known_loss: float, step: float) -> Minimum | None:
    """Return the verified minimum that BFGS reaches from 0, or `None`.

    The search starts anew from the true curvature wherever it stops short.
    """
    point = np.zeros(size)
    inverse = np.eye(size)
    for gtol in np.geomspace(1e-4, 1e-7, 6):  # where the loss is flatter than expected, a small slope is a long way
        bfgs = minimize(loss, point, jac=True, method="BFGS", options={"gtol": gtol, "hess_inv0": inverse})
        point = bfgs.x
        beside = [loss(point + sign * step * direction) for sign in (1, -1) for direction in np.eye(size)]
        if not np.isfinite([bfgs.fun, *(value for value, _ in beside)]).all():
            return None
        ahead, behind = np.split(np.array([gradient for _, gradient in beside]), 2)
        bends, axes = np.linalg.eigh((ahead - behind + (ahead - behind).T) / (4 * step))
        root = axes / np.sqrt(np.maximum(np.abs(bends), 10 * _FLAT))
        inverse = (gram(root) + gram(root).T) / 2
        if bends[0] < -_FLAT:  # at a variance of 0 the gradient is 0 whatever the data, so this may be a saddle
            lowest, moved = min((loss(point + length * axes[:, 0])[0], length) for length in (0.3, 3, -0.3, -3))
            is_saddle = lowest < bfgs.fun - 1e-7
            if is_saddle:
                point = point + moved * axes[:, 0]
                inverse = np.eye(size)
                continue
        newton_decrement = norms(bfgs.jac @ root)
        if is_optimum(newton_decrement, _TOLERANCE, bfgs.fun, known_loss):
            error_factor = axes[:, bends > _FLAT] / np.sqrt(bends[bends > _FLAT])
            return Minimum(point - gram(error_factor) @ bfgs.jac, float(bfgs.fun), error_factor)
        if newton_decrement <= _TOLERANCE:  # a local minimum
            return None
    return None


def with_numerical_gradient(function: Callable[[Array], float], scale: Array, step: float) -> Loss:
    """Return another library's deviance as a loss, with central differences along the columns of `scale`."""
    back = np.linalg.pinv(scale)

    def loss(point: Array) -> tuple[float, Array]:
        """Return the function's value, and its gradient by central differences."""
        slopes = [
            (function(point + step * column) - function(point - step * column)) / (2 * step) for column in scale.T
        ]
        return function(point), np.array(slopes) @ back

    return loss
