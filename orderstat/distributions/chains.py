"""Exact mixing weights (level probabilities) of a simple order on independent means (Miwa, Hayter and Liu 2000).

Restricted means pool into runs. The mean of the run `i..j` has the normal density `phi_ij`, and is independent of
whether the run pools, which it does with the chance `p(i, j)`. The chance that the first `j` groups form `l` rising
levels, the last of them at most `x`, is

    F_l(j, x) = sum over i of  p(i, j) * integral up to x of  phi_ij(t) F_(l-1)(i - 1, t) dt,

and `p(i, j)` is one minus the chance that `i..j` form two or more levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression, minimize_scalar

from .._arrays import Array
from .orthants import collocation

TOLERANCE = 1e-11
"""The distance within which correlations are taken to be those of a simple or a tree order."""
_MOST_SDS = 8.7
"""The standard deviations at which the integrals are cut off. The normal tail beyond is below 1e-17."""


@dataclass(frozen=True, eq=False)
class Chain:
    """A simple order on independent means."""

    sizes: Array
    """Group sizes, up to a factor, under which the successive differences of means have the given correlations."""

    @classmethod
    def of(cls, corr: Array) -> "Chain | None":
        """Return the simple order that rows with these correlations form, or `None` if they form none.

        They form one if `corr` can be permuted to tridiagonal with negative off-diagonal entries. The rows must be
        linearly independent, and not fall into uncorrelated blocks.
        """
        linked = np.abs(corr) > TOLERANCE
        np.fill_diagonal(linked, False)
        degrees = linked.sum(axis=1)
        may_be_path = degrees.max() <= 2 and (degrees == 1).sum() == 2 and degrees.all()
        if not may_be_path or (corr[linked] > 0).any():
            return None
        order = [int(np.argmin(degrees))]
        while following := [int(row) for row in np.flatnonzero(linked[order[-1]]) if row not in order[-2:]]:
            order += following
        return cls(_group_sizes(corr[order[:-1], order[1:]] ** 2)) if len(order) == len(corr) else None

    @property
    def is_balanced(self) -> bool:
        return bool(np.ptp(self.sizes) < TOLERANCE * self.sizes.max())

    def weights(self) -> Array:
        """Return the level probabilities: the chances that `k` restricted means have `l` = 1, ..., `k` levels.

        For equal groups they are `|s(k, l)| / k!`, with Stirling numbers of the first kind.
        """
        if not self.is_balanced:
            return _level_probabilities(self.sizes)
        weights = np.ones(1)  # the next mean starts a level of its own with the chance 1 / count
        for count in range(2, len(self.sizes) + 1):
            weights = np.convolve(weights, [1 - 1 / count, 1 / count])
        return weights

    def faces(self, rng: np.random.Generator, size: int) -> Array:
        """Count how many of `size` null draws have 1, 2, ... levels in their isotonic regression."""
        draws = rng.standard_normal((size, len(self.sizes))) / np.sqrt(self.sizes)
        slack = [len(isotonic_regression(means, weights=self.sizes).weights) - 1 for means in draws]
        return np.bincount(slack, minlength=len(self.sizes))


def _group_sizes(squared_corr: Array) -> Array:
    """Return group sizes `n` that give neighbouring rows these squared correlations, `(1 - g_i) g_(i+1)`.

    Here `g_i = n_(i+1) / (n_i + n_(i+1))` is mean `i`'s share in the variance of row `i`. That leaves `g_1` free up to
    a limit. Take the value with the most even sizes, which are the easiest to integrate.
    """
    is_balanced = np.abs(squared_corr - 0.25).max() < TOLERANCE  # equal groups give correlations of -1/2
    if is_balanced:
        return np.ones(len(squared_corr) + 2)
    limit = 1.0
    for square in squared_corr[::-1].tolist():
        limit = 1 - square / limit

    def log_sizes(logit: float) -> Array:
        """Return the log group sizes that follow if `g_1`, as a share of its limit, has this logit."""
        shares = [limit / (1 + np.exp(-logit))]
        for square in squared_corr.tolist():
            shares.append(square / (1 - shares[-1]))
        return np.cumsum(np.append(0, np.log(shares) - np.log1p(-np.array(shares))))

    # Evenly sized, a chain of k groups has its first share within about 1 / k of the limit.
    best = minimize_scalar(lambda logit: log_sizes(logit).std(), bounds=(-12, 16), options={"xatol": 0.05}).x
    logs = log_sizes(best)
    return np.asarray(np.exp(logs - logs.mean()))


def _level_probabilities(sizes: Array) -> Array:
    """Return the level probabilities `F_l(k, inf)` for `l` = 1, ..., `k`, by the recursion of Miwa, Hayter and Liu."""
    count = len(sizes)
    # Gauss-Legendre nodes in asinh(x) resolve both the narrowest density and the widest.
    narrowest = 1 / np.sqrt(sizes.sum())
    half_width = np.arcsinh(_MOST_SDS / np.sqrt(sizes.min()) / narrowest)
    points, node_weights, cumulative = collocation(20 * int(np.ceil(2 * half_width + 2)))
    x = narrowest * np.sinh(half_width * points)
    jacobian = narrowest * half_width * np.cosh(half_width * points)

    # `from_start[i, j]` is the sum of F over the levels, for the groups from `i` up to but without `j`.
    from_start = np.zeros((count, count + 1, len(x)))
    by_levels = np.zeros((count + 1, count + 1, len(x)))
    by_levels[0, 0] = 1
    for stop in range(1, count + 1):
        precisions = np.cumsum(sizes[stop - 1 :: -1])[::-1, None]
        densities = np.sqrt(precisions / (2 * np.pi)) * np.exp(-precisions * x**2 / 2) * jacobian
        integrands = np.zeros((stop, len(x)))
        for start in range(stop - 1, -1, -1):  # p(start, stop) needs that of the shorter runs that end here
            split = np.einsum("mn,mn->n", from_start[start, start + 1 : stop], densities[start + 1 :])
            densities[start] *= 1 - split @ node_weights
            integrands[start] = split + densities[start]
        from_start[:stop, stop] = integrands @ cumulative
        last_levels = np.einsum("lmn,mn->ln", by_levels[:stop, :stop], densities)
        by_levels[1 : stop + 1, stop] = last_levels @ cumulative
    return np.asarray(last_levels @ node_weights)
