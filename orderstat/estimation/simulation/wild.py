"""The wild cluster bootstrap with restricted residuals, for any least-squares model.

A draw needs only sums by cluster, so its cost does not grow with the rows (Roodman, Nielsen, MacKinnon and Webb 2019).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, correlation, gram, lower_root
from ...inference.estimates import Df, Estimates
from ...inference.sampling import Errors, SamplingPlan, Unfitted, all_fitted, batch_size
from ..checks.few_units import FEW_CLUSTERS
from ..covariance.clusters import Clusters

WILD_CLUSTER_DRAWS = SamplingPlan(
    errors=("wild",),
    refusal="Independent errors would ignore the clusters. Use errors='wild'.",
    default_draws=1999,
    depends_on_null=True,
)


@dataclass(frozen=True, eq=False)
class WildClusterSampler:
    """The sampler of the restricted wild cluster bootstrap."""

    clusters: Clusters
    bread: Array
    """The matrix that takes the coordinates of `clusters` to the parameters."""
    coordinates: Array
    """The matrix that takes the parameters to the coordinates of `clusters`."""
    observed: Estimates
    model_root: Array
    """A factor of the covariance for independent rows. The null is fitted in its metric, which is least squares; the
    clusters' own covariance is so noisy that a fit by it can reject twice too often."""
    others: Array | None = None
    """Each cluster's share in the error of the parameters besides the coefficients, as `(clusters, parameters)`."""

    @property
    def plan(self) -> SamplingPlan:
        """The bootstrap's plan, which describes its weights and has the null fitted by least squares."""
        weight = "six-point weight" if len(self.clusters) < FEW_CLUSTERS else "sign"
        text = f"the null fit's residuals with one random {weight} for each cluster"
        least_squares = Estimates(self.observed.theta, self.model_root[None])
        return replace(WILD_CLUSTER_DRAWS, description=text, null_fitted_by=least_squares, unfitted=self.unfitted)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return batch_size(len(self.clusters) * len(self.bread))

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        return all_fitted(self.unfitted(theta, size, rng), size)

    def unfitted(self, theta: Array, size: int, rng: np.random.Generator) -> Unfitted:
        """Draw the clusters' weights for `size` replications, whose estimates are computed on demand."""
        return _Draws(self, theta, self.clusters.wild_weights(size, rng))

    @cached_property
    def rank_of_scores(self) -> Array:
        return _rank(self.clusters.scores.T)


@dataclass(frozen=True, eq=False)
class _Draws:
    """Replications of the wild bootstrap about the null fit `theta`, known by their clusters' weights."""

    sampler: WildClusterSampler
    theta: Array
    weights: Array

    @property
    def fitted_at_once(self) -> int:
        return batch_size(len(self.sampler.clusters) * len(self.sampler.bread))

    @property
    def are_suspect(self) -> Array:
        return np.zeros(len(self.weights), dtype=bool)

    def first_order(self, jacobian: Array) -> Estimates:
        """Return each draw's change in the hypothesis's rows, to first order. It is exact for a linear hypothesis."""
        change, scores = self._wild(self.weights, jacobian @ self.sampler.bread)
        others = self.sampler.others
        return self._estimates(change, scores, self.weights, None if others is None else others @ jacobian.T)

    def fitted(self, chosen: Array) -> tuple[Array, Estimates | None]:
        """Return which of the chosen draws keep the rank of the observed scores, and their estimates."""
        bread = self.sampler.bread
        weights = self.weights[chosen]
        change, scores = self._wild(weights, np.eye(bread.shape[1]))
        # With two or three clusters to a group, some weights leave a direction without any residual.
        usable = _rank(scores) >= self.sampler.rank_of_scores
        if not usable.any():
            return usable, None
        drawn = self.theta + change[usable] @ bread.T
        estimates = self._estimates(drawn, bread @ scores[usable], weights[usable], self.sampler.others)
        is_wide = estimates.root.shape[2] > 2 * estimates.root.shape[1]
        return usable, replace(estimates, root=lower_root(gram(estimates.root))) if is_wide else estimates

    def _wild(self, weights: Array, contrasts: Array) -> tuple[Array, Array]:
        departure = self.sampler.coordinates @ (self.sampler.observed.theta[0] - self.theta)
        return self.sampler.clusters.wild(departure, weights, contrasts)

    def _estimates(self, drawn: Array, root: Array, weights: Array, others: Array | None) -> Estimates:
        """Return the draws as estimates, after adding the clusters' shares in the `others` to `drawn` and `root`."""
        if others is not None:
            drawn += weights @ others
            root += others.T * weights[:, None, :]
        return Estimates(drawn, root, Df(self.sampler.observed.df.nominal))


def _rank(root: Array) -> Array:
    """Return the rank of each covariance `root @ root'`, judged on its correlations."""
    corr = correlation(gram(root))[0]
    try:  # far quicker, where all have full rank
        np.linalg.cholesky(corr - 1e-12 * np.eye(corr.shape[-1]))
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.matrix_rank(corr, tol=1e-12, hermitian=True))
    return np.full(corr.shape[:-2], corr.shape[-1])
