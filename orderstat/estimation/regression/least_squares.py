"""Least squares by the QR decomposition, for one outcome or many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array, norms, qr, triangular
from ...inference.model import Gaps
from .aliasing import design_gaps


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A design `X`, decomposed. A column that is a linear function of earlier ones gets the coefficient 0."""

    basis: Array
    """Orthonormal columns that span the design."""
    triangle: Array
    """The design's coordinates in the basis, so that it is `basis @ triangle`."""
    bread: Array
    """The matrix from coordinates in `basis` to coefficients, so that `bread @ bread.T` is the inverse of `X'X`."""
    gaps: Gaps | None
    frequencies: Array | None = None
    """How often each row counts, if it was multiplied by the root of that."""

    @classmethod
    def of(cls, x: Array, names: Sequence[str] = ()) -> "LeastSquares":
        """Decompose the design `x`. The columns' `names` are for the reasons in `gaps`."""
        basis, triangle = qr(x)
        kept, gaps = design_gaps(triangle, names or [""] * x.shape[1])
        square = triangle
        if gaps is not None:
            rotation, square = qr(triangle[:, kept])
            basis, triangle = basis @ rotation, rotation.T @ triangle
        bread = np.zeros((x.shape[1], len(kept)))
        bread[kept] = np.linalg.inv(square)
        return cls(basis, triangle, bread, gaps)

    @property
    def nobs(self) -> int:
        return len(self.basis) if self.frequencies is None else int(self.frequencies.sum())

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @property
    def df(self) -> int:
        return self.nobs - self.rank

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(norms(self.basis) ** 2 / (1 if self.frequencies is None else self.frequencies))

    def fit(self, y: Array) -> tuple[Array, Array]:
        """Return the coefficients and residuals of one outcome, of `(rows, outcomes)`, or of a batch of those."""
        coordinates = self.basis.T @ y
        fitted = np.matmul(self.basis, coordinates, out=np.empty_like(y, dtype=float))  # laid out as `y` is, for speed
        return self.bread @ coordinates, np.subtract(y, fitted, out=fitted)

    def balanced_bread(self, group: Array) -> Array:
        """Return `bread` with the rows reweighted so that all groups have the average size."""
        sizes = np.bincount(group, self.frequencies)
        reweighted = self.basis * np.sqrt(sizes[sizes > 0].mean() / sizes[group])[:, None]
        return np.asarray(self.bread @ np.linalg.inv(triangular(reweighted)))
