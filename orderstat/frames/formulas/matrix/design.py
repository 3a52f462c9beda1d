"""The design matrix of an evaluated formula."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._options import listing
from ....errors import DataError
from ...columns import LARGEST_VALUE
from ..calculating.values import Categories
from .coding import coded
from .evaluation import Evaluated


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    x: Array
    names: list[str]
    levels: dict[str, list[Any]]
    """The levels of each factor."""
    widths: list[int]
    """The number of columns of each term."""


def design_matrix(evaluated: Evaluated) -> DesignMatrix:
    """Return the formula's design matrix, once its columns are known to have distinct names and ordinary sizes."""
    formula = evaluated.formula
    x, names, widths = coded(formula, evaluated.values, len(evaluated.y))
    if not sum(widths):
        raise DataError(f"The formula {formula.text!r} gives no coefficient. Add a term.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"Several coefficients would be named {listing(repeated)}. Rename the column with that name.")
    if huge := [name for name, column in zip(names, x.T, strict=True) if (np.abs(column) > LARGEST_VALUE).any()]:
        raise DataError(f"{listing(huge, 3)} is beyond 1e100 in some rows. Rescale its columns.")
    levels = {
        formula.variables[position].name: value.levels
        for position, value in evaluated.values.items()
        if isinstance(value, Categories)
    }
    return DesignMatrix(x, names, levels, widths)
