"""The options of a linear regression, and what can be checked about them without data."""

from collections.abc import Mapping
from typing import Any

from ...estimation.family import Abilities, Kind, Option, check_choices
from ...estimation.options import (
    ESTIMATOR,
    INDEPENDENT_ERRORS,
    MISSING,
    ROBUST,
    WITH_LEVERAGE,
    has_cluster_df,
    refuse_variances,
    resolve_estimator,
    resolve_variance,
)

OPTIONS = (ESTIMATOR, Option("variance", Kind.TEXT, "", (None, "pooled", *ROBUST)), MISSING)


def resolve(options: Mapping[str, Any]) -> tuple[str, str]:
    """Return the estimator and the variance that these options ask for, and refuse options that conflict."""
    check_choices(OPTIONS, options)
    weights = options.get("sample_weights")
    is_fiml = options.get("missing") == "fiml"
    variance = resolve_variance(options.get("variance"), options.get("cluster"), weights, has_leverage=not is_fiml)
    estimator = resolve_estimator(options.get("estimator"), needs_likelihood=is_fiml)
    if is_fiml:
        refuse_variances(variance, WITH_LEVERAGE if weights is None else (*WITH_LEVERAGE, "pooled"))
    return estimator, variance


def linear_abilities(options: Mapping[str, Any]) -> Abilities:
    """Return what a linear regression with these options will be able to do."""
    estimator, variance = resolve(options)
    is_fiml = options.get("missing") == "fiml"
    errors: tuple[str, ...]
    if is_fiml:
        errors = ("normal",)
    elif options.get("cluster") is not None:
        errors = ("wild",)
    elif options.get("sample_weights") is not None:
        errors = INDEPENDENT_ERRORS
    else:
        errors = (*INDEPENDENT_ERRORS, "permutation")
    has_df = estimator == "ols" or has_cluster_df(options)
    has_likelihood = variance not in ROBUST and not is_fiml
    return Abilities(has_df, has_likelihood, errors)
