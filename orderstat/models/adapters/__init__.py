"""Fits that come from elsewhere: other libraries' results, draws, or bare estimates."""

from importlib import import_module
from types import ModuleType

from ..._options import optional
from ...estimation.family import Family
from ...frames.columns import EVERY_COLUMN
from .any_model import from_model
from .estimates import from_estimates
from .exported import OPTIONS, abilities, from_tables
from .mixedlm_fit import RandomEffects, fit_mixed
from .statsmodels_fit import from_statsmodels

FAMILY = Family(
    title="a table of estimates",
    fit=from_tables,
    options=OPTIONS,
    required=("cov",),
    check_together=abilities,
    further_columns=lambda options: [EVERY_COLUMN],
)


def engines() -> ModuleType:
    """The models that statsmodels fits for `fit_regression`."""
    optional("statsmodels", "statsmodels")
    return import_module(".statsmodels_engines", __name__)


__all__ = ["FAMILY", "RandomEffects", "engines", "fit_mixed", "from_estimates", "from_model", "from_statsmodels"]
