"""Fits of semopy. The covariance is the inverse of the expected information, as in its `inspect()`."""

import copy
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array, correlation
from ...._options import listing
from ....errors import Caution, DataError
from ....inference.fit import Fit
from ..estimates import described, from_estimates
from .paths import Entry, Paths, PathVocabulary
from .semopy_optimum import at_optimum

_PATH_MATRICES = ("beta", "lambda", "gamma1", "gamma2")
_COVARIANCE_MATRICES = ("psi", "theta")
_CENTRED = 0.1
"""The largest mean, in standard deviations, at which a variable counts as centred; a rule of thumb."""
_INVOLVED = 0.1
"""The weight in an undetermined direction of length 1 above which a parameter is named in the error message."""


def from_semopy(model: Any, robust: bool = False) -> Fit:
    """Return the fit of a semopy model, continued to its optimum if need be, with lavaan's names."""
    kind = type(model).__name__
    bases = [base.__name__ for base in type(model).__mro__]
    if "Model" not in bases:
        raise DataError(f"Pass semopy's model itself, after its fit(), and not a {kind}.")
    if not hasattr(model, "last_result"):
        raise DataError("This semopy model has no estimates. Call its fit() first.")
    if model.constraints:
        raise DataError(
            "semopy's errors ignore a CONSTRAINT. Refit without it, and state it in the hypothesis or as given."
        )
    if any("Effects" in base for base in bases):
        raise DataError(f"from_model takes semopy's Model and ModelMeans, not a {kind}. Use from_estimates.")
    if model.n_samples is None:
        raise DataError("This fit has no sample size, and so no errors. Give n_samples to semopy's fit().")
    _require_valid_errors(model, robust)
    model = copy.deepcopy(model)  # its methods write to it
    reported = np.array(model.param_vals, dtype=float)
    theta, cautions = at_optimum(model)
    entries, spellings, variables = _entries(model, theta)
    names = [next(entry.name for entry in entries if entry.parameter == index) for index in range(len(theta))]
    _require_sound(model, entries, theta)
    cov = _covariance(model, theta, names, robust)
    paths = Paths(entries, len(variables))
    can_standardize = not hasattr(model, "mx_gamma1") and _reproduces_sigma(paths, theta, model, variables)
    vocabulary = PathVocabulary(
        names, entries, spellings, paths if can_standardize else None, theta, np.sqrt(np.diag(cov))
    )

    fit = from_estimates(pd.Series(theta, index=names), cov, nobs=int(model.n_samples))
    source = "sandwich" if robust else "expected information"
    origin = "semopy's" if np.array_equal(theta, reported) else "semopy's, continued to the optimum"
    note = (
        f"The estimates and their covariance ({source}) are {origin}. Observed exogenous variables are taken as fixed."
    )
    adapted = replace(described(fit, f"semopy {kind}", note), vocabulary=vocabulary)
    adapted = adapted.with_methods(inadmissible=partial(_negative_variances, entries))
    return Fit(adapted.noting(cautions=cautions + _cautions(model, entries)))


def _require_valid_errors(model: Any, robust: bool) -> None:
    """Refuse robust or REML errors of `ModelMeans`, which disagree with those of the same regressions."""
    if not hasattr(model, "mx_gamma1"):
        return
    if robust:
        raise DataError("semopy's robust errors are wrong for ModelMeans. Use Model, or leave robust out.")
    if model.last_result.name_obj != "FIML":
        raise DataError("semopy's errors are wrong under REML. Refit with obj='ML'.")


def _entries(model: Any, theta: Array) -> tuple[list[Entry], dict[str, list[str]], list[str]]:
    """Return every place that a parameter has; the places of each label or other spelling; and the variables."""
    matrices = {key: getattr(model, f"mx_{key}", None) for key in (*_PATH_MATRICES, *_COVARIANCE_MATRICES)}
    loadings = _loadings(model.description)
    free = [key for key, parameter in model.parameters.items() if parameter.active]
    variables: dict[str, int] = {}
    entries = []
    spellings: dict[str, list[str]] = {}
    for key, parameter in model.parameters.items():
        for place in parameter.locations:
            matrix = next(name for name, candidate in matrices.items() if candidate is place.matrix)
            to, source = (
                str(names[index]) for names, index in zip(getattr(model, f"names_{matrix}"), place.indices, strict=True)
            )
            is_path = matrix in _PATH_MATRICES
            name, alias = (f"{to}~{source}", None) if is_path else (f"{to}~~{source}", f"{source}~~{to}")
            if is_path and (source, to) in loadings:
                name, alias = f"{source}=~{to}", name
            index = free.index(key) if parameter.active else None
            value = place.matrix[place.indices] if index is None else theta[index]
            row, column = (variables.setdefault(variable, len(variables)) for variable in (to, source))
            entries.append(Entry(name, is_path, row, column, index, float(value)))
            label = None if re.fullmatch(r"_[a-z]\d+", key) else key  # semopy numbers those that have no label
            for spelling in filter(None, (alias, label)):
                spellings.setdefault(spelling, []).append(name)
    return entries, spellings, list(variables)


def _loadings(description: str) -> set[tuple[str, str]]:
    """Return the pairs of factor and indicator in a model's text. semopy itself keeps a loading as a regression."""
    lines = (line.partition("#")[0].partition("=~") for line in description.splitlines())
    return {
        (factor.strip(), indicator.rpartition("*")[2].strip())
        for factors, _, indicators in lines
        for factor in factors.split(",")
        for indicator in indicators.split("+")
    }


def _require_sound(model: Any, entries: list[Entry], theta: Array) -> None:
    """Refuse the fits that semopy gets wrong without a word."""
    _refuse_estimates_on_bounds(model, entries, theta)
    if not hasattr(model, "mx_gamma1"):  # only ModelMeans has it
        _refuse_uncentred_fiml(model)
        _refuse_stale_variances(model, entries)


def _refuse_estimates_on_bounds(model: Any, entries: list[Entry], theta: Array) -> None:
    """Refuse an estimate that lies on its bound, unless it is a variance of 0, which gets a caution."""
    free = [(key, parameter) for key, parameter in model.parameters.items() if parameter.active]
    for (key, parameter), value in zip(free, theta, strict=True):
        bounds = [bound for bound in parameter.bound if bound is not None]
        is_variance = any(_is_free_variance(entry) and entry.value == value for entry in entries)
        is_zero_variance = is_variance and value <= 1e-9
        is_on_bound = np.isclose(bounds, value, rtol=1e-6, atol=1e-9).any()
        if is_on_bound and not is_zero_variance:
            raise DataError(f"{key} lies on its BOUND, so its error means nothing. Refit without that bound.")


def _refuse_uncentred_fiml(model: Any) -> None:
    """Refuse a FIML fit of a model without means, if some variable's mean is not near 0."""
    sd = np.sqrt(np.diag(model.mx_cov))
    if model.last_result.name_obj == "FIML" and (np.abs(np.nanmean(model.mx_data, axis=0)) > _CENTRED * sd).any():
        raise DataError("Under FIML, semopy's Model takes every mean to be 0. Centre the data, or use ModelMeans.")


def _refuse_stale_variances(model: Any, entries: list[Entry]) -> None:
    """Refuse a fit in which an exogenous variable's variance is fixed at another value than the sample's."""
    observed = list(model.vars["observed"])
    sd = np.sqrt(np.diag(model.mx_cov))
    implied = np.diag(model.calc_sigma()[0])
    for name in model.vars["exogenous"] & set(observed):
        index = observed.index(name)
        is_fixed = any(entry.name == f"{name}~~{name}" and entry.parameter is None for entry in entries)
        if is_fixed and not np.isclose(implied[model.names_lambda[0].index(name)], sd[index] ** 2, rtol=1e-6, atol=0):
            raise DataError(
                f"The variance of {name} is fixed, but not at these data's: semopy keeps an earlier fit's. "
                "Refit with clean_slate=True."
            )


def _covariance(model: Any, theta: Array, names: list[str], robust: bool) -> Array:
    """Return the inverse of the expected information; or if `robust`, the sandwich of the rows' scores."""
    scaled, unit = correlation(np.array(model.calc_fim(), dtype=float))
    values, vectors = np.linalg.eigh(scaled)
    is_singular = values[0] < 1e-10
    if is_singular:
        involved = [name for name, weight in zip(names, vectors[:, 0], strict=True) if abs(weight) > _INVOLVED]
        raise DataError(
            f"This model is not identified: the data do not determine {listing(involved, 6)}. Fix or remove one."
        )
    cov = vectors / values @ vectors.T / np.outer(unit, unit)
    if not robust:
        return np.asarray(cov)
    if not hasattr(model, "mx_data") or np.isnan(model.mx_data).any():
        raise DataError("semopy's robust errors need complete rows of data. Leave robust out.")
    influence = np.array(model.grad_se_g(theta)) @ cov
    return np.asarray(influence.T @ influence)


def _reproduces_sigma(paths: Paths, theta: Array, model: Any, variables: list[str]) -> bool:
    """Tell whether the paths imply the same covariance of the observed variables as semopy's matrices do."""
    _, residuals, effects = (batch[0] for batch in paths.matrices(theta[None]))
    observed = [variables.index(name) for name in model.names_lambda[0]]
    ours = (effects @ residuals @ effects.T)[np.ix_(observed, observed)]
    theirs = model.calc_sigma()[0]
    scale = np.sqrt(np.abs(np.outer(np.diag(theirs), np.diag(theirs))))
    agrees = np.abs(ours - theirs) <= 1e-8 * scale
    return bool(agrees.all())


def _cautions(model: Any, entries: list[Entry]) -> list[Caution]:
    """Return the cautions on semopy's errors: under other objectives, with incomplete rows, or at a variance of 0."""
    cautions = []
    if model.last_result.name_obj in ("ULS", "WLS", "DWLS") or "ordinal" in model.vars:
        text = (
            "semopy's errors are those of maximum likelihood for normal data, which do not hold for this objective or "
            "for ordinal variables. Bootstrap the model, and pass the draws."
        )
        cautions.append(Caution("not normal", text))
    if hasattr(model, "mx_data") and np.isnan(model.mx_data).any():
        text = "semopy's errors count incomplete rows as complete, so they are too small. Impute, and use pool."
        cautions.append(Caution("incomplete rows", text))
    zero_variances = listing(entry.name for entry in entries if _is_free_variance(entry) and entry.value <= 1e-10)
    if zero_variances:
        text = f"The variance {zero_variances} is estimated as 0, so the errors may be wrong. Check the model."
        cautions.append(Caution("zero variance", text))
    return cautions


def _is_free_variance(entry: Entry) -> bool:
    return not entry.is_path and entry.row == entry.column and entry.parameter is not None


def _negative_variances(entries: list[Entry], theta: Array) -> list[str]:
    """Return a remark on each free variance that is negative at `theta`."""
    return [f"{entry.name} is negative" for entry in entries if _is_free_variance(entry) and theta[entry.parameter] < 0]
