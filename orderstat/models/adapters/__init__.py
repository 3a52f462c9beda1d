"""Fits that come from elsewhere: other libraries' results, draws, or bare estimates."""

from ...estimation.family import Family
from ...frames.columns import EVERY_COLUMN
from .any_model import from_model
from .estimates import from_estimates
from .exported import OPTIONS, abilities, from_tables
from .statsmodels_fit import from_statsmodels

FAMILY = Family(
    title="a table of estimates",
    fit=from_tables,
    options=OPTIONS,
    required=("cov",),
    check_together=abilities,
    further_columns=lambda options: [EVERY_COLUMN],
)

__all__ = ["FAMILY", "from_estimates", "from_model", "from_statsmodels"]
