"""Linear regression from a formula."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import quietly
from ...estimation.checks.curves import Residuals
from ...estimation.covariance import sandwich
from ...estimation.names.standardized import mentions_standardized, with_standardized
from ...estimation.options import ROBUST, has_cluster_df
from ...estimation.regression import linear_model
from ...estimation.simulation.copies import ExpandedRows
from ...estimation.simulation.normal import with_cluster_df
from ...frames.columns import Table, as_frame
from ...frames.formulas.matrix.design import DesignMatrix
from ...frames.formulas.parsing.formula import Formula, parse_formula
from ...frames.frequencies import counted_rows, expanded
from ...frames.selection import Selection
from ...inference import tuning
from ...inference.fit import Fit, with_cautions
from ...inference.model import Model, SecondOpinion
from ...language.vocabulary import Vocabulary
from .cautions import cautions_on, rank_cautions, residual_shape
from .curves import with_curve_opinions
from .incomplete import incomplete_model
from .options import resolve
from .reading import FormulaRows

_EXACT_LEVERAGE = 0.99
"""The leverage above which a row counts as fitted exactly: its residual then keeps under 1% of its variance."""


@with_cautions
def fit_linear(
    formula: str,
    data: Table,
    *,
    estimator: str | None = None,
    variance: str | None = None,
    cluster: str | None = None,
    sample_weights: str | None = None,
    missing: str = "drop",
    frequencies: str | None = None,
) -> Fit:
    """Fit a linear regression.

    Coefficients have formulaic's names, and the levels of a factor can be compared by their bare labels.
    `Fitted[a=x]` is a marginal mean, `Slope[age, a=x]` a slope, and `Std[age]` a standardized coefficient.
    In a rank-deficient design the estimable combinations can be tested; the others are named in an error.

    Parameters
    ----------
    formula : str
        Such as `"y ~ 0 + group + age"`. The outcome and the inside of `I(...)` are arithmetic. The manual's
        page on formulas lists the functions.
    data : DataFrame
    estimator : {"ols", "ml"}, optional
    variance : {"pooled", "HC0", "HC1", "HC2", "HC3", "CR2"}, optional
        `"pooled"` by default, `"CR2"` with clusters, and `"HC3"` with weights alone (`"HC1"` for both under
        FIML). Weights with an explicit `"pooled"` are precision weights, as in weighted least squares.
    cluster, sample_weights : str, optional
        Columns.
    missing : {"drop", "raise", "fiml"}
    frequencies : str, optional
        The column that says how often each row counts.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    References
    ----------
    - MacKinnon and White (1985), *Journal of Econometrics* 29: robust errors.
    - Pustejovsky and Tipton (2018), *Journal of Business & Economic Statistics* 36: CR2 and its degrees of freedom.

    Examples
    --------
    >>> import orderstat as ost
    >>> fit = fit_linear("Salary ~ Degree + Gender", ost.datasets.salary())
    >>> fit.test("Male > Female").verdict
    'established'
    """
    options = {
        "estimator": estimator,
        "variance": variance,
        "cluster": cluster,
        "sample_weights": sample_weights,
        "missing": missing,
        "frequencies": frequencies,
    }
    resolve(options)
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns, aside=[frequencies])
    if frequencies is None:
        return _fit(parsed, frame, options)
    frame = counted_rows(frame, frequencies)
    of_rows = partial(_of_expanded, parsed, frame, options)
    if cluster is not None or sample_weights is not None or missing == "fiml" or parsed.learns_from_rows:
        return of_rows()
    copies = ExpandedRows(of_rows)
    model = copies.simulating(_fit(parsed, frame, options)._model)
    with quietly():
        return Fit(replace(model, extension=partial(_standardized_rows, copies)))


def _of_expanded(formula: Formula, frame: pd.DataFrame, options: Mapping[str, Any]) -> Fit:
    """Return the fit to a table of frequencies after each row is repeated as often as it counts."""
    return _fit(formula, expanded(frame, options["frequencies"]), {**options, "frequencies": None})


def _standardized_rows(copies: ExpandedRows, model: Model, texts: Sequence[str]) -> Model:
    """Return the model of the expanded table if a text mentions `Std[...]`, which needs single rows."""
    return copies.model.covering(*texts) if mentions_standardized(texts) else model


def _fit(parsed: Formula, frame: pd.DataFrame, options: Mapping[str, Any]) -> Fit:
    """Fit the regression by least squares or FIML, with its second opinions, notes and cautions."""
    estimator, variance = resolve(options)
    missing = options["missing"]
    data = FormulaRows.of(parsed, frame, options)
    rows, evaluated, design = data.rows, data.evaluated, data.design

    title = f"Linear regression: {parsed.text}"
    vocabulary = data.vocabulary
    is_fitted_exactly = None
    if missing == "fiml":
        model = incomplete_model(title, vocabulary, design, evaluated, rows, variance)
        if has_cluster_df(options):
            model = with_cluster_df(model, rows.clusters)
    else:
        regression = linear_model.Regression.of(design.x, evaluated.y, design.names, rows.weights, rows.frequencies)
        model = _least_squares(title, vocabulary, design, regression, rows, estimator, variance)
        refit = partial(fit_linear, data=frame, **options)
        model = with_curve_opinions(model, data, partial(_residuals, regression, rows), refit)
        if data.grid.curves:  # a curve can bend to a wild value of its covariate
            is_fitted_exactly = regression.x.leverage > _EXACT_LEVERAGE
    shape = residual_shape(data, model, is_fitted_exactly)
    opinion = shape.second_opinion(model.second_opinion.weaker, "variance='HC3'")
    if missing == "fiml" and variance == "pooled" and shape.spread_pvalue < tuning.HINT:
        robust = incomplete_model(title, vocabulary, design, evaluated, rows, "HC1")
        opinion = shape.second_opinion(robust.covering, "variance='HC1'")
    model = replace(model, second_opinion=opinion)

    cautions = cautions_on(design, evaluated, rows, variance, model, shape, is_complete=missing != "fiml")
    cautions += rank_cautions(parsed)
    notes = [*shape.notes, *sandwich.describe(variance, rows.clusters, options["cluster"], options["sample_weights"])]
    model = model.described(outcome=parsed.outcome.name, clusters=rows.n_clusters, observed=data.observed(evaluated.y))
    model = model.described(analysis=data.analysis("a linear regression"))
    return data.fit(model, notes, cautions, has_fiml=True)


def _residuals(regression: linear_model.Regression, rows: Selection) -> Residuals:
    """Return what a score test needs of the regression's rows, without the roots of their weights or frequencies."""
    weights = regression.root_weights**2
    frequencies = np.ones(len(weights)) if rows.frequencies is None else rows.frequencies
    scale = np.sqrt(weights * frequencies)
    basis = regression.x.basis
    if rows.weights is not None or rows.frequencies is not None:
        basis = basis / scale[:, None]
    return Residuals(basis, weights * regression.residuals / scale, weights, frequencies, rows.clusters)


def _least_squares(
    title: str,
    vocabulary: Vocabulary,
    design: DesignMatrix,
    regression: linear_model.Regression,
    rows: Selection,
    estimator: str,
    variance: str,
) -> Model:
    """Return the model of a least-squares fit with pooled or robust errors, and `Std[...]` where it is possible."""
    standardized = partial(with_standardized, regression, is_robust=variance in ROBUST, clusters=rows.clusters)
    if variance in ROBUST:
        model = linear_model.robust_model(title, vocabulary, regression, estimator, variance, rows)
        return replace(model, extension=standardized)
    groups = linear_model.single_factor(design.x, design.names, list(design.levels))
    constant = float(np.log(regression.root_weights).sum())
    model = linear_model.pooled_model(
        title, vocabulary, regression, estimator, groups, constant, is_weighted=rows.weights is not None
    )
    model = replace(model, second_opinion=SecondOpinion(linear_model.with_hc3(model, regression)))
    return replace(model, extension=standardized) if rows.weights is None else model
