"""Which model a formula and its options ask for, and what can be checked about that without data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..._options import listing
from ...errors import DataError
from ...estimation.family import Abilities, Kind, Option, check_choices
from ...estimation.options import (
    CLUSTER,
    ESTIMATOR,
    FREQUENCIES,
    MISSING,
    ROBUST,
    SAMPLE_WEIGHTS,
    resolve_variance,
)
from ...frames.formulas.formula import Formula, parse_formula
from ..linear import linear_abilities

LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit", "cloglog", "log"),
    "poisson": ("log",),
    "negative-binomial": ("log",),
    "gamma": ("log", "inverse"),
    "ordinal": ("logit", "probit"),
}
"""The first is the default."""
OPTIONS = (
    Option("formula", Kind.TEXT, "A regression such as 'y ~ group + age + (1 | id)', in place of an effects model."),
    Option("family", Kind.TEXT, "For a formula also negative-binomial, gamma or ordinal.", tuple(LINKS)),
    Option("link", Kind.TEXT, "For binomial: probit, cloglog or log. For ordinal: probit. For gamma: inverse."),
    FREQUENCIES,
    Option("sampling_variance", Kind.COLUMN, "For a meta-regression: the column of the studies' variances."),
    ESTIMATOR,
    Option("variance", Kind.TEXT, "", (None, "pooled", "quasi", *ROBUST)),
    CLUSTER,
    SAMPLE_WEIGHTS,
    MISSING,
)
_WORDS = {
    "mixed": "a mixed model",
    "meta": "a meta-regression",
    "cox": "a Cox model",
}


@dataclass(frozen=True, eq=False)
class Request:
    engine: str
    """`linear`, `glm` (the shared one), `statsmodels`, `mixed` or `meta`."""
    family: str
    """As in the options, or `cox`."""
    link: str
    variance: str

    @classmethod
    def of(cls, formula: Formula, options: Mapping[str, Any]) -> "Request":
        check_choices(OPTIONS, options)
        family = _family(formula, options)
        links = LINKS.get(family, ("log",))
        link = options.get("link") or links[0]
        if link not in links or (family == "cox" and options.get("link")):
            fix = "Leave it out" + f", or use {listing(map(repr, links[1:]), separator=' or ')}" * (len(links) > 1)
            raise DataError(f"link={link!r} is not available for this family. {fix}.")
        is_canonical = family in ("gaussian", "binomial", "poisson") and link == links[0]
        if options.get("sampling_variance") is not None:
            engine = "meta"
            if family != "gaussian" or formula.random:
                raise DataError(
                    "sampling_variance is for effect sizes, one in each row. Leave out family and random terms; "
                    "for several effect sizes from one study, use cluster."
                )
        elif formula.random:
            engine = "mixed"
            if not is_canonical:
                raise DataError(
                    "Random effects are available for the families gaussian, binomial and poisson, with their usual "
                    "links. For errors that allow for the units, leave the random terms out and use cluster."
                )
        else:
            engine = "linear" if family == "gaussian" else "glm" if is_canonical else "statsmodels"
        _refuse_unused(engine, family, options)
        variance = options.get("variance")
        has_leverage = engine != "statsmodels" and options.get("missing") != "fiml"
        variance = resolve_variance(
            variance, options.get("cluster"), options.get("sample_weights"), has_leverage=has_leverage
        )
        allowed = {
            "linear": ("pooled", *ROBUST),
            "glm": ("pooled", "quasi", *ROBUST),
            "statsmodels": ("pooled", "HC0", "HC1", *["quasi"] * (family == "binomial")),
            "mixed": ("pooled",),
            "meta": ("pooled", "CR2"),
        }[engine]
        is_binary = family == "binomial" and formula.pair != "cbind"
        needs_sandwich = engine != "linear" and options.get("sample_weights") is not None
        if variance not in allowed or (variance == "quasi" and is_binary) or (needs_sandwich and variance == "pooled"):
            raise DataError(f"variance={variance!r} is not available for this model. Leave it out.")
        return cls(engine, family, link, variance)


def _family(formula: Formula, options: Mapping[str, Any]) -> str:
    family: str = options.get("family", "gaussian")
    if formula.pair == "Surv" and family != "gaussian":
        raise DataError("Surv(time, event) makes this a Cox model. Leave family out.")
    if formula.pair == "cbind" and family != "binomial":
        raise DataError("cbind(yes, no) holds the events and the non-events. Use it with family='binomial'.")
    if formula.strata and formula.pair != "Surv":
        raise DataError(
            "strata() belongs to a Cox model, Surv(time, event) ~ .... Elsewhere, add the factor as a term."
        )
    if formula.offsets and family == "gaussian" and formula.pair != "Surv":
        raise DataError("Subtract the offset from the outcome, as in 'y - baseline ~ g'; for counts, give family.")
    return "cox" if formula.pair == "Surv" else family


def _refuse_unused(engine: str, family: str, options: Mapping[str, Any]) -> None:
    words = _WORDS.get(engine) or _WORDS.get(family) or f"family={family!r}"
    unused = {
        "mixed": ("cluster", "sample_weights"),
        "meta": ("sample_weights", "estimator"),
        "statsmodels": ("sample_weights",) * (family == "cox"),
    }.get(engine, ())
    for name in (name for name in unused if options.get(name) is not None):
        raise DataError(f"{name} is not available for {words}. Leave it out.")
    if engine != "linear" and options.get("missing") == "fiml":
        raise DataError(f"missing='fiml' is not available for {words}. Leave it out, or impute the data and use pool.")
    if family != "gaussian" and options.get("estimator") == "ols":
        raise DataError("This model needs maximum likelihood. Leave estimator out.")


def abilities(options: Mapping[str, Any]) -> Abilities:
    formula = parse_formula(options["formula"], with_specials=True)
    request = Request.of(formula, options)
    if request.engine == "linear":
        return linear_abilities(options)
    is_robust = request.variance in ROBUST
    is_clustered = options.get("cluster") is not None
    may_be_quasi = (request.family == "poisson" or formula.pair == "cbind") and options.get("variance") in (
        None,
        "quasi",
    )
    has_df = request.engine in ("mixed", "meta") or request.family in ("gamma", "negative-binomial") or is_robust
    errors: tuple[str, ...] = () if is_clustered or request.engine == "mixed" else ("normal",)
    if request.engine == "glm" and not is_robust and not formula.offsets and not formula.pair:
        errors += ("permutation",)
    return Abilities(has_df or may_be_quasi, request.engine in ("glm", "statsmodels") and not is_robust, errors)


def formula_names(options: Mapping[str, Any]) -> set[str]:
    return parse_formula(options["formula"], with_specials=True).mentioned
