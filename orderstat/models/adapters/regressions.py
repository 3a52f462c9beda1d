"""Fits of linearmodels and pyfixest."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import Array, as_divisor, norms
from ...errors import Caution, DataError
from ...estimation.checks.few_units import few_clusters
from ...estimation.checks.separation import with_separation
from ...inference.fit import Fit
from ...inference.model import Method, Model
from .checks.cautions import OFF_PEAK, not_converged, stopped_short
from .checks.clusters import (
    ADVICE,
    clusterings,
    few_rows,
    few_stretches,
    influences,
    semidefinite,
    warn_about_similar_ids,
    with_cluster_checks,
)
from .estimates import described, from_estimates

_ASYMPTOTIC = ("fepois", "feglm")
"""The beginnings of the names of pyfixest's methods whose p-values are normal."""
_SEPARABLE = ("fepois", "feglm-logit", "feglm-probit")
"""The methods of pyfixest whose estimates can be infinite."""
_UNCORRECTED = ("hetero", "HC1", "HC2", "NW", "DK")
"""The unclustered robust covariances of pyfixest that can be too small where an estimate rests on few units."""
_AS_FITTED = Method("The estimates, their covariance and the degrees of freedom are the fitted model's.")
_LEAN = Caution(
    "unchecked",
    "With lean=True pyfixest drops the rows, so this fit cannot be checked for early stopping, separation, or "
    "estimates that rest on few clusters. Refit it without lean.",
)
_STILL_MOVING = 0.05
"""The change of a linear predictor in one more step beyond which a converged fit is taken to be separated. It lies
between the 0 of a finite maximum and the values that `_next_step` gives under separation."""


def from_linearmodels(results: Any) -> Fit:
    """Return the fit of a result of linearmodels: an instrumental-variable, panel or system model.

    Its p-values are from t on the residual degrees of freedom if the result is `debiased`, and otherwise normal.
    """
    kind = type(results).__name__
    if not isinstance(getattr(results, "params", None), pd.Series) or not hasattr(results, "cov"):
        raise DataError(f"from_model needs the result of fit() for an IV, panel or system model, not a {kind}.")
    cov, cautions = semidefinite(np.asarray(results.cov, dtype=float))
    is_debiased = getattr(results, "debiased", getattr(results, "_debiased", False))
    # A system's own count is that of one equation or of all, depending on the release.
    nobs = len(results.resids) if hasattr(results, "equation_labels") else int(results.nobs)
    fit = from_estimates(results.params, cov, df=results.df_resid if is_debiased else None, nobs=nobs)
    title = f"linearmodels {type(getattr(results, 'model', results)).__name__}"
    model = described(fit, title, _AS_FITTED).noting(cautions=cautions)
    if kind == "RandomEffectsResults":  # as in any mixed model, the groups are the independent units
        warn_about_similar_ids(results.theta.index)
        model = model.described(clusters=len(results.theta))
    return Fit(_with_linearmodels_units(model, results))


def _with_linearmodels_units(model: Model, results: Any) -> Model:
    """Return the model with a caution if its robust errors rest on few clusters, periods or rows."""
    if hasattr(results, "all_params"):  # Fama and MacBeth's errors come from one estimate for each period
        periods = len(results.all_params.dropna())
        return model.described(clusters=periods).noting(cautions=few_clusters(periods, ADVICE, "periods"))
    panel = getattr(getattr(results, "_deferred_cov", None), "__self__", None)  # a panel fit's covariance estimator
    groups = getattr(results, "cov_config", {}).get("clusters", getattr(panel, "_clusters", None))
    covariance = str(getattr(results, "_cov_type", "")).lower()
    if groups is None and covariance not in ("robust", "heteroskedastic", "kernel", "driscoll-kraay"):
        return model
    names = iter(results.params.index)
    designs = _linearmodels_designs(results, panel)
    weights = [influence for x in designs for influence in influences([next(names) for _ in x.T], x)]
    if groups is not None:
        return with_cluster_checks(model, clusterings(groups), weights)
    if panel is not None and covariance == "driscoll-kraay":
        return with_cluster_checks(model, clusterings(panel._time_ids), weights, "periods")
    return model.noting(cautions=few_rows(weights))


def _linearmodels_designs(results: Any, panel: Any) -> list[Array]:
    """Return each equation's regressors as the estimator uses them: weighted, less fixed effects, and instrumented."""
    if panel is not None:
        return [np.asarray(panel._x)]
    source = results.model
    if hasattr(source, "_wxhat"):
        return list(source._wxhat)
    if hasattr(source, "absorbed_exog"):
        return [np.asarray(source.absorbed_exog)]
    if not hasattr(source, "_wz"):
        return []
    if isinstance(source._wz, list):
        return list(map(_projected, source._wx, source._wz))
    return [_projected(source._wx, source._wz)]


def _projected(x: Array, instruments: Array) -> Array:
    """Return the fitted values of the least-squares regression of `x` on the instruments."""
    instruments = instruments / as_divisor(norms(instruments.T))
    return np.asarray(instruments @ np.linalg.lstsq(instruments, x)[0])


def from_pyfixest(results: Any) -> Fit:
    """Return the fit of one pyfixest model, checked for early stopping, separation and few clusters.

    Its p-values are normal for generalized models, and otherwise from t, on the clusters less one if it has any.
    """
    if not hasattr(results, "_vcov"):
        raise DataError(f"from_model needs one model, not a {type(results).__name__}. Choose one with fetch_model().")
    cov, repairs = semidefinite(np.asarray(results._vcov, dtype=float))
    df = None if results._method.startswith(_ASYMPTOTIC) else float(results._df_t)
    fit = from_estimates(results.coef(), cov, df=df, nobs=int(results._N))
    model = described(fit, f"pyfixest {results._method}: {results._fml}", _AS_FITTED)
    model, cautions = _checked_optimum(model, results, repairs)

    is_clustered = results._vcov_type == "CRV"
    if hasattr(results, "_X"):  # lean=True drops the rows
        if is_clustered or results._vcov_type_detail in _UNCORRECTED:
            model = _with_pyfixest_units(model, results)
    elif is_clustered or results._method in _SEPARABLE or results._vcov_type == "HAC":
        model = model.described(clusters=int(min(results._G)) if is_clustered else None)
        cautions = [*cautions, _LEAN]
    return Fit(model.noting(cautions=cautions))


def _checked_optimum(model: Model, results: Any, repairs: list[Caution]) -> tuple[Model, list[Caution]]:
    """Return the model, marked if it is separated; and the covariance's `repairs` with any caution on convergence."""
    can_step = results._method in _SEPARABLE and hasattr(results, "_X")
    decrement, change = _next_step(results) if can_step else (0.0, 0.0)
    fix = "Look for extreme predictors and perfectly predicted outcomes, or fit the model with statsmodels."
    if not getattr(results, "convergence", True):
        return model, [*repairs, not_converged("pyfixest", f"Raise iwls_maxiter. {fix}")]
    if decrement >= OFF_PEAK:  # it stalls once a fitted probability rounds to 1
        return model, [*repairs, stopped_short("pyfixest", decrement, fix)]
    if change > _STILL_MOVING:  # an indefinite covariance is then only a symptom
        return with_separation(model, "Merge categories, or use statsmodels, which gives the likelihood ratio."), []
    return model, repairs


def _with_pyfixest_units(model: Model, results: Any) -> Model:
    """Return the model with a caution if its robust errors rest on few clusters, periods, stretches of time or rows."""
    x = np.asarray(results._X, dtype=float)
    weights = influences(results.coef().index, _projected(x, results._Z) if results._is_iv else x)
    if results._vcov_type == "CRV":
        return with_cluster_checks(model, clusterings(results._cluster_df.iloc[:, :2]), weights)
    data = getattr(results, "_data", None)  # store_data=False drops it
    if results._vcov_type_detail == "DK":
        if data is not None:
            return with_cluster_checks(model, clusterings(data[results._time_id]), weights, "periods")
        periods = int(results._df_t) + 1
        return model.described(clusters=periods).noting(cautions=few_clusters(periods, ADVICE, "periods"))
    if results._vcov_type_detail == "NW" and results._panel_id and results._lag is not None and data is not None:
        order = np.argsort(data[results._time_id].to_numpy(), kind="stable")
        series = pd.factorize(data[results._panel_id])[0][order]
        return model.noting(
            cautions=few_stretches([(name, influence[order]) for name, influence in weights], series, results._lag)
        )
    is_row_a_unit = len(x) == results._N  # not so with frequency weights
    return model.noting(cautions=few_rows(weights)) if is_row_a_unit else model


def _next_step(results: Any) -> tuple[float, float]:
    """Return the next Fisher scoring step's squared length in standard errors, and its largest change in a predictor.

    At a finite maximum both are 0. Under separation the change stays near 1 (for probit, 1 / |eta|) at any sample size.
    Unlike a search of the design, this needs no dummies for the fixed effects.
    """
    y = np.ravel(results._Y_hat_response) + np.ravel(results._u_hat_response)
    is_zero = np.abs(y) < 1e-12
    y[is_zero] = 0
    eta = np.ravel(results._Y_hat_link)
    sign = np.where(y > 0, 1.0, -1.0)
    with np.errstate(over="ignore", invalid="ignore"):  # the working residuals, (y - mu) / (d mu / d eta)
        if results._method == "fepois":
            residuals = np.where(y > 0, y * np.exp(-eta), 0) - 1
        elif results._method == "feglm-logit":
            residuals = sign * (1 + np.exp(-sign * eta))
        else:
            residuals = sign * np.sqrt(np.pi / 2) * special.erfcx(sign * eta / np.sqrt(2))
    root_weights = np.sqrt(np.ravel(results._irls_weights))
    step = _projected(root_weights * residuals, np.asarray(results._X))
    return float(step @ step), float(np.abs(step / as_divisor(root_weights)).max())
