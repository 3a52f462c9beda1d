"""The parameters besides the regression: covariate means, cell sizes, and the control group's spread.

Under the model their estimates are independent of the coefficients (Mayer and Thoemmes 2019).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._arrays import Array, apply, block_diagonal, gram, positive, pseudo_inverse, square_root, take
from .design import Design
from .moments import Moments, pool
from .settings import Settings


def control_spread(design: Design, settings: Settings, moments: Moments) -> tuple[Array, Array]:
    """The log of the control group's standard deviation, and its standard error for normal cells.

    The error is 0 where the outcome does not vary there, so that there is no unit.
    """
    n, mean, squares = (part[:, design.level_of == 0] for part in (moments.n, moments.y_mean, moments.yy))
    total = n.sum(axis=1, keepdims=True)
    share, within, df = n / positive(total), squares / positive(n), np.maximum(total[:, 0] - 1, 1)
    between = (mean - (share * mean).sum(axis=1, keepdims=True)) ** 2
    variance = (share * (within + between)).sum(axis=1)
    varies = variance > 1e-26 * (share * mean**2).sum(axis=1)
    variance = np.where(varies, variance, 1)
    spread = 2 * within**2 + 4 * within * between + settings.random_shares * (within + between - variance[:, None]) ** 2
    error = varies * np.sqrt((share * spread).sum(axis=1) / df) / (2 * variance)
    return np.log(variance * positive(total[:, 0]) / df) / 2, error


@dataclass(frozen=True, eq=False)
class Nuisance:
    design: Design
    settings: Settings
    n: Array
    group_n: Array
    group_mean: Array
    group_products: Array
    log_sd: Array
    log_sd_error: Array

    @classmethod
    def of(
        cls, design: Design, settings: Settings, n: Array, mean: Array, products: Array, spread: tuple[Array, Array]
    ) -> "Nuisance":
        """From the cells' sizes, and the means and cross-products of what describes their covariates."""
        return cls(design, settings, n, *pool(n, mean, products, design.membership), *spread)

    def with_regression(self, beta: Array) -> Array:
        """The whole parameter vectors."""
        design = self.design
        theta = np.empty((len(beta), design.log_sd + 1))
        origin = design.centre if design.family == "gaussian" else 0
        theta[:, design.beta] = beta
        theta[:, design.means] = (self.group_mean + origin).reshape(len(self.group_mean), -1)
        theta[:, design.sizes] = np.log(positive(self.n))
        theta[:, design.log_sd] = self.log_sd
        return theta

    def root_with_regression(self, beta_root: Array) -> Array:
        """The block-diagonal covariance factor, whose first columns are those of `beta_root`."""
        design, blocks = self.design, [(self.design.beta, beta_root)]
        if self.settings.random_means and design.carried:
            divisor = self.group_n * np.maximum(self.group_n - (self.settings.estimator == "ols"), 1)
            blocks.append(
                (design.means, block_diagonal(square_root(self.group_products / positive(divisor)[..., None, None])))
            )
        if self.settings.random_shares:
            blocks.append(
                (design.sizes, np.eye(design.n_cells) * (design.present / np.sqrt(positive(self.n)))[:, None, :])
            )
        blocks.append((slice(design.log_sd, None), self.log_sd_error[:, None, None]))
        ends = np.cumsum([block.shape[2] for _, block in blocks])
        root = np.zeros((max(len(block) for _, block in blocks), design.log_sd + 1, ends[-1]))
        for (rows, block), end in zip(blocks, ends, strict=True):
            root[:, rows, end - block.shape[2] : end] = block
        return root

    @cached_property
    def precision(self) -> Array:
        """The inverse of each group's covariance."""
        return np.asarray(pseudo_inverse(self.group_products) * self.group_n[..., None, None])


class Regression(Protocol):
    """The likelihood of the outcome given the covariates, as a function of the cells' coefficients."""

    def evaluate(self, coefficients: Array, which: Array) -> tuple[Array, Array]: ...

    def information(self, coefficients: Array, which: Array) -> Array:
        """One matrix for each cell."""


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """Regression, normal covariates and Poisson cell sizes. The latter two are 0 at the estimates."""

    regression: Regression
    nuisance: Nuisance
    peak: Array

    def _departures(self, theta: Array, which: Array) -> tuple[Array, Array, Array, Array]:
        own, change = self.nuisance, theta - self.peak[which]
        apart = change[:, own.design.means].reshape(len(theta), *own.group_mean.shape[1:])
        pull = apply(take(own.precision, which), apart) if own.design.carried else apart
        return change, pull, 1 + (apart * pull).sum(axis=-1), 1 / positive(take(own.log_sd_error, which)) ** 2

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        design, n, group_n = (self.nuisance.design, take(self.nuisance.n, which), take(self.nuisance.group_n, which))
        value, slopes = self.regression.evaluate(design.coefficients(theta), which)
        change, pull, inflation, precision = self._departures(theta, which)
        sizes, spread = change[:, design.sizes], change[:, design.log_sd]
        value = value - (group_n * np.log(inflation)).sum(axis=1) / 2
        value += (n * (sizes - np.expm1(sizes))).sum(axis=1) - precision * spread**2 / 2
        gradient = np.empty_like(theta)
        gradient[:, design.beta] = np.tensordot(slopes, design.coding, 2)
        gradient[:, design.means] = -((group_n / inflation)[..., None] * pull).reshape(len(theta), -1)
        gradient[:, design.sizes] = -n * np.expm1(sizes)
        gradient[:, design.log_sd] = -precision * spread
        return value, gradient

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        own, design = self.nuisance, self.nuisance.design
        change, pull, inflation, precision = self._departures(theta, which)
        matrix = np.zeros((len(theta), theta.shape[1], theta.shape[1]))
        cells = self.regression.information(design.coefficients(theta), which)
        matrix[:, design.beta, design.beta] = over_cells(design.coding, cells)
        if design.carried:  # the covariance re-estimated about the restricted mean, inverted
            inverse = take(own.precision, which) - gram(pull[..., None]) / inflation[..., None, None]
            matrix[:, design.means, design.means] = block_diagonal(take(own.group_n, which)[..., None, None] * inverse)
        expected = take(own.n, which) * np.exp(change[:, design.sizes])
        matrix[:, design.sizes, design.sizes] = np.eye(design.n_cells) * expected[:, None, :]
        matrix[:, design.log_sd, design.log_sd] = precision
        return np.asarray(root.mT @ matrix @ root)


def over_cells(coding: Array, matrices: Array) -> Array:
    """Add up the cells' matrices in terms of the parameters."""
    size = coding.shape[2]
    return np.asarray(coding.reshape(-1, size).T @ (matrices @ coding).reshape(len(matrices), -1, size))
