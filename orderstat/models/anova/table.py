"""Analysis of variance for unbalanced designs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import Array
from ..._options import choice, listing
from ...errors import Caution, issue, quietly, warn
from ...estimation.checks.groups import group_cautions, group_sizes
from ...frames.columns import Table, as_frame
from ...frames.formulas.calculating.values import Column
from ...frames.formulas.matrix.evaluation import evaluate, formula_columns
from ...frames.formulas.parsing.formula import Formula, parse_formula
from ...frames.selection import select_rows
from ...language.compiling import linear_text
from ...language.levels import quoted
from .cell_grid import CellGrid

_FEW_VALUES = 6
"""The most values at which a covariate is suspected of being a numbered factor. More would flag rating scales too."""


def anova(
    formula: str, data: Table, ss_type: int = 3, *, hypotheses: bool = False, missing: str = "drop"
) -> pd.DataFrame:
    """Return a table of the analysis of variance or covariance, which does not depend on the contrast coding.

    Parameters
    ----------
    formula : str
        Such as `"y ~ a * b + x"`. Text and true-or-false columns are factors; write `C(a)` for a numeric one.
        In `"y ~ a / b"`, the levels of `b` are subgroups of `a`.
    data : DataFrame
    ss_type : {1, 2, 3, 4}
        Each term after those before it (1); after all that do not contain it (2); on unweighted marginal
        means (3); or like 3, averaging each comparison over the cells observed for it (4).
    hypotheses : bool
        Add the column `hypothesis`, with what each row tests as equations in the cell means, and put the
        same weights in `table.attrs["weights"][term]`, one mapping from cell to weight for each equation.
    missing : {"drop", "raise"}

    Returns
    -------
    DataFrame
        `sum_sq, df, F, pvalue` for each term and for `Residual`. Dropped rows are counted in a warning, and in
        `attrs["notes"]`.

    References
    ----------
    - Steiger (2011), *Non-orthogonal Designs*, Vanderbilt University: sums of squares, and the salary example.

    Examples
    --------
    >>> import orderstat as ost
    >>> table = anova("Salary ~ Gender * Degree", ost.datasets.salary(), ss_type=3)
    >>> print(table.loc["Gender", "F"].round(2))
    10.57
    """
    choice("ss_type", ss_type, (1, 2, 3, 4))
    choice("missing", missing, ("drop", "raise"))
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns)
    columns = formula_columns(parsed, frame)
    selection = select_rows(frame, {name: column.missing for name, column in columns.items()}, missing)
    if not isinstance(selection.keep, slice):  # a DataFrame has no report in which to say so
        warn("dropped rows", selection.note)
    evaluated = evaluate(parsed, columns, selection.keep)
    cautions = issue(_factor_cautions(parsed, columns, selection.keep))
    grid = CellGrid(evaluated)
    notes = [selection.note, *evaluated.cautions, *cautions, *grid.layout.nesting.notes]
    rows = {}
    weights = {}
    for term in grid.terms[1:]:
        tested = grid.by_projection(term, ss_type) if ss_type < 3 else grid.by_marginal_means(term, ss_type)
        squares = grid.sum_of_squares(tested)
        f_value = squares / len(tested) / (grid.residual / grid.df) if len(tested) else np.nan
        rows[term.name] = squares, len(tested), f_value, special.fdtrc(len(tested), grid.df, f_value)
        if hypotheses:
            weights[term.name] = _equations(grid, tested)
    rows["Residual"] = grid.residual, grid.df, np.nan, np.nan
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=["sum_sq", "df", "F", "pvalue"])
    if grid.empty:
        notes.append(
            f"Empty cells: {listing(grid.empty, 6, '; ')}. What a row tests depends on them: look at its hypothesis."
        )
    if numeric := sorted({name for term in grid.terms for name in term.covariates}):
        notes.append(f"Numeric covariates, not factors: {listing(numeric)}.")
    _warn_of_numbered_factors(numeric, columns, selection.keep)
    table.attrs.update(formula=formula, ss_type=int(ss_type), notes=notes)
    if hypotheses:
        table["hypothesis"] = [*map(_hypothesis_text, weights.values()), ""]
        table.attrs["weights"] = weights
    return table


def _factor_cautions(parsed: Formula, columns: Mapping[str, Column], keep: Array | slice) -> list[Caution]:
    """Return the cautions about the factors' groups in the kept rows."""
    with quietly():  # their labels have been checked
        factors = {
            name: column.categories
            for name, column in columns.items()
            if name in parsed.factor_columns or not column.is_measurement
        }
    factors = {name: factor for name, factor in factors.items() if name not in parsed.outcome.tree.columns}
    groups = {name: group_sizes(factor.labels, factor.codes[keep]) for name, factor in factors.items()}
    return group_cautions(groups, has_fiml=False)


def _warn_of_numbered_factors(covariates: list[str], columns: Mapping[str, Column], keep: Array | slice) -> None:
    """Warn of each covariate that has so few different values that it may be meant as a factor."""
    for name in covariates:
        if name in columns and len(np.unique(columns[name].numbers.values[keep])) <= _FEW_VALUES:
            warn(
                "column type",
                f"{name} has few different values, but is used as a covariate. Write C({quoted(name)}) for a factor, "
                f"or I({quoted(name)}) for this.",
            )


def _equations(grid: CellGrid, tested: Array) -> list[dict[str, float]]:
    """Return each equation of a term's hypothesis as its nonzero weights on the cell means and slopes, by name."""
    return [
        {name: float(weight) for name, weight in zip(grid.names, row, strict=True) if weight}
        for row in grid.readable(tested)
    ]


def _hypothesis_text(equations: list[dict[str, float]]) -> str:
    """Return the equations as text, one in each line."""
    return "\n".join(f"{linear_text(np.array(list(row.values())), row)} = 0" for row in equations)
