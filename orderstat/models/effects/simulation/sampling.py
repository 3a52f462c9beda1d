"""New estimates of an effects model, from data drawn under given coefficients.

Where they are stochastic, cell sizes and covariates are drawn afresh from their observed distribution.
Their estimates are then shifted by the small distance between the observed and the null values.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._arrays import Array, as_divisor, norms, square_root
from ....errors import DataError
from ....estimation.regression.design import DataSets
from ....estimation.regression.glm import Glm
from ....estimation.simulation.error_draws import coin_flips, draw_errors, resample, unshrunk
from ....estimation.simulation.permutation import NOT_EXCHANGEABLE, PermutationSampler, exchangeable_blocks
from ....inference.estimates import Estimates, stack
from ....inference.sampling import Errors, Sampler, SamplingPlan, batch_size
from ..estimators import gaussian, robust
from ..estimators.identification import Identified
from ..estimators.nuisance import LogSd, control_log_sd
from ..study.moments import Moments, Sample, draw_covariates, draw_outcomes, summarise
from ..study.settings import Settings
from .simulated_fits import robust_estimates

CLASSICAL_DRAWS = SamplingPlan()
ROBUST_DRAWS = SamplingPlan(default_draws=1999)


@dataclass(frozen=True, eq=False)
class EffectsSampler:
    """What the samplers of all observed-variable models share."""

    identified: Identified
    settings: Settings
    observed: Estimates

    @property
    def _has_random_design(self) -> bool:
        return self.settings.has_random_design(self.identified.design)

    def _described(self, outcomes: str) -> str:
        """Return the report's description of the draws: `outcomes`, and what else is drawn afresh."""
        if not self._has_random_design:
            return outcomes
        redrawn = "cell sizes and covariates" if self.settings.random_shares else "covariates"
        return f"{outcomes}, with {redrawn} drawn afresh"

    @property
    def _if_categories_are_lost(self) -> str:
        """The warning for many unusable draws, where an adjusted factor is the likely cause; else empty."""
        if not self.identified.design.adjusted_labels:
            return ""
        fix = "Use group_weights='fixed', which keeps every row, or merge" if self._has_random_design else "Merge"
        return (
            "Many draws were replaced, because a small category of an adjusted factor had no rows, or one outcome "
            f"only. {fix} the small categories."
        )

    def _coefficients_and_shift(self, theta: Array) -> tuple[Array, Array]:
        """Return the cells' coefficients at `theta`, and how far its other parameters are from their estimates."""
        design = self.identified.design
        shift = theta - self.observed.theta[0]
        shift[design.beta] = 0
        return design.coefficients(theta[None])[0], shift

    def _permutation_blocks(self, sample: Sample, jacobian: Array) -> Array:
        """Return each row's block of exchangeable rows. The rows of an unusable cell form a block by themselves."""
        design = self.identified.design
        if design.features:
            raise DataError(NOT_EXCHANGEABLE)
        used = np.flatnonzero(self.identified.used)
        blocks = np.arange(design.n_cells) + design.n_cells
        blocks[used] = exchangeable_blocks(design.coding[used, 0], design.counts[used] * 1.0, jacobian[:, design.beta])
        return np.asarray(blocks[sample.cell])

    def _draw_log_sd(self, size: int, rng: np.random.Generator) -> LogSd:
        """Draw estimates of the control group's log standard deviation, normally around the observed one."""
        index = self.identified.design.log_sd
        error = norms(self.observed.root[:, index])
        return LogSd(self.observed.theta[0, index] + error * rng.standard_normal(size), error)

    def _resampled(self, cell: Array, size: int, rng: np.random.Generator) -> Array | None:
        """Draw `(size, n)` indices of observed rows, or return `None` where every data set has the observed ones."""
        return resample(rng, cell, None, size, self.settings.random_shares)[0] if self._has_random_design else None

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return batch_size(self.identified.design.counts.sum() + self.observed.root.size / 2)


@dataclass(frozen=True, eq=False)
class _ContinuousSampler(EffectsSampler):
    regression: gaussian.CellRegression

    @cached_property
    def _sd(self) -> Array:
        """The estimated standard deviation of each cell's errors."""
        return np.asarray(np.sqrt(gaussian.residual_variances(self.regression, self.settings)[0]))

    def _modified_residuals(self, fit: Glm) -> Array:
        """Return the modified residuals `e / sqrt(1 - leverage)`, with NaN in cells that are not used."""
        used = self.identified.used[fit.data.x.block_of_row]
        return np.where(used, unshrunk(fit.residuals[0][0], fit.leverage[0]), np.nan)


@dataclass(frozen=True, eq=False)
class SummarySampler(_ContinuousSampler):
    """A sampler of normal errors. It draws the sufficient statistics, so it needs no rows."""

    @property
    def plan(self) -> SamplingPlan:
        refusal = "A table of summaries holds no residuals. Use errors='normal'."
        return SamplingPlan(self._described("{errors}"), ("normal",), refusal)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        design = self.identified.design
        row_values = 0 if errors == "normal" else design.counts.sum() * (len(design.features) + 1)
        shares_root = not self._has_random_design and self.settings.variance == "pooled" and not needs_likelihood
        return batch_size(row_values + self.observed.root.size / (2 if shares_root else 1))

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Draw the cells' sufficient statistics: multinomial sizes and normal covariates if random, then outcomes."""
        coefficients, shift = self._coefficients_and_shift(theta)
        observed = self.regression.moments
        n = observed.n
        z_mean = observed.z_mean
        z_root = square_root(observed.zz)
        if self._has_random_design:
            cov_root = z_root[0] / np.sqrt(as_divisor(n[0] - 1))[:, None, None]
            if self.settings.random_shares:
                n = rng.multinomial(round(n.sum()), n[0] / n.sum(), size).astype(float)
            n = np.broadcast_to(n, (size, n.shape[1]))
            z_mean, z_root = draw_covariates(rng, n, z_mean, cov_root)
        moments = self._usable(draw_outcomes(rng, size, n, z_mean, z_root, coefficients, self._sd))
        return [] if moments is None else [self._estimate(gaussian.regress(self.identified, moments), shift, rng)]

    def _usable(self, moments: Moments) -> Moments | None:
        """Return the moments of the replications that can be analysed, or `None` if none can."""
        if not self._has_random_design:
            return moments
        usable = self.identified.usable(moments)
        if not usable.any():
            return None
        return moments if usable.all() else moments.select(np.flatnonzero(usable))

    def _estimate(self, regression: gaussian.CellRegression, shift: Array, rng: np.random.Generator) -> Estimates:
        return gaussian.estimate(regression, self.settings, self._draw_log_sd(len(regression.beta), rng), shift)


@dataclass(frozen=True, eq=False)
class ClassicalSampler(SummarySampler):
    """A sampler that has the rows, so that it can draw errors of any kind, and reduce them to moments in batches."""

    sample: Sample

    @property
    def plan(self) -> SamplingPlan:
        return replace(
            CLASSICAL_DRAWS, description=self._described("{errors}"), if_many_replaced=self._if_categories_are_lost
        )

    @cached_property
    def _residuals(self) -> Array:
        """The residuals, corrected for leverage, in the order of the sample's rows."""
        fit = robust.least_squares_fit(self.regression, self.sample.by_cell.data_set(self.identified.coding))
        return np.asarray(self._modified_residuals(fit)[np.argsort(self.sample.order)])

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Draw sufficient statistics for normal errors, and rows for any others; return the usable estimates."""
        if errors == "normal":
            return super().draw(theta, size, errors, rng)
        coefficients, shift = self._coefficients_and_shift(theta)
        moments = self._usable(self._draw_moments(coefficients, size, errors, rng))
        if moments is None:
            return []
        regression = gaussian.regress(self.identified, moments)
        # In tiny cells, resampled errors can all be equal. The fit would refuse such data.
        squares = (regression.squares / self._sd**2)[:, self.identified.used]
        deciding_squares = squares.min(axis=1) if self.identified.separate_variances else squares.sum(axis=1)
        usable = deciding_squares > 1e-9
        if not usable.any():
            return []
        if not usable.all():
            regression = gaussian.regress(self.identified, moments.select(np.flatnonzero(usable)))
        return [self._estimate(regression, shift, rng)]

    def _draw_moments(self, coefficients: Array, size: int, errors: Errors, rng: np.random.Generator) -> Moments:
        """Draw `size` data sets row by row, and return their cells' moments."""
        sample = self.sample
        rows = self._resampled(sample.cell, size, rng)
        rows = np.broadcast_to(np.arange(len(sample.y)), (size, len(sample.y))) if rows is None else rows
        noise = draw_errors(errors, rng, rows, self._residuals, self._sd[sample.cell])
        moments = self._moments(rows, sample.linear_predictor(coefficients)[rows] + noise)
        return moments if self._has_random_design else moments.sharing_design()

    def permutations(self, jacobian: Array) -> Sampler:
        """Return a sampler that permutes outcomes among the cells that are alike if the tested rows are 0."""
        batch = batch_size(len(self.sample.y) + self.observed.root.size)
        return PermutationSampler(self._permutation_blocks(self.sample, jacobian), self._shuffled, batch)

    def _shuffled(self, rows: Array) -> list[Estimates]:
        """Return the estimates of the data sets whose outcomes are in the permuted orders `rows`."""
        in_place = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
        moments = self._moments(in_place, self.sample.y[rows]).sharing_design()
        # A shuffle that separates the groups perfectly is as extreme as can be, and must count.
        moments = replace(moments, yy=np.maximum(moments.yy, 1e-12 * self._sd**2))
        log_sd = control_log_sd(self.identified.design, self.settings, moments)
        return [gaussian.estimate(gaussian.regress(self.identified, moments), self.settings, log_sd)]

    def _moments(self, rows: Array, y: Array) -> Moments:
        """Return the cells' moments in several data sets, each with these observed rows and these outcomes."""
        sample = self.sample
        size = len(rows)
        cells = self.identified.design.n_cells
        codes = (sample.cell[rows] + cells * np.arange(size)[:, None]).ravel()
        return Moments.of(*summarise(codes, [*sample.z[:, rows.ravel()], y.ravel()], size * cells), size)


@dataclass(frozen=True, eq=False)
class RobustSampler(_ContinuousSampler):
    """A sampler for a continuous outcome with robust errors or weights, but without clusters."""

    fit: Glm

    @property
    def plan(self) -> SamplingPlan:
        return replace(
            ROBUST_DRAWS, description=self._described("{errors}"), if_many_replaced=self._if_categories_are_lost
        )

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        """Each row's residual, and the standard deviation of its error."""
        x = self.fit.data.x
        precision = 1 if self.settings.robust or x.weights is None else x.weights
        return self._modified_residuals(self.fit), self._sd[x.block_of_row] / np.sqrt(precision)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Attempt `size` replications, and return the estimates of those that are usable.

        Rows are fitted in parts that suit the processor's cache. The tests that follow prefer the whole batch.
        """
        part_size = batch_size(3 * self.fit.data.sums.size)
        parts = [self._fitted(theta, min(part_size, size - start), errors, rng) for start in range(0, size, part_size)]
        return stack([estimates for estimates in parts if estimates is not None])

    def permutations(self, sample: Sample, jacobian: Array) -> Sampler:
        """Return the sampler of the studentized permutation test (Chung and Romano 2013), for rows sorted by cell."""
        return PermutationSampler(
            self._permutation_blocks(sample, jacobian),
            self._shuffled,
            self.batch("permutation", needs_likelihood=False),
        )

    def _shuffled(self, rows: Array) -> list[Estimates]:
        """Return the sandwich estimates of the data sets whose outcomes are in the permuted orders `rows`."""
        y = self.fit.data.sums[0]
        design = self.identified.design
        shift = np.append(design.flat(y.mean()), np.zeros(design.n_parameters - design.beta.stop))
        # The unit of effect sizes is drawn apart from the shuffles, so one seed serves all batches.
        log_sd = self._draw_log_sd(len(rows), np.random.default_rng(0))
        drawn = DataSets.of(self.fit.data.x, (y - y.mean())[rows])
        estimates = robust_estimates(drawn, self.identified, self.settings, log_sd, self.observed.df, shift)[1]
        return [] if estimates is None else [estimates]

    def _fitted(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> Estimates | None:
        """Draw `size` data sets under `theta`, and return the estimates of those that can be analysed."""
        x = self.fit.data.x
        residuals, sd = self._errors
        rows = self._resampled(x.block_of_row, size, rng)
        shape = (size, len(sd))
        if errors == "wild":
            residuals = np.nan_to_num(residuals)
            drawn = DataSets.of_two_values(x, coin_flips(rng, shape), -residuals, residuals, rows)
        else:
            sources = np.broadcast_to(np.arange(len(sd)), shape) if rows is None else rows
            drawn = DataSets.of(x, draw_errors(errors, rng, sources, residuals, sd), rows)
        # Only the errors are drawn, so the coefficients that they are added to belong to the shift.
        shift = self._coefficients_and_shift(theta)[1]
        shift[self.identified.design.beta] = theta[self.identified.design.beta]
        log_sd = self._draw_log_sd(size, rng)
        return robust_estimates(drawn, self.identified, self.settings, log_sd, self.observed.df, shift)[1]
