"""Degrees of freedom by matching moments: Satterthwaite's approximation, extended to several rows.

Combine `r` rows so that their covariance is `I`, and let `V` be the summed variances of the entries of its estimate.
A Wishart matrix on `v` degrees of freedom has `V = r (r + 1) / v`, and one estimated variance gives `V = 2 r / v`.
Each rule works out its own `V`, and gets the `v` that matches it. For one row, that is Satterthwaite's `2 / V`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, gram, qr, triangular
from ...inference.estimates import Df, Estimates


class MatchedDf(Df, ABC):
    """Degrees of freedom that match `V`, the total variance of the rows' estimated covariance."""

    depends_on_rows = True

    @abstractmethod
    def total_variance(self, jacobian: Array, root: Array) -> Array:
        """Return `V`, the summed variances of the standardised covariance's entries, by replication or for all."""

    def __call__(self, jacobian: Array, root: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.round(variance_at_one_df(self, jacobian) / self.total_variance(jacobian, root), 9)


def variance_at_one_df(df: Df, jacobian: Array) -> int:
    """Return `V` times its degrees of freedom: `r (r + 1)` for a Wishart matrix, and `2 r` for one variance."""
    rank: int = jacobian.shape[1]
    return rank * (rank + 1 if rank > 1 and df.is_wishart_for(jacobian[0]) else 2)


def orthonormal_rows(jacobian: Array, root: Array) -> Array:
    """Return the rows' covariance factor, after they are combined to have the covariance `I`."""
    return np.asarray(qr((jacobian @ root).mT)[0].mT)


def wishart_variance(part: Array, df: float) -> Array:
    """Return what some columns of `orthonormal_rows` add to `V`: `(tr(M^2) + tr(M)^2) / df`, for their share `M`."""
    share = gram(part)
    return np.asarray(((share**2).sum(axis=(1, 2)) + np.einsum("bii->b", share) ** 2) / df)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeparateVariances(MatchedDf):
    """The degrees of freedom under independent variances, which for two means are Welch's.

    Variances `c` with the shares `M_c` give `V = 2 sum of tr(M_c^2) / df_c`.
    """

    source: Array
    """For each column of the covariance factor, the number of the variance that it rests on."""
    source_df: Array
    """The degrees of freedom of each column's variance, as `(1 or batch, columns)`."""

    def total_variance(self, jacobian: Array, root: Array) -> Array:
        """Return the Welch-Satterthwaite sum `2 sum of tr(M_c^2) / df_c`."""
        projector = gram(orthonormal_rows(jacobian, root).mT)
        same_source = self.source[:, None] == self.source
        squared_shares = (projector**2 * same_source).sum(axis=-1)
        return np.asarray(2 * (squared_shares / self.source_df).sum(axis=-1))


class Block(NamedTuple):
    """Columns of a covariance factor that are estimated independently of the others."""

    columns: slice
    df: float
    is_wishart: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class SeparateWisharts(MatchedDf):
    """The degrees of freedom of a sum of Wishart matrices, by the rule of Krishnamoorthy and Yu (2004)."""

    blocks: Sequence[Block]

    def total_variance(self, jacobian: Array, root: Array) -> Array:
        rows = orthonormal_rows(jacobian, root)
        return np.asarray(sum(wishart_variance(rows[..., block.columns], block.df) for block in self.blocks))


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceComponents(MatchedDf):
    """The degrees of freedom from the errors of a model's variance parameters, with `V` by the delta method.

    For one row they are Satterthwaite's, as in lmerTest (Kuznetsova et al. 2017).
    """

    model_root: Array
    """A factor of the estimates' covariance, before any small-sample correction."""
    changes: Array
    """The change in the estimates' covariance along each independent error of the variance parameters."""

    def total_variance(self, jacobian: Array, root: Array) -> Array:
        rows = (np.linalg.pinv(triangular((jacobian @ self.model_root).mT).mT) @ jacobian)[:, None]
        return np.asarray(((rows @ self.changes @ rows.mT) ** 2).sum(axis=(1, 2, 3)))


@dataclass(frozen=True, eq=False, kw_only=True)
class CarriedDf(Df):
    """The degrees of freedom of `original`, for rows in other parameters."""

    original: Estimates
    forward: Array
    """The derivatives of the new parameters by the original ones."""
    depends_on_rows = True

    def __call__(self, jacobian: Array, root: Array) -> Array:
        return self.original.degrees_of_freedom(jacobian @ self.forward)


def kish_df(weights: Array, rank: int) -> Df:
    """Return Kish's effective sample size `(sum w)^2 / sum w^2`, rounded, less the rank; but at least 1."""
    effective_size = float(np.round(weights.sum() ** 2 / (weights @ weights)))
    return Df(max(effective_size - rank, 1.0))
