"""Models that were fitted elsewhere."""

from .estimates import from_estimates
from .statsmodels_fit import from_statsmodels

__all__ = ["from_estimates", "from_statsmodels"]
