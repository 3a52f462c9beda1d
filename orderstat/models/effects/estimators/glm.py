"""Binary and count outcomes: a logistic or Poisson regression in each cell.

An average of predictions depends on the whole distribution of the covariates, not on their means alone.
Its sampling variation enters through an exponential tilt of each group's rows, in the directions of the
predictions themselves and of the covariates. The tilt is estimated as 0, and the delta method then gives
exactly the variance of the averaged predictions.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...._arrays import Array, as_divisor, norms
from ...._options import listing
from ....errors import Caution, ConvergenceError, DataError
from ....estimation.checks.events import Dispersion, chosen_dispersion
from ....estimation.regression.glm import Glm, GlmLikelihood, fit_observed, response
from ....inference.estimates import Df, Estimates, Likelihood
from ..study.design import Design
from ..study.moments import Moments, Sample, centred
from ..study.settings import Settings
from .identification import Identified
from .nuisance import JointLikelihood, LogSd, Nuisance


def boundary_cells(design: Design, sample: Sample, moments: Moments) -> dict[int, str]:
    """Check the outcome, and find the cells whose estimates would be infinite."""
    binary = design.family == "binomial"
    wrong = np.flatnonzero((sample.y < 0) | (sample.y % 1 != 0) | (binary & (sample.y > 1)))
    if wrong.size:
        raise DataError(
            f"family={design.family!r} needs {design.outcome!r} to be {'0 or 1' if binary else 'a count'}, but it "
            f"has the value {sample.y[wrong[0]]:g}. Recode it."
        )
    mean = moments.y_mean[0]
    has_no_events = mean < 1e-12
    has_only_events = binary & (mean > 1 - 1e-12)
    on_boundary = design.present & (has_no_events | has_only_events) & design.saturated
    return {int(cell): f"has the outcome {mean[cell]:.0f} in every row" for cell in np.flatnonzero(on_boundary)}


def regress(identified: Identified, sample: Sample) -> Glm:
    """Fit the logistic or Poisson regression to rows that are sorted by cell, and refuse infinite estimates."""
    design = identified.design
    exposure = 1.0 if sample.offset is None else np.exp(sample.offset).mean()
    intercept = 0.0
    if design.family == "poisson":  # the added 0.1 keeps the log finite
        intercept = np.log((np.average(sample.y, weights=sample.frequencies) + 0.1) / exposure)
    start = design.flat(intercept)
    fit, diverges = fit_observed(design.family, sample.data_set(identified.coding), start[0, identified.kept])
    if diverges.any():
        cell = design.cell_name(sample.cell[diverges.argmax()])
        raise ConvergenceError(
            f"The {design.family} regression has no finite estimate: the outcome is perfectly predicted in the cell "
            f"{cell}. {_advice(design)}"
        )
    return fit


def _advice(design: Design) -> str:
    """Return what to change in this design if its outcome is perfectly predicted (separation)."""
    if design.categorical:
        return f"Merge categories, or move {listing(design.categorical)} to adjust, which makes no cells."
    if design.n_interacting and "X:Z" in design.interactions:
        return "Move the covariates from continuous to adjust, which gives each a single slope, or drop one."
    return "Drop a covariate, or merge categories." if design.features else "Merge it with another."


def tilt_directions(design: Design, sample: Sample, coefficients: Array) -> Array:
    """Return, as `(n_means, rows)`, an orthonormal basis of the predictions and covariates within each group."""
    directions = np.zeros((design.n_means, len(sample.y)))
    if not design.n_means:
        return directions
    groups = design.group_of[sample.cell]
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        share = sample.totals[rows] / sample.totals[rows].sum()
        in_stratum = design.stratum_of == design.stratum_of[sample.cell[rows[0]]]
        predictions = response(design.family, coefficients[in_stratum] @ sample.terms(rows).T + sample.shifts(rows))[0]
        raw = np.vstack([predictions, sample.z[:, rows]])
        deviations = (raw - (raw @ share)[:, None]) * np.sqrt(share)
        varies = norms(deviations) > 1e-12 * np.abs(raw).max(axis=1)
        standardised = deviations * varies[:, None] / as_divisor(norms(deviations))[:, None]
        _, singular, basis = np.linalg.svd(standardised, full_matrices=False)
        is_spanned = singular > 1e-6
        basis = basis[is_spanned]
        directions[np.ix_(np.arange(len(basis)), rows)] = basis / np.sqrt(share)
    return directions


def estimate(
    fit: Glm, identified: Identified, settings: Settings, descriptors: Array, log_sd: LogSd, df: Df, shift: Any = 0.0
) -> tuple[Estimates, Nuisance]:
    """Return the estimates of all parameters plus `shift`, and their nuisance part.

    `Cov(beta) = dispersion (X'WX)^-1`. `descriptors` are 1 and the directions of the tilt.
    """
    data = fit.data
    tilts = centred(data.x.products(data.x.weighted(data.counts), descriptors, descriptors))
    nuisance = Nuisance.of(identified.design, settings, *tilts, log_sd)
    theta = nuisance.theta(identified.expand(fit.beta)) + shift
    is_quasi = settings.variance == "quasi"
    dispersion = np.maximum(fit.pearson() / df.nominal, 1e-10) if is_quasi else np.ones(len(data))
    root = nuisance.covariance_root(identified.expand(np.sqrt(dispersion)[:, None, None] * fit.bread))
    function = JointLikelihood(GlmLikelihood(fit.family, data, dispersion), nuisance, theta)
    return Estimates(theta, root, df, Likelihood(function, is_quasi)), nuisance


def residual_df(fit: Glm, sample: Sample) -> int:
    """Return the fit's residual degrees of freedom, without the rows whose outcome is certain."""
    return fit.df - (0 if sample.certain is None else round(sample.copies @ (sample.certain != 0)))


def with_dispersion(settings: Settings, fit: Glm, df: int) -> tuple[Settings, list[str], list[Caution]]:
    """Return the settings, made quasi-Poisson if Pearson's dispersion calls for it, with notes and cautions."""
    dispersion = Dispersion(fit.pearson()[0] / df if df > 0 else np.nan, df)
    is_quasi, notes, cautions = chosen_dispersion(
        dispersion, settings.variance, is_default=settings.variance_is_default
    )
    if is_quasi:
        settings = replace(settings, variance="quasi")
    return settings, notes, cautions
