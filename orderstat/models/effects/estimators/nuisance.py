"""The parameters besides the regression: covariate means, cell sizes, and the control group's standard deviation.

Under the model their estimates are independent of the coefficients (Mayer and Thoemmes 2019). For the
standard deviation that needs a normal outcome; `effect_size` covers the others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ...._arrays import (
    Array,
    apply,
    as_divisor,
    block_diagonal,
    dots,
    gram,
    lower_root,
    pseudo_inverse,
    square_root,
    take,
)
from ....estimation.regression.design import over_blocks, score_over_blocks
from ..study.design import Design
from ..study.moments import Moments, pool
from ..study.settings import Settings


class LogSd(NamedTuple):
    """The log of the outcome's standard deviation in the control group: the unit of effect sizes."""

    estimate: Array
    error: Array
    """The estimate's standard error; 0 where the control group's outcome does not vary, so that there is no unit."""
    slopes: Array | None = None
    """The estimate's regression on the coefficients, if the two are correlated. Then `error` is the residual one."""


def control_log_sd(design: Design, settings: Settings, moments: Moments) -> LogSd:
    """Return the log of the control group's standard deviation `s`, and its standard error.

    That is the delta method's `se(s^2) / (2 s^2)`, for outcomes that are normal in each cell.
    """
    control = design.level_of == 0
    sizes = moments.n[:, control]
    means = moments.y_mean[:, control]
    total = sizes.sum(axis=1)
    share = sizes / as_divisor(total)[:, None]
    df = np.maximum(total - 1, 1)

    within = moments.yy[:, control] / as_divisor(sizes)
    between = (means - (share * means).sum(axis=1, keepdims=True)) ** 2
    variance = (share * (within + between)).sum(axis=1)
    varies = variance > 1e-26 * (share * means**2).sum(axis=1)
    variance = np.where(varies, variance, 1)

    # The variance of a squared deviation within a normal cell, and with random sizes that between cells.
    variance_of_squares = 2 * within**2 + 4 * within * between
    if settings.random_shares:
        variance_of_squares = variance_of_squares + (within + between - variance[:, None]) ** 2
    error_of_variance = np.sqrt((share * variance_of_squares).sum(axis=1) / df)
    return LogSd(np.log(variance * as_divisor(total) / df) / 2, varies * error_of_variance / (2 * variance))


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The estimates of the covariate means, the cell sizes and the control group's log standard deviation.

    A "group" is the cells that share one covariate distribution: a cell, or in a randomized design a stratum.
    """

    design: Design
    settings: Settings
    n: Array
    group_n: Array
    group_mean: Array
    group_products: Array
    log_sd: LogSd

    @classmethod
    def of(
        cls, design: Design, settings: Settings, n: Array, mean: Array, products: Array, log_sd: LogSd
    ) -> "Nuisance":
        """Return the estimates, from the cells' sizes and their covariates' means and cross-products."""
        return cls(design, settings, n, *pool(n, mean, products, design.membership), log_sd)

    def theta(self, beta: Array) -> Array:
        """Return the whole parameter vectors: the coefficients `beta`, and then the nuisance parameters."""
        design = self.design
        theta = np.empty((len(beta), design.n_parameters))
        theta[:, design.beta] = beta
        origin = design.centre if design.family == "gaussian" else 0.0  # covariate means are reported uncentred
        theta[:, design.means] = (self.group_mean + origin).reshape(len(self.group_mean), -1)
        theta[:, design.sizes] = np.log(as_divisor(self.n))
        theta[:, design.log_sd] = self.log_sd.estimate
        return theta

    def covariance_root(self, beta_root: Array) -> Array:
        """Return the block-diagonal covariance factor of all parameters. Its first columns are `beta_root`'s."""
        design = self.design
        blocks = [(design.beta, beta_root)]
        if self.settings.random_means and design.n_means:
            blocks.append((design.means, self._means_root()))
        if self.settings.random_shares:  # the log of a Poisson count has the variance 1 / n
            errors = design.present / np.sqrt(as_divisor(self.n))
            blocks.append((design.sizes, np.eye(design.n_cells) * errors[:, None, :]))
        blocks.append((slice(design.log_sd, None), self.log_sd.error[:, None, None]))
        ends = np.cumsum([block.shape[2] for _, block in blocks])
        root = np.zeros((max(len(block) for _, block in blocks), design.n_parameters, ends[-1]))
        for (rows, block), end in zip(blocks, ends, strict=True):
            root[:, rows, end - block.shape[2] : end] = block
        if self.log_sd.slopes is not None:
            root[:, design.log_sd] += self.log_sd.slopes @ root[:, design.beta]
        return root

    def _means_root(self) -> Array:
        """Return a factor of the covariance of the covariate means, which is `S / n` in each group."""
        df = self.group_n - 1 if self.settings.estimator == "ols" else self.group_n
        divisor = as_divisor(self.group_n * np.maximum(df, 1))
        factor = square_root if len(self.group_n) == 1 else lower_root
        return block_diagonal(factor(self.group_products / divisor[..., None, None]))

    @cached_property
    def precision(self) -> Array:
        """The inverse of each group's covariance."""
        return np.asarray(pseudo_inverse(self.group_products) * self.group_n[..., None, None])


class OutcomeLikelihood(Protocol):
    """The likelihood of the outcome given the covariates, as a function of the cells' coefficients."""

    def evaluate(self, coefficients: Array, which: Array) -> tuple[Array, Array]:
        """Return the log-likelihood of the replications `which`, and its gradient by each cell's coefficients."""

    def information(self, coefficients: Array, which: Array) -> Array:
        """Return each cell's information matrix, in the replications `which`."""


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """The outcome's log-likelihood, plus three terms that are 0 at the estimates, from which `d` is the change:

    - normal covariates, with their covariance `S` re-estimated: `-n/2 log(1 + d' S^-1 d)` for each group;
    - Poisson cell sizes (Mayer and Thoemmes 2019): `n (d - (exp(d) - 1))` for each cell;
    - a normal estimate of the log standard deviation: `-(d / se)^2 / 2`.
    """

    outcome: OutcomeLikelihood
    nuisance: Nuisance
    theta_hat: Array

    def _mean_changes(self, change: Array, which: Array) -> tuple[Array, Array]:
        """Return `S^-1 d` and `1 + d' S^-1 d` for each group, where `d` is the change of its covariate means."""
        nuisance = self.nuisance
        difference = change[:, nuisance.design.means].reshape(len(change), *nuisance.group_mean.shape[1:])
        scaled = apply(take(nuisance.precision, which), difference) if nuisance.design.n_means else difference
        return scaled, 1 + dots(difference, scaled)

    @cached_property
    def _log_sd_residual(self) -> Array:
        """The contrast `log_sd - slopes @ beta`, which is uncorrelated with the coefficients."""
        design = self.nuisance.design
        weights = np.eye(1, self.theta_hat.shape[1], design.log_sd)[0]
        if self.nuisance.log_sd.slopes is not None:
            weights[design.beta] = -self.nuisance.log_sd.slopes
        return np.asarray(weights)

    def _log_sd_precision(self, which: Array) -> Array:
        return np.asarray(1 / as_divisor(take(self.nuisance.log_sd.error, which)) ** 2)

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return the joint log-likelihood of the replications `which` at `theta`, and its gradient."""
        design = self.nuisance.design
        change = theta - self.theta_hat[which]
        gradient = np.zeros_like(theta)

        value, by_cell = self.outcome.evaluate(design.coefficients(theta), which)
        gradient[:, design.beta] = score_over_blocks(design.coding, by_cell)

        group_n = take(self.nuisance.group_n, which)
        scaled, inflation = self._mean_changes(change, which)
        value = value - dots(group_n, np.log(inflation)) / 2
        gradient[:, design.means] = -((group_n / inflation)[..., None] * scaled).reshape(len(theta), -1)

        n = take(self.nuisance.n, which)
        growth = np.expm1(change[:, design.sizes])
        value += dots(n, change[:, design.sizes] - growth)
        gradient[:, design.sizes] = -n * growth

        precision = self._log_sd_precision(which)
        residual = change @ self._log_sd_residual
        value -= precision * residual**2 / 2
        gradient -= np.outer(precision * residual, self._log_sd_residual)
        return value, gradient

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """Return `root' I root`, for the joint information `I` of the replications `which` at `theta`."""
        nuisance = self.nuisance
        design = nuisance.design
        change = theta - self.theta_hat[which]
        matrix = np.zeros((len(theta), theta.shape[1], theta.shape[1]))
        by_cell = self.outcome.information(design.coefficients(theta), which)
        matrix[:, design.beta, design.beta] = over_blocks(design.coding, by_cell)
        if design.n_means:  # n (S + d d')^-1, by Sherman and Morrison's formula
            scaled, inflation = self._mean_changes(change, which)
            inverse = take(nuisance.precision, which) - gram(scaled[..., None]) / inflation[..., None, None]
            group_n = take(nuisance.group_n, which)
            matrix[:, design.means, design.means] = block_diagonal(group_n[..., None, None] * inverse)
        expected_sizes = take(nuisance.n, which) * np.exp(change[:, design.sizes])
        matrix[:, design.sizes, design.sizes] = np.eye(design.n_cells) * expected_sizes[:, None, :]
        involved = np.flatnonzero(self._log_sd_residual)
        residual = self._log_sd_residual[involved]
        precision = self._log_sd_precision(which)
        matrix[:, involved[:, None], involved] += precision[:, None, None] * np.outer(residual, residual)
        return np.asarray(root.mT @ matrix @ root)
