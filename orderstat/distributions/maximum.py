"""The largest of several correlated t statistics: adjusted p-values and the critical value.

A multivariate t vector is `R A u`: a uniform direction `u`, the unit rows `A`, and a radius with `R^2 / d ~ F(d, df)`.
Given the direction, the tail of the maximum is one of F (Genz and Bretz's spherical-radial form), so only
directions are integrated, on scrambled Sobol points. One pass serves every threshold and every step-down subset,
with dependent rows too; SciPy's multivariate t would need an integration for each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.optimize import brentq

from .._arrays import Array, independent_rows, norms
from .._batches import generator

_GRID = np.linspace(-1, 1, 2049)
"""The values to which `m = max(A u)` is rounded, so that its tails can be looked up."""
_SHARES = np.linspace(0, 1, 1025)
"""The knots of the spline for the radius's tail, in `r / (r + sqrt(d))`."""
_SCRAMBLES = 8
_STANDARD_ERROR = 2e-4
"""The standard error of a p-value at which the integration stops. Five of these make the promised 0.001."""
_MOST_POINTS = 2**20
"""The points of each scramble at which the integration stops, whatever its standard error."""
_CHUNK = 1024
_MOST_KEPT = 2**17
"""Coordinates of one scramble's points that are kept for the next call."""
_FAR_TAIL = 2e-4
"""The p-value below which the integral has no relative accuracy, so that Bonferroni's bound is reported."""


@dataclass(frozen=True, eq=False)
class MaxT:
    """One-sided p-values that are adjusted by the distribution of the largest statistic."""

    single_step: Array
    step_down: Array
    critical: Callable[[float], float]
    """The function that returns the value which the maximum exceeds with a given probability."""


def max_t(rows: Array, statistics: Array, df: float) -> MaxT:
    """Return the max-t p-values `P(max T >= t_i)`, for statistics with the correlations of `rows`.

    The integration points are fixed, so every call gives the same.
    """
    order = np.argsort(statistics, kind="stable")
    ascending = statistics[order]
    unit = rows[order] / norms(rows[order])[:, None]
    # This basis depends on the correlations alone, so the result does not change with a model's coding.
    basis, triangle = np.linalg.qr(unit[independent_rows(unit, 1e-7)].T)
    directions = unit @ basis * np.sign(np.diag(triangle))
    dimension = directions.shape[1]
    of_all, of_smaller, overall = _average_over_directions(directions, _radial_tail(ascending[:, None], dimension, df))

    def clipped(estimate: Array, threshold: Array, count: Array | int) -> Array:
        """Keep the integrated p-value between the unadjusted one and Bonferroni's for `count` tests."""
        alone = special.stdtr(df, -threshold)
        bonferroni = np.minimum(count * alone, 1)
        return np.asarray(np.clip(estimate, np.maximum(alone, np.minimum(bonferroni, _FAR_TAIL)), bonferroni))

    single_step = clipped(of_all, ascending, len(rows))
    # Westfall and Young's (1993) step-down: the maximum is over the statistics no larger, and p-values are monotone.
    step_down = clipped(of_smaller, ascending, np.arange(1, len(rows) + 1))
    step_down = np.minimum(np.maximum.accumulate(step_down[::-1])[::-1], single_step)

    def critical(alpha: float) -> float:
        """Return the value that the maximum exceeds with the chance `alpha`; it lies between t's and Bonferroni's."""

        def excess(threshold: float) -> float:
            point = np.array(threshold)
            return float(clipped(_radial_tail(point, dimension, df) @ overall, point, len(rows))) - alpha

        low, high = -special.stdtrit(min(df, 1e10), [alpha, alpha / len(rows)])
        return float(brentq(excess, low - 1e-3, high + 1e-3, xtol=1e-10))

    back = np.argsort(order)
    return MaxT(single_step[back], step_down[back], critical)


def _radial_tail(threshold: Array, dimension: int, df: float) -> Array:
    """Return `P(R m >= threshold)` for each `m = max(A u)` on the grid."""
    size = np.clip(np.abs(threshold), 1e-100, 1e100)
    beyond = _radius_tail(dimension, df)(size / (size + np.sqrt(dimension) * np.abs(_GRID)))
    return np.where(threshold > 0, np.where(_GRID > 0, beyond, 0), np.where(_GRID >= 0, 1, 1 - beyond))


@lru_cache(32)
def _radius_tail(dimension: int, df: float) -> Callable[[Array], Array]:
    """Return the radius's tail `P(R >= r)` as a spline in `r / (r + sqrt(d))`.

    It is the tail of `F(d, df)` at `r^2 / d`, which is slower to evaluate.
    """
    from scipy.interpolate import CubicSpline

    ratio = (_SHARES[:-1] / (1 - _SHARES[:-1])) ** 2
    tails = special.chdtrc(dimension, dimension * ratio) if np.isinf(df) else special.fdtrc(dimension, df, ratio)
    spline: Callable[[Array], Array] = CubicSpline(_SHARES, np.append(tails, 0))
    return spline


def _average_over_directions(directions: Array, tails: Array) -> tuple[Array, Array, Array]:
    """Average the radial tails over directions, doubling the points until the standard error is small enough.

    Return `P(max T >= t_i)` over all rows, that probability over the rows up to `i`, and the distribution of `m` on the
    grid.
    """
    count, dimension = directions.shape
    middle = len(_GRID) // 2
    in_grid_steps = (middle * directions).astype(np.float32)
    to_nearest_index = np.float32(middle + 0.5)  # the half makes truncation round
    # Each scramble has its own totals, whose spread gives the standard error.
    tail_sums = np.zeros((_SCRAMBLES, count))
    frequencies = np.zeros((_SCRAMBLES, len(_GRID)))
    scramble_starts = np.arange(_SCRAMBLES)[:, None] * len(_GRID)
    n_points = 0
    while n_points < _MOST_POINTS:
        n_new = max(n_points, _CHUNK)
        source = _kept_points if (n_points + n_new) * dimension <= _MOST_KEPT else _points
        for chunk in source(dimension, n_points, n_new):
            # Each `A u`, and `m` as their running maximum over the rows, is held as an index of the grid.
            projections = (in_grid_steps @ chunk + to_nearest_index).astype(np.int16)
            largest = np.zeros((_SCRAMBLES, _CHUNK), dtype=np.int16)
            for row, projection in enumerate(projections):
                np.maximum(largest, projection.reshape(largest.shape), out=largest)
                tail_sums[:, row] += tails[row].take(largest, mode="clip").sum(axis=1)
            bins = (largest + scramble_starts).ravel()
            frequencies += np.bincount(bins, minlength=frequencies.size).reshape(frequencies.shape)
        n_points += n_new
        averages = np.array([frequencies @ tails.T, tail_sums]) / n_points
        standard_error = averages.std(axis=1, ddof=1).max() / np.sqrt(_SCRAMBLES)
        if standard_error < _STANDARD_ERROR:
            break
    of_all, of_smaller = averages
    distribution = frequencies.sum(axis=0) / frequencies.sum()
    return of_all.mean(axis=0), of_smaller.mean(axis=0), distribution


def _points(dimension: int, start: int, count: int) -> Iterator[Array]:
    """Yield uniform directions, a chunk from every scramble at a time, shaped `(dimension, scrambles * chunk)`."""
    from scipy.stats import qmc

    engines = [qmc.Sobol(dimension, rng=generator(0, scramble)) for scramble in range(_SCRAMBLES)]
    engines = [engine.fast_forward(start) for engine in engines] if start else engines
    for _ in range(count // _CHUNK):
        normal = special.ndtri(np.vstack([engine.random(_CHUNK) for engine in engines]).clip(1e-12, 1 - 1e-12))
        yield np.ascontiguousarray(normal.T / norms(normal), dtype=np.float32)


@lru_cache(24)
def _kept_points(dimension: int, start: int, count: int) -> tuple[Array, ...]:
    return tuple(_points(dimension, start, count))
