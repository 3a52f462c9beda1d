"""The options of an effects model, and what can be checked about them without data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....errors import DataError
from ....estimation.family import Kind, Option, check_choices
from ....estimation.options import (
    CLUSTER,
    ESTIMATOR,
    FREQUENCIES,
    MISSING,
    ROBUST,
    SAMPLE_WEIGHTS,
    WITH_LEVERAGE,
    refuse_variances,
    resolve_estimator,
    resolve_variance,
)
from ....frames.columns import as_names
from .adjustment import factor_column
from .design import Feature, interaction_terms
from .measurement import Measurement

GROUP_WEIGHTS = Option(
    "group_weights",
    Kind.WORD_OR_NUMBERS,
    "stochastic (default), fixed, equal, or m=0.9,f=0.1.",
    ("stochastic", "fixed", "equal"),
)
OPTIONS = (
    Option("outcome", Kind.COLUMN, "The outcome's column, or a latent variable."),
    Option("treatment", Kind.COLUMN, "The treatment's column."),
    Option("levels", Kind.LABELS, "The treatment's levels in order: a,b,c."),
    Option("control", Kind.LABEL, "The level that the others are compared with."),
    Option("categorical", Kind.COLUMNS, "A categorical covariate."),
    Option("continuous", Kind.COLUMNS, "A continuous covariate, or a term such as age^2."),
    Option("adjust", Kind.COLUMNS, "A covariate of either kind that enters additively; C(site) for a numbered factor."),
    GROUP_WEIGHTS,
    Option("covariate_means", Kind.WORD_OR_TABLE, "stochastic, fixed, or age=40.", (None, "stochastic", "fixed")),
    Option("interactions", Kind.WORD_OR_WORDS, "all (default), none, or a list such as X:K,X:Z."),
    ESTIMATOR,
    Option("family", Kind.TEXT, "gaussian (default), binomial or poisson.", ("gaussian", "binomial", "poisson")),
    Option("exposure", Kind.COLUMN, "For counts: the column of time at risk, or of another exposure."),
    Option(
        "variance",
        Kind.TEXT,
        "pooled (default), by_cell, common, quasi, HC0 to HC3, or CR2.",
        (None, "pooled", "by_cell", "common", "quasi", *ROBUST),
    ),
    CLUSTER,
    SAMPLE_WEIGHTS,
    FREQUENCIES,
    MISSING,
    Option("measurement", Kind.COLUMNS_BY_NAME, "A latent variable: pre=y1,y2,y3."),
    Option("loadings", Kind.TEXT, "congeneric (default) or tau-equivalent.", ("congeneric", "tau-equivalent")),
    Option("randomized", Kind.SWITCH, "Equate the covariate means across treatments."),
)


@dataclass(frozen=True, eq=False)
class Request:
    """What the options ask for, with the defaults that depend on other options filled in."""

    model_type: str
    """The kind of model: `classical` (pooled or cell variances), `robust`, `generalized` or `latent` (FIML too)."""
    estimator: str
    variance: str
    interactions: frozenset[str]
    measurement: Measurement

    @classmethod
    def of(cls, options: Mapping[str, Any], columns: Collection[Any] = ()) -> "Request":
        """Check the options against each other, and return what they ask for."""
        check_choices(OPTIONS, options)
        if isinstance(options.get("outcome"), list | tuple):
            raise DataError("outcome takes one column here. For several outcomes or occasions, use fit_repeated.")
        if not isinstance(options.get("randomized", False), bool | np.bool_):
            raise DataError(f"randomized must be True or False, not {options['randomized']!r}.")
        interactions = interaction_terms(options.get("interactions", "all"))
        variables = [options.get("outcome"), *as_names("continuous", options.get("continuous"))]
        variables += as_names("adjust", options.get("adjust"))
        loadings = options.get("loadings", "congeneric")
        measurement = Measurement.of(options.get("measurement"), loadings, variables, columns)
        is_weighted = options.get("sample_weights") is not None
        is_joint = bool(measurement.indicators) or options.get("missing") == "fiml"
        variance = resolve_variance(
            options.get("variance"), options.get("cluster"), options.get("sample_weights"), has_leverage=not is_joint
        )
        if variance == "quasi" and options.get("family") != "poisson":
            raise DataError("variance='quasi' scales the errors of counts. Use it with family='poisson'.")
        if options.get("exposure") is not None and options.get("family") != "poisson":
            raise DataError("exposure turns counts into rates. Use it with family='poisson'.")

        is_generalized = options.get("family", "gaussian") != "gaussian"
        if is_joint:
            if is_generalized:
                raise DataError("Latent variables and missing='fiml' need family='gaussian'.")
            model_type = "latent"
        elif is_generalized:
            model_type = "generalized"
        else:
            model_type = "robust" if variance in ROBUST or is_weighted else "classical"
        needs_likelihood = model_type in ("latent", "generalized")
        estimator = resolve_estimator(options.get("estimator"), needs_likelihood=needs_likelihood)
        refuse_variances(variance, _UNAVAILABLE[model_type])
        if is_weighted and needs_likelihood:
            refuse_variances(variance, ("pooled",))
        return cls(model_type, estimator, variance, interactions, measurement)


_UNAVAILABLE = {
    "classical": ("common",),
    "robust": (),
    "generalized": ("common", "by_cell"),
    "latent": WITH_LEVERAGE,
}
"""The values of `variance` that each kind of model refuses."""


def feature_columns(options: Mapping[str, Any]) -> set[str]:
    """Return the columns that the covariates use, including those inside products, powers and `C(...)`."""
    terms = [*options.get("continuous", ()), *(factor_column(term) or term for term in options.get("adjust", ()))]
    return {name for text in terms for name, _ in Feature.parse(text, ()).powers}
