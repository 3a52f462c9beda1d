"""Least squares and maximum likelihood for a continuous outcome, from the cells' moments, in batches."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...._arrays import Array, apply, as_divisor, gram, lower_inverse, square_root
from ....errors import ConvergenceError
from ....estimation.covariance.degrees import SeparateVariances
from ....estimation.regression.design import over_blocks
from ....inference.estimates import Df, Estimates, Likelihood, Scale
from ..study.moments import Moments
from ..study.settings import Settings
from .identification import Identified
from .nuisance import JointLikelihood, LogSd, Nuisance


@dataclass(frozen=True, eq=False)
class CellRegression:
    """A least-squares fit of the cells' regressions."""

    identified: Identified
    moments: Moments
    beta: Array
    bread: Array
    """A factor of the inverse of the weighted `X'X`, for the estimated coefficients."""
    squares: Array
    """Each cell's residual sum of squares."""

    @property
    def sizes(self) -> Array:
        """The sizes of the cells that are used, and 0 for the others."""
        return np.asarray(self.moments.n * self.identified.used)

    @property
    def df(self) -> float:
        """The residual degrees of freedom of all cells together."""
        return float(np.round(self.sizes[0].sum()) - len(self.identified.kept))

    @cached_property
    def cell_df(self) -> Array:
        """Each cell's residual degrees of freedom: its size minus its leverages, `n_c - tr((X'X)^-1 X_c'X_c)`."""
        inverse = gram(self.identified.coding @ self.bread[:, None])
        return np.asarray(self.moments.n - np.einsum("bcij,bcij->bc", inverse, self.moments.cross_products()))


def regress(identified: Identified, moments: Moments, precision: Any = 1.0) -> CellRegression:
    """Fit the cells' regressions by weighted least squares, with one weight, `precision`, for each cell."""
    design = identified.design
    weight = np.asarray(precision)[..., None]
    xx = over_blocks(identified.coding, moments.cross_products() * weight[..., None])
    bread = lower_inverse(np.linalg.cholesky(xx)).mT
    # Starting from the outcome's level keeps its digits, however far that is from 0.
    start = design.flat(moments.y_mean[0, np.argmax(identified.used)])
    x_residuals = np.tensordot(moments.residuals(design.coefficients(start))[1] * weight, identified.coding, 2)
    beta = start + identified.expand(apply(gram(bread), x_residuals))
    squares = moments.residuals(design.coefficients(beta))[0] * identified.used
    return CellRegression(identified, moments, beta, bread, squares)


def residual_variances(regression: CellRegression, settings: Settings) -> Array:
    """Return `(batch, cells)` estimates of the error variance; 1 where a cell needs residuals and has none."""
    by_likelihood = settings.estimator == "ml"
    if settings.variance == "by_cell":
        return as_divisor(regression.squares / as_divisor(regression.sizes if by_likelihood else regression.cell_df))
    divisor = regression.sizes.sum(axis=1) - (0 if by_likelihood else len(regression.identified.kept))
    pooled = regression.squares.sum(axis=1) / divisor
    return np.broadcast_to(pooled[:, None], regression.squares.shape)


def estimate(regression: CellRegression, settings: Settings, log_sd: LogSd, shift: Any = 0.0) -> Estimates:
    """Return the estimates of all parameters. `shift` is added to them, to recentre a simulation."""
    identified = regression.identified
    moments = regression.moments
    by_cell = settings.variance == "by_cell"
    nuisance = Nuisance.of(identified.design, settings, moments.n, moments.z_mean, moments.zz, log_sd)
    variances = residual_variances(regression, settings)
    if by_cell and settings.estimator == "ml":
        regression = _reweighted(identified, moments, variances)
    theta = nuisance.theta(regression.beta) + shift
    joint = JointLikelihood(_ProfileLikelihood(moments, identified.used, by_cell), nuisance, theta)
    if not by_cell:
        return _pooled(regression, joint, variances[:, 0])
    if settings.estimator == "ols":
        return _by_cell_least_squares(regression, joint, variances)
    # Maximum likelihood by cell: Cov(beta) = (sum over cells of X_c'X_c / s_c^2)^-1.
    root = nuisance.covariance_root(identified.expand(regression.bread))
    return Estimates(theta, root, likelihood=Likelihood(joint))


def _pooled(regression: CellRegression, joint: JointLikelihood, variance: Array) -> Estimates:
    """Return the estimates under a pooled variance, with `Cov(beta) = s^2 (X'X)^-1`."""
    identified = regression.identified
    nuisance = joint.nuisance
    theta = joint.theta_hat
    is_coefficient = np.arange(theta.shape[1]) < identified.design.beta.stop
    # Where only the variance differs between replications, they share one factor and differ by its scale.
    is_shared = len(regression.moments.n) == len(nuisance.log_sd.error) == 1 < len(variance)
    beta_root = regression.bread if is_shared else regression.bread * np.sqrt(variance)[:, None, None]
    return Estimates(
        theta=theta,
        root=nuisance.covariance_root(identified.expand(beta_root)),
        df=Df(regression.df if nuisance.settings.estimator == "ols" else np.inf),
        likelihood=Likelihood(joint, least_squares=is_coefficient),
        scale=Scale(np.sqrt(variance), range(identified.design.beta.stop, theta.shape[1])) if is_shared else None,
    )


def _by_cell_least_squares(regression: CellRegression, joint: JointLikelihood, variances: Array) -> Estimates:
    """Return the least-squares estimates under a variance for each cell, with Satterthwaite's degrees of freedom.

    `Cov(beta) = (X'X)^-1 [sum over cells of s_c^2 X_c'X_c] (X'X)^-1`.
    """
    identified = regression.identified
    design = identified.design
    cell_roots = square_root(regression.moments.cross_products())
    meat_by_cell = identified.coding.mT @ cell_roots * np.sqrt(variances)[..., None, None]
    beta_root = gram(regression.bread) @ np.concatenate(list(meat_by_cell.swapaxes(0, 1)), axis=2)
    root = joint.nuisance.covariance_root(identified.expand(beta_root))
    # Each cell has its own columns of the factor. Those of shares and means rest on the whole sample.
    source = np.minimum(np.arange(root.shape[2]) // (len(design.features) + 1), design.n_cells)
    whole_sample_df = np.full(len(regression.cell_df), regression.df + len(identified.kept) - 1)
    source_df = np.column_stack([as_divisor(regression.cell_df), whole_sample_df])
    df = SeparateVariances(regression.df, source=source, source_df=source_df[:, source])
    # With unequal variances and shared coefficients, least squares is not the likelihood's maximum.
    return Estimates(joint.theta_hat, root, df, Likelihood(joint if design.saturated else None))


def _reweighted(identified: Identified, moments: Moments, variances: Array) -> CellRegression:
    """Fit by iteratively reweighted least squares, with the weights `1 / s_c^2`. Each step raises the likelihood."""
    for _ in range(2000):
        regression = regress(identified, moments, 1 / variances)
        previous = variances
        variances = as_divisor(regression.squares / as_divisor(moments.n))
        if identified.design.saturated:  # the weights do not move the coefficients
            return regression
        has_converged = np.abs(np.log(variances / previous)).max() < 1e-10
        if has_converged:
            return regression
    raise ConvergenceError("The cell variances did not converge. Use estimator='ols' or variance='pooled'.")


@dataclass(frozen=True, eq=False)
class _ProfileLikelihood:
    """The normal log-likelihood with its variances profiled out: `-sum of n_c (log(2 pi s_c^2) + 1) / 2`."""

    moments: Moments
    used: Array
    by_cell: bool

    def _residual_moments(self, moments: Moments, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return each cell's size, maximum-likelihood variance and `X'e` at these coefficients."""
        squares, x_residuals = moments.residuals(coefficients)
        sizes = moments.n * self.used
        squares = squares * self.used
        if self.by_cell:
            return sizes, as_divisor(squares / as_divisor(sizes)), x_residuals
        return sizes, (squares.sum(axis=1) / sizes.sum(axis=1))[:, None], x_residuals

    def evaluate(self, coefficients: Array, which: Array) -> tuple[Array, Array]:
        """Return the log-likelihood of the replications `which`, and each cell's score `X'e / s^2`."""
        sizes, variance, x_residuals = self._residual_moments(self.moments.select(which), coefficients)
        value = -(sizes * (np.log(2 * np.pi * variance) + 1)).sum(axis=1) / 2
        return value, x_residuals * (self.used / variance)[..., None]

    def information(self, coefficients: Array, which: Array) -> Array:
        """Return each cell's expected information `X'X / s^2`."""
        moments = self.moments.select(which)
        variance = self._residual_moments(moments, coefficients)[1]
        return np.asarray(moments.cross_products() * (self.used / variance)[..., None, None])
