"""Fits of lifelines. Its `variance_matrix_` is the model-based one, even where the errors that it prints are robust."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import Caution, DataError
from ...estimation.checks.separation import with_separation
from ...frames.columns import as_frame
from ...inference.fit import Fit
from ...inference.model import Method
from ...language.vocabulary import Vocabulary
from .checks.cautions import penalised
from .checks.clusters import clusterings, influences, with_cluster_checks
from .estimates import described, from_estimates

_FRACTIONAL_WEIGHTS = Caution(
    "fractional weights",
    "lifelines' model-based errors count each weight as that many subjects, but these are not whole numbers. For "
    "sampling or propensity weights, refit with robust=True.",
)
_VAST_ERROR = 10
"""The standard error of a slope, per SD of its covariate, beyond which a fit is taken to be separated; a rule of
thumb."""


def from_lifelines(fitter: Any, data: Any = None) -> Fit:
    """Return the fit of a lifelines Cox or parametric model. A robust one needs the `data` that it was fitted to."""
    kind = type(fitter).__name__
    if getattr(fitter, "variance_matrix_", None) is None:
        raise DataError(f"This {kind} has no covariance of its parameters. Call fit() on a Cox or parametric model.")
    summary = fitter.summary
    errors = summary["se(coef)"].to_numpy()
    cov = np.asarray(fitter.variance_matrix_, dtype=float)
    is_separated = _has_vast_errors(fitter, cov)
    clusters = None
    is_robust = not _has_errors(cov, errors) or bool(getattr(fitter, "robust", False))
    if is_robust:
        cov, x, clusters = _sandwich(fitter, data, errors)

    # A parametric model has a regression for each of its parameters.
    names = [f"{key[1]}[{key[0]}]" if isinstance(key, tuple) else str(key) for key in summary.index]
    aliases: dict[str, list[str]] = {}
    for key, name in zip(summary.index, names, strict=True):
        if isinstance(key, tuple):
            aliases.setdefault(str(key[1]), []).append(name)
    fit = from_estimates(pd.Series(summary["coef"].to_numpy(), index=names), cov, nobs=_subjects(fitter, is_robust))
    note = Method(
        f"The estimates and their {'robust' if is_robust else 'model-based'} covariance are the fitted model's."
    )
    model = replace(described(fit, f"lifelines {kind}", note), vocabulary=Vocabulary(names, aliases=aliases))
    model = model.described(ratio_of="hazard" if kind.startswith("Cox") else "")
    if np.any(getattr(fitter, "penalizer", 0)):
        model = model.noting(cautions=[penalised()])
    if not is_robust and np.any(np.asarray(fitter.weights) % 1):
        model = model.noting(cautions=[_FRACTIONAL_WEIGHTS])
    if clusters is not None:
        model = with_cluster_checks(model, clusterings(clusters), influences(names, x, centre=True))
    fix = "Merge the categories that have no events. If there are none, centre or drop nearly collinear covariates."
    return Fit(with_separation(model, fix) if is_separated else model)


def _subjects(fitter: Any, is_robust: bool) -> int:
    """Return the sample size: the sum of the weights, or for a robust covariance the number of subjects.

    A model-based covariance takes weights as numbers of cases, and a robust one as sampling weights.
    """
    weights = fitter.weights
    if type(fitter).__name__ == "CoxTimeVaryingFitter":  # a subject has a row for each period
        weights = weights.groupby(level=list(range(weights.index.nlevels))).mean()
    return len(weights) if is_robust else max(round(float(np.sum(weights))), 1)


def _has_vast_errors(fitter: Any, cov: Array) -> bool:
    """Tell whether a slope has a vast standard error per SD of its covariate, on the model's log scale.

    That is the symptom of separation, as lifelines keeps no design to search. `cov` must be model-based, since a
    sandwich is small under separation.
    """
    spread = getattr(fitter, "_norm_std", None)
    if spread is None:  # no covariates
        return False
    is_slope = spread.index.get_level_values(-1) != "Intercept"
    return bool((np.abs(np.diag(cov)) * spread.to_numpy() ** 2 > _VAST_ERROR**2)[is_slope].any())


def _has_errors(cov: Array, errors: Array) -> bool:
    """Tell whether these standard errors are those of this covariance."""
    return bool(np.allclose(np.diag(cov), errors**2, rtol=1e-5, atol=0, equal_nan=True))


def _sandwich(fitter: Any, data: Any, errors: Array) -> tuple[Array, Array, Array | None]:
    """Return lifelines' sandwich covariance, computed again from the data; the design; and each row's cluster."""
    if getattr(fitter, "baseline_estimation_method", None) != "breslow":
        raise DataError(
            "lifelines keeps no robust covariance for this model. Refit it without robust, or bootstrap it."
        )
    if data is None:
        raise DataError(
            "lifelines does not keep its robust covariance. Pass the fit's data: from_model(fitter, data=...)."
        )
    from formulaic.errors import FormulaicError

    # The public compute_residuals does not standardise the covariates as the fit does, and so gives other numbers.
    cox = copy.copy(fitter._model)
    mismatch = DataError("These data do not give the fit's robust errors. Pass the very data that it was fitted to.")
    try:
        x, durations, events, weights, _, _, cox._clusters = cox._preprocess_dataframe(as_frame(data))
        standardised = pd.DataFrame(
            (x.to_numpy() - cox._norm_mean.to_numpy()) / cox._norm_std.to_numpy(), x.index, x.columns
        )
        cov = np.asarray(cox._compute_sandwich_estimator(standardised, durations, events, weights), dtype=float)
    except (KeyError, ValueError, FormulaicError) as error:
        raise mismatch from error
    if not _has_errors(cov, errors):
        raise mismatch
    return cov, standardised.to_numpy(), cox._clusters
