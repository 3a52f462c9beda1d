"""The terms of an analysis of variance as hypotheses about the cell means.

Every model is written with one mean for each possible cell (and one slope for each cell
and covariate term), so no contrast coding enters. A row of the table is a set of weights on those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from ..._arrays import Array, as_divisor, independent_rows, norms, triangular
from ..._options import listing
from ...errors import DataError
from ...frames.formulas.calculating.values import Basis, Categories, as_categories
from ...frames.formulas.matrix.evaluation import Evaluated
from ...frames.formulas.parsing.formula import Formula
from .cell_layout import CellLayout


@dataclass(frozen=True)
class _Term:
    name: str
    factors: frozenset[str]
    covariates: frozenset[str]

    def contains(self, other: "_Term") -> bool:
        """Return whether this term is a higher-order relative of `other`, with all of its variables and more."""
        return self != other and self.factors >= other.factors and self.covariates >= other.covariates


def _span(matrix: Array, scale: float = 1.0) -> Array:
    """Return orthonormal columns with the span of `matrix`, whose columns have lengths up to `scale`."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    is_spanned = singular > 1e-9 * scale
    return np.asarray(left[:, is_spanned])


def _orthogonal_part(base: Array, added: Array) -> Array:
    """Return orthonormal columns for what `added` spans beyond `base`."""
    known = _span(base / as_divisor(norms(base.T)))
    added = added / as_divisor(norms(added.T))
    return _span(added - known @ (known.T @ added))


def _variables(evaluated: Evaluated) -> tuple[dict[str, Categories], dict[str, dict[str, Array]]]:
    """Return the factors, and the named columns of each covariate. True-or-false values are factors, as in R."""
    factors = {}
    covariates = {}
    for position, value in evaluated.values.items():
        name = evaluated.formula.variables[position].name
        if isinstance(value, Basis):
            covariates[name] = {f"{name}[{key}]": column for key, column in value.columns.items()}
        elif isinstance(value, Categories) or value.kind == "b":
            factors[name] = as_categories(value)
        else:
            covariates[name] = {name: value.values}
    return factors, covariates


def _terms(formula: Formula, factors: set[str]) -> list[_Term]:
    """Return the formula's terms, the intercept first. Refuse a formula without an intercept, or with nothing else."""
    terms = []
    for term in formula.terms:
        names = frozenset(formula.variables[position].name for position in term.variables)
        terms.append(_Term(formula.term_name(term), names & factors, names - factors))
    if len(terms) == 1 or terms[0].name:
        raise DataError(
            f"An analysis of variance needs an intercept and a term to test, as in 'y ~ a'; this is {formula.text!r}."
        )
    return terms


class CellGrid:
    """A formula's least-squares fit in cell-means form, which gives each term's hypothesis and sum of squares."""

    def __init__(self, evaluated: Evaluated) -> None:
        factors, covariates = _variables(evaluated)
        self.terms = _terms(evaluated.formula, set(factors))
        # A block holds one number for each cell: its mean, or its slope on one product of covariates' columns.
        products = [
            (term_covariates, columns)
            for term_covariates in dict.fromkeys(term.covariates for term in self.terms)
            for columns in product(*(covariates[name].items() for name in sorted(term_covariates)))
        ]
        self.blocks = [term_covariates for term_covariates, _ in products]
        self._block_names = [":".join(name for name, _ in columns) for _, columns in products]
        y = evaluated.y
        self.layout = CellLayout(factors, [term.factors for term in self.terms], len(y), len(self.blocks))
        self.cells = self.layout.cells
        regressors = [np.prod([np.ones(len(y)), *(values for _, values in columns)], axis=0) for _, columns in products]
        self._compress(y, self.layout.cell_of_row, np.column_stack(regressors))
        fits_exactly = self.residual <= 1e-26 * (y @ y)
        if self.df < 1 or fits_exactly:
            raise DataError(
                "The model leaves no residual variance or degrees of freedom. Drop the highest interaction."
            )

    def _compress(self, y: Array, cell: Array, covariates: Array) -> None:
        """Replace each cell's rows by their triangular factor, which has the same cross-products."""
        count = len(self.cells)
        width = len(self.blocks)
        self.unit = np.repeat(as_divisor(np.sqrt((covariates**2).mean(axis=0))), count)
        rows = np.zeros((count, width + 1, width, count))
        outcome = np.zeros((count, width + 1))
        for index in np.unique(cell):
            triangle = triangular(np.column_stack([covariates[cell == index], y[cell == index] - y.mean()]))
            rows[index, : len(triangle), :, index] = triangle[:, :-1]
            outcome[index, : len(triangle)] = triangle[:, -1]
        self.rows = rows.reshape(-1, width * count) / self.unit
        self.y = outcome.ravel()
        self.empty = [self.layout.name(levels) for levels in self.cells[np.bincount(cell, minlength=count) == 0]]
        self.space = _span(self._columns(self.terms))
        left, singular, right = np.linalg.svd(self.rows @ self.space, full_matrices=False)
        rank = int((singular > 1e-10 * singular[0]).sum())
        self._solve = self.space @ right[:rank].T / singular[:rank]
        self._effects = left[:, :rank].T @ self.y
        self._null_space = self.space @ right[rank:].T
        self.df = len(y) - rank
        self.residual = float(norms(self.y - left[:, :rank] @ self._effects) ** 2)

    @cached_property
    def names(self) -> list[str]:
        kinds = [f"slope({name})" if name else "mean" for name in self._block_names]
        return [f"{kind}[{self.layout.name(cell)}]".removesuffix("[]") for kind in kinds for cell in self.cells]

    def _in_block(self, term: _Term, columns: Array) -> Array:
        """Return columns over the cells as columns over all means and slopes, placed in each of the term's blocks."""
        is_terms_block = [covariates == term.covariates for covariates in self.blocks]
        return np.kron(np.eye(len(self.blocks))[:, is_terms_block], columns)

    def _columns(self, terms: list[_Term]) -> Array:
        """Return the indicator columns of the terms, over the cell means and slopes."""
        margins = [(term, self.layout.margin(term.factors)) for term in terms]
        return np.hstack([self._in_block(term, np.eye(margin.max() + 1)[margin]) for term, margin in margins])

    def _lower_terms(self, term: _Term) -> list[_Term]:
        """Return the other terms that do not contain `term`."""
        return [other for other in self.terms if other != term and not other.contains(term)]

    def by_projection(self, term: _Term, ss_type: int) -> Array:
        """Return the rows `L` of a term's type 1 or type 2 hypothesis `L b = 0`.

        They come from its columns, made orthogonal to the earlier terms (1), or to those that do not contain it (2).
        """
        before = self.terms[: self.terms.index(term)] if ss_type == 1 else self._lower_terms(term)
        basis = _orthogonal_part(self.rows @ self._columns(before), self.rows @ self._columns([term]))
        return np.asarray(basis.T @ self.rows)

    def by_marginal_means(self, term: _Term, ss_type: int) -> Array:
        """Return the rows `L` of a term's type 3 or type 4 hypothesis `L b = 0`.

        They are its contrasts that are orthogonal to the lower terms, under the cells' equal weights.
        """
        root = np.tile(np.sqrt(self.layout.weights), len(self.blocks))
        lower = self._columns(self._lower_terms(term))
        basis = _orthogonal_part(root[:, None] * lower, root[:, None] * self._columns([term])).T
        contrasts = basis * root
        if self._estimable(contrasts).all():
            return np.asarray(contrasts)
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
        return self._on_observed_cells(term, basis, root)

    def _on_observed_cells(self, term: _Term, basis: Array, root: Array) -> Array:
        """Return type 4 rows: each comparison of levels, averaged over the other factors' cells where it is estimable.

        `basis` holds the term's contrasts, orthonormal after division by `root`, the square roots of the weights.
        """
        others = self.layout.margin(self.layout.crossed_with(term.factors))
        strata = np.eye(others.max() + 1)[others]
        chosen = np.zeros((0, basis.shape[1]))
        hypotheses = []
        for comparison in self._comparisons(term):
            by_block = self._in_block(term, comparison[:, None] * strata).T * root**2
            for within in by_block.reshape(-1, strata.shape[1], basis.shape[1]):
                whole = within.sum(axis=0) / root
                usable = self._estimable(within)
                belongs = norms(basis @ whole) > (1 - 1e-9) * norms(whole)
                if belongs and usable.any() and len(independent_rows(np.vstack([chosen, whole]))) > len(chosen):
                    chosen = np.vstack([chosen, whole])
                    hypotheses.append(within[usable].mean(axis=0))
            if len(hypotheses) == len(basis):
                break
        return np.array(hypotheses).reshape(-1, basis.shape[1])

    def _comparisons(self, term: _Term) -> Iterator[Array]:
        """Return the term's products of differences between levels, those with each factor's last level first.

        A factor whose removal leaves no term of the model is nested, and is held at one level instead.
        """
        options = []
        for axis, name in enumerate(self.layout.levels):
            if name in term.factors:
                count = len(self.layout.levels[name])
                levels = [(self.cells[:, axis] == level) * 1.0 for level in reversed(range(count))]
                crossed = any(
                    other.covariates == term.covariates and other.factors == term.factors - {name}
                    for other in self.terms
                )
                options.append([low - high for high, low in combinations(levels, 2)] if crossed else levels)
        return (np.prod([np.ones(len(self.cells)), *parts], axis=0) for parts in product(*options))

    def _estimable(self, rows: Array) -> Array:
        """Return a mask of the rows that are estimable functions: those orthogonal to the design's null space."""
        return norms(rows @ self._null_space) < 1e-7 * norms(rows)

    def sum_of_squares(self, tested: Array) -> float:
        """Return the sum of squares `(L b)' (L (X'X)^- L')^-1 (L b)` of the hypothesis `L b = 0`."""
        return float(norms(np.linalg.qr((tested @ self._solve).T)[0].T @ self._effects) ** 2)

    def readable(self, tested: Array) -> Array:
        """Return a hypothesis in reduced echelon form and the covariates' units. A row's positive weights sum to 1."""
        if not len(tested):
            return tested
        exceeds_rounding = np.abs(tested) > 1e-10 * norms(tested)[:, None]
        tested = np.where(exceeds_rounding, tested, 0)
        pivots = independent_rows(tested.T, 1e-7)[: len(tested)]
        echelon = np.linalg.solve(tested[:, pivots], tested)
        is_nonzero = np.abs(echelon) > 1e-9
        rows = np.where(is_nonzero, echelon, 0) * self.unit
        return np.asarray(rows / np.where(rows > 0, rows, 0).sum(axis=1, keepdims=True))
