"""A design matrix that is stored in blocks of rows, and many data sets that have it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..._arrays import Array, apply
from ..covariance.sandwich import pairs, quadratic_forms, weighted_products

_MOST_KEPT = 100_000
"""The most products of pairs of terms that are cached. More would speed up larger designs, and take more memory."""


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """A design matrix `X` whose row `i` is `terms[i] @ coding[c]`, for its block `c`.

    A factorial design has a block for each cell, and so needs few terms. Any other matrix is one block, whose coding
    is the identity. A block whose coding is 0 takes no part in the fit.
    """

    sizes: Array
    """The number of rows in each block."""
    terms: Array
    """Each row's values of the terms, as `(1 or data sets, rows, terms)`."""
    coding: Array
    """The way from the coefficients to those of each block's terms, as `(blocks, terms, coefficients)`."""
    weights: Array | None = None
    offset: Array | None = None

    @cached_property
    def blocks(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise([0, *np.cumsum(self.sizes)])]

    @cached_property
    def block_of_row(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def used(self) -> Array:
        """For each block, whether it takes part in the fit."""
        return np.asarray(self.coding.any(axis=(1, 2)))

    @cached_property
    def is_used_row(self) -> Array:
        """For each row, 1 if its block takes part in the fit, and otherwise 0."""
        return self.used[self.block_of_row].astype(float)

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def by_block(self, beta: Array) -> Array:
        """Return each block's coefficients of the terms, as `(data sets, blocks, terms)`."""
        return coefficients_by_block(self.coding, beta)

    def times(self, coefficients: Array) -> Array:
        """Return `X beta` as `(data sets, rows)`, from each block's coefficients."""
        if len(self.terms) > 1:
            return np.hstack([apply(self.terms[:, rows], coefficients[:, c]) for c, rows in enumerate(self.blocks)])
        result = np.empty((len(coefficients), self.terms.shape[1]))
        for block, rows in enumerate(self.blocks):
            np.matmul(coefficients[:, block], self.terms[0, rows].T, out=result[:, rows])
        return result

    def predictor(self, coefficients: Array) -> Array:
        return self.times(coefficients) if self.offset is None else self.times(coefficients) + self.offset

    def sums(self, values: Array) -> Array:
        """Return the sums of the rows' values in each block, as `(data sets, blocks)`."""
        return np.stack([values[:, rows] @ np.ones(rows.stop - rows.start) for rows in self.blocks], axis=1)

    def totals(self, values: Array) -> Array:
        """Return the sums of `values` times each term, as `(data sets, blocks, terms)`."""
        totals = np.empty((len(values), len(self.blocks), self.terms.shape[2]))
        for block, rows in enumerate(self.blocks):
            terms = self.terms[:, rows]
            totals[:, block] = values[:, rows] @ terms[0] if len(terms) == 1 else apply(terms.mT, values[:, rows])
        return totals

    def products(self, values: Array, left: Array, right: Array) -> Array:
        """Return `left' diag(values) right` for each data set and block."""
        if left is self.terms and right is self.terms and self._pairs is not None:
            return self._pairs.totals(values).reshape(len(values), len(self.sizes), left.shape[2], left.shape[2])
        by_block = [weighted_products(values[:, rows], left[:, rows], right[:, rows]) for rows in self.blocks]
        return np.stack(by_block, axis=1)

    @cached_property
    def _pairs(self) -> "BlockDesign | None":
        """The products of any two terms, which each step of a fit needs, if they take little room."""
        is_small = self.terms.size * self.terms.shape[2] <= _MOST_KEPT
        return replace(self, terms=pairs(self.terms, self.terms)) if is_small else None

    def quadratic(self, matrix: Array) -> Array:
        """Return `x' M x` for each data set's matrix `M` and each row `x` of `X`."""
        by_block = self.coding @ matrix[:, None] @ self.coding.mT
        return np.hstack([quadratic_forms(by_block[:, c], self.terms[:, rows]) for c, rows in enumerate(self.blocks)])


def coefficients_by_block(coding: Array, beta: Array) -> Array:
    """Return `coding[c] @ beta` for each data set and block `c`, as `(data sets, blocks, terms)`."""
    flat = beta @ coding.reshape(-1, coding.shape[2]).T
    return np.asarray(flat).reshape(len(beta), *coding.shape[:2])


def score_over_blocks(coding: Array, scores: Array) -> Array:
    """Add up the blocks' scores in terms of the coefficients."""
    flat = coding.reshape(-1, coding.shape[2])
    return np.asarray(scores.reshape(len(scores), len(flat)) @ flat)


def over_blocks(coding: Array, matrices: Array) -> Array:
    """Add up the blocks' matrices in terms of the coefficients."""
    size = coding.shape[2]
    return np.asarray(coding.reshape(-1, size).T @ (matrices @ coding).reshape(len(matrices), -1, size))


@dataclass(frozen=True, eq=False)
class DataSets:
    """Data sets as sums: for each row, how often it occurs, and the sums of its copies' outcomes and their squares.

    Data sets that resample one table thus share its design, and every sum over rows is one matrix product.
    """

    x: BlockDesign
    counts: Array
    sums: Array
    squares: Array | None = None
    """Each row's sum of squared outcomes; `None` if each row occurs once."""

    @classmethod
    def of(cls, x: BlockDesign, outcomes: Array, rows: Array | None = None) -> "DataSets":
        """Return the data sets in which each outcome belongs to the row that `rows` has in its place.

        By default, it belongs to the row of the design in that place.
        """
        if rows is None:
            return cls(x, np.ones(outcomes.shape), outcomes)
        codes = (rows + rows.shape[1] * np.arange(len(rows))[:, None]).ravel()
        values = outcomes.ravel()
        counts, sums, squares = (
            np.bincount(codes, summands, rows.size).reshape(rows.shape) for summands in (None, values, values**2)
        )
        return cls(x, counts.astype(float), sums, squares)

    @classmethod
    def of_two_values(cls, x: BlockDesign, is_high: Array, low: Any, high: Any, rows: Array | None) -> "DataSets":
        """Return the data sets in which each row's outcome is either its `low` or its `high`.

        This is far quicker than `of`, and overwrites `rows`.
        """
        if rows is None:
            return cls.of(x, np.where(is_high, high, low))
        size, width = rows.shape
        rows += is_high * np.intp(rows.size)
        rows += width * np.arange(size)[:, None]
        lows, highs = np.bincount(rows.ravel(), minlength=2 * rows.size).astype(float).reshape(2, size, width)
        return cls(x, lows + highs, lows * low + highs * high, lows * low**2 + highs * high**2)

    def __len__(self) -> int:
        return len(self.sums)

    def select(self, chosen: Array) -> "DataSets":
        """Return the data sets that the mask `chosen` marks."""
        if chosen.all():
            return self
        x = self.x if len(self.x.terms) == 1 else replace(self.x, terms=self.x.terms[chosen])
        return DataSets(
            x, self.counts[chosen], self.sums[chosen], None if self.squares is None else self.squares[chosen]
        )

    def residuals(self, fitted: Array) -> tuple[Array, Array]:
        """Return the sums of each row's residuals over its copies, and those of their squares."""
        if self.squares is None:
            return self.sums - fitted, (self.sums - fitted) ** 2
        sums = self.counts * fitted
        np.subtract(self.sums, sums, out=sums)
        squares = self.sums + sums
        squares *= fitted
        return sums, np.subtract(self.squares, squares, out=squares)
