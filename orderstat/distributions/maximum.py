"""The largest of several correlated t statistics: adjusted p-values and the critical value.

A multivariate t vector is `R A u`: a uniform direction `u`, the unit rows `A`, and a radius with `R^2 / d ~ F(d, df)`.
Given the direction, the tail of the maximum is one of F (Genz and Bretz's spherical-radial form), so only
directions are integrated, on scrambled Sobol points. One pass serves every threshold and every step-down subset,
with dependent rows too; SciPy's multivariate t would need an integration for each.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import brentq

from .._arrays import Array, independent_rows, norms
from .._batches import generator

_GRID = np.linspace(-1, 1, 2049)
_SCRAMBLES = 8
_STANDARD_ERROR = 2e-4
"""Five of these make the promised 0.001."""
_MOST_POINTS = 2**20
_FAR_TAIL = 2e-4
"""Below this the integral has no relative accuracy, and Bonferroni's bound is reported."""


@dataclass(frozen=True, eq=False)
class MaxT:
    single_step: Array
    step_down: Array
    critical: float


def max_t(rows: Array, statistics: Array, df: float, alpha: float) -> MaxT:
    """One-sided `P(max T >= t_i)`, for statistics with the correlations of `rows`. Every call gives the same."""
    order = np.argsort(statistics, kind="stable")
    ascending = statistics[order]
    unit = rows[order] / norms(rows[order])[:, None]
    # This basis depends on the correlations alone, so the result does not change with a model's coding.
    basis, triangle = np.linalg.qr(unit[independent_rows(unit, 1e-7)].T)
    directions = unit @ basis * np.sign(np.diag(triangle))
    dimension = directions.shape[1]
    of_all, of_smaller, overall = _average_over_directions(directions, _radial_tail(ascending[:, None], dimension, df))

    def clipped(estimate: Array, threshold: Array, count: Array | int) -> Array:
        """Between the unadjusted p-value and Bonferroni's."""
        alone = special.stdtr(df, -threshold)
        bonferroni = np.minimum(count * alone, 1)
        return np.asarray(np.clip(estimate, np.maximum(alone, np.minimum(bonferroni, _FAR_TAIL)), bonferroni))

    single_step = clipped(of_all, ascending, len(rows))
    # Westfall and Young's (1993) step-down: the maximum is over the statistics no larger, and p-values are monotone.
    step_down = clipped(of_smaller, ascending, np.arange(1, len(rows) + 1))
    step_down = np.minimum(np.maximum.accumulate(step_down[::-1])[::-1], single_step)

    def excess(threshold: float) -> float:
        point = np.array(threshold)
        return float(clipped(_radial_tail(point, dimension, df) @ overall, point, len(rows))) - alpha

    low, high = -special.stdtrit(min(df, 1e10), [alpha, alpha / len(rows)])
    critical = brentq(excess, low - 1e-3, high + 1e-3, xtol=1e-10)
    back = np.argsort(order)
    return MaxT(single_step[back], step_down[back], float(critical))


def _radial_tail(threshold: Array, dimension: int, df: float) -> Array:
    """`P(R m >= threshold)` for each `m = max(A u)` on the grid: a tail of `F(d, df)` at `(threshold / m)^2 / d`."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        squared = np.nan_to_num((threshold / _GRID) ** 2, nan=np.inf, posinf=np.inf)
        beyond = (
            special.chdtrc(dimension, squared) if np.isinf(df) else special.fdtrc(dimension, df, squared / dimension)
        )
    return np.where(threshold > 0, np.where(_GRID > 0, beyond, 0), np.where(_GRID >= 0, 1, 1 - beyond))


def _average_over_directions(directions: Array, tails: Array) -> tuple[Array, Array, Array]:
    """`P(max T >= t_i)` over all rows; the same over the rows up to `i`; and the distribution of `m` on the grid."""
    from scipy.stats import qmc

    count, dimension = directions.shape
    engines = [qmc.Sobol(dimension, rng=generator(0, scramble)) for scramble in range(_SCRAMBLES)]
    sums = np.zeros((_SCRAMBLES, 2, count))
    overall = np.zeros(len(_GRID))
    chunk = 2 ** int(np.log2(max(2**19 / count, 512)))
    points = 0
    while points < _MOST_POINTS:
        more = max(points, 1024)
        for engine, own in zip(engines, sums, strict=True):
            seen = np.zeros(len(_GRID))
            for _ in range(max(more // chunk, 1)):
                normal = special.ndtri(np.clip(engine.random(min(more, chunk)), 1e-12, 1 - 1e-12))
                maxima = np.maximum.accumulate(directions @ (normal / norms(normal)[:, None]).T, axis=0)
                cells = ((maxima + 1) * (len(_GRID) // 2) + 0.5).astype(np.intp)
                own[1] += np.take_along_axis(tails, cells, axis=1).sum(axis=1)
                seen += np.bincount(cells[-1], minlength=len(_GRID))
            own[0] += tails @ seen
            overall += seen
        points += more
        if sums.std(axis=0, ddof=1).max() / points / np.sqrt(_SCRAMBLES) < _STANDARD_ERROR:
            break
    of_all, of_smaller = sums.mean(axis=0) / points
    return of_all, of_smaller, overall / overall.sum()
