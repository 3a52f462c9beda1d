"""The three ways of estimating an effects model whose variables are all observed. Each gives a `Model`."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, positive
from ...errors import DataError
from ...inference.model import Estimates, Model
from . import gaussian, glm, robust
from .assembly import effects_model
from .averages import Averaging, TiltedRows
from .cautions import warn_if_unequal_variances
from .design import Design
from .identification import identify, rounding_floor
from .moments import Moments, Sample
from .nuisance import control_log_sd
from .sampling import ClassicalSampler, GeneralizedSampler, RobustSampler, SummarySampler
from .settings import Settings


def summary_model(design: Design, settings: Settings, moments: Moments) -> Model:
    """A pooled variance, or one for each cell. The cells' moments are all that it needs."""
    by_cell = settings.variance == "by_cell"
    regression = _regress(design, moments, own_variances=by_cell)
    identified = regression.identified
    if not by_cell:
        warn_if_unequal_variances(regression)
    estimates = gaussian.estimate(regression, settings, control_log_sd(design, settings, moments))
    variances = int(identified.used.sum()) if by_cell else 1
    return replace(
        effects_model(Averaging(design, settings, estimates.theta[0]), identified, estimates),
        n_parameters=len(identified.kept) + variances,
        sampler=SummarySampler(identified, settings, estimates, regression),
        balanced_root=None if estimates.likelihood is None else _Balanced(regression, settings, estimates),
    )


def classical_model(design: Design, settings: Settings, moments: Moments, sample: Sample) -> Model:
    """The same, with rows from which null simulation can take residuals."""
    model = summary_model(design, settings, moments)
    sampler = model.sampler
    assert isinstance(sampler, SummarySampler)
    return replace(
        model, sampler=ClassicalSampler(sampler.identified, settings, model.estimates, sampler.regression, sample)
    )


def robust_model(design: Design, settings: Settings, moments: Moments, sample: Sample) -> Model:
    """A continuous outcome with robust errors, clusters or weights."""
    regression = _regress(design, moments, own_variances=settings.robust and design.saturated)
    identified = regression.identified
    fit = robust.RowFit.of_least_squares(regression, sample)
    estimates = robust.estimate(regression, fit, settings, control_log_sd(design, settings, moments))
    model = effects_model(Averaging(design, settings, estimates.theta[0]), identified, estimates)
    return replace(
        model,
        sampler=RobustSampler(identified, settings, estimates, regression, fit),
        gaps=fit.with_single_cluster_gaps(model.gaps),
    )


def generalized_model(design: Design, settings: Settings, moments: Moments, sample: Sample) -> Model:
    """A binary or count outcome."""
    identified = identify(design, moments, own_variances=False, excluded=glm.boundary_cells(design, sample, moments))
    regression = glm.regress(identified, sample)
    tilts = glm.tilt_directions(design, sample, regression.coefficients)
    estimates = glm.estimate(regression, settings, tilts, control_log_sd(design, settings, moments))
    if design.family == "poisson" and not settings.robust:
        glm.warn_if_overdispersed(regression.rows)
    averaging = Averaging(design, settings, estimates.theta[0], TiltedRows(sample, tilts))
    model = effects_model(averaging, identified, estimates)
    return replace(
        model,
        n_parameters=len(identified.kept),
        sampler=GeneralizedSampler(identified, settings, estimates, sample, tilts),
        gaps=regression.rows.with_single_cluster_gaps(model.gaps),
    )


def _regress(design: Design, moments: Moments, *, own_variances: bool) -> gaussian.CellRegression:
    """Least squares, provided that it leaves a variance to estimate."""
    identified = identify(design, moments, own_variances=own_variances)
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


@dataclass(frozen=True, eq=False)
class _Balanced:
    """The covariance factor if every cell had the average size."""

    regression: gaussian.CellRegression
    settings: Settings
    estimates: Estimates

    def __call__(self) -> Array:
        identified = self.regression.identified
        moments = self.regression.moments
        to_average_size = moments.n[0, identified.used].mean() / positive(moments.n)
        precision = to_average_size / gaussian.residual_variances(self.regression, self.settings)
        bread = gaussian.regress(identified, moments, precision).bread
        root = self.estimates.root[0].copy()
        root[identified.design.beta] = 0
        root[identified.design.beta, : bread.shape[2]] = identified.expand(bread)[0]
        return np.asarray(root)
