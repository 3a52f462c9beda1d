"""The design matrix of an evaluated formula. formulaic codes the factors and multiplies the columns."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import listing
from ...errors import DataError
from .evaluation import Evaluated, Value
from .values import Basis, Categories

# formulaic knows a variable by its position between two private-use characters, which no label holds.
_KEY = "\ue000{}\ue001"


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    x: Array
    names: list[str]
    levels: dict[str, list[Any]]
    """The levels of each factor."""
    widths: list[int]
    """The number of columns of each term."""


def design_matrix(evaluated: Evaluated) -> DesignMatrix:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    formula = evaluated.formula
    terms = [
        Term([Factor(_KEY.format(position), eval_method="lookup") for position in term.variables])
        if term.variables
        else Term([Factor("1", eval_method="literal")])
        for term in formula.terms
    ]
    spec = ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="ignore", output="pandas")
    context = {_KEY.format(position): _for_formulaic(value) for position, value in evaluated.values.items()}
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(evaluated.y))), context=context)
    except RecursionError:
        raise DataError("The formula crosses too many factors in one term. Combine them into one column.") from None
    widths = [len(each.columns) for each in matrix.model_spec.structure]
    if not sum(widths):
        raise DataError(f"The formula {formula.text!r} gives no coefficient. Add a term.")
    x = np.asarray(matrix, dtype=float) * np.repeat([term.scale for term in formula.terms], widths)
    names = [
        re.sub(_KEY.format(r"(\d+)"), lambda key: formula.variables[int(key[1])].name, name) for name in matrix.columns
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"Several coefficients would be named {listing(repeated)}. Rename the column with that name.")
    if huge := [name for name, column in zip(names, x.T, strict=True) if (np.abs(column) > 1e100).any()]:
        raise DataError(f"{listing(huge, 3)} is beyond 1e100 in some rows. Rescale its columns.")
    levels = {
        formula.variables[position].name: value.levels
        for position, value in evaluated.values.items()
        if isinstance(value, Categories)
    }
    return DesignMatrix(x, names, levels, widths)


def _for_formulaic(value: Value) -> Any:
    from formulaic.materializers import FactorValues
    from formulaic.transforms import C

    if isinstance(value, Categories):
        column = pd.Series(pd.Categorical.from_codes(value.codes, pd.Index(value.levels, dtype=object)))
        return C(column, value.coding, spans_intercept=value.spans_intercept)
    if isinstance(value, Basis):
        return FactorValues(value.columns, kind="numerical", spans_intercept=value.spans_intercept, drop_field=0)
    return value.values
