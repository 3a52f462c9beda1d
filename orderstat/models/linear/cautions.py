"""Warnings about data for which a regression's errors are unsafe."""

from dataclasses import replace

import numpy as np

from ..._arrays import Array, as_divisor, norms
from ...errors import Caution
from ...estimation.checks.few_units import advice, few_units, needs_caution
from ...estimation.checks.residuals import FEWEST_RESIDUALS, ResidualShape, design_shape
from ...estimation.checks.unequal_variances import unequal_spread
from ...frames.formulas.calculating.values import Categories
from ...frames.formulas.matrix.design import DesignMatrix
from ...frames.formulas.matrix.evaluation import Evaluated
from ...frames.formulas.parsing.formula import Formula
from ...frames.frequencies import repeated_rows
from ...frames.selection import Selection
from ...inference.model import Model
from .reading import FormulaRows


def cautions_on(
    design: DesignMatrix,
    evaluated: Evaluated,
    rows: Selection,
    variance: str,
    model: Model,
    shape: ResidualShape,
    *,
    is_complete: bool,
) -> list[Caution]:
    """Return the cautions about a sandwich on few units, or about a pooled variance where the groups' differ."""
    if needs_caution(variance, rows.clusters, rows.weights):
        return _few_units(design, rows, model, is_complete)
    if variance == "pooled" and rows.weights is None and is_complete:
        return _unequal_variances(
            evaluated, evaluated.y - design.x @ model.theta, repeated_rows(rows.frequencies), shape
        )
    return []


def residual_shape(data: FormulaRows, model: Model, is_fitted_exactly: Array | None = None) -> ResidualShape:
    """Return the shape of the complete rows' residuals, where the rows are independent.

    A row that is fitted exactly has a residual of 0 whatever its spread, and is left out.
    """
    rows, x = data.rows, data.design.x
    scale = 1 if rows.weights is None or model.second_opinion.weaker is None else np.sqrt(rows.weights)
    residuals = (data.evaluated.y - x @ model.theta) * scale
    if is_fitted_exactly is not None:
        residuals[is_fitted_exactly] = np.nan
    used = repeated_rows(rows.frequencies)
    if (is_missing := np.isnan(residuals[used])).any():
        used = np.arange(len(x))[used][~is_missing]
    if rows.clusters is not None or (~is_missing).sum() < FEWEST_RESIDUALS:
        return ResidualShape()
    factors = {name: replace(factor, codes=factor.codes[used]) for name, factor in data.factors.items()}
    return design_shape(x[used], residuals[used], factors)


def _few_units(design: DesignMatrix, rows: Selection, model: Model, is_complete: bool) -> list[Caution]:
    """Return a caution if an estimable coefficient's error rests on too few effective clusters or rows."""
    scale = np.ones((len(design.x), 1)) if rows.weights is None else np.sqrt(rows.weights)[:, None]
    x = np.where(np.isnan(design.x), np.nanmean(design.x, axis=0), design.x) * scale
    influence = np.linalg.pinv(x / as_divisor(norms(x.T))).T * scale
    estimable = np.flatnonzero(~np.isnan(list(model.shown(model.theta).values())))
    influences = ((design.names[index], influence[:, index]) for index in estimable)
    return few_units(influences, rows.clusters, advice(rows.clusters, has_leverage=is_complete))


def _unequal_variances(
    evaluated: Evaluated, residuals: Array, copies: Array | slice, shape: ResidualShape
) -> list[Caution]:
    """Return a caution about the first factor whose levels have clearly unequal variances."""
    for position, value in evaluated.values.items():
        if isinstance(value, Categories):
            who = f"The levels of {evaluated.formula.variables[position].name}"
            if cautions := unequal_spread(
                value.labels, value.codes[copies], residuals[copies], who, "Use variance='HC3'.", shape
            ):
                return cautions
    return []


def rank_cautions(formula: Formula) -> list[Caution]:
    """Return a caution if the formula has a ranked outcome and an interaction."""
    is_ranked = any(node.kind == "call" and node.text == "rank" for node in formula.outcome.tree.walk())
    if not is_ranked or all(len(term.variables) < 2 for term in formula.terms):
        return []
    text = (
        "Ranking can create an interaction that the outcome does not have, or hide one. Test only orders of single "
        "cells, or leave the interaction out."
    )
    return [Caution("ranked interaction", text)]
