"""The three ways of estimating an effects model whose variables are all observed. Each gives a `Model`."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Array, positive
from ...errors import Caution, DataError
from ...estimation.checks.residuals import bartlett_pvalue
from ...inference import tuning
from ...inference.estimates import Df, Estimates
from ...inference.model import Model, SecondOpinion, Simulation
from .estimators import effect_size, gaussian, glm, robust
from .estimators.assembly import effects_model
from .estimators.cautions import (
    adjustment_cautions,
    event_cautions,
    extrapolation_cautions,
    residual_shape,
    variance_cautions,
)
from .estimators.identification import identify, rounding_floor
from .estimators.nuisance import Nuisance, control_log_sd
from .quantities.averages import Averaging, TiltedRows
from .simulation.generalized import GeneralizedSampler
from .simulation.sampling import ClassicalSampler, RobustSampler, SummarySampler
from .study.design import Design
from .study.moments import Moments, Sample
from .study.settings import Settings


def classical_model(design: Design, settings: Settings, moments: Moments, sample: Sample | None = None) -> Model:
    """Return the model for normal errors with a pooled variance, or one for each cell, from the cells' moments.

    The rows, if there are any, give null simulation its residuals and effect sizes the outcome's skew and kurtosis.
    """
    by_cell = settings.variance == "by_cell"
    regression = _regress(design, moments, separate_variances=by_cell)
    identified = regression.identified
    log_sd = control_log_sd(design, settings, moments)
    estimates = gaussian.estimate(regression, settings, log_sd)
    if sample is None:
        unit_caution = ""
        simulation = Simulation(SummarySampler(identified, settings, estimates, regression))
    else:
        control = effect_size.control_shape(design, sample, moments)
        unit_caution = control.caution
        if control.departs_from_normal:
            residuals = sample.y - sample.linear_predictor(design.coefficients(regression.beta)[0])
            log_sd = effect_size.empirical_log_sd(log_sd, identified, sample, residuals, regression.bread[0], estimates)
            estimates = gaussian.estimate(regression, settings, log_sd)
        sampler = ClassicalSampler(identified, settings, estimates, regression, sample)
        simulation = Simulation(sampler, sampler.permutations)
    averaging = Averaging(design, settings, estimates.theta[0])
    model = effects_model(averaging, identified, estimates, unit_caution=unit_caution).with_methods(
        n_parameters=len(identified.kept) + (int(identified.used.sum()) if by_cell else 1),
        balanced_root=partial(_balanced_root, regression, settings, estimates) if estimates.has_likelihood else None,
    )
    shape = None if sample is None else residual_shape(design, sample, model.theta)
    model = replace(model, simulation=simulation, cautions=[] if by_cell else variance_cautions(regression, shape))
    if shape is None or sample is None:
        weaker = partial(classical_model, design, replace(settings, variance="by_cell"), moments)
        is_hinted = not by_cell and bartlett_pvalue(regression.squares[0], regression.cell_df[0]) < tuning.HINT
        doubt = "The cells' variances differ" if is_hinted else ""
        return replace(model, second_opinion=SecondOpinion(weaker, "variance='by_cell'", doubt))
    # A variance for each cell is enough, unless the spread can change with a covariate.
    variance = "HC3" if design.features else "by_cell"
    refit = partial(
        robust_model if design.features else classical_model,
        design,
        replace(settings, variance=variance),
        moments,
        sample,
    )
    opinion = shape.second_opinion(None if variance == settings.variance else refit, f"variance={variance!r}")
    return replace(model, second_opinion=opinion).noting(*shape.notes)


def robust_model(design: Design, settings: Settings, moments: Moments, sample: Sample) -> Model:
    """Return the model for a continuous outcome with robust errors, clusters or weights."""
    regression = _regress(design, moments, separate_variances=settings.robust and design.saturated)
    identified = regression.identified
    sample = sample.by_cell
    fit = robust.least_squares_fit(regression, sample.data_set(identified.coding))
    log_sd = control_log_sd(design, settings, moments)
    base = gaussian.estimate(regression, settings, log_sd)
    if settings.estimator == "ols":  # weighted sizes are not counts
        base = replace(base, df=Df(float(fit.df)))
    nuisance = Nuisance.of(design, settings, moments.n, moments.z_mean, moments.zz, log_sd)
    estimates, wild = robust.sandwich_estimates(base, fit, identified, nuisance, fit.data.x.terms, sample)
    model = effects_model(Averaging(design, settings, base.theta[0]), identified, estimates)
    if wild is not None:
        return robust.with_single_cluster_gaps(replace(model, simulation=Simulation(wild)), fit, identified, sample)
    sampler = RobustSampler(identified, settings, estimates, regression, fit)
    simulation = Simulation(sampler, partial(sampler.permutations, sample) if sample.weights is None else None)
    shape = residual_shape(design, sample, model.theta)
    return replace(model, simulation=simulation, second_opinion=shape.second_opinion(None, "")).noting(*shape.notes)


def generalized_model(design: Design, settings: Settings, moments: Moments, sample: Sample) -> Model:
    """Return the model for a binary or count outcome, from a logistic or Poisson regression."""
    identified = identify(
        design, moments, separate_variances=False, excluded=glm.boundary_cells(design, sample, moments)
    )
    rows = sample.by_cell
    fit = glm.regress(identified, rows)
    notes: list[str] = []
    cautions: list[Caution] = []
    if design.family == "poisson" and not settings.robust:
        settings, notes, cautions = glm.with_dispersion(settings, fit, glm.residual_df(fit, rows))
    df = Df(float(glm.residual_df(fit, rows)) if settings.variance == "quasi" else np.inf)
    if settings.variance_is_default and rows.weights is not None and rows.cluster is None:
        effective_size = rows.weights.sum() ** 2 / (rows.weights @ rows.weights)  # Kish's effective sample size
        df = Df(max(float(np.round(effective_size)) - len(identified.kept), 1.0))
    coefficients = design.coefficients(identified.expand(fit.beta))[0]
    cautions += adjustment_cautions(design)
    cautions += extrapolation_cautions(design, rows, coefficients, identified.used)
    tilts = glm.tilt_directions(design, rows, coefficients)
    descriptors = np.column_stack([np.ones(len(rows.y)), tilts.T])[None]
    log_sd = control_log_sd(design, settings, moments)
    estimates, nuisance = glm.estimate(fit, identified, settings, descriptors, log_sd, df)
    if settings.robust:
        estimates = robust.sandwich_estimates(estimates, fit, identified, nuisance, descriptors, rows)[0]
    elif log_sd.error.all():  # the variance of such outcomes goes with their mean
        residuals = fit.residuals[0][0] / rows.copies
        log_sd = effect_size.empirical_log_sd(log_sd, identified, rows, residuals, fit.bread[0], estimates)
        estimates = glm.estimate(fit, identified, settings, descriptors, log_sd, df)[0]
    averaging = Averaging(design, settings, estimates.theta[0], TiltedRows(rows, tilts))
    model = effects_model(averaging, identified, estimates)
    sampler = GeneralizedSampler(identified, settings, estimates, sample, fit.data.x, descriptors)
    model = model.noting(*notes, cautions=cautions + event_cautions(design, sample)).with_methods(
        n_parameters=len(identified.kept) + (1 if estimates.likelihood.is_quasi else 0),
        default_statistic=None if settings.robust else "score",
        why_default="The score statistic is the default here, because Wald's rejects too often with few events.",
        pools_by_precision=settings.robust,
    )
    simulation = Simulation(sampler, None if settings.robust or sample.offset is not None else sampler.permutations)
    return robust.with_single_cluster_gaps(replace(model, simulation=simulation), fit, identified, rows)


def _regress(design: Design, moments: Moments, *, separate_variances: bool) -> gaussian.CellRegression:
    """Fit the cells' regressions by least squares, and refuse a fit that leaves no variance to estimate."""
    identified = identify(design, moments, separate_variances=separate_variances)
    rows = design.counts[identified.used].sum()
    if rows <= len(identified.kept):
        raise DataError(
            f"{rows} rows leave no residual degrees of freedom for {len(identified.kept)} coefficients. "
            "Use more data, fewer covariates or fewer interactions."
        )
    regression = gaussian.regress(identified, moments)
    if regression.squares.sum() <= rounding_floor(moments).sum():
        raise DataError(
            f"The outcome {design.outcome!r} has no residual variance: it is constant in each cell, or an exact "
            "function of the covariates. Check that it is the right column."
        )
    return regression


def _balanced_root(regression: gaussian.CellRegression, settings: Settings, estimates: Estimates) -> Array:
    """Return the covariance factor if every cell had the average size, for a Bayes factor's prior."""
    identified = regression.identified
    moments = regression.moments
    to_average_size = moments.n[0, identified.used].mean() / positive(moments.n)
    precision = to_average_size / gaussian.residual_variances(regression, settings)
    bread = gaussian.regress(identified, moments, precision).bread
    root = estimates.root[0].copy()
    root[identified.design.beta] = 0
    root[identified.design.beta, : bread.shape[2]] = identified.expand(bread)[0]
    return np.asarray(root)
