"""From an effects model's estimates, however they were found, to the `Model` that the core works with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._options import joined
from ....estimation.abilities import Abilities
from ....inference.estimates import Estimates
from ....inference.model import Description, Model
from ..quantities.averages import Averaging
from ..quantities.names import EffectsVocabulary
from ..study.moments import Moments
from .identification import Identified


def effects_model(
    averaging: Averaging,
    identified: Identified,
    estimates: Estimates,
    abilities: Abilities,
    extra: Sequence[str] = (),
    unit_caution: str = "",
) -> Model:
    """Return the `Model` of these estimates, with their names, description and gaps.

    `extra` names the parameters that follow those of the design. `unit_caution` is a warning about effect sizes.
    """
    design = averaging.design
    settings = averaging.settings
    varies = estimates.root[0].any(axis=1)
    is_coefficient = np.arange(len(varies)) < design.beta.stop
    vocabulary = EffectsVocabulary(
        averaging, extra, shown=np.flatnonzero(varies | is_coefficient).tolist(), unit_caution=unit_caution
    )

    outcome = design.outcome if design.exposure is None else f"{design.outcome} per unit of {design.exposure}"
    title = f"Effects of {design.treatment} on {outcome}"
    regression = "linear" if design.family == "gaussian" else design.family.replace("poisson", "Poisson")
    analysis = f"estimated the average effects of {design.treatment} on {outcome} by {regression} regression"
    interacting = [*design.categorical, *(feature.name for feature in design.features[: design.n_interacting])]
    if interacting or design.adjusted:
        title += f", adjusted for {', '.join([*interacting, *design.adjusted])}"
    if interacting:
        analysis += f", adjusted for {joined(interacting)}"
        if design.has_all_interactions:
            analysis += " with all interactions"
    method = "least squares" if settings.estimator == "ols" else "maximum likelihood"
    if design.family != "gaussian":
        method += f" ({design.family} regression); effects are on the outcome's own scale"
    assumptions = [*settings.describe(design), f"Estimated by {method}."]
    return Model(
        vocabulary,
        estimates,
        Description(title, int(design.counts.sum()), assumptions, outcome, vocabulary.legend, analysis=analysis),
        abilities.methods(maximum_likelihood=settings.estimator == "ml" and estimates.has_likelihood),
        gaps=identified.gaps(len(varies), has_unit=bool(varies[design.log_sd])),
    )


@dataclass(frozen=True, eq=False)
class DataSummary:
    """What a fit says about its data besides the estimates."""

    moments: Moments
    """The cells' moments: as observed, or for a latent variable as the model implies them."""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    measurement: list[dict[str, Any]] = field(default_factory=list)
    fit_indices: Mapping[str, float] | None = None
    error_variances: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """The indicators' error variances, as `(cells, indicators)` in the order of `measurement`."""
