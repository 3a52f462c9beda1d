"""New estimates of an effects model, from simulated binary or count outcomes."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ...._arrays import Array, dots, pseudo_inverse, triangular
from ....estimation.regression.design import BlockDesign, DataSets, over_blocks
from ....estimation.regression.glm import response
from ....estimation.simulation.permutation import PERMUTED, PermutationSampler
from ....inference.estimates import Estimates
from ....inference.sampling import SPARSE, Errors, Sampler, SamplingPlan, Unfitted, all_fitted
from ..estimators.nuisance import LogSd
from ..study.moments import Sample
from .sampling import EffectsSampler
from .simulated_fits import generalized_estimates

_AMPLE_EVENTS = 15
"""A cell that expects this many events beyond twice its coefficients is too unlikely to lack them to be searched.

A larger number costs time, and a smaller one may overlook a data set that has no estimates.
"""


def outcome_draws(family: str, *, is_clustered: bool) -> SamplingPlan:
    """Return the plan of the parametric bootstrap, which cannot draw clusters."""
    refusal = (
        f"Null simulation draws independent {family} outcomes, so it takes neither errors nor clusters. "
        "Use method='auto'."
    )
    errors = () if is_clustered else ("normal",)
    return SamplingPlan(errors=errors, refusal=refusal, default_draws=1999, depends_on_null=True)


@dataclass(frozen=True, eq=False)
class GeneralizedSampler(EffectsSampler):
    """A sampler of binary or count outcomes from the family's distribution: the parametric bootstrap."""

    sample: Sample
    x: BlockDesign
    descriptors: Array

    @property
    def plan(self) -> SamplingPlan:
        """The plan of the parametric bootstrap, with its description and its warning for many unusable draws."""
        family = self.identified.design.family
        return replace(
            outcome_draws(family, is_clustered=self.sample.cluster is not None),
            description=self._described(f"{family} outcomes"),
            if_many_replaced=self._if_categories_are_lost or SPARSE,
            unfitted=self.unfitted,
        )

    @property
    def fitted_at_once(self) -> int:
        """The number of data sets whose fits have room in memory together."""
        return super().batch("normal", needs_likelihood=True)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        """Return how many data sets to draw at once. They take little room until they are fitted."""
        return 4 * self.fitted_at_once

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        return all_fitted(self.unfitted(theta, size, rng), size)

    def unfitted(self, theta: Array, size: int, rng: np.random.Generator) -> Unfitted:
        """Draw `size` data sets under `theta`, without fitting them."""
        coefficients, shift = self._coefficients_and_shift(theta)
        family = self.identified.design.family
        mean, variance = (moment[0] for moment in response(family, self.x.predictor(coefficients[None])))
        rows = self._resampled(self.x.block_of_row, size, rng)
        expected = np.broadcast_to(mean, (size, len(mean))) if rows is None else mean.take(rows)
        y = rng.random(expected.shape) < expected if family == "binomial" else rng.poisson(expected)
        return _Draws(self, theta, shift, mean, variance, rows, y, self._draw_log_sd(size, rng))

    def permutations(self, jacobian: Array) -> Sampler:
        """Return a sampler that permutes outcomes among the cells that are alike if the tested rows are 0."""
        plan = replace(PERMUTED, default_draws=1999, if_many_replaced=SPARSE)
        blocks = self._permutation_blocks(self.sample, jacobian)
        return PermutationSampler(blocks, self._shuffled, self.fitted_at_once, plan)

    def _shuffled(self, rows: Array) -> list[Estimates]:
        """Return the estimates of the data sets whose outcomes are in the permuted orders `rows`."""
        drawn = DataSets.of(self.x, self.sample.y[rows[:, self.sample.order]])
        log_sd = self._draw_log_sd(len(drawn), np.random.default_rng(0))  # the unit of effect sizes
        estimates = self.estimates(drawn, log_sd, self.observed.theta[0], 0.0)[1]
        return [] if estimates is None else [estimates]

    def estimates(
        self, drawn: DataSets, log_sd: LogSd, near: Array, shift: Array | float
    ) -> tuple[Array, Estimates | None]:
        """Return a mask of the data sets with finite estimates, and those estimates, searched for from `near`."""
        start = near[self.identified.design.beta]
        return generalized_estimates(
            drawn, self.identified, self.settings, log_sd, self.observed.df, self.descriptors, start, shift
        )


@dataclass(frozen=True, eq=False)
class _Draws:
    """Simulated binary or count data sets that have not been fitted yet."""

    sampler: GeneralizedSampler
    theta: Array
    shift: Array
    mean: Array
    variance: Array
    """The variance of each observed row's outcome, under `theta`."""
    rows: Array | None
    """The `(draws, n)` indices of observed rows; `None` where every data set has the observed ones."""
    y: Array
    log_sd: LogSd

    @property
    def fitted_at_once(self) -> int:
        return self.sampler.fitted_at_once

    def fitted(self, chosen: Array) -> tuple[Array, Estimates | None]:
        """Return which of the data sets with these indices can be analysed, and their estimates."""
        x = self.sampler.x
        rows = None if self.rows is None else self.rows[chosen]
        if self.y.dtype == bool:
            drawn = DataSets.of_two_values(x, self.y[chosen], 0.0, 1.0, rows)
        else:
            drawn = DataSets.of(x, self.y[chosen].astype(float), rows)
        log_sd = LogSd(self.log_sd.estimate[chosen], self.log_sd.error)
        return self.sampler.estimates(drawn, log_sd, self.theta, self.shift)

    @property
    def are_suspect(self) -> Array:
        """A mask of the data sets in which some cell has no more events, or non-events, than coefficients."""
        x = self.sampler.x
        is_binary = self.y.dtype == bool
        is_event = self.y if is_binary else self.y > 0
        suspect = np.zeros(len(self.y), dtype=bool)
        n_coefficients = x.terms.shape[2]
        for cell in compress(x.blocks, x.used):
            chances = self.mean[cell] if is_binary else -np.expm1(-self.mean[cell])
            expected_non_events = (1 - chances).sum() if is_binary else np.inf
            if min(chances.sum(), expected_non_events) > 2 * n_coefficients + _AMPLE_EVENTS:
                continue
            rows = np.arange(len(self.mean))[None] if self.rows is None else self.rows
            in_cell = (rows >= cell.start) & (rows < cell.stop)
            events = np.count_nonzero(in_cell & is_event, axis=1)
            suspect |= events <= n_coefficients
            if is_binary:
                suspect |= np.count_nonzero(in_cell, axis=1) - events <= n_coefficients
        return suspect

    def first_order(self, jacobian: Array) -> Estimates:
        """Return the linear approximation to each data set's `jacobian @ (estimates - theta)`, which needs no fit.

        It is the sum of the drawn rows' influence, `a (y - mean) + b`, and has the variance of that under `theta`.
        """
        a = self._influence_of_residuals(jacobian)
        root = a * np.sqrt(self.variance)
        if self.rows is None:
            change = (self.y - self.mean) @ a.T
        else:
            b = self._influence_of_rows(jacobian)
            root = np.hstack([root, b])
            at_zero = b - a * self.mean
            sums = [
                dots(slope.take(self.rows), self.y) + intercept.take(self.rows).sum(axis=1)
                for slope, intercept in zip(a, at_zero, strict=True)
            ]
            change = np.column_stack(sums)
        return Estimates(change, triangular(root.T).T[None])

    def _influence_of_residuals(self, jacobian: Array) -> Array:
        """Return the `(contrasts, rows)` influence of each residual through one scoring step, `(X'WVX)^-1 x w`."""
        x = self.sampler.x
        identified = self.sampler.identified
        information = over_blocks(x.coding, x.products(x.weighted(self.variance[None]), x.terms, x.terms))[0]
        by_coefficient = jacobian[:, identified.design.beta][:, identified.kept]
        return x.weighted(x.times(x.by_block(by_coefficient @ pseudo_inverse(information))))

    def _influence_of_rows(self, jacobian: Array) -> Array:
        """Return the `(contrasts, rows)` influence of each row through its cell's log size and its group's tilt."""
        x = self.sampler.x
        design = self.sampler.identified.design
        cell = x.block_of_row
        group = design.group_of[cell]
        weights = x.weighted(np.ones(len(cell)))
        by_size = jacobian[:, design.sizes][:, cell] / np.bincount(cell, weights)[cell]
        by_tilt = jacobian[:, design.means].reshape(len(jacobian), design.membership.shape[1], design.n_means)
        by_mean = dots(by_tilt[:, group], self.sampler.descriptors[0, :, 1:]) / np.bincount(group, weights)[group]
        return np.asarray(weights * (by_size + by_mean))
