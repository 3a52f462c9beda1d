"""The chi-bar-square and F-bar distributions (Silvapulle and Sen 2005): `P(T >= t) = sum of w_k P(T_k >= t)`."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.optimize import brentq

from .._arrays import Array, frozen
from .._batches import Seed
from ..errors import DataError

_TINY = 1e-290
"""The tail probability below which underflow is near, so that its logarithm is computed directly."""
_SUM_TOLERANCE = 1e-3
"""How far a user's weights may miss a sum of 1, as a rule of thumb that admits weights which were rounded."""


def component_tails(statistic: ArrayLike, degrees: Array, df: ArrayLike) -> Array:
    """Return `P(chi2_k >= t)`, or `P(F(k, df) >= t / k)` for finite `df`, along a new last axis over `k`."""
    t = np.maximum(np.asarray(statistic, dtype=float), 0)[..., None]
    nu = np.asarray(df)[..., None]
    k = np.maximum(degrees, 1)
    tails = special.chdtrc(k, t) if np.isinf(nu).all() else special.fdtrc(k, nu, t / k)
    return np.where(degrees == 0, np.where(np.isnan(t), np.nan, t == 0), tails)


def _log_tail(t: float, k: int, df: float) -> float:
    """Return the logarithm of a component's upper tail, also where the tail itself underflows."""
    if np.isinf(t):
        return -np.inf
    return _log_chi_square_tail(t, k) if np.isinf(df) else _log_f_tail(t, k, df)


def _log_chi_square_tail(t: float, k: int) -> float:
    """Return `log P(chi2_k >= t)`.

    The tail is `exp(-t/2)` times the sum of `(t/2)^p / p!` over `p = k/2 - 1, k/2 - 2, ...`, and an odd `k` adds
    `2 Phi(-sqrt t)`.
    """
    powers = np.arange(k / 2 - 1, -0.25, -1)
    terms = list(powers * np.log(t / 2) - special.gammaln(powers + 1) - t / 2)
    if k % 2:
        terms.append(np.log(2) + special.log_ndtr(-np.sqrt(t)))
    return float(special.logsumexp(terms))


def _log_f_tail(t: float, k: int, df: float) -> float:
    """Return `log P(F(k, df) >= t / k)`.

    The tail is the incomplete beta function `I_x(a, b)`. Its continued fraction (DLMF 8.17.22) is summed backwards.
    """
    a, b = df / 2, k / 2
    x = df / (df + t)
    fraction = 1.0
    for m in range(200, -1, -1):
        fraction = 1 + (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2)) / fraction
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / fraction
    return float(-a * np.log1p(t / df) - b * np.log1p(df / t) - special.betaln(a, b) - np.log(a * fraction))


@dataclass(frozen=True, eq=False)
class _Mixture:
    """The mixture of `k * F(k, df)` with `weights[k]`, whose components are chi-square if `df` is infinite."""

    weights: Array
    df: float

    def __init__(self, weights: ArrayLike, df: float) -> None:
        try:
            values = np.asarray(weights, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError("weights must be a list of numbers.") from error
        if values.ndim != 1 or not (values >= 0).all() or not abs(values.sum() - 1) <= _SUM_TOLERANCE:
            raise DataError("weights must be a list of non-negative numbers that sum to 1.")
        object.__setattr__(self, "weights", frozen(values / values.sum()))
        object.__setattr__(self, "df", float(df))

    def sf(self, x: ArrayLike) -> Any:
        """Return `P(T >= x)`, the p-value of a statistic. It is 1 at 0, where the distribution has an atom."""
        tails = component_tails(x, np.arange(len(self.weights)), self.df) @ self.weights
        return np.where(np.asarray(x) <= 0, 1.0, np.minimum(tails, 1))[()]

    def logsf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `sf`, which is finite also where `sf` underflows."""
        t = np.atleast_1d(np.asarray(x, dtype=float))
        tails = self.sf(t)
        result = np.log(np.maximum(tails, _TINY))
        degrees = np.flatnonzero(self.weights[1:]) + 1
        for index in zip(*np.nonzero(tails <= _TINY), strict=True):
            terms = [np.log(self.weights[k]) + _log_tail(t[index], int(k), self.df) for k in degrees]
            result[index] = np.logaddexp.reduce([-np.inf, *terms])
        return result.reshape(np.shape(x))[()]

    def cdf(self, x: ArrayLike) -> Any:
        """Return `P(T <= x)`, which is `weights[0]` at 0."""
        t = np.asarray(x, dtype=float)
        k = np.arange(1, len(self.weights))
        clipped = np.maximum(t, 0)[..., None]
        parts = special.chdtr(k, clipped) if np.isinf(self.df) else special.fdtr(k, self.df, clipped / k)
        return np.where(t < 0, 0.0, np.minimum(self.weights[0] + parts @ self.weights[1:], 1))[()]

    def isf(self, q: ArrayLike) -> Any:
        """Return the critical value: the smallest `x` with `P(T > x) <= q`."""
        return np.vectorize(self._critical_value, otypes=[float])(q)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the quantile: the smallest `x` with `P(T <= x) >= q`."""
        return self.isf(1 - np.asarray(q, dtype=float))

    def rvs(self, size: int | tuple[int, ...] | None = None, *, rng: Seed = None) -> Any:
        """Return random draws from the distribution."""
        generator = np.random.default_rng(rng)
        degrees = generator.choice(len(self.weights), size=size, p=self.weights)
        draws = generator.gamma(np.asarray(degrees) / 2, 2)
        return draws if np.isinf(self.df) else draws * self.df / generator.chisquare(self.df, size)

    def _critical_value(self, q: float) -> float:
        """Return the smallest `x` with `P(T > x) <= q`, for a single probability."""
        if not 0 <= q <= 1:
            raise DataError(f"A probability must lie between 0 and 1, not {q}.")
        is_in_the_atom = q >= self.weights[1:].sum() * (1 - 1e-15)
        if is_in_the_atom:
            return 0.0
        overflows = q == 0 or self.logsf(1e300) > np.log(q)
        if overflows:
            return np.inf
        # On the log scale the root keeps its digits, be it tiny or huge.
        return float(np.exp(brentq(lambda u: self.logsf(np.exp(u)) - np.log(q), -200, 691, xtol=1e-14)))


class ChiBarSquare(_Mixture):
    """The mixture of chi-square distributions with 0, 1, 2, ... degrees of freedom.

    Parameters
    ----------
    weights : array_like or Weights
        `weights[k]` goes with `k` degrees of freedom.

    References
    ----------
    - Bartholomew (1959), *Biometrika* 46.
    - Kudô (1963), *Biometrika* 50.
    - Silvapulle and Sen (2005), *Constrained Statistical Inference*, Wiley.

    Examples
    --------
    >>> print(round(ChiBarSquare([0.5, 0.5]).isf(0.05), 4))
    2.7055
    """

    def __init__(self, weights: ArrayLike) -> None:
        super().__init__(weights, np.inf)


class FBar(_Mixture):
    """The mixture of `k * F(k, df)` for `k` = 0, 1, 2, ...

    Parameters
    ----------
    weights : array_like or Weights
        `weights[k]` goes with `k` numerator degrees of freedom.
    df : float
        The denominator degrees of freedom.

    References
    ----------
    - Wolak (1987), *JASA* 82.
    - Silvapulle and Sen (2005), *Constrained Statistical Inference*, Wiley.

    Examples
    --------
    >>> print(round(FBar([0.5, 0.5], 10).sf(4), 4))
    0.0367
    """

    def __init__(self, weights: ArrayLike, df: float) -> None:
        if not isinstance(df, Real) or not df > 0:
            raise DataError(f"df must be a positive number, not {df!r}.")
        super().__init__(weights, df)
