"""The distributions that the statistics of one hypothesis are referred to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Array
from .mixtures import component_tails


@dataclass(frozen=True, eq=False)
class Reference:
    """Chi-square or F mixtures, for a covariance that is known, or known up to one estimated variance.

    `df` is one number, or one for each replication. The tails of the components run along a new last axis, from the
    face on which every inequality binds to the one on which none does.
    """

    df: Any
    rank: int
    n_equalities: int

    @property
    def name(self) -> str:
        return "chi-bar-square" if np.isinf(self.df) else "F-bar"

    @property
    def slack(self) -> Array:
        """The dimension of each face, from 0 to the rank of the inequalities."""
        return np.arange(self.rank - self.n_equalities + 1)

    def type_a(self, type_a: Array, type_b: Array) -> Array:
        """Return the type A statistic in the form that `tails_a` takes, which here is unchanged."""
        return type_a

    def tails_a(self, statistic: Any) -> Array:
        """Return the upper tail of the type A statistic on each face: `k` degrees of freedom for dimension `k`."""
        return component_tails(statistic, self.slack, self.df)

    def tails_b(self, statistic: Any) -> Array:
        """Return the upper tail of the type B statistic on each face: `rank - k` degrees for dimension `k`."""
        tails = self.violation_tails if self.rank > self.n_equalities else self.tails
        return tails(statistic, self.rank - self.slack)

    def violation_tails(self, statistic: Any, dimensions: Array) -> Array:
        """Return the upper tail of the type B statistic, given each of these numbers of binding rows."""
        return self.tails(statistic, dimensions)

    def tails(self, statistic: Any, dimensions: Array) -> Array:
        """Return the upper tail of a Wald statistic on each of these numerator degrees of freedom."""
        return component_tails(statistic, dimensions, self.df)

    def classical(self, wald: float) -> tuple[float, float]:
        """Return the Wald statistic of all rows as chi-square or F, and its denominator degrees of freedom."""
        return (wald if np.isinf(self.df) else wald / self.rank), float(self.df)


@dataclass(frozen=True, eq=False)
class PerlmanReference(Reference):
    """Perlman's (1969) mixtures, for a covariance that is estimated as a whole, like a Wishart matrix on `df`.

    With `v = df` and rank `r`, the components are `v chi2(k) / chi2(v - r + 1)` for type A, and
    `v chi2(k) / chi2(v - k + 1)` for type B. For one row both are the t-test.
    """

    shared_df: float = np.inf
    """The degrees of freedom of the estimated covariance itself. `df` exceeds them where several groups use it."""

    @property
    def name(self) -> str:
        return "T-bar-square"

    def type_a(self, type_a: Array, type_b: Array) -> Array:
        """Return Perlman's type A statistic, `A / (1 + B / v)`."""
        return np.asarray(type_a / (1 + type_b / self.df))

    def tails_a(self, statistic: Any) -> Array:
        """Return the upper tail of `v chi2(k) / chi2(v - r + 1)` for each face's dimension `k`."""
        df2 = _denominator_df(self.df, self.rank)
        return component_tails(statistic * df2 / self.df, self.slack, df2)

    def tails(self, statistic: Any, dimensions: Array) -> Array:
        """Return the upper tail of Hotelling's `T^2`, `v chi2(k) / chi2(v - k + 1)`, for each dimension `k`."""
        statistic = np.maximum(np.asarray(statistic, dtype=float), 0)[..., None]
        k = np.maximum(dimensions, 1)
        df = np.asarray(self.df)[..., None]
        df2 = _denominator_df(df, k)
        tails = special.fdtrc(k, df2, statistic * df2 / (df * k))
        return np.asarray(np.where(dimensions == 0, statistic == 0, tails))

    def violation_tails(self, statistic: Any, dimensions: Array) -> Array:
        """Return the upper tail of the type B statistic, given each of these numbers of binding rows.

        Where several groups share one covariance of their contrasts, a component is Lawley and Hotelling's trace. With
        `c` contrasts in each group, the matched `v` is `shared_df (r + 1) / (c + 1)`. Of `k` violated rows, each then
        has `p` in its own group on average, and there are `q = k / p` such groups. The trace gets the F distribution
        that has its mean and variance, which is exact where `p` or `q` is 1.
        """
        df = np.asarray(self.df)[..., None]
        is_shared = df > self.shared_df * (1 + 1e-6)
        if not is_shared.any():
            return self.tails(statistic, dimensions)
        n = self.shared_df
        k = np.maximum(dimensions, 1)
        contrasts = np.clip((self.rank + 1) * n / df - 1, 1, self.rank)
        p = 1 + (k - 1) * (contrasts - 1) / (self.rank - 1)
        q = k / p
        with np.errstate(all="ignore"):  # with so few people that the variance is infinite, Hotelling's form is used
            has_variance = n > p + 3.01  # the variance has a pole at n = p + 3
            ratio = (n + q - p - 1) * (n - 1) / ((n - p - 3) * (n - p))
            df2 = np.where(has_variance, 4 + (k + 2) / (ratio - 1), _denominator_df(n, p))
            scale = np.where(has_variance, (df2 - 2) / (n - p - 1), 1) * n * k / df2
        tails = special.fdtrc(k, df2, np.maximum(np.asarray(statistic, dtype=float), 0)[..., None] / scale)
        return np.where(is_shared & (dimensions > 0), tails, self.tails(statistic, dimensions))

    def classical(self, wald: float) -> tuple[float, float]:
        """Return Hotelling's `T^2 (v - r + 1) / (v r)`, which is `F(r, v - r + 1)`, and its `v - r + 1`."""
        df2 = float(_denominator_df(self.df, self.rank))
        return wald * df2 / (self.df * self.rank), df2


def _denominator_df(df: Any, dimensions: Any) -> Any:
    """Return Hotelling's `v - k + 1`. Where that is not positive, a tiny value keeps anything from rejecting."""
    return np.maximum(df - dimensions + 1, 1e-3)
