"""What the fit of a formula will be able to do, from the declaration of the estimator that its options choose."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...estimation.abilities import Abilities
from ...estimation.mixed.model import MIXED
from ...estimation.options import ROBUST
from ...frames.formulas.parsing.formula import Formula, parse_formula
from ..linear import linear_abilities
from .fixed import fixed_abilities
from .meta import meta_abilities
from .options import Request


def abilities_for(options: Mapping[str, Any]) -> Abilities:
    """Check the options, and return what their fit will be able to do."""
    formula = parse_formula(options["formula"], with_specials=True)
    request = Request.of(formula, options)
    if request.is_least_squares:
        return linear_abilities(options)
    if request.is_mixed:
        return MIXED
    if request.is_meta:
        return meta_abilities(request.variance)
    declared = fixed_abilities(
        request.family,
        request.variance,
        has_effects_defaults=request.has_effects_defaults,
        is_clustered=options.get("cluster") is not None,
        is_exchangeable=not (formula.offsets or formula.pair),
    )
    return replace(declared, has_df=_can_have_df(formula, request, options))


def _can_have_df(formula: Formula, request: Request, options: Mapping[str, Any]) -> bool:
    """Return whether a dispersion or a sandwich gives the fit degrees of freedom, or overdispersion may."""
    if request.family.has_dispersion:
        return True
    if request.variance in ROBUST:
        has_units = options.get("cluster") is not None or options.get("sample_weights") is not None
        return has_units or bool(formula.pair) or not request.has_effects_defaults
    is_binary = request.family.name == "binomial" and not formula.pair
    return "quasi" in request.family.variances and not is_binary and options.get("variance") != "pooled"
