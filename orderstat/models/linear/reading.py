"""From a formula and a table to the design and rows of a regression, whatever its family."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import joined
from ...errors import Caution, quietly
from ...estimation.checks.groups import group_sizes, with_groups
from ...estimation.names.marginal_means import FormulaVocabulary, Margins, untransformed
from ...frames.formulas.averaging.grid import ReferenceGrid
from ...frames.formulas.calculating.values import Basis, Categories, Column
from ...frames.formulas.matrix.design import DesignMatrix, design_matrix
from ...frames.formulas.matrix.evaluation import Evaluated, Source, evaluate, formula_columns
from ...frames.formulas.parsing.formula import Formula
from ...frames.selection import Selection, select_rows
from ...inference.fit import Fit
from ...inference.model import Method, Model
from ...inference.observed import Observed

_MOST_TERMS = 15
"""The most terms that a report's sentence on the analysis lists. More would be complete, and harder to read."""


@dataclass(frozen=True, eq=False)
class FormulaRows:
    """The rows of a table that a formula uses, with their design matrix and reference grid."""

    rows: Selection
    evaluated: Evaluated
    design: DesignMatrix
    grid: ReferenceGrid
    source: Source

    @classmethod
    def of(
        cls,
        formula: Formula,
        frame: pd.DataFrame,
        options: Mapping[str, Any],
        outcome: Callable[[Column | Categories], Array] | None = None,
        also_absent: Mapping[Any, Array] | None = None,
    ) -> "FormulaRows":
        """Select the usable rows of the table, and evaluate the formula on them.

        `outcome` replaces the usual reading of an outcome that is a plain column or a factor.
        """
        columns = formula_columns(formula, frame)
        absent = _absent(formula, columns, options["missing"]) | dict(also_absent or {})
        by_row = (options["cluster"], options["sample_weights"], options["frequencies"])
        rows = select_rows(frame, absent, options["missing"], *by_row)
        evaluated = evaluate(formula, columns, rows.keep, outcome)
        design = design_matrix(evaluated)
        grid = ReferenceGrid.of(evaluated, design, rows.keep, rows.frequencies)
        return cls(rows, evaluated, design, grid, Source.of(evaluated, frame, rows.keep, options))

    @property
    def vocabulary(self) -> FormulaVocabulary:
        """The names that a hypothesis may mention, if the model is linear."""
        outcome = untransformed(self.evaluated.formula.outcome.name)[1]
        return FormulaVocabulary(self.design.names, self.design.levels, Margins(self.grid), outcome)

    @cached_property
    def factors(self) -> dict[str, Categories]:
        """The levels and the rows' codes of each column that the formula uses as a factor, by name."""
        with quietly():  # their labels have been checked
            return {
                name: self.evaluated.columns[name].categories
                for name in self.grid.labels
                if name not in self.grid.means
            }

    def observed(self, y: Array, noun: str = "mean", **sizes: Array | None) -> Observed | None:
        """Return the plain values of this outcome in each cell. A covariate with two values counts as a factor."""
        with quietly():
            levels = {name: self.evaluated.columns[name].categories for name in self.grid.labels}
        factors = {name: (level.labels, level.codes) for name, level in levels.items() if level.codes.min() >= 0}
        for name, curve in self.grid.curves.items():
            if not (column := self.evaluated.columns[name]).missing.any():
                factors[name] = (list(curve.labels), curve.codes(column.numbers.values))
        return Observed.of(factors, y, noun, copies=self.rows.frequencies, **sizes)

    def analysis(self, regression: str, outcome: str | None = None) -> str:
        """Return what was done, in a paper's words. `regression` is such as "a linear regression"."""
        formula = self.evaluated.formula
        terms = formula.terms_in_words
        if len(terms) > _MOST_TERMS:
            terms[_MOST_TERMS - 1 :] = [f"{len(terms) - _MOST_TERMS + 1} further terms"]
        text = f"fitted {regression} of {outcome or formula.outcome.in_words} on {joined(terms) or 'a constant'}"
        if formula.offsets:
            text += f", with the offset {joined(offset.name for offset in formula.offsets)}"
        if formula.strata:
            text += f", stratified by {joined(stratum.name for stratum in formula.strata)}"
        return text

    def _on_splines(self) -> list[str]:
        """Return a note on the degrees of freedom of each `smooth` term."""
        variables = self.evaluated.formula.variables
        return [
            Method(f"The term {variables[position].name} is a spline with {len(value.columns)} degrees of freedom.")
            for position, value in self.evaluated.values.items()
            if isinstance(value, Basis) and variables[position].tree.text == "smooth"
        ]

    def fit(self, model: Model, notes: Iterable[str], cautions: Iterable[Caution], *, has_fiml: bool = False) -> Fit:
        """Return the model as a `Fit`, with what every report says about the rows and the design."""
        gaps = self.grid.nesting.notes or (model.gaps.reasons if model.gaps else ())  # nesting leaves empty columns
        model = model.noting(*dict.fromkeys([self.rows.note, *self._on_splines(), *notes, *gaps]), cautions=cautions)
        groups = {}
        for name in self.factors:
            with quietly():
                in_all_rows = self.evaluated.columns[name].in_rows(slice(None)).categories
            groups[name] = group_sizes(in_all_rows.labels, in_all_rows.codes[self.rows.keep], self.rows.frequencies)
        return Fit(with_groups(replace(model, source=self.source), groups, has_fiml=has_fiml))


def _absent(formula: Formula, columns: dict[str, Column], missing: str) -> dict[str, Array]:
    """Return for each column the rows that are unusable because they lack it."""
    absent = {name: column.missing for name, column in columns.items()}
    if missing != "fiml":
        return absent
    # Only measurements can be modelled as normal.
    factors = {
        name for name in columns if not columns[name].is_measurement and name not in formula.outcome.tree.columns
    }
    required = {name: absent[name] for name in columns if name in factors | formula.factor_columns}
    return {**required, "all variables": np.logical_and.reduce(list(absent.values()))}
