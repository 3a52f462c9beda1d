"""A formula's design at points other than the data's: the reference grid of marginal means (Searle et al. 1980).

Factors are averaged with equal weights, and covariates are held at their means. As in emmeans, a covariate with just
two values is averaged like a factor, and a nested factor is averaged within its own group. The grid keeps one row for
each level, and no other data.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ...._arrays import Array
from ....errors import DataError
from ....language.levels import Stretch, level
from ..calculating.values import Categories, Column, Numbers
from ..matrix.design import DesignMatrix, design_matrix
from ..matrix.evaluation import Evaluated, Recipe
from ..parsing.formula import Formula
from .nesting import Nesting
from .stretches import Curve, curves_in

MOST_ROWS = 100_000
"""The most combinations of levels in one marginal mean, each of which takes a design row in memory."""


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    recipe: Recipe
    widths: list[int]
    """The number of columns of each term."""
    labels: dict[str, list[str]]
    """The levels of each column that is averaged over."""
    examples: dict[str, pd.DataFrame]
    """For each column that is averaged over, one row of the data for each of its levels."""
    means: dict[str, float]
    """The mean of each covariate."""
    spreads: dict[str, float]
    """The standard deviation of each covariate, or 1 for a constant. It sets the step of a numerical slope."""
    nesting: Nesting
    curves: dict[str, Curve]
    """The curve of each covariate that has one."""

    @classmethod
    def of(
        cls, evaluated: Evaluated, design: DesignMatrix, rows: Array | slice, frequencies: Array | None = None
    ) -> "ReferenceGrid":
        """Build the grid of a fitted formula from the rows that were used."""
        formula = evaluated.formula
        declared = formula.declared_factors
        factors: dict[str, Categories] = {}
        examples = {}
        means = {}
        spreads = {}
        for name in dict.fromkeys(name for used in formula.used for name in formula.variables[used].tree.columns):
            column = evaluated.columns[name]
            is_factor = name in declared or not column.is_measurement
            if not is_factor:
                values = column.numbers.values
                values = values[~np.isnan(values)] if np.isnan(values.sum()) else values
                means[name] = float(np.average(values, weights=frequencies))
                spreads[name] = float(values.std()) or 1.0
                is_factor = len(np.unique(values[:100])) <= 2 and len(pd.unique(values)) == 2
            if is_factor:
                factors[name] = column.categories
                positions = np.zeros(len(factors[name].levels) + 1, dtype=int)  # the last takes the missing values
                positions[factors[name].codes] = np.arange(len(column.frame))[rows]
                examples[name] = column.frame.iloc[positions[:-1]].reset_index(drop=True)
        labels = {name: _ranked(categories, name, evaluated) for name, categories in factors.items()}
        nesting = Nesting(factors, _columns_of_terms(formula), set(_not_entering_as_factors(evaluated, factors)))
        curves = curves_in(evaluated, [name for name in means if name not in labels], frequencies)
        return cls(evaluated.recipe, design.widths, labels, examples, means, spreads, nesting, curves)

    def row(self, point: Mapping[str, str | float]) -> Array:
        """Return the design row of the estimated marginal mean at `point`, averaged over the other factors.

        Each term is averaged over its own factors, which equals the whole grid's average.
        """
        stretches = {name: value for name, value in point.items() if isinstance(value, Stretch)}
        point = {**point, **{name: stretch.mean for name, stretch in stretches.items()}}
        factors_of_terms = [
            tuple(name for name in self.labels if name in columns) for columns in _columns_of_terms(self.recipe.formula)
        ]
        codes, blocks = self._cells(point, factors_of_terms)
        evaluated = self.recipe.applied(self._columns(codes, point), len(codes))
        for name, stretch in stretches.items():
            averages = self.curves[name].averaged(self.curves[name].labels.index(stretch), len(codes))
            evaluated = replace(evaluated, values={**evaluated.values, **averages})
        x = design_matrix(evaluated).x
        x_of_terms = np.split(x, np.cumsum(self.widths)[:-1], axis=1)
        by_term = zip(x_of_terms, (blocks[names] for names in factors_of_terms), strict=True)
        row = np.concatenate([weights @ term_x[block] for term_x, (block, weights) in by_term])
        is_rounding_error = np.abs(row) < 1e-14 * np.abs(x).max(axis=0)
        return np.where(is_rounding_error, 0, row)  # contrasts average to exactly 0

    def _cells(
        self, point: Mapping[str, str | float], factors_of_terms: list[tuple[str, ...]]
    ) -> tuple[list[dict[str, int]], dict[tuple[str, ...], tuple[slice, Array]]]:
        """Return the factors' levels in each row of the grid, and for each term's factors their rows and weights."""
        fixed = {name: self.labels[name].index(value) for name, value in point.items() if isinstance(value, str)}
        fixed = self.nesting.groups_of(fixed) | fixed

        # Every level must occur somewhere, or a comparison such as `g == 'a'` would not know its label.
        most_levels = max(map(len, self.labels.values()), default=0)
        codes = [{name: row % len(labels) for name, labels in self.labels.items()} for row in range(most_levels)]
        blocks = {}
        for names in dict.fromkeys(factors_of_terms):
            start = len(codes)
            cells, weights = self.nesting.cells(names, fixed, partial(_require_few_rows, start - most_levels))
            # A group without rows has no mean at any subgroup, so the first will do to find that out.
            codes += [fixed | dict(zip(names, cell, strict=True)) for cell in cells.clip(0).tolist()]
            blocks[names] = slice(start, len(codes)), weights
        return codes, blocks

    @cached_property
    def covariates_at_means(self) -> Array:
        """The average design row in the terms that have no factor, and 0 in the others."""
        columns = _columns_of_terms(self.recipe.formula)
        has_no_factor = [bool(names) and not set(names) & set(self.labels) for names in columns]
        is_kept = np.repeat(has_no_factor, self.widths)
        return self.row({}) * is_kept if is_kept.any() else np.zeros(len(is_kept))

    def slope(self, name: str, point: Mapping[str, str | float]) -> Array:
        """Return the derivative of `row` by a covariate: a central difference, whose step shrinks until it settles."""
        value = point.get(name, self.means[name])
        if isinstance(value, Stretch):
            if value.low < value.high:
                raise DataError(
                    f"A slope is taken at one value, and not over a stretch. Write {name}={value.mean:.3g}."
                )
            value = value.mean
        elif isinstance(value, str):
            value = float(self.examples[name].iloc[self.labels[name].index(value), 0])
        spread = self.spreads[name]
        centre = self.row({**point, name: value})

        def quotients(step: float) -> Array:
            """Return the forward and backward difference quotients; at the end of a spline, just one of them."""
            sides = []
            for moved in (value + step, value - step):
                if moved != value:
                    with suppress(DataError):
                        sides.append((self.row({**point, name: moved}) - centre) / (moved - value))
            return np.array(sides).reshape(-1, len(centre))

        # How far each column moves over a standard deviation: the yardstick where its slope is 0.
        reach = spread * np.abs(quotients(spread)).max(axis=0, initial=0)
        step = 2.0 ** round(np.log2(1e-5 * spread))  # a power of 2 adds without rounding
        coarse = quotients(step)
        for _ in range(12):
            step /= 16
            fine = quotients(step)
            if len(fine) == len(coarse) > 0:
                slope = coarse.mean(axis=0)
                # In a smooth term the two sides differ in proportion to the step. At a kink they do not.
                gap = np.ptp(coarse, axis=0)
                tolerance = 1e-7 * (np.abs(slope) + (np.abs(centre) + reach) / spread)
                is_smooth = np.ptp(fine, axis=0) <= gap / 4 + tolerance
                has_settled = np.abs(fine.mean(axis=0) - slope) <= tolerance
                if (is_smooth & has_settled).all():
                    return _refined(quotients, slope, spread, 1e-5 * tolerance)
            coarse = fine
        raise DataError(f"The model has a kink or a jump at {name} = {value:g}. Choose a value beside it.")

    def _columns(self, codes: list[dict[str, int]], point: Mapping[str, str | float]) -> dict[str, Column]:
        """Return the grid's columns: factors at the levels in `codes`, covariates at `point` or at their means."""
        frames = {name: examples.iloc[[row.get(name, 0) for row in codes]] for name, examples in self.examples.items()}
        numbers = {name: mean for name, mean in self.means.items() if name not in self.labels}
        numbers |= {name: value for name, value in point.items() if not isinstance(value, str)}
        frames |= {name: pd.DataFrame({name: np.full(len(codes), value)}) for name, value in numbers.items()}
        return {name: Column(frame, name, slice(None)) for name, frame in frames.items()}


def _ranked(column: Categories, name: str, evaluated: Evaluated) -> list[str]:
    """Return a column's labels, which remember an order that the formula gives them, as in `C(g, levels=[...])`."""
    for position, value in evaluated.values.items():
        if isinstance(value, Categories) and list(evaluated.formula.variables[position].tree.columns) == [name]:
            ranks = {column.find(listed): rank for rank, listed in enumerate(value.listed)}
            if ranks.keys() >= set(range(len(column.labels))):
                return [level(text, rank=ranks[index]) for index, text in enumerate(column.labels)]
    return column.labels


def _columns_of_terms(formula: Formula) -> list[frozenset[str]]:
    """Return, for each term, the names of the table's columns that it uses."""
    return [
        frozenset(name for position in term.variables for name in formula.variables[position].tree.columns)
        for term in formula.terms
    ]


def _not_entering_as_factors(evaluated: Evaluated, factors: Mapping[str, Categories]) -> Iterator[str]:
    """Yield the columns that enter as numbers or with levels merged, so that unobserved combinations have a mean."""
    for position, value in evaluated.values.items():
        names = evaluated.formula.variables[position].tree.columns
        if isinstance(value, Categories):
            count = len(value.levels)
        elif isinstance(value, Numbers) and value.kind == "b":
            count = 2
        else:
            count = 0
        yield from (name for name in names if name in factors and (len(names) > 1 or count < len(factors[name].levels)))


def _refined(quotients: Callable[[float], Array], slope: Array, spread: float, tolerance: Array) -> Array:
    """Return Richardson's extrapolation of central differences once two agree, and otherwise `slope` as it is.

    With steps that shrink by 4, `(16 fine - coarse) / 15` cancels the error in the squared step. So it is exact for a
    cubic piece, and its wide steps have far less rounding error: slopes that are linearly dependent are seen to be.
    """
    means, extrapolations = [], []
    for power in range(2, 7):
        if len(both := quotients(2.0 ** round(np.log2(spread)) / 4**power)) < 2:
            continue
        means.append(both.mean(axis=0))
        if len(means) > 1:
            extrapolations.append((16 * means[-1] - means[-2]) / 15)
        if len(extrapolations) > 1 and (np.abs(extrapolations[-1] - extrapolations[-2]) <= tolerance).all():
            return np.asarray(extrapolations[-2])
    return slope


def _require_few_rows(earlier: int, count: int) -> None:
    if earlier + count > MOST_ROWS:
        raise DataError(f"The average runs over more than {MOST_ROWS:,} combinations. Give some factors a level.")
