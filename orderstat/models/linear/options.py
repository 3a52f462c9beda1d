"""The options of a linear regression, and what can be checked about them without data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...estimation.abilities import Abilities
from ...estimation.family import Kind, Option, check_choices
from ...estimation.options import (
    ESTIMATOR,
    MISSING,
    ROBUST,
    WITH_LEVERAGE,
    has_cluster_df,
    refuse_variances,
    resolve_estimator,
    resolve_variance,
)
from ...estimation.regression.linear_model import least_squares_abilities
from .incomplete import INCOMPLETE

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
    if options.get("missing") == "fiml":
        abilities = INCOMPLETE
    else:
        is_weighted = options.get("sample_weights") is not None
        is_clustered = options.get("cluster") is not None
        abilities = least_squares_abilities(variance, is_weighted=is_weighted, is_clustered=is_clustered)
    return replace(abilities, has_df=estimator == "ols" or has_cluster_df(options))
