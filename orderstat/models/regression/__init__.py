"""Regression from a formula: linear, generalized, ordinal, survival, mixed and meta-analytic."""

from ...estimation.family import Family
from .abilities import abilities_for
from .fitting import fit_regression
from .options import OPTIONS, Request, formula_names
from .outcomes import ordinal_codes
from .planned import ExpectedFit, PlannedRegression
from .random_terms import is_nested, random_terms_in

FAMILY = Family(
    title="a formula",
    fit=fit_regression,
    options=OPTIONS,
    required=("formula",),
    check_together=abilities_for,
    further_columns=formula_names,
    factors=lambda options: dict.fromkeys(formula_names(options), ()),
)

__all__ = [
    "FAMILY",
    "ExpectedFit",
    "PlannedRegression",
    "Request",
    "fit_regression",
    "is_nested",
    "ordinal_codes",
    "random_terms_in",
]
