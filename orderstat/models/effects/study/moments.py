"""The sufficient statistics of a regression in each cell: computed from rows, or drawn directly."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._arrays import Array, apply, as_divisor, dots, gram, take
from ....estimation.regression.design import BlockDesign, DataSets
from ....estimation.simulation.normal import bartlett

_CHUNK = 1 << 15
"""The number of rows that are summarised at once. More take fewer passes of Python, and more memory."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of a fit. `z` is `(features, rows)`, centred."""

    cell: Array
    z: Array
    y: Array
    weights: Array | None = None
    cluster: Array | None = None
    offset: Array | None = None
    """The log of each count's exposure."""
    frequencies: Array | None = None
    certain: Array | None = None
    """A shift of the linear predictor under every treatment, which is vast where a category settles the outcome."""

    def terms(self, rows: slice | Array = slice(None)) -> Array:
        """Return the rows' regressors within their cell: 1 and the covariates."""
        z = self.z[:, rows]
        return np.vstack([np.ones(z.shape[1]), z]).T

    @cached_property
    def row_weights(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @cached_property
    def copies(self) -> Array:
        """The number of times that each row counts."""
        return np.broadcast_to(1.0, len(self.y)) if self.frequencies is None else self.frequencies

    @property
    def totals(self) -> Array:
        """The weight of all copies of each row."""
        return self.row_weights if self.frequencies is None else self.frequencies

    def shifts(self, rows: Array | slice) -> Array | float:
        """Return the `certain` shifts of these rows' linear predictors, or 0 where the sample has none."""
        return 0.0 if self.certain is None else self.certain[rows]

    def linear_predictor(self, coefficients: Array) -> Array:
        """Return each row's linear predictor, from `(cells, 1 + features)` coefficients."""
        predictor = coefficients[:, 0][self.cell]
        for slopes, z in zip(coefficients.T[1:], self.z, strict=True):
            predictor += slopes[self.cell] * z
        return np.asarray(predictor)

    @cached_property
    def order(self) -> Array:
        """The indices that sort the rows by cell."""
        return np.argsort(self.cell, kind="stable")

    @cached_property
    def by_cell(self) -> "Sample":
        """The sample with its rows sorted by cell."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return Sample(
            **{name: column.take(self.order, axis=-1) for name, column in columns.items() if column is not None}
        )

    def data_set(self, coding: Array) -> DataSets:
        """Return the rows, which must be sorted by cell, as one data set for a regression with this coding."""
        sizes = np.bincount(self.cell, minlength=len(coding))
        offset = self.offset
        if self.certain is not None:
            offset = self.certain if offset is None else offset + self.certain
        x = BlockDesign(sizes, np.ascontiguousarray(self.terms())[None], coding, self.weights, offset)
        if self.frequencies is None:
            return DataSets.of(x, self.y[None])
        return DataSets(x, *(self.frequencies[None] * self.y**power for power in range(3)))

    def moments(self, n_cells: int) -> "Moments":
        weights = self.weights if self.frequencies is None else self.frequencies
        return Moments.of(*summarise(self.cell, [*self.z, self.y], n_cells, weights), 1)


@dataclass(frozen=True, eq=False)
class Moments:
    """Sizes, means and centred cross-products, as `(batch, cells, ...)`.

    The three that describe the design have a batch of one where all replications share it.
    """

    n: Array
    z_mean: Array
    zz: Array
    y_mean: Array
    zy: Array
    yy: Array

    @classmethod
    def of(cls, n: Array, mean: Array, products: Array, batch: int) -> "Moments":
        """Split the result of `summarise`, whose last column is the outcome, into the moments of `batch` data sets."""
        n, mean, products = (
            array.reshape(batch, len(array) // batch, *array.shape[1:]) for array in (n, mean, products)
        )
        covariates = products[..., :-1, :]
        return cls(n, mean[..., :-1], covariates[..., :-1], mean[..., -1], covariates[..., -1], products[..., -1, -1])

    @classmethod
    def of_data_sets(cls, data: DataSets, *, weighted: bool = True) -> "Moments":
        """Return the cells' moments in each data set, with or without the rows' weights."""
        x = data.x if weighted else replace(data.x, weights=None)
        n, z_mean, zz = centred(x.products(x.weighted(data.counts), x.terms, x.terms))
        products = x.totals(x.weighted(data.sums))
        y_mean = products[..., 0] / as_divisor(n)
        squares = x.sums(x.weighted(data.sums**2 if data.squares is None else data.squares))
        return cls(n, z_mean, zz, y_mean, products[..., 1:] - products[..., :1] * z_mean, squares - n * y_mean**2)

    def select(self, which: Array) -> "Moments":
        return Moments(*(take(getattr(self, field.name), which) for field in fields(self)))

    def sharing_design(self) -> "Moments":
        """Return the moments with the first replication's sizes and covariates standing for those of all."""
        return replace(self, n=self.n[:1], z_mean=self.z_mean[:1], zz=self.zz[:1])

    def cross_products(self) -> Array:
        """Return each cell's `X'X`, for the regressors 1 and `z`."""
        point = np.concatenate([np.ones((*self.n.shape, 1)), self.z_mean], axis=-1)
        products = self.n[..., None, None] * point[..., :, None] * point[..., None, :]
        products[..., 1:, 1:] += self.zz
        return np.asarray(products)

    def residuals(self, coefficients: Array) -> tuple[Array, Array]:
        """Return each cell's residual sum of squares, and its `X'e`, at these coefficients."""
        slopes = coefficients[..., 1:]
        mean_residual = self.y_mean - coefficients[..., 0] - dots(slopes, self.z_mean)
        z_residuals = self.zy - apply(self.zz, slopes)  # with centred covariates
        within = self.yy - dots(slopes, self.zy + z_residuals)  # yy - 2 b'zy + b'zz b
        squares = within + self.n * mean_residual**2
        total = (self.n * mean_residual)[..., None]
        return np.maximum(squares, 0), np.concatenate([total, z_residuals + total * self.z_mean], axis=-1)


def summarise(
    cell: Array, columns: Sequence[Array], n_cells: int, weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return weighted sizes, means and centred cross-products by cell, in two passes of bounded memory."""
    width = len(columns)
    step = max(_CHUNK, 8 * n_cells)
    n = np.zeros(n_cells)
    mean = np.zeros((width, n_cells))
    products = np.zeros((n_cells, width, width))
    chunks = [slice(start, start + step) for start in range(0, len(cell), step)]

    def total(codes: Array, values: Any, part: slice) -> Array:
        if weights is not None:
            values = weights[part] if values is None else weights[part] * values
        return np.bincount(codes, values, n_cells)

    for part in chunks:
        codes = cell[part].astype(np.intp)
        n += total(codes, None, part)
        for index, column in enumerate(columns):
            mean[index] += total(codes, column[part], part)
    mean /= as_divisor(n)
    for part in chunks:
        codes = cell[part].astype(np.intp)
        deviations = [column[part] - means.take(codes) for column, means in zip(columns, mean, strict=True)]
        for row in range(width):
            for earlier in range(row + 1):
                products[:, row, earlier] += total(codes, deviations[row] * deviations[earlier], part)
    # What is constant must get no variance at all: a solver cannot move a mean by its own rounding error.
    varies = np.einsum("cii->ci", products) > n[:, None] * (1e-14 * mean.T) ** 2
    return n, mean.T, (products + np.tril(products, -1).mT) * gram(varies[..., None])


def centred(products: Array) -> tuple[Array, Array, Array]:
    """Return sizes, means and centred cross-products, from the raw cross-products of 1 and some columns."""
    n = products[..., 0, 0]
    mean = products[..., 0, 1:] / as_divisor(n)[..., None]
    return n, mean, products[..., 1:, 1:] - n[..., None, None] * gram(mean[..., None])


def pool(n: Array, mean: Array, products: Array, membership: Array) -> tuple[Array, Array, Array]:
    """Return the sizes, means and centred cross-products of groups of cells: those within plus those between cells."""
    if membership.shape[0] == membership.shape[1]:
        return n, mean, products
    total = n @ membership
    pooled = membership.T @ (n[..., None] * mean) / as_divisor(total)[..., None]
    deviations = mean - membership @ pooled
    products = products + n[..., None, None] * deviations[..., :, None] * deviations[..., None, :]
    return total, pooled, np.einsum("cg,bcij->bgij", membership, products)


def draw_covariates(rng: np.random.Generator, n: Array, mean: Array, root: Array) -> tuple[Array, Array]:
    """Draw the means of normal samples of sizes `n`, and Bartlett's factors of their Wishart cross-products."""
    width = root.shape[-1]
    drawn = mean + apply(root[None], rng.standard_normal((*n.shape, width))) / np.sqrt(as_divisor(n))[..., None]
    return drawn, root @ bartlett(rng, n - 1, width)


def draw_outcomes(
    rng: np.random.Generator, size: int, n: Array, z_mean: Array, z_root: Array, coefficients: Array, sd: Array
) -> Moments:
    """Draw the sufficient statistics of outcomes with normal errors, at a cost that does not depend on `n`."""
    shape = (size, n.shape[1])
    slopes = coefficients[:, 1:]
    spanned = z_root.any(axis=-2)
    y_mean = (
        coefficients[:, 0] + (z_mean * slopes).sum(axis=-1) + sd / np.sqrt(as_divisor(n)) * rng.standard_normal(shape)
    )
    # The outcome in an orthonormal basis whose first vectors span the centred covariates.
    along = apply(z_root.mT, slopes[None]) + sd[:, None] * spanned * rng.standard_normal((*shape, slopes.shape[1]))
    chi_square = rng.gamma(np.maximum(n - 1 - spanned.sum(axis=-1), 0) / 2, 2, shape)
    return Moments(n, z_mean, gram(z_root), y_mean, apply(z_root, along), (along**2).sum(axis=-1) + sd**2 * chi_square)
