"""Variances by restricted maximum likelihood (REML), and what their errors do to the coefficients' covariance.

There are two ways to write the model, for two kinds of data: occasions with missing values, and random effects.
Both end in the changes from which `VarianceComponents` gets degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ..._arrays import Array, apply, independent_rows, norms, positive, square_root
from ...errors import ConvergenceError
from .missing_data import IncompleteNormal
from .newton import inverse_root, maximise_one


@dataclass(frozen=True, eq=False)
class PatternReml:
    """The restricted log-likelihood of an incomplete multivariate regression, at one `Sigma`.

    With `P_g` the inverse of the part of `Sigma` that pattern `g` observes, and `E_e` the derivative of `Sigma` by its
    parameter `e`, the coefficients' covariance `Phi` has
    `Phi^-1 = sum of X_g'X_g (x) P_g`, and `D_e = sum of X_g'X_g (x) P_g E_e P_g`.
    """

    likelihood: IncompleteNormal
    variances: Array

    @cached_property
    def precision(self) -> Array:
        return self.likelihood.precision(self.variances)[0]

    def summed(self, matrices: Array) -> Array:
        """`sum of X_g'X_g (x) matrices_g`, for matrices with any further axes before their own two."""
        blocks = np.einsum("gij,g...st->...isjt", self.likelihood.regressor_products, matrices, optimize=True)
        return np.asarray(blocks.reshape(*blocks.shape[:-4], -1, blocks.shape[-2] * blocks.shape[-1]))

    @cached_property
    def phi(self) -> Array:
        return np.asarray(np.linalg.inv(self.summed(self.precision) + self.likelihood.padding))

    @cached_property
    def _profile(self) -> tuple[float, Array]:
        """The log-likelihood at the best coefficients for this `Sigma`, and its gradient by the variances."""
        count = len(self.phi)
        coefficients = self.phi @ self.likelihood.evaluate(np.append(np.zeros(count), self.variances))[1][:count]
        value, gradient = self.likelihood.evaluate(np.append(coefficients, self.variances))
        return value, gradient[count:]

    @cached_property
    def derivatives(self) -> Array:
        """Each `D_e`."""
        units = self.likelihood.units
        products = self.likelihood.regressor_products
        size, count = units.shape[1], products.shape[1]
        if self.likelihood.has_few_directions or count**2 > 8 * size:
            return np.array([self.summed(self.precision @ unit @ self.precision) for unit in units])
        flat = self.precision.reshape(len(products), -1)
        found = np.zeros((len(units), count, size, count, size))
        for row, column in zip(*np.tril_indices(count), strict=True):
            pairs = ((products[:, row, column, None] * flat).T @ flat).reshape((size,) * 4)
            found[:, row, :, column] = found[:, column, :, row] = np.tensordot(units, pairs, ([1, 2], [1, 2]))
        return found.reshape(len(units), count * size, -1)

    @cached_property
    def information(self) -> Array:
        """Fisher's information, `sum of tr(E_e P_g E_f (n_g P_g / 2 - P_g Psi_g P_g)) + tr(Phi D_e Phi D_f) / 2`."""
        units = self.likelihood.units
        products = self.likelihood.regressor_products
        blocks = self.phi.reshape((products.shape[1], units.shape[1]) * 2)
        psi = np.einsum("gij,isjt->gst", products, blocks, optimize=True)
        inner = self.likelihood.patterns.n[:, None, None] * self.precision / 2 - self.precision @ psi @ self.precision
        scaled = self.phi @ self.derivatives
        return np.asarray(
            self.likelihood.traces(self.precision, inner) + np.tensordot(scaled, scaled, ([1, 2], [2, 1])) / 2
        )

    def _local(self, variances: Array) -> tuple[float, Array, Array | None]:
        """REML adds `log det Phi / 2` to the profile log-likelihood, and so `tr(D_e Phi) / 2` to its gradient."""
        there = replace(self, variances=variances)
        try:
            value, gradient = there._profile
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(variances), None
        value += np.linalg.slogdet(there.phi)[1] / 2
        return value, gradient + np.tensordot(there.derivatives, there.phi, 2) / 2, inverse_root(there.information)

    def maximum(self) -> "PatternReml":
        """By Fisher scoring from here."""
        found = maximise_one(self._local, self.variances, 300, 1e-9)
        if not found.converged:
            raise ConvergenceError("The restricted likelihood has no maximum.")
        return replace(self, variances=found.theta)

    def adjusted(self, observed_excess: Array) -> tuple[Array, Array]:
        """The coefficients' covariance; and `VarianceComponents.changes`.

        Kenward and Roger's (1997) is `Phi + 2 Lambda`. One `Lambda` corrects the bias of `Phi`. The other is what the
        error of `Sigma` is expected to add if values are missing completely at random. In its place stands what the
        observed information adds, which holds for values that are missing at random.
        """
        error_factor = square_root(np.linalg.inv(self.information))
        directions = np.tensordot(error_factor.T, self.likelihood.units, 1)
        derivatives = np.tensordot(error_factor.T, self.derivatives, 1)
        if self.likelihood.has_few_directions:
            between = sum(own @ self.precision @ own for own in directions)
        else:
            crossed = np.einsum("cab,cde->abde", directions, directions, optimize=True)
            between = np.einsum("abde,gbd->gae", crossed, self.precision, optimize=True)
        curvature = self.precision @ between @ self.precision
        excess = self.summed(curvature) - (derivatives @ self.phi @ derivatives).sum(axis=0)
        return self.phi + self.phi @ excess @ self.phi + observed_excess, self.phi @ derivatives @ self.phi


@dataclass(frozen=True, eq=False)
class MixedGroups:
    """The cross-products of groups with the same random effects, stacked along the first axis."""

    zz: Array
    zx: Array
    zr: Array
    """With the residuals at the fitted fixed effects."""
    slots: Array
    """For each entry of `L`, the position of its parameter; -1 where it is 0."""


@dataclass(frozen=True, eq=False)
class MixedLikelihood:
    """The likelihood of a linear mixed model's fixed effects, with the variances maximised out.

    A group's covariance is `sigma^2 V` with `V = I + Z L L' Z'`, which is regular for every `L` (Bates et al. 2015).
    """

    groups: list[MixedGroups]
    triangle: Array
    """The triangular factor of the design with the fitted residuals as its last column."""
    nobs: int
    fitted: Array
    """The fitted fixed effects."""
    components: Array
    """The fitted entries of `L`, for columns of `Z` with a mean square of 1."""
    is_diagonal: Array

    def at(self, beta: Array, components: Array) -> tuple[float, Array, Array]:
        """`-(log det V + n log(2 pi r' V^-1 r / n) + n) / 2`, and its gradients by `beta` and by the components."""
        change = beta - self.fitted
        rotated = self.triangle @ np.append(-change, 1)
        squares = norms(rotated) ** 2  # r' V^-1 r, once the random effects' share is taken off
        x_residuals = self.triangle[:, :-1].T @ rotated  # likewise X' V^-1 r
        log_determinant = 0.0
        determinant_slope = np.zeros(len(components) + 1)
        squares_slope = np.zeros(len(components) + 1)
        for own in self.groups:
            factor = np.append(components, 0)[own.slots]
            zr = own.zr - own.zx @ change
            precision = np.eye(len(factor)) + factor.T @ own.zz @ factor
            inverse = np.linalg.inv(precision)
            standard_effects = apply(inverse, zr @ factor)
            effects = standard_effects @ factor.T
            squares -= (zr * effects).sum()
            x_residuals -= np.einsum("gqp,gq->p", own.zx, effects)
            log_determinant += np.linalg.slogdet(precision)[1].sum()
            np.add.at(determinant_slope, own.slots, 2 * (own.zz @ factor @ inverse).sum(axis=0))
            np.add.at(squares_slope, own.slots, -2 * (zr - apply(own.zz, effects)).T @ standard_effects)
        variance = squares / self.nobs
        value = -(log_determinant + self.nobs * (np.log(2 * np.pi * variance) + 1)) / 2
        return float(value), x_residuals / variance, -(determinant_slope + squares_slope / variance)[:-1] / 2

    def _cross_products(self, components: Array) -> tuple[Array, float]:
        """`[X, r]' V^-1 [X, r]` and `log det V` by Woodbury's identity, for the fitted residuals `r`."""
        products = self.triangle.T @ self.triangle
        log_determinant = 0.0
        for own in self.groups:
            factor = np.append(components, 0)[own.slots]
            precision = np.eye(len(factor)) + factor.T @ own.zz @ factor
            crossed = factor.T @ np.concatenate([own.zx, own.zr[..., None]], axis=2)
            products = products - (crossed.mT @ np.linalg.solve(precision, crossed)).sum(axis=0)
            log_determinant += np.linalg.slogdet(precision)[1].sum()
        return products, log_determinant

    def covariance_errors(self, *, reml: bool) -> tuple[Array, Array]:
        """A factor of the fixed effects' covariance, and that covariance's change along each error of the variances.

        The variance parameters are the components and `log sigma^2`, with their observed information.
        """
        unit = positive(norms(self.triangle[:, :-1].T))
        kept = independent_rows(self.triangle[:, :-1].T)
        count = self.nobs - len(kept) * reml

        def at(parameters: Array) -> tuple[float, Array, float]:
            """The deviance, the covariance, and the residual sum of squares."""
            products, log_determinant = self._cross_products(parameters[:-1])
            xx = (products[:-1, :-1] / np.outer(unit, unit))[np.ix_(kept, kept)]
            inverse = np.zeros((len(unit), len(unit)))
            inverse[np.ix_(kept, kept)] = np.linalg.inv(xx) / np.outer(unit[kept], unit[kept])
            squares = products[-1, -1] - products[-1, :-1] @ inverse @ products[:-1, -1]
            variance = np.exp(parameters[-1])
            deviance = log_determinant + count * parameters[-1] + squares / variance + reml * np.linalg.slogdet(xx)[1]
            return deviance, variance * inverse, squares

        fitted = np.append(self.components, np.log(at(np.append(self.components, 0))[2] / count))
        sizes = 1e-3 * np.append(np.maximum(np.abs(self.components), 0.3), 1)
        steps = np.diag(sizes)
        curvature = np.zeros_like(steps)  # of minus the log-likelihood, in units of the steps
        for row, column in zip(*np.tril_indices(len(steps)), strict=True):
            corners = [at(fitted + up * steps[row] + across * steps[column])[0] for up in (1, -1) for across in (1, -1)]
            curvature[row, column] = curvature[column, row] = np.dot([1, -1, -1, 1], corners) / 8
        slopes = np.array([(at(fitted + step)[1] - at(fitted - step)[1]) / 2 for step in steps])
        values, vectors = np.linalg.eigh(curvature)
        determined = values > 1e-9
        error_factor = vectors[:, determined] / np.sqrt(values[determined])
        return square_root(at(fitted)[1]), np.tensordot(error_factor.T, slopes, 1)

    def _profile(self, beta: Array) -> tuple[float, Array]:
        def loss(components: Array) -> tuple[float, Array]:
            value, _, slope = self.at(beta, components)
            return -value, -slope

        # At a variance of 0 the slope is 0 whatever the data, so the search must not start there.
        start = np.where(self.is_diagonal & (np.abs(self.components) < 0.1), 0.1, self.components)
        best = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-8}).x
        return self.at(beta, best)[:2]

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        value, gradient = self._profile(theta[0])
        return np.array([value]), gradient[None]

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """Central differences of the gradient, in steps of a hundredth of a standard error."""
        slopes = [self._profile(theta[0] - step)[1] - self._profile(theta[0] + step)[1] for step in 0.01 * root[0].T]
        curvature = np.array(slopes) @ root[0] / 0.02
        return np.asarray((curvature + curvature.T) / 2)[None]


def between_study_variance(x: Array, y: Array, variances: Array) -> float:
    """The REML estimate of `tau^2`, where row `i` has the variance `variances[i] + tau^2`."""

    def deviance(tau: float) -> float:
        sd = np.sqrt(variances + tau**2)
        diagonal = np.abs(np.diag(np.linalg.qr(np.column_stack([x, y]) / sd[:, None], mode="r")))
        return float(2 * np.log(sd).sum() + 2 * np.log(diagonal[:-1]).sum() + diagonal[-1] ** 2)

    # The likelihood can have two maxima, so a grid comes first.
    largest = 2 * norms(y - x @ np.linalg.lstsq(x, y)[0]) + np.sqrt(variances.min())
    grid = np.append(0, np.geomspace(np.sqrt(variances.min()) / 100, largest, 40))
    best = int(np.argmin([deviance(tau) for tau in grid]))
    bounds = (grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)])
    tau = minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-9 * bounds[1]}).x
    return float(tau**2) if deviance(tau) < deviance(0) - 1e-10 else 0.0
