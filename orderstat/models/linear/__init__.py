"""Linear regression from a formula."""

from ...estimation.family import Family
from .fitting import fit_linear
from .options import OPTIONS, abilities, formula_names

FAMILY = Family(
    title="a formula",
    fit=fit_linear,
    options=OPTIONS,
    required=("formula",),
    check_together=abilities,
    further_columns=formula_names,
    factors=lambda options: dict.fromkeys(formula_names(options), ()),
)

__all__ = ["FAMILY", "fit_linear"]
