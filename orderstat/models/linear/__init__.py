"""Linear regression from a formula, and the reading of a formula's rows, which other regressions share."""

from .curves import with_curve_opinions
from .fitting import fit_linear
from .options import linear_abilities
from .reading import FormulaRows

__all__ = ["FormulaRows", "fit_linear", "linear_abilities", "with_curve_opinions"]
