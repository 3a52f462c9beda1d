"""New estimates of an effects model, from data drawn under given coefficients.

Where they are stochastic, cell sizes and covariates are drawn afresh from their observed distribution.
Their estimates are then shifted by the small distance between the observed and the null values.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, norms, positive, square_root
from ...errors import ConvergenceError, DataError
from ...inference.model import Errors, Estimates, SamplingPlan, batch_size, stack
from ..disturbances import describe_errors, draw_errors, restored
from . import gaussian, glm
from .identification import Identified
from .moments import Moments, Sample, draw_covariates, draw_outcomes, summarise
from .nuisance import control_spread
from .robust import estimate_from_rows, linear_predictor, row_fit
from .settings import Settings


@dataclass(frozen=True, eq=False)
class EffectsSampler:
    identified: Identified
    settings: Settings
    moments: Moments
    observed: Estimates
    sample: Sample | None
    carried: Array | None = None
    """The tilt directions, for a binary or count outcome."""

    @property
    def _redraws(self) -> bool:
        """Whether the design differs between replications."""
        return self.settings.random_shares or (self.settings.random_means and bool(self.identified.design.features))

    @property
    def _one_by_one(self) -> bool:
        weighted = self.sample is not None and self.sample.weights is not None
        return self.settings.robust or weighted or self.carried is not None

    def plan(self, errors: Errors, needs_likelihood: bool) -> SamplingPlan:
        design, clustered = (self.identified.design, self.sample is not None and self.sample.cluster is not None)
        if self.sample is None and errors != "normal":
            raise DataError("A table of summaries holds no residuals. Use errors='normal'.")
        if self.carried is not None and (clustered or errors != "normal"):
            raise DataError(
                f"Null simulation draws independent {design.family} outcomes, so it takes neither errors nor "
                "clusters. Use method='auto'."
            )
        text = f"{design.family} outcomes" if self.carried is not None else describe_errors(errors, clustered)
        if self._redraws:
            text += (
                f", with {'cell sizes and covariates' if self.settings.random_shares else 'covariates'} drawn afresh"
            )
        if self._one_by_one:
            return SamplingPlan(text, 100, 1999)
        rows = 0 if errors == "normal" else design.counts.sum() * (len(design.features) + 1)
        shared = not self._redraws and self.settings.variance == "pooled" and not needs_likelihood
        return SamplingPlan(text, batch_size(rows + self.observed.root.size / (2 if shared else 1)))

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        design = self.identified.design
        coefficients, shift = design.coefficients(theta[None])[0], theta - self.observed.theta[0]
        shift[design.beta] = 0
        if self._one_by_one:
            drawn = (self._single(coefficients, shift, errors, rng) for _ in range(size))
            return stack([each for each in drawn if each is not None])
        if errors == "normal":
            moments = self._normal_moments(coefficients, size, rng)
        else:
            moments = self._row_moments(coefficients, size, errors, rng)
        usable = np.flatnonzero(self.identified.usable(moments)) if self._redraws else np.arange(size)
        if errors != "normal" and len(usable):
            usable = usable[self._has_residuals(moments.select(usable))]
        if not len(usable):
            return []
        if len(usable) < size:
            moments = moments.select(usable)
        return [gaussian.estimate(self.identified, self.settings, moments, self._spread(len(usable), rng), shift)]

    def _has_residuals(self, moments: Moments) -> Array:
        """In tiny cells, resampled errors can all be equal. The fit would refuse such data."""
        left = (gaussian.least_squares(self.identified, moments).squares / self._sd**2)[:, self.identified.used]
        return np.asarray((left.min(axis=1) if self.identified.own_variances else left.sum(axis=1)) > 1e-9)

    def _chosen(self, rng: np.random.Generator, sample: Sample, size: int) -> tuple[Array, Array | None]:
        if self._redraws:
            return resample(rng, sample.cell, sample.cluster, size, self.settings.random_shares)
        return np.broadcast_to(np.arange(len(sample.y)), (size, len(sample.y))), sample.cluster

    def _spread(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        index = self.identified.design.log_sd
        error = norms(self.observed.root[:, index])
        return self.observed.theta[0, index] + error * rng.standard_normal(size), error

    @cached_property
    def _sd(self) -> Array:
        fitted = gaussian.least_squares(self.identified, self.moments)
        return np.asarray(np.sqrt(gaussian.residual_variances(self.identified, self.settings, self.moments, fitted)[0]))

    @cached_property
    def _rows(self) -> tuple[Sample, Array, Array]:
        """The observed rows, their residuals, and the standard deviations of their errors."""
        assert self.sample is not None
        sample = self.sample
        if self.carried is not None:
            return sample, sample.y, sample.y
        fit = row_fit(self.identified, sample, self.moments)
        residuals = np.where(self.identified.used[sample.cell], restored(fit.residuals, fit.leverage), np.nan)
        precision = 1 if sample.weights is None or self.settings.robust else sample.weights
        return sample, residuals, self._sd[sample.cell] / np.sqrt(precision)

    def _normal_moments(self, coefficients: Array, size: int, rng: np.random.Generator) -> Moments:
        n, mean, root = self.moments.n, self.moments.z_mean, square_root(self.moments.zz)
        if self._redraws:
            root = root[0] / np.sqrt(positive(n[0] - 1))[:, None, None]
            n = draw_sizes(rng, n[0], size, self.settings.random_shares)
            mean, root = draw_covariates(rng, n, mean, root)
        return draw_outcomes(rng, size, n, mean, root, coefficients, self._sd)

    def _row_moments(self, coefficients: Array, size: int, errors: Errors, rng: np.random.Generator) -> Moments:
        (sample, residuals, sd), cells = self._rows, self.identified.design.n_cells
        rows = self._chosen(rng, sample, size)[0]
        y = linear_predictor(sample, coefficients)[rows] + draw_errors(errors, rng, rows, residuals, sd, None)
        codes = (sample.cell[rows] + cells * np.arange(size)[:, None]).ravel()
        moments = Moments.of(*summarise(codes, [*sample.z[:, rows.ravel()], y.ravel()], size * cells), size)
        return moments if self._redraws else moments.sharing_design()

    def _single(self, coefficients: Array, shift: Array, errors: Errors, rng: np.random.Generator) -> Estimates | None:
        (source, residuals, sd), design = self._rows, self.identified.design
        rows, cluster = self._chosen(rng, source, 1)
        mean = glm.response(design.family, linear_predictor(source, coefficients)[rows[0]])[0]
        if self.carried is None:
            y = mean + draw_errors(errors, rng, rows, residuals, sd, cluster)[0]
        else:
            y = (rng.binomial(1, mean) if design.family == "binomial" else rng.poisson(mean)).astype(float)
        weights = None if source.weights is None else source.weights[rows[0]]
        sample = Sample(source.cell[rows[0]], source.z[:, rows[0]], y, None, cluster)
        moments = sample.moments(design.n_cells)
        if not self.identified.usable(moments)[0] or (self.carried is None and not self._has_residuals(moments)[0]):
            return None
        if weights is not None:
            sample = replace(sample, weights=weights)
            moments = sample.moments(design.n_cells)
        spread = self._spread(1, rng)[0], control_spread(design, self.settings, moments)[1]
        try:
            if self.carried is None:
                return estimate_from_rows(self.identified, self.settings, sample, moments, spread, shift)
            fitted = glm.coefficients_of(self.identified, sample)
            return glm.estimate(self.identified, self.settings, sample, fitted, self.carried[:, rows[0]], spread, shift)
        except (ConvergenceError, DataError):
            return None


def draw_sizes(rng: np.random.Generator, n: Array, size: int, random: bool) -> Array:
    """`(size, cells)` cell sizes: multinomial about `n`, or `n` itself."""
    if not random:
        return np.broadcast_to(n, (size, len(n)))
    return rng.multinomial(round(n.sum()), n / n.sum(), size).astype(float)


def resample(
    rng: np.random.Generator, cell: Array, cluster: Array | None, size: int, across_cells: bool
) -> tuple[Array, Array | None]:
    """`(size, n)` row indices, and their clusters. Clusters are drawn whole, one replication at a time."""
    if across_cells and cluster is None:
        return rng.integers(len(cell), size=(size, len(cell))), None
    unit = cell if cluster is None else cluster
    order, lengths = np.argsort(unit, kind="stable"), np.bincount(unit)
    starts = np.cumsum(lengths) - lengths
    if cluster is None:
        return order[starts[unit] + rng.integers(lengths[unit], size=(size, len(cell)))], None
    chosen = rng.integers(len(lengths), size=len(lengths))
    drawn = np.repeat(np.arange(len(chosen)), lengths[chosen])
    within = np.arange(len(drawn)) - (np.cumsum(lengths[chosen]) - lengths[chosen])[drawn]
    return order[starts[chosen][drawn] + within][None], drawn
