"""The normal model for incomplete data, by full-information maximum likelihood.

The measures of row `i` are `y_i ~ N(B' x_i, Sigma)`, given regressors `x_i` that are complete. A row contributes the
density of the measures that it has. The parameters are `B`, row by row, and then the lower triangle of `Sigma`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array, apply, gram, lower_inverse, take, triangular
from ...errors import ConvergenceError, DataError
from ...solvers.newton import inverse_root, maximise_one

_SINGULAR = 1e-4
"""The eigenvalue of `Sigma`, on scales near 1, below which a failed search is put down to collinear measures, as a rule
of thumb."""


@dataclass(frozen=True, eq=False)
class Patterns:
    """The patterns of missing values, with one entry for each cell and pattern, sorted by cell.

    Each cell has a separate `Sigma`.
    """

    cell: Array
    seen: Array
    n: Array
    of_row: Array

    @staticmethod
    def of(values: Array, cell: Array, weights: Array | None) -> "Patterns":
        """Return the patterns of NaN in `values`, which is `(variables, rows)`."""
        seen = ~np.isnan(values)
        code = cell.astype(np.int64)
        for variable in seen[~seen.all(axis=1)]:
            code = np.unique(2 * code + variable, return_inverse=True)[1]
        _, first, of_row = np.unique(code, return_index=True, return_inverse=True)
        return Patterns(cell[first], seen[:, first].T, np.bincount(of_row, weights).astype(float), of_row)

    @cached_property
    def _pairs(self) -> Array:
        return np.asarray(self.seen[:, :, None] & self.seen[:, None, :])

    def cholesky(self, cov: Array) -> Array:
        """Return each pattern's Cholesky factor of its cell's covariance; the identity where a variable is missing."""
        return np.linalg.cholesky(np.where(self._pairs, take(cov, self.cell), np.eye(cov.shape[-1])))

    def precision(self, cov: Array) -> tuple[Array, Array]:
        """Return the inverse `P` of each observed part of the covariance, padded with 0, and that part's log det."""
        factor = self.cholesky(cov)
        return gram(lower_inverse(factor).mT) * self._pairs, 2 * np.log(np.einsum("pii->pi", factor)).sum(axis=1)

    def loglik(self, precision: Array, log_determinant: Array, squares: Array) -> tuple[float, Array]:
        """Return the normal log-likelihood and its gradient, from each pattern's cross-products `S` of residuals.

        A pattern with `k` variables adds `-(n k log(2 pi) + n log det + tr(P S)) / 2`. The derivative of that by the
        covariance is `(P S P - n P) / 2`.
        """
        constants = self.seen.sum(axis=1) * np.log(2 * np.pi) + log_determinant
        value = -(self.n @ constants + (precision * squares).sum()) / 2
        return float(value), (precision @ squares @ precision - self.n[:, None, None] * precision) / 2


def available_cases(x: Array, y: Array) -> tuple[Array, Array]:
    """Return each measure's coefficients from the rows that have it, and orthonormal directions left open in `B`."""
    coefficients = np.zeros((x.shape[1], y.shape[1]))
    directions = []
    for measure, seen in enumerate(~np.isnan(y.T)):
        coefficients[:, measure], _, rank, _ = np.linalg.lstsq(x[seen], y[seen, measure], rcond=1e-10)
        null_space = np.linalg.svd(triangular(x[seen]))[2][rank:] if rank < x.shape[1] else np.zeros((0, rank))
        directions.append(np.kron(null_space, np.eye(y.shape[1])[measure]))
    return coefficients, np.vstack(directions)


class IncompleteNormal:
    """The full-information likelihood, from each pattern's cross-products. `x` and `y` should be on scales near 1."""

    def __init__(
        self,
        x: Array,
        y: Array,
        weights: Array | None = None,
        units: Array | None = None,
        left_open: Array | None = None,
    ) -> None:
        """Form each pattern's cross-products.

        `units` are the derivatives of `Sigma` by its parameters, which by default are its free entries.

        The likelihood is flat in the directions of `B` that are `left_open`. They get an information of 1, which keeps
        them at 0 and changes nothing else.
        """
        self.padding = 0.0 if left_open is None else gram(left_open.T)
        self.patterns = Patterns.of(y.T, np.zeros(len(y), dtype=int), weights)
        self._x = x
        self._y = np.nan_to_num(y)
        self._weights = np.ones(len(y)) if weights is None else weights
        weighted = np.hstack([x, self._y]) * np.sqrt(self._weights)[:, None]
        ends = np.cumsum(np.bincount(self.patterns.of_row))
        blocks = np.split(weighted[np.argsort(self.patterns.of_row, kind="stable")], ends[:-1])
        self._products = np.array([block.T @ block for block in blocks])
        self.regressor_products = self._products[:, : x.shape[1], : x.shape[1]]
        self.units = _free_entries(y.shape[1]) if units is None else units
        self._latest: tuple[Array, tuple[Array, Array]] | None = None

    @property
    def has_few_directions(self) -> bool:
        """Whether `Sigma` has fewer parameters than there are measures.

        If not, sums over the patterns are quicker taken first, in an array with four indices of measures.
        """
        return len(self.units) < len(self.units[0])

    def precision(self, variances: Array) -> tuple[Array, Array]:
        """Return each pattern's inverse covariance and log determinant at these parameters of `Sigma`.

        The latest are kept, because value, gradient and information all need them.
        """
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], variances):
            inverse_and_log_det = self.patterns.precision(np.tensordot(variances[None], self.units, 1))
            latest = self._latest = variances.copy(), inverse_and_log_det
        return latest[1]

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return `B` and `Sigma`, for one parameter vector or for several along a leading axis."""
        count = theta.shape[-1] - len(self.units)
        coefficients = theta[..., :count].reshape(*theta.shape[:-1], self._x.shape[1], self._y.shape[1])
        return coefficients, np.tensordot(theta[..., count:], self.units, 1)

    def _at(self, theta: Array) -> tuple[float, Array, Array, Array]:
        """Return the log-likelihood; and for each pattern, its gradients `X'R P` by `B` and by `Sigma`, and `P`."""
        coefficients, cov = self.split(theta)
        to_residuals = np.vstack([-coefficients, np.eye(len(cov))])
        products = self._products @ to_residuals
        precision, log_determinant = self.precision(theta[-len(self.units) :])
        value, by_cov = self.patterns.loglik(precision, log_determinant, to_residuals.T @ products)
        return value, products[:, : len(coefficients)] @ precision, by_cov, precision

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient; minus infinity where `Sigma` is no covariance."""
        try:
            value, by_coefficients, by_cov, _ = self._at(theta)
        except np.linalg.LinAlgError:
            return -np.inf, np.full_like(theta, np.nan)
        return value, np.append(by_coefficients.sum(axis=0), np.tensordot(self.units, by_cov.sum(axis=0), 2))

    def information(self, theta: Array, *, observed: bool) -> Array:
        """Return the observed information, which is minus the Hessian, or its expectation given the patterns."""
        _, x_residuals, by_cov, precision = self._at(theta)
        count = self._x.shape[1] * self._y.shape[1]
        kronecker = np.einsum("gij,gst->isjt", self.regressor_products, precision, optimize=True)
        by_coefficients = kronecker.reshape(count, count) + self.padding
        mixed = np.einsum("gia,gbs,eab->ise", x_residuals, precision, self.units, optimize=True).reshape(count, -1)
        # For directions E and F of Sigma: tr(E P F (P R'R P - n P / 2)).
        inner = self.patterns.n[:, None, None] * precision / 2
        if observed:
            inner = inner + 2 * by_cov
        else:
            mixed = 0 * mixed
        return np.block([[by_coefficients, mixed], [mixed.T, self.traces(precision, inner)]])

    def traces(self, left: Array, right: Array) -> Array:
        """Return the sum over the patterns of `tr(E left F right)`, for each two directions `E` and `F` of `Sigma`."""
        if self.has_few_directions:
            products = [(unit @ right).mT for unit in self.units]
            return np.array([[np.vdot(first, second) for second in products] for first in self.units[:, None] @ left])
        pairs = np.einsum("gbc,gda->abcd", left, right, optimize=True)
        return np.tensordot(np.tensordot(self.units, pairs, 2), self.units, ([1, 2], [1, 2]))

    def scores(self, theta: Array, rows: slice) -> Array:
        """Return each row's weighted contribution to the gradient."""
        coefficients = self.split(theta)[0]
        precision = self.precision(theta[-len(self.units) :])[0][self.patterns.of_row[rows]]
        scaled = apply(precision, self._y[rows] - self._x[rows] @ coefficients)
        by_coefficients = (self._x[rows, :, None] * scaled[:, None, :]).reshape(len(scaled), -1)
        by_cov = np.tensordot(gram(scaled[..., None]) - precision, self.units, ([1, 2], [1, 2])) / 2
        return np.asarray(np.hstack([by_coefficients, by_cov]) * self._weights[rows, None])

    def maximise(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the estimates, and a factor of their inverse observed information. `names` are the measures'."""
        theta = np.append(np.zeros(self._x.shape[1] * len(names)), np.einsum("eii->ei", self.units).max(axis=1))
        if inverse_root(self.information(theta, observed=False)) is None:
            raise DataError(
                "The model is not identified: two incomplete variables are never observed together, or one is "
                "missing throughout a group. Remove one, or merge groups."
            )
        optimum = maximise_one(self._local, theta, 500, 1e-12)
        if not optimum.converged or (root := inverse_root(self.information(optimum.theta, observed=True))) is None:
            raise self._failure(optimum.theta, names)
        return optimum.theta, root

    def _local(self, theta: Array) -> tuple[float, Array, Array | None]:
        """Return the log-likelihood, its gradient, and a factor of the inverse information for the next step.

        That is Newton's step where the likelihood is concave, and Fisher's elsewhere.
        """
        value, gradient = self.evaluate(theta)
        if not value > -np.inf:
            return value, gradient, None
        root = inverse_root(self.information(theta, observed=True))
        if root is None:
            root = inverse_root(self.information(theta, observed=False))
        return value, gradient, root

    def _failure(self, theta: Array, names: Sequence[str]) -> Exception:
        """Return the error that explains why the search failed at `theta`."""
        cov = self.split(theta)[1]
        values, vectors = np.linalg.eigh(cov)
        if values[0] < _SINGULAR:
            name = names[int(np.argmax(np.abs(vectors[:, 0])))]
            return DataError(
                f"Where it is observed, {name} is a linear function of other variables, or too few rows are "
                "complete to tell. Remove it, or use missing='drop'."
            )
        return ConvergenceError("The incomplete-data model did not converge. Use fewer variables, or missing='drop'.")


def _free_entries(size: int) -> Array:
    """Return the derivatives of a symmetric matrix by each entry of its lower triangle."""
    rows, columns = np.tril_indices(size)
    units = np.zeros((len(rows), size, size))
    units[np.arange(len(rows)), rows, columns] = 1
    units[np.arange(len(rows)), columns, rows] = 1
    return units
