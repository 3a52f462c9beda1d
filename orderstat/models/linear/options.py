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
    """The estimator and the variance that these options ask for."""
    check_choices(OPTIONS, options)
    weights = options.get("sample_weights")
    is_fiml = options.get("missing") == "fiml"
    variance = resolve_variance(options.get("variance"), options.get("cluster"), weights, has_leverage=not is_fiml)
    estimator = resolve_estimator(options.get("estimator"), needs_likelihood=is_fiml)
    if is_fiml:
        refuse_variances(variance, WITH_LEVERAGE if weights is None else (*WITH_LEVERAGE, "pooled"))
    return estimator, variance


def linear_abilities(options: Mapping[str, Any]) -> Abilities:
    estimator, variance = resolve(options)
    is_fiml = options.get("missing") == "fiml"
    errors = ("normal",) if is_fiml else INDEPENDENT_ERRORS if options.get("cluster") is None else ("wild",)
    if not is_fiml and options.get("cluster") is None and options.get("sample_weights") is None:
        errors += ("permutation",)
    return Abilities(estimator == "ols" or has_cluster_df(options), variance not in ROBUST and not is_fiml, errors)
