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
    observations = _Observations(as_frame(data), overview)
    by_point = [observations.at(point) for point in overview["points"]]
    if not any(values.size for values in by_point):
        raise DataError(
            "No row of data has the levels of this figure. Give the table that was fitted; or leave data out if the "
            "figure shows a covariate at single values."
        )
    return by_point


class _Observations:
    """The columns of the user's table that a figure needs, from which each point picks its rows."""

    def __init__(self, frame: pd.DataFrame, overview: Mapping[str, Any]) -> None:
        self._frame = frame
        self._columns = columns = {label(name): name for name in frame.columns}
        self._outcome = _outcome(frame, overview["outcome"], columns) if overview["outcome"] else None
        names = {name for point in overview["points"] for name, _ in point["at"]}
        self._curved = {overview["factor"]} if overview.get("stretches") else set(overview.get("averaged", ()))
        with quietly():
            self._factors = {name: factor(frame, columns[name]) for name in names - self._curved if name in columns}
        if self._curved - {overview["factor"]}:
            raise DataError("data adds raw values to stretches only where the figure runs along those. Leave data out.")
        self._stretches = {stretch["label"]: stretch for stretch in overview.get("stretches", ())}
        self._covariate: Array | None = None

    def at(self, point: Mapping[str, Any]) -> Array:
        """Return the outcome's finite values at a point; once a stretch has been met, below the covariate's."""
        values = self._outcome
        rows = np.full(len(self._frame), not point["constant"])
        for name, level in point["at"]:
            if name in self._factors:
                rows &= self._factors[name].codes == position(self._factors[name].labels, level)
            elif name in self._curved and name in self._columns:
                self._covariate = numbers(self._frame, self._columns[name])
                stretch = self._stretches[level]
                rows &= (stretch["low"] <= self._covariate) & (self._covariate <= stretch["high"])
            elif self._outcome is None and level in self._columns:  # wide data have a column for each occasion
                values = numbers(self._frame, self._columns[level])
            else:
                raise DataError(f"data has no column {name!r} or {level!r}. Give the table that was fitted.")
        if values is None:
            if point["constant"]:
                return np.zeros(0)
            raise DataError(
                "These means are averages over several columns, so they have no raw values. Leave data out."
            )
        observed = values if self._covariate is None else np.array([self._covariate, values])
        return observed[..., rows & np.isfinite(values)]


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
