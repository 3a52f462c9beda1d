"""What an effects model will be able to do, from the declaration of the estimator that its options choose."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...estimation.abilities import Abilities
from ...estimation.options import has_cluster_df
from ...frames.columns import as_names, require_distinct_roles
from .latent.assembly import latent_abilities
from .observed import classical_abilities, generalized_abilities, robust_abilities
from .study.design import INTERACTIONS
from .study.options import Request
from .study.settings import known_shares


def abilities_for(options: Mapping[str, Any]) -> Abilities:
    """Check the options, and return what their fit will be able to do."""
    request = Request.of(options)
    roles = ("outcome", "treatment", "categorical", "continuous", "adjust")
    require_distinct_roles({role: as_names(role, options.get(role)) for role in roles})
    if isinstance(shares := options.get("group_weights"), Mapping):
        known_shares(np.array(list(shares.values())))
    declared = _of_estimator(request, options)
    has_slopes = bool(options.get("continuous") or options.get("adjust"))  # such rows are not exchangeable
    return replace(declared, has_df=_can_have_df(request, options), can_permute=declared.can_permute and not has_slopes)


def _of_estimator(request: Request, options: Mapping[str, Any]) -> Abilities:
    """Return the abilities that the requested way of estimating declares."""
    is_clustered = options.get("cluster") is not None
    if request.model_type == "classical":
        return classical_abilities(request.estimator, request.variance, is_saturated=_is_saturated(request, options))
    if request.model_type == "robust":
        return robust_abilities(is_weighted=options.get("sample_weights") is not None, is_clustered=is_clustered)
    if request.model_type == "generalized":
        has_exposure = options.get("exposure") is not None
        return generalized_abilities(
            options["family"], request.variance, is_clustered=is_clustered, has_exposure=has_exposure
        )
    return latent_abilities(request.variance, is_clustered=is_clustered)


def _is_saturated(request: Request, options: Mapping[str, Any]) -> bool:
    """Return whether every cell will have an intercept and slopes that it shares with no other."""
    variables = {"X"}
    if options.get("categorical"):
        variables.add("K")
    if options.get("continuous"):
        variables.add("Z")
    possible = {term for term in INTERACTIONS if set(term.split(":")) <= variables}
    return possible <= request.interactions and not options.get("adjust")


def _can_have_df(request: Request, options: Mapping[str, Any]) -> bool:
    """Return whether the fit has degrees of freedom, or may get them from its data."""
    if request.estimator == "ols" or request.variance == "quasi" or has_cluster_df(options):
        return True
    if request.model_type != "generalized" or options.get("variance") is not None:
        return False
    # By default, weights give Kish's degrees of freedom, and counts may get quasi-Poisson errors.
    return options.get("sample_weights") is not None or options["family"] == "poisson"
