"""Proportions of independent groups, from their counts."""

from ...estimation.family import Abilities, Family
from .fitting import OPTIONS, from_counts, from_table

FAMILY = Family(
    title="a table of counts",
    fit=from_table,
    options=OPTIONS,
    required=("events", "trials", "by"),
    check_together=lambda options: Abilities(has_df=False, errors=("normal", "permutation"), has_known_variance=True),
    factors=lambda options: {options["by"]: (), "group": ()},
)

__all__ = ["FAMILY", "from_counts"]
