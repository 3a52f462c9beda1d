"""The observations behind each mean of a figure. They are drawn, and kept nowhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError, quietly
from ...frames.columns import Table, as_frame, factor, label, numbers, position
from ...frames.formulas.matrix.evaluation import evaluate, formula_columns
from ...frames.formulas.parsing.formula import parse_formula
from ...report.overview import ON_OUTCOMES_SCALE


def is_counted(overview: Mapping[str, Any]) -> bool:
    """Return whether the figure shows each level's observed proportion or rate, as single rows would say little."""
    is_of_counts = overview["observed"] in ("proportion", "rate") or (
        overview["is_relative"] and overview["observed"] == "mean"
    )
    has_values = any(point["observed"] is not None for point in overview["points"])
    return bool(overview["factor"] and is_of_counts and has_values)


def require_factors(data: Table, overview: Mapping[str, Any]) -> None:
    """Raise a `DataError` unless `data` has a column for each of the figure's factors.

    The observed values are those of the fit, so other data must not pass for their source.
    """
    columns = {label(name) for name in as_frame(data).columns}
    for name in (overview["factor"], *overview["grouping"]):
        if name not in columns:
            raise DataError(f"data has no column {name!r}. Give the table that was fitted.")


def raw_values(data: Table, overview: Mapping[str, Any]) -> list[Array]:
    """Return the outcome's values in the rows of `data` that belong to each of the overview's points.

    The array of a stretch has two rows: the covariate, and the outcome.
    """
    if overview["factor"] is None or overview["is_relative"] or overview["quantity"] not in ON_OUTCOMES_SCALE:
        raise DataError(
            "data adds what was observed to a figure of means, proportions or rates along a factor, and this figure "
            f"shows something else ({overview['heading']}). Leave data out."
        )
    frame = as_frame(data)
    columns = {label(name): name for name in frame.columns}
    outcome = _outcome(frame, overview["outcome"], columns) if overview["outcome"] else None
    with quietly():
        names = {name for point in overview["points"] for name, _ in point["at"]}
        curved = {overview["factor"]} if overview.get("stretches") else set(overview.get("averaged", ()))
        factors = {name: factor(frame, columns[name]) for name in names - curved if name in columns}
    if curved - {overview["factor"]}:
        raise DataError("data adds raw values to stretches only where the figure runs along those. Leave data out.")
    stretches = {stretch["label"]: stretch for stretch in overview.get("stretches", ())}
    covariate = None
    by_point = []
    for point in overview["points"]:
        values = outcome
        rows = np.full(len(frame), not point["constant"])
        for name, level in point["at"]:
            if name in factors:
                code = position(factors[name].labels, level)
                rows &= factors[name].codes == code
            elif name in curved and name in columns:
                covariate = numbers(frame, columns[name])
                rows &= (stretches[level]["low"] <= covariate) & (covariate <= stretches[level]["high"])
            elif outcome is None and level in columns:  # wide data have a column for each occasion
                values = numbers(frame, columns[level])
            else:
                raise DataError(f"data has no column {name!r} or {level!r}. Give the table that was fitted.")
        if values is None and not point["constant"]:
            raise DataError(
                "These means are averages over several columns, so they have no raw values. Leave data out."
            )
        if values is None:
            by_point.append(np.zeros(0))
        else:
            observed = values if covariate is None else np.array([covariate, values])
            by_point.append(observed[..., rows & np.isfinite(values)])
    if not any(values.size for values in by_point):
        raise DataError("No row of data has the levels of this figure. Give the table that was fitted.")
    return by_point


def _outcome(frame: pd.DataFrame, outcome: str, columns: Mapping[str, Any]) -> Array:
    """Return the outcome's value in each row. It may be a column, or a formula's left side such as `log(cost)`."""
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
