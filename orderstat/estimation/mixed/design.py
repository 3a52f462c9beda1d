"""The random design `Z L`, and the precision `H = I + L' Z' W Z L` of the random effects given the data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components

from ..._arrays import Array, dots
from ...errors import DataError

MOST_LINKED = 10_000
"""The most random effects outside the largest grouping that the data may link to each other. They share a dense matrix,
whose memory grows with the square of their number."""
_CHUNK = 4_000_000
"""The most entries of `A^-1 B S^-1` that are formed at once. More would take fewer passes, and more memory."""
_ALWAYS_ONE_SET = 300
"""The most effects outside the largest grouping that form one set even if unlinked; a rule of thumb for speed."""
_DENSE_FROM = 20
"""A matrix is made dense if over one in this many of its entries is not 0; a rule of thumb for speed."""


class Term(NamedTuple):
    """A random term: each unit has separate effects of the columns, with one covariance for all units."""

    codes: Array
    """Each row's unit, from 0."""
    columns: Array
    slots: Array
    """For each entry of the term's `L`, the number of its component; -1 where it is 0."""

    @classmethod
    def of(cls, codes: Array, columns: Array, is_correlated: bool) -> "Term":
        """Return the term whose `L` is lower triangular if its effects are correlated, and otherwise diagonal."""
        size = columns.shape[1]
        places = np.tril_indices(size) if is_correlated else np.diag_indices(size)
        slots = np.full((size, size), -1)
        slots[places] = np.arange(len(places[0]))
        return cls(codes, columns, slots)

    @property
    def n_units(self) -> int:
        return int(self.codes.max()) + 1


class RandomDesign:
    """The random terms of a model, and the place of each of their effects.

    Terms with the same units form a grouping. The one with the most effects is the main one, and comes first.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        ends = np.cumsum([term.slots.max() + 1 for term in terms])
        self.n_components = int(ends[-1])
        self.terms = [
            term._replace(slots=np.where(term.slots < 0, -1, term.slots + end - term.slots.max() - 1))
            for term, end in zip(terms, ends, strict=True)
        ]
        by_units: dict[bytes, list[Term]] = {}
        for term in self.terms:
            by_units.setdefault(term.codes.tobytes(), []).append(term)
        self.groupings = sorted(map(_joined, by_units.values()), key=lambda term: -term.n_units * len(term.slots))
        _, self.columns, self.slots = _joined(self.groupings)

        sizes = [grouping.n_units * len(grouping.slots) for grouping in self.groupings]
        self.n_effects = sum(sizes)
        self.n_main = sizes[0]
        self.places = np.hstack(
            [
                start + grouping.codes[:, None] * len(grouping.slots) + np.arange(len(grouping.slots))
                for grouping, start in zip(self.groupings, np.cumsum([0, *sizes]), strict=False)
            ]
        )
        """For each row and column, the position of its effect."""

    @property
    def is_diagonal(self) -> Array:
        """For each component, whether it lies on the diagonal of `L`."""
        return np.isin(np.arange(self.n_components), np.diag(self.slots))

    @property
    def n_units(self) -> Array:
        """For each component, the number of units of its term."""
        return np.concatenate(
            [np.full(len(np.unique(term.slots[term.slots >= 0])), term.n_units) for term in self.terms]
        )

    def factors(self, components: Array) -> list[Array]:
        """Return each term's covariance factor `L` at these components."""
        return [np.append(components, 0)[term.slots] for term in self.terms]

    def matrix(self, values: Array) -> Any:
        """Return the sparse matrix of rows by effects that has these values at `places`."""
        starts = np.arange(0, values.size + 1, values.shape[1])
        return sparse.csr_array((values.ravel(), self.places.ravel(), starts), shape=(len(values), self.n_effects))

    def by_component(self, entries: Array) -> Array:
        """Add up derivatives by the entries of `L`, which are the first two axes, into those by the components."""
        sums = np.zeros((self.n_components + 1, *entries.shape[2:]))
        np.add.at(sums, self.slots, entries)
        return sums[:-1]

    def paired(self, left: Array, right: Array) -> Array:
        """Return for each component the sum over units of `left[a]' right[b]`, for its entry `(a, b)` of `L`."""
        sums = np.zeros((self.n_components, left.shape[1], right.shape[1]))
        start = 0
        for grouping in self.groupings:
            size = len(grouping.slots)
            stop = start + grouping.n_units * size
            for row, column in np.argwhere(grouping.slots >= 0):
                sums[grouping.slots[row, column]] += (
                    left[start + row : stop : size].T @ right[start + column : stop : size]
                )
            start = stop
        return sums

    @cached_property
    def linked(self) -> list[Array]:
        """The effects outside the main grouping, in sets that share no main unit. Sets of one size form a matrix."""
        main = self.groupings[0]
        others = self.places[:, len(main.slots) :] - self.n_main
        count = self.n_effects - self.n_main
        units = np.broadcast_to(count + main.codes[:, None], others.shape)
        graph = sparse.coo_array((np.ones(others.size), (others.ravel(), units.ravel())), (count + main.n_units,) * 2)
        labels = connected_components(graph, directed=False)[1][:count]
        sizes = np.bincount(labels)[labels]
        if sizes.max() > MOST_LINKED:
            raise DataError(
                f"Beside those of the largest grouping, {sizes.max():,} random effects are linked to each other, and "
                f"the limit is {MOST_LINKED:,}. Use fewer random terms."
            )
        if count <= max(_ALWAYS_ONE_SET, min(2 * sizes.max(), MOST_LINKED)):
            return [np.arange(count)[None]]
        order = np.lexsort((labels, sizes))
        return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def _joined(terms: Sequence[Term]) -> Term:
    """Return one term with all these terms' columns, a block-diagonal `L`, and the first one's units."""
    slots = block_diag(*(term.slots + 1 for term in terms)) - 1
    return Term(terms[0].codes, np.hstack([term.columns for term in terms]), slots)


class Precision:
    """The random effects' precision `H = [[A, B], [B', C]]`, where `A` has a block for each main unit.

    What is left after those are eliminated is the Schur complement `S = C - B' A^-1 B`.
    """

    def __init__(self, design: RandomDesign, components: Array, weights: Array) -> None:
        self.design = design
        self.weights = weights
        self._scaled = design.columns @ np.append(components, 0)[design.slots]
        self.z = design.matrix(self._scaled)
        """`Z L`."""
        self._codes = design.groupings[0].codes
        self._width = len(design.groupings[0].slots)
        main = self._scaled[:, : self._width]
        blocks = self._by_unit(main, main * weights[:, None]) + np.eye(self._width)
        if self._width == 1:
            self._main_inverse: Array = 1 / blocks
            self.log_determinant = float(np.log(blocks).sum())
        else:
            self._main_inverse = np.linalg.inv(blocks)
            self.log_determinant = float(np.linalg.slogdet(blocks)[1].sum())
        if len(design.groupings) > 1:
            self._eliminate()

    def _by_unit(self, left: Array, right: Array) -> Array:
        """Return each main unit's sum of the outer products of its rows of `left` and `right`."""
        sums = [[np.bincount(self._codes, first * second) for second in right.T] for first in left.T]
        return np.moveaxis(np.array(sums), 2, 0)

    def _eliminate(self) -> None:
        """Store `A^-1 B` and the inverse of the Schur complement, and add the latter's part to `log det H`."""
        design = self.design
        n_main = design.n_main
        weighted = design.matrix(self._scaled * self.weights[:, None])
        crossed = self.z.T @ weighted[:, n_main:]
        is_one_set = len(design.linked) == 1 and len(design.linked[0]) == 1
        is_dense = is_one_set and np.prod(crossed.shape) < _DENSE_FROM * crossed.nnz
        crossed = crossed.toarray() if is_dense else crossed.tocsr()
        units = np.arange(len(self._main_inverse) + 1)
        self._slopes = sparse.bsr_array((self._main_inverse, units[:-1], units)).tocsr() @ crossed[:n_main]
        """`A^-1 B`."""
        schur = crossed[n_main:] - crossed[:n_main].T @ self._slopes
        if is_one_set:
            schur = schur.toarray() if sparse.issparse(schur) else schur
            identity = np.eye(len(schur))
            factor = cho_factor(schur + identity, check_finite=False)
            self.log_determinant += 2 * float(np.log(np.diag(factor[0])).sum())
            self._schur_inverse = cho_solve(factor, identity, check_finite=False)
            return
        entries = []
        for sets in design.linked:
            rows, columns = np.broadcast_arrays(sets[:, :, None], sets[:, None, :])
            blocks = _entries(schur, rows, columns) + np.eye(sets.shape[1])
            self.log_determinant += float(np.linalg.slogdet(blocks)[1].sum())
            entries.append([part.ravel() for part in (np.linalg.inv(blocks), rows, columns)])
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self._schur_inverse = sparse.csr_array((values, (rows, columns)), schur.shape)

    def solve(self, right: Array) -> Array:
        """Return `H^-1 right`, for a vector or a matrix."""
        n_main = self.design.n_main
        main = right[:n_main]
        solved = (self._main_inverse @ main.reshape(len(self._main_inverse), self._width, -1)).reshape(main.shape)
        if len(right) == n_main:
            return np.asarray(solved)
        others = self._schur_inverse @ (right[n_main:] - self._slopes.T @ main)
        return np.concatenate([solved - self._slopes @ others, others])

    @cached_property
    def _solved_rows(self) -> Array:
        """For each row `v` of `Z L`, the entries of `H^-1 v` at the row's effects. Few entries of `H^-1` are needed."""
        main, others = np.split(self._scaled, [self._width], axis=1)
        inverse = self._main_inverse
        if not others.shape[1]:
            return dots(inverse[self._codes], main[:, None, :])
        places = self.design.places[:, self._width :] - self.design.n_main
        across = -self._slopes_times_schur_inverse(self.design.places[:, : self._width, None], places[:, None, :])
        from_others = dots(across, others[:, None, :])
        # The main block of H^-1 is (I - H^-1[main, others] B') A^-1.
        inverse = inverse - self._by_unit(from_others, main * self.weights[:, None]) @ inverse
        among_others = _entries(self._schur_inverse, *np.broadcast_arrays(places[:, :, None], places[:, None, :]))
        at_main = dots(inverse[self._codes], main[:, None, :]) + from_others
        return np.hstack([at_main, dots(across.mT, main[:, None, :]) + dots(among_others, others[:, None, :])])

    def _slopes_times_schur_inverse(self, rows: Array, columns: Array) -> Array:
        """Return these entries of `A^-1 B S^-1`. A large, dense one is formed a part at a time."""
        rows, columns = np.broadcast_arrays(rows, columns)
        n_main, count = self._slopes.shape
        if sparse.issparse(self._schur_inverse) or n_main * count <= _CHUNK:
            return _entries(self._slopes @ self._schur_inverse, rows, columns)
        entries = np.empty(rows.shape)
        step = _CHUNK // count
        for start in range(0, n_main, step):
            is_within = (start <= rows) & (rows < start + step)
            part = self._slopes[start : start + step] @ self._schur_inverse
            entries[is_within] = part[rows[is_within] - start, columns[is_within]]
        return entries

    @property
    def predictor_variances(self) -> Array:
        """The variance of each row's random part given the data, `v' H^-1 v`. Times its weight, it is a leverage."""
        return dots(self._scaled, self._solved_rows)

    @property
    def log_determinant_slopes(self) -> Array:
        """The derivatives of `log det H` by the components, at fixed weights."""
        return 2 * self.design.by_component((self.design.columns * self.weights[:, None]).T @ self._solved_rows)


def _entries(matrix: Any, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
