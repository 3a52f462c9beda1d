"""Newton's method with step halving, for one log-likelihood or a batch of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array, apply, correlation, dots, norms
from .kkt import is_optimum

NOT_CONVERGED = (
    "The search for the maximum of the likelihood did not converge from any start, so nothing is computed from it. "
    "Look for wild values in the columns. With few events, use fewer terms, or a stiffer curve such as ns(x, df=3)."
)
Local: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]
"""A function from points and their data sets' indices to values, gradients and roots of the inverse information."""


class Maximum(NamedTuple):
    """The outcome of a search for the maximum of a log-likelihood, or of a batch of such searches."""

    theta: Array
    """Where the search ended, whether it converged or not."""
    step: Array
    """The Newton step that is left."""
    converged: Array
    """Whether the point has passed the check of an optimum."""
    value: Array
    """The log-likelihood at `theta`."""
    root: Array
    """A factor of the inverse information at `theta`."""


def maximise(local: Local, start: Array, iterations: int, tolerance: float) -> Maximum:
    """Return the verified maxima. A search that fails is tried again, from a standard error beside its start.

    The step is `I^-1 g`; with the expected information, that is Fisher scoring. A search has converged once
    the Newton decrement `g' I^-1 g`, the squared distance left in standard errors, is below `tolerance`.
    """
    everyone = np.arange(len(start))
    maxima = _ascend(local, start, everyone, iterations, tolerance)
    if len(failed := everyone[~maxima.converged]):
        root = local(start[failed], failed)[2]
        direction = np.sin(1 + np.arange(root.shape[2]))
        beside = start[failed] + np.nan_to_num(root @ direction / norms(direction))
        second_try = _ascend(local, beside, failed, iterations, tolerance)
        first_value = np.nan_to_num(maxima.value[failed], nan=-np.inf)
        is_no_worse = is_optimum(0, 0, -second_try.value, -first_value)
        succeeded = second_try.converged & is_no_worse
        for kept, retried in zip(maxima, second_try, strict=True):
            kept[failed[succeeded]] = retried[succeeded]
    return maxima


def _ascend(local: Local, start: Array, which: Array, iterations: int, tolerance: float) -> Maximum:
    """Take Newton's steps from each start, halving those that overshoot, and check the points at which they end."""
    theta = start.copy()
    value, gradient, root = (np.array(part) for part in local(theta, which))
    at_start = value.copy()
    pending = np.arange(len(theta))
    for _ in range(iterations):
        step = apply(root[pending], apply(root[pending].mT, gradient[pending]))
        decrement = dots(gradient[pending], step)
        # The step that is within the tolerance is the last one, and doubles the correct digits.
        goes_on = decrement >= tolerance
        trying = np.flatnonzero(np.isfinite(decrement))
        for halvings in range(50):
            if not len(trying):
                break
            data_sets = pending[trying]
            ahead = theta[data_sets] + step[trying] / 2**halvings
            new_value, new_gradient, new_root = local(ahead, which[data_sets])
            # Near the maximum the value drowns in rounding, but the slope still shows an overshoot.
            is_no_lower = new_value >= value[data_sets] - 1e-9 * np.abs(value[data_sets]) - 1e-9
            accepted = is_no_lower & (dots(new_gradient, step[trying]) >= -decrement[trying] / 2)
            accepted &= np.isfinite(new_root).all(axis=(1, 2))
            for kept, new in zip(
                (theta, value, gradient, root), (ahead, new_value, new_gradient, new_root), strict=True
            ):
                kept[data_sets[accepted]] = new[accepted]
            trying = trying[~accepted & goes_on[trying]]
        goes_on[trying] = False
        pending = pending[goes_on & np.isfinite(decrement)]
        if not len(pending):
            break
    score = apply(root.mT, gradient)
    # The information shrinks as a point runs away, so in its metric the score of such a point grows.
    converged = is_optimum(norms(score), 2 * np.sqrt(tolerance), -value, -at_start) & np.isfinite(theta).all(axis=1)
    return Maximum(theta, apply(root, score), converged, value, root)


def maximise_one(
    local: Callable[[Array], tuple[float, Array, Array | None]], start: Array, iterations: int, tolerance: float
) -> Maximum:
    """Return the verified maximum of a single log-likelihood, by Newton's method with step halving.

    `local` gives the value, the gradient, and a square factor of the inverse information, or `None` if there is none.
    """

    def as_batch(theta: Array, which: Array) -> tuple[Array, Array, Array]:
        value, gradient, root = local(theta[0])
        return np.array([value]), gradient[None], np.full((1, len(start), len(start)), np.nan if root is None else root)

    return Maximum(*(part[0] for part in maximise(as_batch, start[None], iterations, tolerance)))


def inverse_root(information: Array) -> Array | None:
    """Return a factor of the inverse information, or `None` unless the matrix is clearly positive definite."""
    scaled, unit = correlation(information)
    values, vectors = np.linalg.eigh(scaled)
    is_singular = values[0] < 1e-10 or not unit.all()
    return None if is_singular else np.asarray(vectors / np.sqrt(values) / unit[:, None])
