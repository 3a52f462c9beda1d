"""What each way of estimating repeated measures can do."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...estimation.abilities import Abilities
from ...inference.sampling import WISHART_DRAWS
from .incomplete import IncompleteFit
from .options import check_options
from .sampling import RepeatedSampler

COMPLETE = Abilities(RepeatedSampler.plan, can_permute=True)
INCOMPLETE = Abilities(IncompleteFit.plan, "fit_repeated keeps only the estimates of an incomplete-data fit")
BY_GROUP = Abilities(WISHART_DRAWS, "a covariance for each group does not come from one")


def abilities_for(options: Mapping[str, Any]) -> Abilities:
    """Check the options, and return what their fit will be able to do."""
    check_options(options)
    if options.get("covariance") == "by-group":
        return BY_GROUP
    if options.get("missing") == "fiml":  # any errors can be drawn if the data turn out to be complete
        return replace(COMPLETE, no_likelihood=INCOMPLETE.no_likelihood)
    return COMPLETE
