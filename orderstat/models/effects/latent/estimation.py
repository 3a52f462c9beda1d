"""Maximum likelihood by Fisher scoring, which is the same in any units, and the covariance of its result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._arrays import Array, apply, as_divisor, correlation, gram
from ...._options import listing
from ....errors import ConvergenceError, DataError
from ....estimation.covariance.sandwich import hc1_factor, meat_root
from ....estimation.regression.design import over_blocks
from ....inference.estimates import Estimates, Likelihood
from ....solvers.newton import maximise_one
from ..study.settings import Settings
from .patterns import CellPatterns
from .structure import Structure

_SINGULAR = 1e-10
"""The eigenvalue of the information, scaled to a unit diagonal, below which a model is not identified.

A larger one would refuse weakly identified models, and a smaller one take rounding error for information.
"""
_GUESSED_RELIABILITY = 0.7
"""The reliability from which the search starts, as is usual for a scale. It does not affect the optimum."""
_LEAST_NAMED_SHARE = 0.05
"""A parameter's share in the unidentified directions, relative to the largest, above which the error names it.

It is a rule of thumb, which keeps the message to the parameters that are most involved.
"""


@dataclass(frozen=True, eq=False)
class Measures:
    """Rows of observed variables, `(variables, rows)`; `cell` counts the cells that have rows."""

    cell: Array
    values: Array
    weights: Array | None = None
    cluster: Array | None = None

    @cached_property
    def patterns(self) -> CellPatterns:
        return CellPatterns.summarising(self.cell, self.values, self.weights)


@dataclass(frozen=True, eq=False)
class LatentLikelihood:
    """The normal log-likelihood of the observed variables, plus that of the cell sizes, which is 0 at `log_sizes`."""

    structure: Structure
    patterns: CellPatterns
    sizes: Array
    log_sizes: Array
    is_incomplete: bool = False

    def evaluate(self, theta: Array, which: Any = None) -> tuple[Array, Array]:
        """Return the log-likelihood and its gradient, for a batch of one; `-inf` where no covariance is implied."""
        structure = self.structure
        point = theta[0]
        try:
            value, by_mean, by_cov = self.patterns.loglik_and_scores(*structure.implied(point))
        except np.linalg.LinAlgError:  # no covariance matrix
            return np.array([-np.inf]), np.full_like(theta, np.nan)
        mean, u, v = structure.derivatives(point)
        gradient = (apply(mean, by_mean) + 2 * ((u @ by_cov) * v).sum(axis=-1)).ravel() @ structure.flat_mapping
        change = point[structure.design.sizes] - self.log_sizes
        gradient[structure.design.sizes] = -self.sizes * np.expm1(change)
        return np.array([value + self.sizes @ (change - np.expm1(change))]), gradient[None]

    def expected_information(self, point: Array) -> Array:
        """Return the expected (Fisher) information of all parameters at `point`.

        Each row adds `m' P m + tr(P dSigma P dSigma) / 2`, where `P` is its precision, `m` the derivative of its mean,
        and `dSigma = u v' + v u'` that of its covariance.
        """
        structure = self.structure
        patterns = self.patterns
        precisions = patterns.precision(structure.implied(point)[1])[0]
        derivatives = structure.derivatives(point)
        cells = np.zeros((*structure.fixed.shape, structure.fixed.shape[1]))
        for start in range(0, len(precisions), 256):
            part = slice(start, start + 256)
            mean, u, v = (derivative[patterns.cell[part]] for derivative in derivatives)
            precision = precisions[part]
            crossed = u @ precision @ v.mT
            from_means = mean @ precision @ mean.mT
            from_covariances = (u @ precision @ u.mT) * (v @ precision @ v.mT) + crossed * crossed.mT
            rows_in_cell = (np.arange(len(cells))[:, None] == patterns.cell[part]) * patterns.n[part]
            cells += np.tensordot(rows_in_cell, from_means + from_covariances, 1)
        matrix = over_blocks(structure.mapping, cells[None])[0]
        sizes = structure.design.sizes
        matrix[sizes, sizes] = np.diag(self.sizes * np.exp(point[sizes] - self.log_sizes))
        return np.asarray(matrix)

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """Return `root' I root`, for the expected information `I`, or with missing values the observed one.

        The expected one holds only for values missing completely at random (Kenward and Molenberghs 1998).
        """
        if self.is_incomplete:
            return self.observed_information(theta[0], root[0])[None]
        return np.asarray(root.mT @ self.expected_information(theta[0]) @ root)

    def observed_information(self, point: Array, root: Array) -> Array:
        """Return `root' I root`, for the observed information `I`.

        It comes from central differences of the gradient, in steps of 1e-4 standard errors.
        """
        ahead, behind = (
            np.vstack([self.evaluate((point + h * column)[None])[1] for column in root.T]) for h in (1e-4, -1e-4)
        )
        curvature = (behind - ahead) @ root / 2e-4
        return np.asarray((curvature + curvature.T) / 2)


@dataclass(frozen=True, eq=False)
class LatentEstimator:
    """The maximum-likelihood estimator of one structural equation model, for observed or simulated rows."""

    structure: Structure
    settings: Settings
    free: Array
    """The indices of the structural equation model's free parameters."""
    observed_information: bool

    def likelihood(self, measures: Measures) -> LatentLikelihood:
        """Return the likelihood of these measures, with the cells at their weighted sizes."""
        structure = self.structure
        sizes = np.zeros(structure.design.n_cells)
        sizes[structure.cells] = np.bincount(measures.cell, measures.weights, len(structure.cells))
        return LatentLikelihood(
            structure, measures.patterns, sizes, np.log(as_divisor(sizes)), not measures.patterns.seen.all()
        )

    def estimate(self, measures: Measures, start: Array, size_shift: Any = 0.0) -> Estimates:
        """Return the maximum-likelihood estimates and their covariance. `size_shift` is added to the log sizes."""
        design = self.structure.design
        likelihood = self.likelihood(measures)
        likelihood = replace(likelihood, log_sizes=likelihood.log_sizes + size_shift)
        theta = start.copy()
        theta[design.sizes] = likelihood.log_sizes
        theta = self._maximise(likelihood, theta)
        root = self.inverse_root(likelihood, theta)
        if self.observed_information or self.settings.robust:
            root = self._observed_information_root(likelihood, theta, root)
        if self.settings.robust:
            root = self._sandwich(likelihood, measures, theta, root)
        elif self.settings.random_shares:
            shares = np.zeros((len(theta), design.n_cells))
            shares[design.sizes] = np.diag(design.present / np.sqrt(as_divisor(likelihood.sizes)))
            root = np.hstack([root, shares])
        # The unit of effect sizes is a function of the other parameters: the delta method, by central differences.
        log_sd = self._log_sd(theta + 1e-3 * np.vstack([root.T, -root.T, np.zeros(len(theta))]))
        ahead, behind = log_sd[:-1].reshape(2, -1)
        theta[design.log_sd] = log_sd[-1]
        root[design.log_sd] = (ahead - behind) / 2e-3
        return Estimates(theta[None], root[None], likelihood=Likelihood(None if self.settings.robust else likelihood))

    def _information_eigen(self, likelihood: LatentLikelihood, theta: Array) -> tuple[Array, Array, Array]:
        """Return the eigenvalues and vectors of the expected information scaled to a unit diagonal, and that scale."""
        scaled, unit = correlation(likelihood.expected_information(theta)[np.ix_(self.free, self.free)])
        values, vectors = np.linalg.eigh(scaled)
        return values, vectors, as_divisor(unit)

    def inverse_root(self, likelihood: LatentLikelihood, theta: Array) -> Array:
        """Return a factor of the inverse expected information, or raise an error that names what is not identified."""
        values, vectors, unit = self._information_eigen(likelihood, theta)
        if values[0] < _SINGULAR:
            share = (vectors[:, values < _SINGULAR] ** 2).sum(axis=1)
            is_involved = share > _LEAST_NAMED_SHARE * share.max()
            names = [self.structure.names[self.free[i]] for i in np.argsort(-share) if is_involved[i]]
            raise DataError(
                f"The model is not identified: the data cannot separate {listing(names, 6, '; ')}. "
                "Add an indicator, or use loadings='tau-equivalent'."
            )
        root = np.zeros((len(theta), len(self.free)))
        root[self.free] = vectors / np.sqrt(values) / unit[:, None]
        return root

    def _maximise(self, likelihood: LatentLikelihood, theta: Array) -> Array:
        """Move `theta` to the likelihood's maximum by Fisher scoring, and return it."""

        def value_gradient_root(free: Array) -> tuple[float, Array, Array | None]:
            """Return the log-likelihood, its gradient, and (if finite) a root of the inverse information."""
            theta[self.free] = free
            (value,), (gradient,) = likelihood.evaluate(theta[None])
            if np.isinf(value):
                return value, gradient[self.free], None
            values, vectors, unit = self._information_eigen(likelihood, theta)
            return value, gradient[self.free], vectors / np.sqrt(np.maximum(values, _SINGULAR)) / unit[:, None]

        unit = self._information_eigen(likelihood, theta)[2]
        rounding = 1e-14 * np.abs(theta[self.free] * unit).max()
        search = maximise_one(value_gradient_root, theta[self.free], 400, 1e-13 + rounding**2)
        theta[self.free] = search.theta
        if search.converged:
            return theta
        scaled_step = search.step * self._information_eigen(likelihood, theta)[2]
        worst = self.structure.names[self.free[np.argmax(np.abs(scaled_step))]]
        signs = listing(self.structure.inadmissible(theta), 3, "; ")
        symptom = f"{worst} keeps changing, and {signs}" if signs else f"{worst} keeps changing"
        raise ConvergenceError(
            f"The model did not converge: {symptom}. It may be barely "
            "identified: check the indicators, or use loadings='tau-equivalent' or variance='common'."
        )

    def _observed_information_root(self, likelihood: LatentLikelihood, theta: Array, root: Array) -> Array:
        """Return a factor of the inverse observed information, given the factor `root` of the inverse expected one."""
        curvature = likelihood.observed_information(theta, root)
        if np.isfinite(curvature).all():
            values, vectors = np.linalg.eigh(curvature)
            is_positive_definite = values[0] > 1e-6
            if is_positive_definite:
                return np.asarray(root @ vectors / np.sqrt(values))
        raise ConvergenceError(
            "The likelihood has no proper maximum here. Simplify the model, or use variance='common'."
        )

    def _sandwich(self, likelihood: LatentLikelihood, measures: Measures, theta: Array, bread: Array) -> Array:
        """Return a factor of the sandwich covariance. A row's influence is its score times the inverse information."""
        structure = self.structure
        patterns = likelihood.patterns
        design = self.structure.design
        mean, cov = structure.implied(theta)
        precision = patterns.precision(cov)[0]
        by_mean, u, v = structure.derivatives(theta)
        expected = ((u[patterns.cell] @ precision) * v[patterns.cell]).sum(axis=-1)
        count = len(measures.cell)
        inverse = gram(bread)
        if self.settings.variance == "HC1":
            inverse *= hc1_factor(count, len(design.owners), measures.cluster is not None)

        def influence(part: slice) -> Array:
            """Return these rows' weighted influence on every parameter, as `(rows, parameters)`."""
            cells = measures.cell[part]
            pattern = patterns.of_row[part]
            scaled_residuals = apply(precision[pattern], np.nan_to_num(measures.values[:, part].T - mean[cells]))
            block = np.zeros((len(cells), len(theta)))
            for row, cell in enumerate(structure.cells):
                scaled = scaled_residuals[cells == row]
                from_covariances = (scaled @ u[row].T) * (scaled @ v[row].T) - expected[pattern[cells == row]]
                local = scaled @ by_mean[row].T + from_covariances
                block[cells == row] = local @ (structure.mapping[row] @ inverse)
                on_log_size = 1 / likelihood.sizes[cell] if self.settings.random_shares else 0.0
                block[cells == row, design.sizes.start + cell] = on_log_size
            return block if measures.weights is None else block * measures.weights[part, None]

        return meat_root(influence, count, measures.cluster)

    def _log_sd(self, theta: Array) -> Array:
        """Return the log of the outcome's standard deviation in the control group, for each row of `theta`."""
        structure = self.structure
        mean, cov, _ = structure.structural(structure.local(theta))
        is_control = structure.design.level_of[structure.cells] == 0
        share = np.exp(theta[:, structure.design.sizes][:, structure.cells]) * is_control
        share /= as_divisor(share.sum(axis=1, keepdims=True))
        deviation = mean[..., -1] - (share * mean[..., -1]).sum(axis=1, keepdims=True)
        return np.asarray(np.log(as_divisor((share * (cov[..., -1, -1] + deviation**2)).sum(axis=1))) / 2)


def starting_values(structure: Structure, mean: Array, cov: Array) -> Array:
    """Return starting values from the cells' unrestricted means and covariances.

    The markers stand in for their variables, with a guessed reliability.
    """
    markers = np.flatnonzero(structure.is_marker)
    owner = structure.owner
    corr, sd = correlation(cov.mean(axis=0))
    loadings = np.where(corr[markers[owner], np.arange(len(owner))] < 0, -1, 1) * sd / sd[markers[owner]]
    true_cov = cov[:, markers][:, :, markers] * _GUESSED_RELIABILITY
    slopes = np.linalg.solve(true_cov[:, :-1, :-1], true_cov[:, :-1, -1:])[..., 0]
    deviation = mean[:, markers] - structure.centre
    intercepts = mean[:, markers[-1:]] - (slopes * deviation[:, :-1]).sum(axis=1, keepdims=True)
    residual_variances = true_cov[:, -1, -1:] - (slopes * true_cov[:, :-1, -1]).sum(axis=1, keepdims=True)
    local = [
        intercepts,
        slopes,
        mean[:, markers[:-1]],  # the covariates' means
        true_cov[:, :-1, :-1].reshape(len(cov), -1),  # and their covariances
        residual_variances,
        mean - loadings * deviation[:, owner],  # the indicators' intercepts
        np.broadcast_to(loadings, mean.shape),
        (1 - _GUESSED_RELIABILITY) * np.einsum("cii->ci", cov),  # the indicators' error variances
    ]
    # A parameter that several cells share starts at the average of their values.
    flat = structure.flat_mapping
    theta = (np.hstack(local) - structure.fixed).ravel() @ flat / as_divisor(np.abs(flat).sum(axis=0))
    for index, (cell, term) in enumerate(structure.design.owners):
        row = min(int(np.searchsorted(structure.cells, cell)), len(cov) - 1)
        theta[index] = np.hstack([intercepts, slopes])[row, term]
    return np.asarray(theta)
