"""Rubin's (1987) rules: `T = U + (1 + 1/m) B`, for the covariances `U` within and `B` between the `m` imputations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, triangular
from ...estimation.covariance.degrees import Block, MatchedDf, orthonormal_rows, variance_at_one_df, wishart_variance
from ...estimation.simulation.normal import BlockSampler
from ...inference.estimates import Estimates


@dataclass(frozen=True, eq=False)
class Imputation:
    """The pooled quantities in one imputed data set."""

    values: Array
    jacobian: Array
    """The derivatives of the values by the parameters of this imputation's fit."""
    estimates: Estimates


def pooled_estimates(imputations: Sequence[Imputation]) -> tuple[Estimates, BlockSampler]:
    """Return the estimates pooled by Rubin's rules, and the sampler that draws them.

    The root of their covariance has the columns of `U`, and then one for each imputation.
    """
    count = len(imputations)
    values = np.array([imputation.values for imputation in imputations])
    mean = values.mean(axis=0)
    roots = [imputation.jacobian @ imputation.estimates.root[0] for imputation in imputations]
    within = triangular(np.hstack(roots).T).T / np.sqrt(count)
    between = np.where(np.ptp(values, axis=0) > 0, values - mean, 0).T * np.sqrt((1 + 1 / count) / (count - 1))
    root = np.hstack([within, between])
    df = float(np.mean([imputation.estimates.df.nominal for imputation in imputations]))
    # The rule must not keep the data alive in every result.
    without_data = [
        replace(imputation, estimates=imputation.estimates.without_likelihood) for imputation in imputations
    ]
    estimates = Estimates(mean[None], root[None], _BarnardRubin(df, is_wishart=True, imputations=without_data))
    within_block = Block(slice(-count), df, imputations[0].estimates.df.is_wishart)
    between_block = Block(slice(-count, None), count - 1)
    return estimates, BlockSampler(root, [within_block, between_block])


@dataclass(frozen=True, eq=False, kw_only=True)
class _BarnardRubin(MatchedDf):
    """Barnard and Rubin's (1999) degrees of freedom, extended to several rows.

    For one row, `1 / df = share^2 / (m - 1) + 1 / observed_df`, where `share` is the part of `T` that is due to `B`.
    For several rows, the same two terms add up to the total variance of `T`, which Perlman's mixture then allows for.
    """

    imputations: Sequence[Imputation]

    def total_variance(self, jacobian: Array, root: Array) -> Array:
        """Return the total variance of the rows' standardized covariance: the sum of `B`'s part and `U`'s."""
        count = len(self.imputations)
        rank = jacobian.shape[1]
        between = orthonormal_rows(jacobian, root)[..., -count:]
        share = (between**2).sum(axis=(1, 2)) / rank
        complete_df = np.mean(
            [
                imputation.estimates.degrees_of_freedom(jacobian @ imputation.jacobian)
                for imputation in self.imputations
            ],
            axis=0,
        )
        # Barnard and Rubin's (v + 1) / (v + 3) * v * (1 - share), written to allow an infinite complete-data v.
        observed_df = (1 - 2 / (complete_df + 3)) * complete_df * np.maximum(1 - share, 1e-12)
        first = self.imputations[0]
        within = variance_at_one_df(first.estimates.df, jacobian @ first.jacobian) / observed_df
        return np.asarray(wishart_variance(between, count - 1) + within)
