"""The data as means and covariances for each cell and pattern of missing values."""

from dataclasses import dataclass

import numpy as np

from ...._arrays import Array, apply, correlation, gram
from ....estimation.regression.missing_data import Patterns
from ..study.moments import summarise


@dataclass(frozen=True, eq=False)
class CellPatterns(Patterns):
    """The means and covariances of the rows in each cell and pattern. Entries of missing variables are 0."""

    mean: Array
    cov: Array

    @classmethod
    def summarising(cls, cell: Array, values: Array, weights: Array | None) -> "CellPatterns":
        """Summarise the `(variables, rows)` values by pattern. `cell` counts only the cells that have rows."""
        patterns = Patterns.of(values, cell, weights)
        n, mean, products = summarise(patterns.of_row, list(np.nan_to_num(values)), len(patterns.n), weights)
        return cls(patterns.cell, patterns.seen, n, patterns.of_row, mean, products / n[:, None, None])

    def by_cell(self, values: Array) -> Array:
        """Sum `values` over each cell's patterns, weighted by their sizes."""
        weighted = values * self.n.reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat(weighted, np.flatnonzero(np.diff(self.cell, prepend=-1)))

    @property
    def cell_sizes(self) -> Array:
        return self.by_cell(np.ones(len(self.n)))

    def loglik_and_scores(self, mean: Array, cov: Array) -> tuple[float, Array, Array]:
        """Return the normal log-likelihood, and its derivatives by each cell's mean and covariance."""
        deviation = self.mean - mean[self.cell]
        n = self.n[:, None, None]
        precision, log_determinant = self.precision(cov)
        value, by_cov = self.loglik(precision, log_determinant, n * (self.cov + gram(deviation[..., None])))
        return value, self.by_cell(apply(precision, deviation)), self.by_cell(by_cov / n)

    def independent(self) -> tuple[Array, Array]:
        """Return the independence model's ML means and diagonal covariances, with NaN for a variable never seen."""
        with np.errstate(invalid="ignore"):
            counts = self.by_cell(self.seen)
            mean = self.by_cell(self.mean) / counts
            squares = np.einsum("pii->pi", self.cov) + self.seen * (self.mean - mean[self.cell]) ** 2
            return mean, (self.by_cell(squares) / counts)[:, :, None] * np.eye(mean.shape[1])

    def saturated(self) -> tuple[Array, Array] | None:
        """Return the saturated model's means and covariances by the EM algorithm; `None` if they are undetermined."""
        mean, cov = self.independent()
        n = self.cell_sizes
        sd = correlation(cov)[1]
        for _ in range(5000):
            # E step: regress what is missing on what is seen. M step: the moments of the completed rows.
            regression = cov[self.cell] @ self.precision(cov)[0]
            deviation = apply(regression, self.mean - mean[self.cell])
            completed_cov = regression @ (self.cov @ regression.mT - cov[self.cell]) + cov[self.cell]
            second_moments = completed_cov + gram(deviation[..., None])
            step = self.by_cell(deviation) / n[:, None]
            previous = cov
            mean = mean + step
            cov = self.by_cell(second_moments) / n[:, None, None] - gram(step[..., None])
            cov = (cov + cov.mT) / 2
            is_singular = np.linalg.eigvalsh(correlation(cov)[0]).min() < 1e-9
            if is_singular:
                return None
            has_converged = np.abs((cov - previous) / gram(sd[..., None])).max() + np.abs(step / sd).max() < 1e-8
            if has_converged:
                return mean, cov
        return None
