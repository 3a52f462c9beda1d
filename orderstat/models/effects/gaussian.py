"""Least squares and maximum likelihood for a continuous outcome, from the cells' moments, in batches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array, apply, gram, positive, square_root
from ...errors import ConvergenceError
from ...inference.model import Estimates
from .identification import Identified
from .moments import Moments
from .nuisance import JointLikelihood, Nuisance, over_cells
from .settings import Settings


@dataclass(frozen=True, eq=False)
class LeastSquares:
    beta: Array
    bread: Array
    """A factor of the inverse of the weighted `X'X`, for the estimated coefficients."""
    squares: Array
    """Each cell's residual sum of squares."""


def least_squares(identified: Identified, moments: Moments, precision: Any = 1.0) -> LeastSquares:
    """Weighted least squares, with one weight for each cell."""
    design, weight = identified.design, np.asarray(precision)[..., None]
    bread = np.linalg.inv(
        np.linalg.cholesky(over_cells(identified.coding, moments.cross_products() * weight[..., None]))
    ).mT
    # Starting from the outcome's level keeps its digits, however far that is from 0.
    level = moments.y_mean[0, np.argmax(identified.used)]
    start = np.array([[level * (term == 0) for _, term in design.owners]])
    slopes = np.tensordot(moments.residuals(design.coefficients(start))[1] * weight, identified.coding, 2)
    beta = start + identified.expand(apply(gram(bread), slopes))
    return LeastSquares(beta, bread, moments.residuals(design.coefficients(beta))[0] * identified.used)


def residual_df(identified: Identified, moments: Moments, bread: Array) -> Array:
    """Each cell's size less its rows' leverage."""
    factor = identified.coding @ bread[:, None]
    return np.asarray(moments.n - np.einsum("bcij,bcij->bc", gram(factor), moments.cross_products()))


def residual_variances(identified: Identified, settings: Settings, moments: Moments, fitted: LeastSquares) -> Array:
    """`(batch, cells)` estimates of the error variance; 1 in cells without residuals of their own."""
    n, ols = moments.n * identified.used, settings.estimator == "ols"
    if settings.variance != "by_cell":
        pooled = fitted.squares.sum(axis=1) / (n.sum(axis=1) - ols * len(identified.kept))
        return np.broadcast_to(pooled[:, None], fitted.squares.shape)
    return positive(fitted.squares / positive(residual_df(identified, moments, fitted.bread) if ols else n))


def estimate(
    identified: Identified, settings: Settings, moments: Moments, spread: tuple[Array, Array], shift: Any = 0.0
) -> Estimates:
    """Estimates of all parameters. `shift` is added to them, to recentre a simulation."""
    design, fitted = identified.design, least_squares(identified, moments)
    variances = residual_variances(identified, settings, moments, fitted)
    by_cell, ols = settings.variance == "by_cell", settings.estimator == "ols"
    nuisance = Nuisance.of(design, settings, moments.n, moments.z_mean, moments.zz, spread)
    scale = groups = None
    if by_cell and ols:
        cells = identified.coding.mT @ square_root(moments.cross_products()) * np.sqrt(variances)[..., None, None]
        beta_root = gram(fitted.bread) @ np.concatenate(list(cells.swapaxes(0, 1)), axis=2)
    elif by_cell:
        fitted = _reweighted(identified, moments, variances)
        beta_root = fitted.bread
    elif len(moments.n) == 1 < len(variances) and len(spread[1]) == 1:
        beta_root, scale = fitted.bread, np.sqrt(variances[:, 0])
    else:
        beta_root = fitted.bread * np.sqrt(variances[:, :1, None])
    theta = nuisance.with_regression(fitted.beta) + shift
    root = nuisance.root_with_regression(identified.expand(beta_root))
    total = float(np.round((moments.n[0] * identified.used).sum()))
    if by_cell and ols:
        group = np.minimum(np.arange(root.shape[2]) // (len(design.features) + 1), design.n_cells)
        cell_df = positive(residual_df(identified, moments, fitted.bread))
        groups = group, np.column_stack([cell_df, np.full(len(cell_df), total - 1)])[:, group]
    # With unequal variances and shared coefficients, least squares is not the likelihood's maximum.
    at_peak = design.saturated or not (by_cell and ols)
    return Estimates(
        theta,
        root,
        total - len(identified.kept) if ols else np.inf,
        scale,
        range(design.beta.stop, theta.shape[1]),
        groups,
        JointLikelihood(_Regression(moments, identified.used, by_cell), nuisance, theta) if at_peak else None,
        None if by_cell else np.arange(theta.shape[1]) < design.beta.stop,
    )


def _reweighted(identified: Identified, moments: Moments, variances: Array) -> LeastSquares:
    """Alternate between coefficients and cell variances; each step raises the likelihood."""
    for _ in range(2000):
        fitted = least_squares(identified, moments, 1 / variances)
        previous, variances = variances, positive(fitted.squares / positive(moments.n))
        if identified.design.saturated or np.abs(np.log(variances / previous)).max() < 1e-10:
            return fitted
    raise ConvergenceError("The cell variances did not converge. Use estimator='ols' or variance='pooled'.")


@dataclass(frozen=True, eq=False)
class _Regression:
    """The normal likelihood with its variances re-estimated at each value of the coefficients."""

    moments: Moments
    used: Array
    by_cell: bool

    def _at(self, coefficients: Array, which: Array) -> tuple[Moments, Array, Array, Array]:
        moments = self.moments.select(which)
        squares, slopes = moments.residuals(coefficients)
        n, squares = moments.n * self.used, squares * self.used
        if self.by_cell:
            return moments, n, positive(squares / positive(n)), slopes
        return moments, n, (squares.sum(axis=1) / n.sum(axis=1))[:, None], slopes

    def evaluate(self, coefficients: Array, which: Array) -> tuple[Array, Array]:
        _, n, variance, slopes = self._at(coefficients, which)
        return -(n * (np.log(2 * np.pi * variance) + 1)).sum(axis=1) / 2, slopes * (self.used / variance)[..., None]

    def information(self, coefficients: Array, which: Array) -> Array:
        moments, _, variance, _ = self._at(coefficients, which)
        return np.asarray(moments.cross_products() * (self.used / variance)[..., None, None])
