"""Analysis of variance for unbalanced designs."""

import numpy as np
import pandas as pd
from scipy import special

from ..._options import choice, listing
from ...errors import issue, quietly, warn
from ...estimation.checks.groups import group_cautions, group_sizes
from ...frames.columns import Table, as_frame
from ...frames.formulas.matrix.evaluation import evaluate, formula_columns
from ...frames.formulas.parsing.formula import parse_formula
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
    with quietly():  # their labels have been checked
        factors = {
            name: column.categories
            for name, column in columns.items()
            if name in parsed.factor_columns or not column.is_measurement
        }
    factors = {name: factor for name, factor in factors.items() if name not in parsed.outcome.tree.columns}
    groups = {name: group_sizes(factor.labels, factor.codes[selection.keep]) for name, factor in factors.items()}
    cautions = issue(group_cautions(groups, has_fiml=False))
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
            equations = grid.readable(tested)
            weights[term.name] = [
                {name: float(weight) for name, weight in zip(grid.names, row, strict=True) if weight}
                for row in equations
            ]
    rows["Residual"] = grid.residual, grid.df, np.nan, np.nan
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=["sum_sq", "df", "F", "pvalue"])
    if grid.empty:
        notes.append(
            f"Empty cells: {listing(grid.empty, 6, '; ')}. What a row tests depends on them: look at its hypothesis."
        )
    if numeric := sorted({name for term in grid.terms for name in term.covariates}):
        notes.append(f"Numeric covariates, not factors: {listing(numeric)}.")
    for name in numeric:
        if name in columns and len(np.unique(columns[name].numbers.values[selection.keep])) <= _FEW_VALUES:
            warn(
                "column type",
                f"{name} has few different values, but is used as a covariate. Write C({quoted(name)}) for a factor, "
                f"or I({quoted(name)}) for this.",
            )
    table.attrs.update(formula=formula, ss_type=int(ss_type), notes=notes)
    if hypotheses:
        texts = [
            "\n".join(f"{linear_text(np.array(list(row.values())), row)} = 0" for row in term_weights)
            for term_weights in weights.values()
        ]
        table["hypothesis"] = [*texts, ""]
        table.attrs["weights"] = weights
    return table
