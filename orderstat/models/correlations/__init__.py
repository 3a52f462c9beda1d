"""Correlations: dependent, between groups, and partial."""

from ...estimation.family import Family
from ...frames.columns import as_names
from .fitting import OPTIONS, abilities, fit_correlations

FAMILY = Family(
    title="correlations",
    fit=fit_correlations,
    options=OPTIONS,
    required=("columns",),
    check_together=abilities,
    factors=lambda options: dict.fromkeys(as_names("by", options.get("by")), ()),
    names_have_spaces=False,
)

__all__ = ["FAMILY", "fit_correlations"]
