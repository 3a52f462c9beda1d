"""Proportions of independent groups, from their counts."""

from ...estimation.family import Family
from .fitting import ABILITIES, OPTIONS, from_counts, from_table

FAMILY = Family(
    title="a table of counts",
    fit=from_table,
    options=OPTIONS,
    required=("events", "trials", "by"),
    check_together=lambda options: ABILITIES,
    factors=lambda options: {options["by"]: (), "group": ()},
)

__all__ = ["FAMILY", "from_counts"]
