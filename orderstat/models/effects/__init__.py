"""Average and conditional effects of a treatment."""

from ...estimation.family import Family
from .abilities import abilities_for
from .fit import EffectsFit
from .fitting import fit_effects
from .planned_names import check_name
from .replications import Replications
from .study.moments import Moments, draw_covariates, draw_outcomes, summarise
from .study.options import OPTIONS, feature_columns
from .summaries import from_cell_summaries

FAMILY = Family(
    title="an effects model",
    fit=fit_effects,
    options=OPTIONS,
    required=("outcome", "treatment"),
    check_together=abilities_for,
    further_columns=feature_columns,
    check_name=check_name,
    factors=lambda options: {
        options["treatment"]: options.get("levels", ()),
        **dict.fromkeys(options.get("categorical", ()), ()),
    },
)

__all__ = [
    "FAMILY",
    "EffectsFit",
    "Moments",
    "Replications",
    "draw_covariates",
    "draw_outcomes",
    "fit_effects",
    "from_cell_summaries",
    "summarise",
]
