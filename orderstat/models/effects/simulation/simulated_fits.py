"""The estimates of many simulated data sets that need their rows: with a sandwich, or of another family."""

from typing import Any

import numpy as np

from ...._arrays import Array, as_divisor, take
from ....estimation.regression.design import DataSets
from ....estimation.regression.glm import Glm, fit_drawn
from ....inference.estimates import Df, Estimates
from ..estimators import gaussian, glm, robust
from ..estimators.identification import Identified
from ..estimators.nuisance import LogSd, Nuisance
from ..study.moments import Moments
from ..study.settings import Settings


def robust_estimates(
    data: DataSets, identified: Identified, settings: Settings, log_sd: LogSd, df: Df, shift: Any = 0.0
) -> tuple[Array, Estimates | None]:
    """Return a mask of the data sets that can be analysed by least squares, and their estimates plus `shift`."""
    moments = Moments.of_data_sets(data)
    usable = identified.usable(moments if data.x.weights is None else Moments.of_data_sets(data, weighted=False)).copy()
    if not usable.any():
        return usable, None
    moments = moments.select(np.flatnonzero(usable))
    regression = gaussian.regress(identified, moments)
    fit = robust.least_squares_fit(regression, data.select(usable))
    log_sd = _select_log_sd(log_sd, usable)
    nuisance = Nuisance.of(identified.design, settings, moments.n, moments.z_mean, moments.zz, log_sd)
    root = robust.sandwich_root(fit, identified, nuisance, fit.data.x.terms)
    # In tiny cells, resampled errors can all be equal. The fit would refuse such data.
    unexplained = (regression.squares / as_divisor(moments.yy + moments.n * moments.y_mean**2))[:, identified.used]
    deciding_share = unexplained.min(axis=1) if identified.separate_variances else unexplained.max(axis=1)
    is_valid = deciding_share > 1e-11
    if settings.robust:
        is_valid &= _leverages_below_one(fit)
    else:  # precision weights: the coefficients keep their model-based covariance
        lost_df = len(identified.kept) if settings.estimator == "ols" else 0
        divisor = data.x.sums(fit.data.counts) @ identified.used - lost_df
        model_root = np.zeros((*root.shape[:2], len(identified.kept)))
        model_root[:, identified.kept] = fit.bread * np.sqrt(regression.squares.sum(axis=1) / divisor)[:, None, None]
        root = np.concatenate([root, model_root], axis=2)
    usable[usable] = is_valid
    return usable, _valid_estimates(nuisance.theta(regression.beta) + shift, root, df, is_valid)


def generalized_estimates(
    data: DataSets,
    identified: Identified,
    settings: Settings,
    log_sd: LogSd,
    df: Df,
    descriptors: Array,
    start: Array,
    shift: Any,
) -> tuple[Array, Estimates | None]:
    """Return a mask of the data sets with finite estimates, and those estimates. `start` is near their coefficients."""
    usable = identified.usable(Moments.of_data_sets(data, weighted=False)).copy()
    if usable.any():
        fit, is_finite = fit_drawn(identified.design.family, data.select(usable), start[identified.kept])
        usable[usable] = is_finite
    if not usable.any():
        return usable, None
    log_sd = _select_log_sd(log_sd, usable)
    estimates, nuisance = glm.estimate(fit, identified, settings, descriptors, log_sd, df, shift)
    if not settings.robust:
        return usable, estimates
    root = robust.sandwich_root(fit, identified, nuisance, descriptors)
    is_valid = _leverages_below_one(fit)
    usable[usable] = is_valid
    return usable, _valid_estimates(estimates.theta, root, df, is_valid)


def _leverages_below_one(fit: Glm) -> Array:
    """Return a mask of the data sets whose fit passes exactly through no row, as a sandwich requires."""
    return np.asarray(fit.leverage.max(axis=1) <= robust.MOST_LEVERAGE)


def _select_log_sd(log_sd: LogSd, usable: Array) -> LogSd:
    return LogSd(log_sd.estimate[usable], take(log_sd.error, np.flatnonzero(usable)))


def _valid_estimates(theta: Array, root: Array, df: Df, is_valid: Array) -> Estimates | None:
    """Return the estimates of the valid data sets, or `None` if there are none."""
    if is_valid.all():
        return Estimates(theta, root, df)
    return Estimates(theta[is_valid], root[is_valid], df) if is_valid.any() else None
