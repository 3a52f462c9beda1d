"""New estimates of a complete repeated-measures study. A person's errors are drawn together."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arrays import Array, independent_rows, norms
from ...errors import DataError
from ...estimation.simulation.normal import bartlett
from ...estimation.simulation.permutation import PERMUTED, PermutationSampler, exchangeable_blocks
from ...inference.estimates import Estimates
from ...inference.sampling import Errors, Sampler, SamplingPlan, batch_size
from .complete import MultivariateRegression, shares_variance


def draw_normal(
    regression: MultivariateRegression, theta: Array, cov_factor: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the sufficient statistics that `regression.fit` gives, at a cost that does not grow with the people."""
    bread = regression.design.bread
    width = cov_factor.shape[1]
    errors = bread @ rng.standard_normal((size, bread.shape[1], width)) @ cov_factor.T
    wishart_factor = cov_factor @ bartlett(rng, np.full(size, regression.design.df), width)
    return theta.reshape(len(bread), -1) + errors, wishart_factor


@dataclass(frozen=True, eq=False)
class RepeatedSampler:
    """A sampler of new estimates for people who have every occasion."""

    regression: MultivariateRegression
    y: Array
    cov_factor: Array
    has_likelihood: bool

    plan = SamplingPlan("{errors}, drawn person by person")

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        parameters = len(self.regression.design.bread) * self.regression.occasions
        drawn_values = 0 if errors == "normal" else self.y.size
        return batch_size(parameters**2 + drawn_values)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Draw the sufficient statistics for normal errors; for others, draw people and refit the regression."""
        regression = self.regression
        if errors == "normal":
            coefficients, factor = draw_normal(regression, theta, self.cov_factor, size, rng)
        else:
            change, factor = regression.fit(self._errors(errors, size, rng))
            coefficients = theta.reshape(change.shape[1:]) + change
            # A few resampled people can repeat so often that their covariance is singular.
            ranks = np.linalg.matrix_rank(np.linalg.pinv(self.cov_factor) @ regression.structured(factor), tol=1e-6)
            usable = ranks >= np.linalg.matrix_rank(self.cov_factor)
            coefficients, factor = coefficients[usable], factor[usable]
        return [regression.estimates(coefficients, factor, has_likelihood=self.has_likelihood)] if len(factor) else []

    def _errors(self, errors: Errors, size: int, rng: np.random.Generator) -> Array:
        """Draw `(size, people, occasions)` errors from a function, or resample or flip whole people's residuals."""
        design = self.regression.design
        people = design.nobs
        if callable(errors):
            width = self.cov_factor.shape[1]
            return np.asarray(errors(rng, size * people * width).reshape(size, people, width) @ self.cov_factor.T)
        residuals = design.fit(self.y)[1]
        if errors == "residuals":
            return np.asarray(residuals[rng.integers(people, size=(size, people))] * np.sqrt(people / design.df))
        unshrunk = residuals / np.sqrt(np.maximum(1 - design.leverage, 1e-8))[:, None]
        return np.asarray(unshrunk * rng.choice([-1.0, 1.0], size=(size, people, 1)))

    def permutations(self, jacobian: Array) -> Sampler:
        """Return a sampler that permutes people among groups, or each person's values among occasions.

        Either needs a null hypothesis `C B M' = 0`: the same group contrasts for each contrast of occasions.
        """
        regression = self.regression
        design = regression.design
        people, occasions = self.y.shape
        tables = jacobian.reshape(len(jacobian), -1, occasions)
        group_contrasts = _span(tables.mT.reshape(-1, tables.shape[1]))
        occasion_contrasts = _span(tables.reshape(-1, occasions))
        is_product = len(_span(jacobian)) == len(group_contrasts) * len(occasion_contrasts)
        # Occasions are alike in each of the groups involved, and not just on average over them.
        involved = np.abs(group_contrasts).max(axis=0) > 1e-12
        x = design.basis @ design.triangle
        is_chosen = np.abs(x[:, involved]).max(axis=1) > 1e-9
        is_each_group = (
            len(group_contrasts) == involved.sum() and np.abs(x[is_chosen][:, ~involved]).max(initial=0) < 1e-9
        )
        if is_product and is_each_group and (regression.is_symmetric or len(occasion_contrasts) == 1):
            blocks = exchangeable_blocks(np.eye(occasions), np.ones(occasions), occasion_contrasts)
            blocks = np.where(is_chosen[:, None], blocks, np.arange(occasions))
            blocks = (occasions * np.arange(people)[:, None] + blocks).ravel()
            return self._permuting(self.y.ravel(), blocks, "each person's values permuted among occasions")
        # Under compound symmetry the variance pools all contrasts, so the groups must be alike in all.
        pools_others = regression.is_symmetric and len(occasion_contrasts) < occasions
        are_all_contrasts = len(occasion_contrasts) == occasions - 1 and shares_variance(
            occasion_contrasts, occasions, is_symmetric=True
        )
        if is_product and not is_each_group and (are_all_contrasts or not pools_others):
            blocks = exchangeable_blocks(x, np.ones(people), group_contrasts)
            return self._permuting(self.y, blocks, "people permuted among groups")
        raise DataError(
            "errors='permutation' needs a null hypothesis under which groups are alike, or occasions are within "
            "each group. More than two occasions are exchangeable only with covariance='compound-symmetry'. "
            "Use errors='wild'."
        )

    def _permuting(self, values: Array, blocks: Array, description: str) -> Sampler:
        """Return a sampler that permutes `values` along their first axis, within `blocks`."""
        plan = replace(PERMUTED, description=description)
        return PermutationSampler(
            blocks, partial(self._shuffled, values), self.batch("permutation", needs_likelihood=True), plan
        )

    def _shuffled(self, values: Array, order: Array) -> list[Estimates]:
        """Return the estimates of the data sets whose `values` are in each permuted `order`."""
        coefficients, factor = self.regression.fit(values[order].reshape(len(order), *self.y.shape))
        # A shuffle without residuals in some direction is as extreme as can be, and must count.
        floor = np.broadcast_to(1e-6 * self.cov_factor, (len(order), *self.cov_factor.shape))
        factor = np.concatenate([factor, floor], axis=2)
        return [self.regression.estimates(coefficients, factor, has_likelihood=self.has_likelihood)]


def _span(rows: Array) -> Array:
    """Return linearly independent rows that span the same space as these."""
    is_nonzero = norms(rows) > 1e-12 * norms(rows).max()
    rows = rows[is_nonzero]
    return np.asarray(rows[independent_rows(rows, 1e-9)])
