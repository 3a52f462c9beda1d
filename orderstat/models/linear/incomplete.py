"""A regression with incomplete variables, read off their joint normal distribution given the complete ones.

With `[z, y] ~ N(B'x, Sigma)` for incomplete covariates `z`, the regression of `y` has the slopes
`g = Sigma_zz^-1 Sigma_zy` on `z`, and the coefficients `B_y - B_z g` on `x`.
"""

from dataclasses import replace

import numpy as np

from ..._arrays import Array, as_divisor, gram
from ..._options import listing
from ...errors import DataError
from ...estimation.covariance.sandwich import hc1_factor, meat_root
from ...estimation.options import ROBUST
from ...estimation.regression.least_squares import LeastSquares
from ...estimation.regression.missing_data import IncompleteNormal, available_cases
from ...estimation.simulation.normal import ONLY_ESTIMATES, normal_model
from ...frames.formulas.matrix.design import DesignMatrix
from ...frames.formulas.matrix.evaluation import Evaluated
from ...frames.selection import Selection
from ...inference.model import Method, Model
from ...language.vocabulary import Vocabulary

INCOMPLETE = replace(ONLY_ESTIMATES, no_likelihood="fit_linear keeps only the estimates of an incomplete-data fit")
"""The abilities of an `incomplete_model`."""


def incomplete_model(
    title: str, vocabulary: Vocabulary, design: DesignMatrix, evaluated: Evaluated, rows: Selection, variance: str
) -> Model:
    """Return the model of a regression with incomplete variables, by full-information maximum likelihood."""
    is_incomplete = np.asarray(np.isnan(design.x).any(axis=0))
    incomplete_names = [name for name, flag in zip(design.names, is_incomplete, strict=True) if flag]
    _require_plain_columns(incomplete_names, evaluated)
    complete_names = [name for name in design.names if name not in incomplete_names]
    x, to_coefficients = _orthonormal(design.x[:, ~is_incomplete], complete_names)
    names = [*incomplete_names, evaluated.formula.outcome.name]
    measures = np.column_stack([design.x[:, is_incomplete], evaluated.y])
    start, unit = _available_cases(x, measures, names)

    likelihood = IncompleteNormal(x, (measures - x @ start) / unit, rows.weights)
    theta, root = likelihood.maximise(names)
    if variance in ROBUST:  # the sandwich
        root = gram(root) @ meat_root(lambda part: likelihood.scores(theta, part), len(x), rows.clusters)
    if variance == "HC1":
        root = root * hc1_factor(len(x), len(design.names), rows.clusters is not None)

    # The estimates, and their change along each column of the factor, in the measures' own units.
    means, cov = likelihood.split(theta)
    means_change, cov_change = likelihood.split(root.T)
    unit_of_cov = np.outer(unit, unit)
    on_x, slopes, on_x_change, slopes_change = _regression(
        start + means * unit, cov * unit_of_cov, means_change * unit, cov_change * unit_of_cov
    )
    design_order = np.argsort(np.append(np.flatnonzero(~is_incomplete), np.flatnonzero(is_incomplete)))
    coefficients = np.append(to_coefficients @ on_x, slopes)[design_order]
    coefficients_root = np.vstack([to_coefficients @ on_x_change.T, slopes_change.T])[design_order]

    model = normal_model(title, vocabulary, coefficients, coefficients_root, None, len(x))
    return replace(model.described(assumptions=[_on_incomplete_rows(measures)]), methods=INCOMPLETE.methods())


def _on_incomplete_rows(measures: Array) -> Method:
    """Return the note on how many rows lack a measure, and on what keeping them assumes."""
    kept = int(np.isnan(measures).any(axis=1).sum())
    return Method(f"{kept:,} incomplete rows are kept by full-information likelihood, as missing at random.")


def _regression(means: Array, cov: Array, means_change: Array, cov_change: Array) -> tuple[Array, Array, Array, Array]:
    """Return the last measure's coefficients on `x` and on the other measures, and their delta-method changes."""
    slopes = np.linalg.solve(cov[:-1, :-1], cov[:-1, -1])
    residual = np.append(-slopes, 1)
    slopes_change = np.linalg.solve(cov[:-1, :-1], (cov_change[:, :-1] @ residual).T).T
    on_x_change = means_change @ residual - slopes_change @ means[:, :-1].T
    return means @ residual, slopes, on_x_change, slopes_change


def _require_plain_columns(names: list[str], evaluated: Evaluated) -> None:
    """Refuse incomplete terms that are products or functions of columns, since those are not normal."""
    columns = {variable.name for variable in evaluated.formula.variables if variable.tree.kind == "column"}
    if derived := [name for name in names if name not in columns]:
        raise DataError(
            f"missing='fiml' cannot model {listing(derived)}: products and functions of incomplete variables are "
            "not normal. Compute a transformation as a column first, or use missing='drop'."
        )


def _orthonormal(x: Array, names: list[str]) -> tuple[Array, Array]:
    """Return orthogonal columns with a mean square of 1, and the matrix from their coefficients to those of `x`."""
    design = LeastSquares.of(x)
    if dependent := [name for name, row in zip(names, design.bread, strict=True) if not row.any()]:
        raise DataError(f"{listing(dependent)} is constant, or a linear function of other variables. Remove it.")
    if not np.allclose(design.fit(np.ones(len(x)))[1], 0, atol=1e-5):
        raise DataError("missing='fiml' needs an intercept, or a factor with all its levels. Add one.")
    return design.basis * np.sqrt(len(x)), design.bread * np.sqrt(len(x))


def _available_cases(x: Array, measures: Array, names: list[str]) -> tuple[Array, Array]:
    """Return each measure's coefficients on `x` and residual standard deviation, which put all on one scale."""
    for name, values in zip(names, measures.T, strict=True):
        if np.isnan(values).all():
            raise DataError(f"{name} has no values. Check the data.")
    coefficients = available_cases(x, measures)[0]
    sd = np.nanstd(measures - x @ coefficients, axis=0)
    is_determined = sd <= 1e-13 * as_divisor(np.nanmax(np.abs(measures), axis=0))
    if is_determined.any():
        name = names[int(is_determined.argmax())]
        raise DataError(f"{name} is constant, or a linear function of other variables. Remove it.")
    return coefficients, sd
