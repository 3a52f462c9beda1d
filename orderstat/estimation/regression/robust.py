"""The sandwich of a regression of any response family.

The meat comes from the rows' scores. Leverages come from the working model: the weighted least-squares regression that
the fit resembles at its maximum, and that it is for a generalized linear model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array, dots, gram, square_root
from ...inference.estimates import Df
from ...inference.model import Gaps
from ..covariance.clusters import Clusters, compact
from ..covariance.sandwich import hc1_factor, inflation, with_single_unit_gaps
from ..responses.base import cross_products
from .likelihood import Fitted, inverse_roots


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The robust covariances of a maximum-likelihood fit."""

    fit: Fitted
    frequencies: Array
    sample_weights: Array | None

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        """The working design in coordinates in which its information is the identity, and the way to the parameters."""
        regression = self.fit.regression
        x = regression.x
        if not regression.response.has_intercept:
            x = np.column_stack([x, np.ones(len(x))])
        weights = self.fit.working[1]
        bread = inverse_roots(cross_products(x, weights * regression.weights))
        to_parameters = np.eye(self.fit.theta.shape[1], regression.rank) @ bread[:, : regression.rank]
        return x @ bread * np.sqrt(weights)[..., None], to_parameters

    @property
    def _row_weights(self) -> Array:
        return np.ones(len(self.frequencies)) if self.sample_weights is None else self.sample_weights

    @property
    def basis(self) -> Array:
        """The observed data's weighted working design. Over all copies of its rows, its columns are orthonormal."""
        return np.asarray(self._working[0][0] * np.sqrt(self._row_weights)[:, None])

    @cached_property
    def _influences(self) -> Array:
        """How far each row moves the estimates, as `(data sets, rows, parameters)`."""
        fit = self.fit
        regression = fit.regression
        scores = regression.response.row_scores(regression.x, fit.predictor, fit.ancillary, regression.weights)
        return np.asarray(scores * self._row_weights[:, None] @ gram(fit.bread))

    def root(self, variance: str) -> Array:
        """Return factors of the covariances HC0 to HC3, for independent rows (MacKinnon and White 1985)."""
        whitened = self._working[0]
        leverage = self._row_weights * dots(whitened, whitened)
        factors = np.sqrt(self.frequencies) * inflation(
            variance, leverage, self.frequencies.sum(), self.fit.regression.rank
        )
        return square_root(gram((self._influences * factors[..., None]).mT))

    def clustered(self, variance: str, cluster: Array) -> tuple[Array, Df]:
        """Return a factor of the observed data's clustered covariance HC0, HC1 or CR2, and its degrees of freedom."""
        count = int(cluster.max()) + 1
        by_cluster = _sums(self._influences[0], cluster)
        if variance != "CR2":
            factor = hc1_factor(len(cluster), self.fit.regression.rank, clustered=True) if variance == "HC1" else 1
            return compact(factor * np.sqrt(count / (count - 1)) * by_cluster.T), Df(count - 1.0)
        (whitened,), (to_parameters,) = self._working
        residuals = self.fit.working[0][0]
        clusters = Clusters.of(whitened.__getitem__, residuals, self.sample_weights, cluster, variance)
        # Each cluster's influence gets the correction that CR2 makes in the working model.
        correction = clusters.scores - _sums(whitened * (self._row_weights * residuals)[:, None], cluster)
        return compact(by_cluster.T + to_parameters @ correction.T), clusters.df(Df(count - 1.0), to_parameters)

    def gaps(self, cluster: Array | None) -> Gaps | None:
        """Return the directions that one row or cluster determines alone, if there are any."""
        basis = self.basis
        return with_single_unit_gaps(basis.__getitem__, dots(basis, basis), cluster, self._working[1][0], None)


def _sums(values: Array, cluster: Array) -> Array:
    """Return each cluster's sums of the columns."""
    return np.column_stack([np.bincount(cluster, column) for column in values.T])
