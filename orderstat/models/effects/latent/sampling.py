"""New estimates of a latent model: rows drawn under given parameters, with the observed gaps, refitted."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._arrays import Array, apply
from ....errors import ConvergenceError, DataError
from ....estimation.simulation.error_draws import draw_errors, resample
from ....inference.estimates import Estimates
from ....inference.sampling import Errors, SamplingPlan
from .estimation import LatentEstimator, LatentLikelihood, Measures


def refitted_draws(*, is_clustered: bool) -> SamplingPlan:
    """Return the plan of a latent model's null simulation. Clusters can only be resampled whole."""
    errors: tuple[str, ...] = ("normal", "residuals", "function")
    cause = "Random signs would leave a latent model's covariances unchanged"
    if is_clustered:
        errors, cause = ("residuals",), "Independent errors would ignore the clusters"
    text = "{errors}, with the model refitted each time"
    return SamplingPlan(text, errors, f"{cause}. Use errors='residuals'.", default_draws=499)


@dataclass(frozen=True, eq=False)
class LatentSampler:
    """A sampler that draws rows with the observed patterns of missing values, and refits the model to them."""

    estimator: LatentEstimator
    measures: Measures
    likelihood: LatentLikelihood
    unrestricted: tuple[Array, Array]
    """The cells' means and covariances, by which residuals are standardised (Bollen and Stine 1992)."""

    @property
    def plan(self) -> SamplingPlan:
        return refitted_draws(is_clustered=self.measures.cluster is not None)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return 20

    @cached_property
    def _standardised(self) -> Array:
        """Each row's deviations from its cell's unrestricted means, whitened by the unrestricted covariance."""
        patterns = self.likelihood.patterns
        mean, cov = self.unrestricted
        deviation = np.nan_to_num(self.measures.values.T - mean[self.measures.cell])
        return apply(np.linalg.inv(patterns.cholesky(cov))[patterns.of_row], deviation)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Draw `size` data sets with the moments that `theta` implies, and refit those that can be analysed."""
        structure = self.estimator.structure
        source = self.measures
        patterns = self.likelihood.patterns
        mean, cov = structure.implied(theta)
        try:
            factor = patterns.cholesky(cov)
        except np.linalg.LinAlgError:
            raise DataError(
                "The estimates under the null hypothesis are not admissible: they imply an impossible covariance "
                "matrix, so no data can be drawn from them. Use method='auto'."
            ) from None
        size_shift = theta[structure.design.sizes] - self.likelihood.log_sizes
        replications = []
        for _ in range(size):
            (rows,), cluster = resample(rng, source.cell, source.cluster, 1, self.estimator.settings.random_shares)
            cell = source.cell[rows]
            pattern = patterns.of_row[rows]
            if np.bincount(cell, minlength=len(mean)).min() <= mean.shape[1]:
                continue
            if errors == "residuals":
                standard = self._standardised[rows]
            else:
                standard = draw_errors(errors, rng, np.zeros(mean[cell].shape, dtype=int), np.ones(1), np.ones(1))
            values = np.where(patterns.seen[pattern], mean[cell] + apply(factor[pattern], standard), np.nan)
            drawn = Measures(cell, values.T, None if source.weights is None else source.weights[rows], cluster)
            with suppress(ConvergenceError, DataError):
                replications.append(self.estimator.estimate(drawn, theta, size_shift))
        return replications
