"""The terms of an analysis of variance as hypotheses about the cell means.

Every model is written with one mean for each cell of the full factorial grid (and one slope for each cell
and covariate term), so no contrast coding enters. A row of the table is a set of weights on those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, independent_rows, norms, positive, triangular
from .._options import listing
from ..errors import DataError
from .columns import label
from .estimates import MOST_PARAMETERS
from .formulas import matrices


@dataclass(frozen=True)
class _Term:
    name: str
    factors: frozenset[str]
    covariates: frozenset[str]

    def contains(self, other: "_Term") -> bool:
        return self != other and self.factors >= other.factors and self.covariates >= other.covariates


def _span(matrix: Array, scale: float = 1.0) -> Array:
    """Orthonormal columns with the same span, for columns of length up to `scale`."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left[:, singular > 1e-9 * scale])


def _beyond(base: Array, added: Array) -> Array:
    """Orthonormal columns for what `added` spans beyond `base`."""
    known, added = _span(base / positive(norms(base.T))), added / positive(norms(added.T))
    return _span(added - known @ (known.T @ added))


class CellGrid:
    def __init__(self, formula: str, columns: pd.DataFrame) -> None:
        design = matrices(formula, columns)
        self.levels = {name: [label(level) for level in own] for name, own in design.levels.items()}
        self.terms = [_Term("1", frozenset(), frozenset())]
        for term in design.spec.terms:
            parts = frozenset(str(part.expr) for part in term.factors) - {"1"}
            if parts:
                self.terms.append(
                    _Term(
                        ":".join(part.expr for part in term.factors), parts & set(self.levels), parts - set(self.levels)
                    )
                )
        if len(self.terms) == 1 or "Intercept" not in design.names:
            raise DataError(
                f"An analysis of variance needs an intercept and a term to test, as in 'y ~ a'; this is {formula!r}."
            )
        self.blocks = list(dict.fromkeys(term.covariates for term in self.terms))
        self.shape = [len(own) for own in self.levels.values()]
        if (size := np.prod(self.shape, dtype=float) * len(self.blocks)) > MOST_PARAMETERS:
            raise DataError(
                f"The design has {size:,.0f} cell means and slopes; the limit is {MOST_PARAMETERS:,}. "
                "Use fewer factors."
            )
        self.cells = np.array(list(product(*map(range, self.shape))), dtype=int)
        self._compress(design.y, *self._evaluate(columns))
        if self.df < 1 or self.residual <= 1e-26 * (design.y @ design.y):
            raise DataError(
                "The model leaves no residual variance or degrees of freedom. Drop the highest interaction."
            )

    def _evaluate(self, columns: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's cell, and its value on each covariate term."""
        columns, cell = columns.assign(_zero=0.0), np.zeros(len(columns), dtype=int)

        def values(expression: str) -> Array:
            return matrices(f"_zero ~ 0 + {f'`{expression}`' if expression in columns else expression}", columns).x

        for name, own in self.levels.items():
            cell = (
                cell * len(own) + np.abs(values(name)).argmax(axis=1)
                if name in columns or "," not in name
                else self._recoded(name, columns, cell)
            )
        covariates = {name: values(name) for block in self.blocks for name in block}
        if wide := [name for name, own in covariates.items() if own.shape[1] > 1]:
            raise DataError(
                f"{listing(wide)} gives several columns. Write each as a term of its own, as in x + I(x**2)."
            )
        products = [
            np.prod([np.ones((len(cell), 1)), *(covariates[name] for name in block)], axis=0) for block in self.blocks
        ]
        return cell, np.hstack(products)

    def _recoded(self, name: str, columns: pd.DataFrame, cell: Array) -> Any:
        """For `C(a, some coding)`: the coding is irrelevant, so read the levels from `a` itself."""
        inner = name[name.index("(") + 1 : name.index(",")].strip("` ")
        if inner not in columns:
            raise DataError(f"Cannot read the factor {name}. Make it a column of its own.")
        return cell * len(self.levels[name]) + np.array([self.levels[name].index(label(v)) for v in columns[inner]])

    def _compress(self, y: Array, cell: Array, covariates: Array) -> None:
        """Replace each cell's rows by their triangular factor, which has the same cross-products."""
        count, width = len(self.cells), len(self.blocks)
        self.unit = np.repeat(positive(np.sqrt((covariates**2).mean(axis=0))), count)
        rows, outcome = np.zeros((count, width + 1, width, count)), np.zeros((count, width + 1))
        for index in np.unique(cell):
            triangle = triangular(np.column_stack([covariates[cell == index], y[cell == index] - y.mean()]))
            rows[index, : len(triangle), :, index], outcome[index, : len(triangle)] = (
                triangle[:, :-1],
                triangle[:, -1],
            )
        self.rows, self.y = rows.reshape(-1, width * count) / self.unit, outcome.ravel()
        self.empty = [self._cell_name(own) for own in self.cells[np.bincount(cell, minlength=count) == 0]]
        self.space = _span(self._columns(self.terms))
        left, singular, right = np.linalg.svd(self.rows @ self.space, full_matrices=False)
        rank = int((singular > 1e-10 * singular[0]).sum())
        self._solve, self._effects = self.space @ right[:rank].T / singular[:rank], left[:, :rank].T @ self.y
        self._open = self.space @ right[rank:].T
        self.df, self.residual = len(y) - rank, float(norms(self.y - left[:, :rank] @ self._effects) ** 2)

    def _cell_name(self, cell: Array) -> str:
        return ", ".join(f"{name}={own[level]}" for (name, own), level in zip(self.levels.items(), cell, strict=True))

    @cached_property
    def names(self) -> list[str]:
        kinds = [f"slope({':'.join(sorted(block))})" if block else "mean" for block in self.blocks]
        return [f"{kind}[{self._cell_name(cell)}]".removesuffix("[]") for kind in kinds for cell in self.cells]

    def _margin(self, factors: frozenset[str]) -> Array:
        """Numbers the combinations of these factors, for each cell."""
        own = self.cells * [name in factors for name in self.levels]
        return np.asarray(
            np.unique(own @ np.cumprod([1, *self.shape[:0:-1]])[::-1][: len(self.shape)], return_inverse=True)[1]
        )

    def _in_block(self, term: _Term, columns: Array) -> Array:
        return np.kron(np.eye(len(self.blocks))[:, [self.blocks.index(term.covariates)]], columns)

    def _columns(self, terms: list[_Term]) -> Array:
        """Indicator columns of the terms, over the cell means and slopes."""
        margins = [(term, self._margin(term.factors)) for term in terms]
        return np.hstack([self._in_block(term, np.eye(margin.max() + 1)[margin]) for term, margin in margins])

    def _lower(self, term: _Term) -> list[_Term]:
        return [other for other in self.terms if other != term and not other.contains(term)]

    def by_projection(self, term: _Term, ss_type: int) -> Array:
        before = self.terms[: self.terms.index(term)] if ss_type == 1 else self._lower(term)
        return np.asarray(_beyond(self.rows @ self._columns(before), self.rows @ self._columns([term])).T @ self.rows)

    def by_marginal_means(self, term: _Term, ss_type: int) -> Array:
        """With equal weights on the full grid, a term's own contrasts are those beyond the lower terms."""
        contrasts = _beyond(self._columns(self._lower(term)), self._columns([term])).T
        if self._estimable(contrasts).all():
            return contrasts
        if not self.empty:
            raise DataError(
                f"{term.name} cannot be estimated, because a covariate is constant or collinear. Remove it."
            )
        if ss_type == 3:
            raise DataError(
                f"Type 3 needs the means of empty cells to test {term.name}: {listing(self.empty, 6, '; ')}. "
                "Use ss_type=4, which compares observed cells, or ss_type=2."
            )
        if not any(other.contains(term) for other in self.terms):
            return self.by_projection(term, 2)
        return self._on_observed_cells(term, contrasts)

    def _on_observed_cells(self, term: _Term, contrasts: Array) -> Array:
        """Average each comparison of levels over the combinations of other factors in which it is estimable."""
        others = self._margin(frozenset(self.levels) - term.factors)
        strata, chosen, found = np.eye(others.max() + 1)[others], np.zeros((0, contrasts.shape[1])), []
        for comparison in self._comparisons(term):
            within = self._in_block(term, comparison[:, None] * strata).T
            whole, usable = within.sum(axis=0), self._estimable(within)
            own = norms(contrasts @ whole) > (1 - 1e-9) * norms(whole)
            if own and usable.any() and len(independent_rows(np.vstack([chosen, whole]))) > len(chosen):
                chosen = np.vstack([chosen, whole])
                found.append(within[usable].mean(axis=0))
                if len(found) == len(contrasts):
                    break
        return np.array(found).reshape(-1, contrasts.shape[1])

    def _comparisons(self, term: _Term) -> Iterator[Array]:
        """Products of differences between levels, those with each factor's last level first.

        A factor whose removal leaves no term of the model is nested, and is held at one level instead.
        """
        options = []
        for axis, name in enumerate(self.levels):
            if name in term.factors:
                levels = [(self.cells[:, axis] == level) * 1.0 for level in reversed(range(self.shape[axis]))]
                crossed = any(
                    t.covariates == term.covariates and t.factors == term.factors - {name} for t in self.terms
                )
                options.append([low - high for high, low in combinations(levels, 2)] if crossed else levels)
        return (np.prod([np.ones(len(self.cells)), *parts], axis=0) for parts in product(*options))

    def _estimable(self, rows: Array) -> Array:
        return norms(rows @ self._open) < 1e-7 * norms(rows)

    def sum_of_squares(self, tested: Array) -> float:
        return float(norms(np.linalg.qr((tested @ self._solve).T)[0].T @ self._effects) ** 2)

    def readable(self, tested: Array) -> Array:
        """The same hypothesis in reduced echelon form, in the covariates' own units, with weights that add up to 1."""
        if not len(tested):
            return tested
        tested = np.where(np.abs(tested) > 1e-10 * norms(tested)[:, None], tested, 0)
        rows = np.linalg.solve(tested[:, independent_rows(tested.T, 1e-7)[: len(tested)]], tested)
        rows = np.where(np.abs(rows) > 1e-9, rows, 0) * self.unit
        return np.asarray(rows / np.where(rows > 0, rows, 0).sum(axis=1, keepdims=True))
