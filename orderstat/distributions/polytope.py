"""The probability that a standard normal vector satisfies linear inequalities, on the log scale.

This is Genz's (1992) separation of variables on scrambled Sobol points. SciPy's version is not used because
Bayes factors need probabilities that underflow, and more inequalities than dimensions.
"""

import numpy as np
from scipy import special

from .._arrays import Array, norms

_SCRAMBLES = 8
"""The independent scrambles of the Sobol points, whose spread gives the standard error."""
_POINTS = 2**12
"""The Sobol points in each scramble, which trade that error against time."""
_ROUGH_POINTS = 32
"""The Sobol points for each simulated draw, which trade a rough probability's accuracy against time."""
_ROUNDING = 1e-9
"""The size up to which a part of a unit row is taken for rounding error."""


def log_probability(rows: Array, values: Array, rng: np.random.Generator) -> tuple[float, float]:
    """Return `log P(values + rows @ Z >= 0)` for a standard normal `Z`, and its Monte Carlo standard error."""
    from scipy.stats import qmc

    if not len(rows):
        return 0.0, 0.0
    lengths = norms(rows)
    values = values / lengths
    factor = _pivoted_cholesky(rows / lengths[:, None], values)
    estimates = np.array(
        [
            special.logsumexp(_log_integrand(factor, values, qmc.Sobol(factor.shape[1], rng=rng).random(_POINTS)))
            for _ in range(_SCRAMBLES)
        ]
    ) - np.log(_POINTS)
    mean = float(special.logsumexp(estimates) - np.log(_SCRAMBLES))
    error = np.exp(estimates - mean).std(ddof=1) / np.sqrt(_SCRAMBLES) if np.isfinite(mean) else np.inf
    return min(mean, 0.0), float(error)


def rough_log_probabilities(rows: Array, values: Array, rng: np.random.Generator) -> Array:
    """Return `log P(values + rows @ Z >= 0)` for a standard normal `Z`, for each of a batch of `values`.

    The probabilities are right to a few percent, which is enough for the distribution of a simulated Bayes factor.
    """
    from scipy.stats import qmc

    if not len(rows):
        return np.zeros(len(values))
    values = values / norms(rows)
    factor = _pivoted_cholesky(rows / norms(rows)[:, None], values.mean(axis=0))
    uniforms = qmc.Sobol(factor.shape[1], rng=rng).random(1 if factor.shape[1] == 1 else _ROUGH_POINTS)
    log_terms = _log_integrand(factor, np.repeat(values, len(uniforms), axis=0), np.tile(uniforms, (len(values), 1)))
    return np.asarray(special.logsumexp(log_terms.reshape(len(values), -1), axis=1) - np.log(len(uniforms)))


def _pivoted_cholesky(rows: Array, values: Array) -> Array:
    """Return a Cholesky factor of `rows @ rows.T` that takes next the least probable row, given those before."""
    rest = rows.copy()
    expected = values.copy()
    columns = []
    while (live := norms(rest) > _ROUNDING).any():
        bounds = np.where(live, expected / np.maximum(norms(rest), _ROUNDING), np.inf)
        pivot = int(np.argmin(bounds))
        direction = rest[pivot] / norms(rest[pivot])
        column = np.where(live, rest @ direction, 0)
        rest -= np.outer(column, direction)
        # The new variable is set to its truncated mean, the inverse Mills ratio phi(b) / Phi(b).
        expected += column * np.sqrt(2 / np.pi) / special.erfcx(-min(bounds[pivot], 30) / np.sqrt(2))
        columns.append(column)
    return np.column_stack(columns)


def _log_integrand(factor: Array, values: Array, uniforms: Array) -> Array:
    """Return Genz's log integrand at each point: the sum of `log(Phi(high) - Phi(low))` over the variables.

    Each variable is drawn within the limits that those before it set.
    """
    # A row sets a limit on the last variable that it involves.
    last = factor.shape[1] - 1 - np.argmax(np.abs(factor[:, ::-1]) > _ROUNDING, axis=1)
    point = np.zeros_like(uniforms)
    total = np.zeros(len(uniforms))
    for axis in range(factor.shape[1]):
        bounding_rows = factor[last == axis]
        limits = -(values[..., last == axis] + point @ bounding_rows.T) / bounding_rows[:, axis]
        low = limits[:, bounding_rows[:, axis] > 0].max(axis=1, initial=-np.inf)
        high = limits[:, bounding_rows[:, axis] < 0].min(axis=1, initial=np.inf)
        # Mirror an interval into the lower tail, where the distribution function keeps its digits.
        flip = low > -high
        low, high = np.where(flip, -high, low), np.where(flip, -low, high)
        top = special.log_ndtr(high)
        inside = -np.expm1(np.minimum(special.log_ndtr(low) - top, 0))
        with np.errstate(divide="ignore"):
            total += top + np.log(inside)
        share = np.clip(uniforms[:, axis], 1e-12, 1 - 1e-12)
        point[:, axis] = np.where(flip, -1, 1) * special.ndtri_exp(top + np.log1p(-share * inside))
    return total
