"""Regression from a formula: linear, generalized, ordinal, survival, mixed and meta-analytic."""

from ...estimation.family import Family
from .fitting import fit_regression
from .options import OPTIONS, abilities, formula_names

FAMILY = Family(
    title="a formula",
    fit=fit_regression,
    options=OPTIONS,
    required=("formula",),
    check_together=abilities,
    further_columns=formula_names,
    factors=lambda options: dict.fromkeys(formula_names(options), ()),
)

__all__ = ["FAMILY", "fit_regression"]
