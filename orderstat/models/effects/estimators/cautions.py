"""The checks of the data, as they apply to the cells and treatment levels of an effects model."""

from dataclasses import replace

import numpy as np

from ...._arrays import Array
from ...._options import listing
from ....errors import Caution
from ....estimation.checks.cells import Cells
from ....estimation.checks.events import few_events, unequal_arms
from ....estimation.checks.few_units import advice, few_units, needs_caution
from ....estimation.checks.residuals import FEWEST_RESIDUALS, ResidualShape, some_rows, with_squares
from ....estimation.checks.unequal_variances import unequal_variances
from ....estimation.regression.glm import response
from ....frames.frequencies import repeated_rows
from ..study.design import Design
from ..study.moments import Sample
from .gaussian import CellRegression

_LEAST_ROWS_PER_COLUMN = 10
"""In simulation, a 5% test rejected 10% of the time with 2 rows a site, 7% with 4, and 5% with 17."""


def variance_cautions(regression: CellRegression, shape: ResidualShape | None) -> list[Caution]:
    """Return a caution if the cells' residual variances differ too much to be pooled."""
    design = regression.identified.design
    names = [design.cell_name(cell) for cell in range(design.n_cells)]
    fix = "Use variance='by_cell'."
    return unequal_variances(
        names, design.counts, regression.squares[0], regression.cell_df[0], "The cells", fix, shape
    )


def residual_shape(design: Design, sample: Sample, theta: Array) -> ResidualShape:
    """Return the skew and spread of the complete rows' residuals. A latent variable's first indicator stands in."""
    rows = some_rows(sample.cell, design.counts) if sample.frequencies is None else repeated_rows(sample.frequencies)
    subsample = Sample(sample.cell[rows].astype(np.intp), sample.z[:, rows], sample.y[rows])
    residuals = subsample.y - subsample.linear_predictor(design.coefficients(theta[None])[0])
    is_complete = ~np.isnan(residuals)
    if is_complete.sum() < FEWEST_RESIDUALS:
        return ResidualShape()
    shape = ResidualShape.of(
        residuals[is_complete], subsample.cell[is_complete], with_squares(subsample.z.T[is_complete])
    )
    if not shape.skewness:
        return shape
    names = [design.cell_name(cell) for cell in range(design.n_cells)]
    intercepts = design.coefficients(np.eye(design.beta.stop))[:, :, 0].T
    return replace(shape, cells=Cells.of_intercepts(names, design.counts, intercepts))


def unit_cautions(design: Design, sample: Sample, variance: str, *, has_leverage: bool) -> list[Caution]:
    """Return a caution if too few rows or clusters lie behind a treatment level's mean for a sandwich."""
    if not needs_caution(variance, sample.cluster, sample.weights):
        return []
    row_levels = design.level_of[sample.cell]
    means = (
        (f"{design.treatment}={design.levels[level]}", sample.row_weights * (row_levels == level))
        for level in np.unique(row_levels)
    )
    return few_units(means, sample.cluster, advice(sample.cluster, has_leverage=has_leverage))


def event_cautions(design: Design, sample: Sample) -> list[Caution]:
    """Return the cautions about treatment levels with few events, or with unequal numbers of clusters."""
    row_levels = design.level_of[sample.cell]
    sizes = np.bincount(row_levels, sample.frequencies)
    if sample.cluster is not None:
        counts = [len(np.unique(sample.cluster[row_levels == level])) for level in np.flatnonzero(sizes)]
        return unequal_arms(np.array(counts), design.family)
    check_by = "method='null-simulation'"
    fix = "Leave statistic and variance out, to get the score test."
    return few_events(
        np.bincount(row_levels, sample.y * sample.copies)[sizes > 0],
        sizes[sizes > 0],
        is_binary=design.family == "binomial",
        check_by=check_by,
        wald_fix=fix if sample.weights is None else f"Confirm it with {check_by}.",
    )


def adjustment_cautions(design: Design) -> list[Caution]:
    """Return a caution if a logistic regression has an adjusted column for every few rows.

    Such a regression overstates the effect, at any sample size.
    """
    n_columns = sum(len(labels) - 1 for labels in design.adjusted_labels.values())
    n_columns += len(design.adjusted) - len(design.adjusted_labels)
    if design.family != "binomial" or design.counts.sum() >= _LEAST_ROWS_PER_COLUMN * n_columns:
        return []
    text = (
        f"There are only {design.counts.sum() / n_columns:.1f} rows for each of the {n_columns} adjusted columns, so "
        "tests can reject up to twice too often. Merge small categories, or give them a random term in fit_regression."
    )
    return [Caution("small categories", text)]


def extrapolation_cautions(design: Design, sample: Sample, coefficients: Array, used: Array) -> list[Caution]:
    """Return a caution if a level's average prediction exceeds every observed count, as only extrapolation can."""
    if design.family != "poisson" or not design.features:
        return []
    largest = (sample.y if sample.offset is None else sample.y / np.exp(sample.offset)).max()
    for level, name in enumerate(design.levels):
        predicting = level * len(design.strata) + design.stratum_of
        if not used[predicting].all():
            continue
        predictor = sample.linear_predictor(coefficients[predicting]) + sample.shifts(slice(None))
        predicted = response(design.family, predictor)[0]
        if (mean := np.average(predicted, weights=sample.totals)) > largest:
            values = zip(design.features, sample.z[:, predicted.argmax()] + design.centre, strict=True)
            text = (
                f"Averaged over all rows, the prediction for {design.treatment}={name} is {mean:.3g}, more than any "
                f"observed value of {design.outcome}. That group's regression is extrapolated to rows unlike its own, "
                f"such as the one with {listing(f'{feature.name} = {value:.4g}' for feature, value in values)}. "
                "Correct or remove such rows, or transform the covariate."
            )
            return [Caution("extrapolation", text)]
    return []
