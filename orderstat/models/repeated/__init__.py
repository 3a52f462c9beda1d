"""Repeated measures, and several outcomes."""

from ...estimation.family import Family
from .abilities import abilities_for
from .fitting import fit_repeated
from .options import OPTIONS, factors, has_several_outcomes
from .planned import PlannedStudy

FAMILY = Family(
    title="repeated measures",
    fit=fit_repeated,
    options=OPTIONS,
    required=("outcome", "within"),
    is_also_meant=has_several_outcomes,
    check_together=abilities_for,
    factors=factors,
)

__all__ = ["FAMILY", "PlannedStudy", "fit_repeated"]
