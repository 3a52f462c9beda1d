"""The covariance of occasions with missing values by restricted maximum likelihood (REML).

It ends in the changes of the coefficients' covariance from which `VarianceComponents` gets degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, square_root
from ...errors import ConvergenceError
from ...solvers.newton import inverse_root, maximise_one
from .missing_data import IncompleteNormal

_PAIRS_PER_MEASURE = 8
"""The pairs of regressors for each measure beyond which `D_e` is formed directly; a rule of thumb for speed."""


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
        """Each pattern's `P_g`, the inverse of the part of `Sigma` that it observes."""
        return self.likelihood.precision(self.variances)[0]

    def summed(self, matrices: Array) -> Array:
        """Return `sum of X_g'X_g (x) matrices_g`, for matrices with any further axes before their last two."""
        blocks = np.einsum("gij,g...st->...isjt", self.likelihood.regressor_products, matrices, optimize=True)
        return np.asarray(blocks.reshape(*blocks.shape[:-4], -1, blocks.shape[-2] * blocks.shape[-1]))

    @cached_property
    def phi(self) -> Array:
        """`Phi`, the covariance of the generalized least-squares coefficients if `Sigma` were known."""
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
        """Each `D_e`, which is minus the derivative of `Phi^-1` by the parameter `e` of `Sigma`."""
        units = self.likelihood.units
        products = self.likelihood.regressor_products
        size, count = units.shape[1], products.shape[1]
        if self.likelihood.has_few_directions or count**2 > _PAIRS_PER_MEASURE * size:
            return np.array([self.summed(self.precision @ unit @ self.precision) for unit in units])
        flat = self.precision.reshape(len(products), -1)
        derivatives = np.zeros((len(units), count, size, count, size))
        for row, column in zip(*np.tril_indices(count), strict=True):
            pairs = ((products[:, row, column, None] * flat).T @ flat).reshape((size,) * 4)
            derivatives[:, row, :, column] = derivatives[:, column, :, row] = np.tensordot(
                units, pairs, ([1, 2], [1, 2])
            )
        return derivatives.reshape(len(units), count * size, -1)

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
        """Return the restricted log-likelihood, its gradient, and a factor of its inverse information.

        REML adds `log det Phi / 2` to the profile log-likelihood, and so `tr(D_e Phi) / 2` to its gradient.
        """
        there = replace(self, variances=variances)
        try:
            value, gradient = there._profile
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(variances), None
        value += np.linalg.slogdet(there.phi)[1] / 2
        return value, gradient + np.tensordot(there.derivatives, there.phi, 2) / 2, inverse_root(there.information)

    def maximum(self) -> "PatternReml":
        """Return the model at the REML estimates, found by Fisher scoring from these variances."""
        optimum = maximise_one(self._local, self.variances, 300, 1e-9)
        if not optimum.converged:
            raise ConvergenceError("The restricted likelihood has no maximum.")
        return replace(self, variances=optimum.theta)

    def adjusted(self, observed_excess: Array) -> tuple[Array, Array]:
        """Return the coefficients' covariance adjusted for small samples, and `VarianceComponents.changes`.

        Kenward and Roger's (1997) is `Phi + 2 Lambda`. One `Lambda` corrects the bias of `Phi`. The other is what the
        error of `Sigma` is expected to add if values are missing completely at random. In its place stands what the
        observed information adds, which holds for values that are missing at random.
        """
        error_factor = square_root(np.linalg.inv(self.information))
        directions = np.tensordot(error_factor.T, self.likelihood.units, 1)
        derivatives = np.tensordot(error_factor.T, self.derivatives, 1)
        if self.likelihood.has_few_directions:
            between = sum(direction @ self.precision @ direction for direction in directions)
        else:
            crossed = np.einsum("cab,cde->abde", directions, directions, optimize=True)
            between = np.einsum("abde,gbd->gae", crossed, self.precision, optimize=True)
        curvature = self.precision @ between @ self.precision
        excess = self.summed(curvature) - (derivatives @ self.phi @ derivatives).sum(axis=0)
        return self.phi + self.phi @ excess @ self.phi + observed_excess, self.phi @ derivatives @ self.phi
