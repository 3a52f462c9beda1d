"""The likelihood of a linear mixed model's fixed effects, with the variances maximised out.

statsmodels' own likelihood inverts the random effects' covariance, and so fails where a variance is 0. Here a
group's covariance is `sigma^2 (I + Z L L' Z')`, which is regular for every factor `L` (Bates et al. 2015).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from ..._arrays import Array, apply, independent_rows, norms, positive, square_root, triangular


@dataclass(frozen=True, eq=False)
class _Groups:
    """The cross-products of groups with the same random effects, stacked along the first axis."""

    zz: Array
    zx: Array
    zr: Array
    """With the residuals at the fitted fixed effects."""
    slots: Array
    """For each entry of `L`, the position of its parameter; -1 where it is 0."""


@dataclass(frozen=True, eq=False)
class MixedLikelihood:
    groups: list[_Groups]
    triangle: Array
    """The triangular factor of the design with the fitted residuals as its last column."""
    nobs: int
    fitted: Array
    """The fitted fixed effects."""
    components: Array
    """The fitted entries of `L`, for columns of `Z` with a mean square of 1."""
    is_diagonal: Array

    @classmethod
    def of(cls, results: Any) -> "MixedLikelihood":
        source = results.model
        fitted = np.array(results.fe_params, dtype=float)
        x = np.asarray(source.exog, dtype=float)
        residuals = np.ravel(source.endog) - x @ fitted
        rows, columns = np.tril_indices(source.k_re)
        unit = positive(np.sqrt((source.exog_re**2).mean(axis=0))) if source.k_re else np.zeros(0)
        cov = np.asarray(results.params_object.cov_re, dtype=float) * np.outer(unit, unit)
        factor = triangular(square_root(cov).T).T if source.k_re else cov
        blocks = [[_dense(block) for block in own] for own in source.exog_vc.mats]
        block_units = positive(np.array([np.sqrt(sum((block**2).sum() for block in own) / len(x)) for own in blocks]))

        by_shape: dict[tuple[int, ...], list[tuple[Array, Array, Array]]] = {}
        for index, group in enumerate(source.group_labels):
            own = source.row_indices[group]
            parts = [each[index] / size for each, size in zip(blocks, block_units, strict=True)]
            z = np.hstack([source.exog_re[own] / unit, *parts] if source.k_re else parts)
            shape = tuple(part.shape[1] for part in parts)
            by_shape.setdefault(shape, []).append((z.T @ z, z.T @ x[own], z.T @ residuals[own]))
        groups = []
        for shape, products in by_shape.items():
            slots = np.full((source.k_re + sum(shape),) * 2, -1)
            slots[rows, columns] = np.arange(len(rows))
            rest = np.arange(source.k_re, len(slots))
            slots[rest, rest] = len(rows) + np.repeat(np.arange(len(shape)), shape)
            zz, zx, zr = map(np.array, zip(*products, strict=True))
            groups.append(_Groups(zz, zx, zr, slots))
        return cls(
            groups=groups,
            triangle=triangular(np.column_stack([x, residuals])),
            nobs=len(x),
            fitted=fitted,
            components=np.append(factor[rows, columns], np.sqrt(results.params_object.vcomp) * block_units),
            is_diagonal=np.append(rows == columns, np.ones(len(blocks), dtype=bool)),
        )

    def at(self, beta: Array, components: Array) -> tuple[float, Array, Array]:
        """The log-likelihood with `sigma` maximised out, and its gradients by `beta` and by the components."""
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
        """`[X, r]' V^-1 [X, r]` and `log det V`, for `V = I + Z L L' Z'` and the fitted residuals `r`."""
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
        return square_root(at(fitted)[1]), np.tensordot(
            (vectors[:, determined] / np.sqrt(values[determined])).T, slopes, 1
        )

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


def _dense(block: Any) -> Array:
    return np.asarray(block.toarray() if sparse.issparse(block) else block, dtype=float)
