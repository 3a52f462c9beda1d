"""The observations behind each mean of a figure. They are drawn, and kept nowhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError, quietly
from ...frames.columns import Table, as_frame, factor, label, numbers, position
from ...frames.formulas.evaluation import evaluate, formula_columns
from ...frames.formulas.formula import parse_formula


def raw_values(data: Table, overview: Mapping[str, Any]) -> list[Array]:
    """For each of the overview's points."""
    if overview["factor"] is None or overview["is_relative"] or overview["quantity"] not in _ON_OUTCOMES_SCALE:
        raise DataError(
            "data adds the raw values to a figure of means along a factor, and this figure shows something else "
            f"({overview['heading']}). Leave data out."
        )
    frame = as_frame(data)
    columns = {label(name): name for name in frame.columns}
    outcome = _outcome(frame, overview["outcome"], columns) if overview["outcome"] else None
    with quietly():
        names = {name for point in overview["points"] for name, _ in point["at"]}
        factors = {name: factor(frame, columns[name]) for name in names if name in columns}
    found = []
    for point in overview["points"]:
        values = outcome
        rows = np.full(len(frame), not point["constant"])
        for name, level in point["at"]:
            if name in factors:
                code = position(factors[name].labels, level)
                rows &= factors[name].codes == code
            elif outcome is None and level in columns:  # wide data have a column for each occasion
                values = numbers(frame, columns[level])
            else:
                raise DataError(f"data has no column {name!r} or {level!r}. Give the table that was fitted.")
        if values is None and not point["constant"]:
            raise DataError(
                "These means are averages over several columns, so they have no raw values. Leave data out."
            )
        found.append(np.zeros(0) if values is None else values[rows & np.isfinite(values)])
    if not any(map(len, found)):
        raise DataError("No row of data has the levels of this figure. Give the table that was fitted.")
    return found


_ON_OUTCOMES_SCALE = ("mean", "adjusted mean", "probability", "geometric mean", "expected value")


def _outcome(frame: pd.DataFrame, outcome: str, columns: Mapping[str, Any]) -> Array:
    """A column, or a formula's left side such as `log(cost)`."""
    if outcome in columns:
        return numbers(frame, columns[outcome])
    try:
        formula = parse_formula(f"{outcome} ~ 1", frame.columns)
        used = formula_columns(formula, frame)
    except DataError:
        raise DataError(
            f"data has no raw values of {outcome!r}. Give the table that was fitted, or leave data out."
        ) from None
    complete = np.flatnonzero(~np.logical_or.reduce([column.missing for column in used.values()]))
    values = np.full(len(frame), np.nan)
    values[complete] = evaluate(formula, used, complete).y
    return values
