"""The three ways of estimating an effects model whose variables are all observed. Each gives a `Model`."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Array, as_divisor
from ...errors import Caution, DataError
from ...estimation.abilities import Abilities
from ...estimation.checks.residuals import ResidualShape, bartlett_pvalue
from ...estimation.covariance.degrees import kish_df
from ...estimation.options import ROBUST
from ...estimation.regression.glm import Glm
from ...estimation.simulation.wild import WILD_CLUSTER_DRAWS
from ...inference import tuning
from ...inference.estimates import Df, Estimates
from ...inference.model import SANDWICH, Model, SecondOpinion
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
from .simulation.generalized import GeneralizedSampler, outcome_draws
from .simulation.sampling import CLASSICAL_DRAWS, ROBUST_DRAWS, ClassicalSampler, RobustSampler, SummarySampler
from .study.design import Design
from .study.moments import Moments, Sample
from .study.settings import Settings


def classical_abilities(estimator: str, variance: str, *, is_saturated: bool) -> Abilities:
    """Return what a `classical_model` of rows can do."""
    if variance == "by_cell" and estimator == "ols" and not is_saturated:
        reason = "least squares with unequal variances does not maximise one"
        return Abilities(CLASSICAL_DRAWS, reason, can_permute=True)
    return Abilities(CLASSICAL_DRAWS, can_permute=True)


def classical_model(design: Design, settings: Settings, moments: Moments, sample: Sample | None = None) -> Model:
    """Return the model for normal errors with a pooled variance, or one for each cell, from the cells' moments.

    The rows, if there are any, give null simulation its residuals and effect sizes the outcome's skew and kurtosis.
    """
    abilities = classical_abilities(settings.estimator, settings.variance, is_saturated=design.saturated)
    by_cell = settings.variance == "by_cell"
    regression = _regress(design, moments, separate_variances=by_cell)
    identified = regression.identified
    log_sd = control_log_sd(design, settings, moments)
    estimates = gaussian.estimate(regression, settings, log_sd)
    if sample is None:
        unit_caution = ""
        simulation = abilities.simulation(SummarySampler(identified, settings, estimates, regression))
    else:
        control = effect_size.control_shape(design, sample, moments)
        unit_caution = control.caution
        if control.departs_from_normal:
            residuals = sample.y - sample.linear_predictor(design.coefficients(regression.beta)[0])
            log_sd = effect_size.empirical_log_sd(log_sd, identified, sample, residuals, regression.bread[0], estimates)
            estimates = gaussian.estimate(regression, settings, log_sd)
        sampler = ClassicalSampler(identified, settings, estimates, regression, sample)
        simulation = abilities.simulation(sampler, sampler.permutations)
    averaging = Averaging(design, settings, estimates.theta[0])
    model = effects_model(averaging, identified, estimates, abilities, unit_caution=unit_caution).with_methods(
        n_parameters=len(identified.kept) + (int(identified.used.sum()) if by_cell else 1),
        balanced_root=partial(_balanced_root, regression, settings, estimates) if estimates.has_likelihood else None,
    )
    shape = None if sample is None else residual_shape(design, sample, model.theta)
    model = replace(model, simulation=simulation, cautions=[] if by_cell else variance_cautions(regression, shape))
    if shape is None or sample is None:
        return replace(model, second_opinion=_opinion_from_summaries(settings, regression))
    return replace(model, second_opinion=_opinion_from_rows(settings, regression, sample, shape)).noting(*shape.notes)


def _opinion_from_summaries(settings: Settings, regression: gaussian.CellRegression) -> SecondOpinion:
    """Return the second opinion of a variance for each cell, with a doubt if Bartlett's test hints that they differ."""
    design = regression.identified.design
    weaker = partial(classical_model, design, replace(settings, variance="by_cell"), regression.moments)
    is_pooled = settings.variance != "by_cell"
    is_hinted = is_pooled and bartlett_pvalue(regression.squares[0], regression.cell_df[0]) < tuning.HINT
    return SecondOpinion(weaker, "variance='by_cell'", "The cells' variances differ" if is_hinted else "")


def _opinion_from_rows(
    settings: Settings, regression: gaussian.CellRegression, sample: Sample, shape: ResidualShape
) -> SecondOpinion:
    """Return the second opinion that the residuals' `shape` calls for.

    A variance for each cell is enough, unless the spread can change with a covariate.
    """
    design = regression.identified.design
    variance = "HC3" if design.features else "by_cell"
    build = robust_model if design.features else classical_model
    refit = partial(build, design, replace(settings, variance=variance), regression.moments, sample)
    return shape.second_opinion(None if variance == settings.variance else refit, f"variance={variance!r}")


def robust_abilities(*, is_weighted: bool, is_clustered: bool) -> Abilities:
    """Return what a `robust_model` can do. Weighted or clustered rows are not exchangeable."""
    if is_clustered:
        return Abilities(WILD_CLUSTER_DRAWS, SANDWICH)
    return Abilities(ROBUST_DRAWS, SANDWICH, can_permute=not is_weighted)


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
    abilities = robust_abilities(is_weighted=sample.weights is not None, is_clustered=sample.cluster is not None)
    model = effects_model(Averaging(design, settings, base.theta[0]), identified, estimates, abilities)
    if wild is not None:
        model = replace(model, simulation=abilities.simulation(wild))
        return robust.with_single_cluster_gaps(model, fit, identified, sample)
    sampler = RobustSampler(identified, settings, estimates, regression, fit)
    simulation = abilities.simulation(sampler, partial(sampler.permutations, sample))
    shape = residual_shape(design, sample, model.theta)
    return replace(model, simulation=simulation, second_opinion=shape.second_opinion(None, "")).noting(*shape.notes)


def generalized_abilities(family: str, variance: str, *, is_clustered: bool, has_exposure: bool) -> Abilities:
    """Return what a `generalized_model` can do. Counts with different exposures are not exchangeable."""
    draws = outcome_draws(family, is_clustered=is_clustered)
    if variance in ROBUST:
        return Abilities(draws, SANDWICH)
    return Abilities(draws, can_permute=not has_exposure)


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
    df = _generalized_df(settings, fit, rows, len(identified.kept))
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
    abilities = generalized_abilities(
        design.family,
        settings.variance,
        is_clustered=sample.cluster is not None,
        has_exposure=sample.offset is not None,
    )
    model = effects_model(averaging, identified, estimates, abilities)
    sampler = GeneralizedSampler(identified, settings, estimates, sample, fit.data.x, descriptors)
    model = model.noting(*notes, cautions=cautions + event_cautions(design, sample)).with_methods(
        n_parameters=len(identified.kept) + (1 if estimates.likelihood.is_quasi else 0),
        default_statistic=None if settings.robust else "score",
        why_default="The score statistic is the default here, because Wald's rejects too often with few events.",
        pools_by_precision=settings.robust,
    )
    simulation = abilities.simulation(sampler, sampler.permutations)
    return robust.with_single_cluster_gaps(replace(model, simulation=simulation), fit, identified, rows)


def _generalized_df(settings: Settings, fit: Glm, rows: Sample, n_coefficients: int) -> Df:
    """Return the degrees of freedom, which are infinite except by default with weights, or with a dispersion."""
    if settings.variance_is_default and rows.weights is not None and rows.cluster is None:
        return kish_df(rows.weights, n_coefficients)
    return Df(float(glm.residual_df(fit, rows)) if settings.variance == "quasi" else np.inf)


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
    to_average_size = moments.n[0, identified.used].mean() / as_divisor(moments.n)
    precision = to_average_size / gaussian.residual_variances(regression, settings)
    bread = gaussian.regress(identified, moments, precision).bread
    root = estimates.root[0].copy()
    root[identified.design.beta] = 0
    root[identified.design.beta, : bread.shape[2]] = identified.expand(bread)[0]
    return np.asarray(root)
