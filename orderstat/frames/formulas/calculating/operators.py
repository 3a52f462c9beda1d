"""Arithmetic, comparisons and logic, row by row and always in floating point."""

from functools import reduce
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._options import listing
from ....errors import DataError, warn
from ...columns import label
from .dates import as_seconds
from .values import Categories, Column, Numbers, as_categories, as_numbers, described, is_labels

BINARY: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "**": np.power,
    "%": np.mod,
    "%%": np.mod,
    "//": np.floor_divide,
    "%/%": np.floor_divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.bitwise_and,
    "|": np.bitwise_or,
}
UNARY: dict[str, np.ufunc] = {"+": np.positive, "-": np.negative, "~": np.invert, "!": np.invert}

_LOGIC = {np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or, np.bitwise_xor: np.logical_xor}
_LOGIC[np.invert] = np.logical_not  # type: ignore[index,assignment]
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_ABOUT_UNDEFINED = (np.isnan, np.isfinite, np.fmax, np.fmin)


def elementwise(function: np.ufunc, *arguments: Any) -> Numbers:
    """Apply one of NumPy's functions. Where an argument is undefined so is the result, as in R."""
    is_comparison = function in _COMPARISONS
    if is_comparison:
        is_equality = function in (np.equal, np.not_equal)
        arguments = as_seconds(*arguments, is_equality=is_equality)
        if is_equality and any(map(is_labels, arguments)):
            equal = _same_label(*arguments)
            return equal if function is np.equal else Numbers(1 - equal.values, "b")
        if any(isinstance(argument, str) for argument in arguments):
            arguments = _as_ranks(*arguments)
    operands = [as_numbers(argument) for argument in arguments]
    values = [operand.values for operand in operands]
    if is_comparison and any(isinstance(side, Column) and side.is_float32 for side in arguments):
        values = [value.astype(np.float32) for value in values]  # or its 0.2 would be above 0.2
    if function in _LOGIC:
        _require_truth_values(values)
        function = _LOGIC[function]
    return Numbers(_keeping_undefined(function, values), _result_kind(function, operands))


def _require_truth_values(values: list[Array]) -> None:
    if not all(np.isin(value[~np.isnan(value)], (0, 1)).all() for value in values):
        raise DataError("&, | and ! work on true and false. Compare the numbers first, as in (x > 0) & (z > 0).")


def _keeping_undefined(function: np.ufunc, values: list[Array]) -> Array:
    """Return the function's values as floats, with NaN in the rows where they depend on an undefined argument."""
    result = np.asarray(function(*values), dtype=float)
    undefined = reduce(np.logical_or, map(np.isnan, values))
    if function in (np.logical_and, np.logical_or):  # false and anything is false; true or anything is true
        decisive = float(function is np.logical_or)
        undefined = undefined & (values[0] != decisive) & (values[1] != decisive)
    if function not in _ABOUT_UNDEFINED and undefined.any():
        return np.where(undefined, np.nan, result)
    return result


def _result_kind(function: np.ufunc, operands: list[Numbers]) -> str:
    """Return whether the function makes truth values, whole numbers or floats of such operands, by trying it."""
    samples = [np.ones(1, float if operand.kind == "f" else int) for operand in operands]
    return str(function(*samples).dtype.kind)


def binary(operator: str, left: Any, right: Any) -> Numbers:
    """Apply a binary operator, which is given as it is written in the formula."""
    if operator == "%in%":
        return _is_among(left, right)
    if operator == "^" and as_numbers(left).kind == as_numbers(right).kind == "b":  # no one raises truth to a power
        return elementwise(np.logical_xor, left, right)
    return elementwise(BINARY[operator], left, right)


def _as_ranks(first: Any, second: Any) -> tuple[Any, Any]:
    """Return an ordered Categorical and one of its labels as positions in its order."""
    column, text = (second, first) if isinstance(first, str) else (first, second)
    if not (isinstance(column, Column) and column.is_ordered):
        raise DataError(
            "Only an ordered Categorical can be above or below a text. List the levels with %in%, "
            "or write a date as '2020-01-20'."
        )
    factor = column.every_level
    rank = factor.find(text)
    if rank is None:
        raise DataError(f"{text!r} is not a level of {column.name!r}. The levels are: {listing(factor.levels)}.")
    ranks = Numbers(np.where(factor.codes < 0, np.nan, factor.codes))
    return (rank, ranks) if isinstance(first, str) else (ranks, rank)


def _is_among(value: Any, choices: Any) -> Numbers:
    """Return whether each row's value is one of the choices, for R's `%in%`."""
    choices = choices if isinstance(choices, list) else [choices]
    if not choices or any(isinstance(choice, Column) for choice in choices):
        raise DataError("%in% takes a list of values, as in g %in% c('a', 'b').")
    return Numbers(reduce(np.maximum, (elementwise(np.equal, value, choice).values for choice in choices)), "b")


def choose(condition: Any, if_true: Any, if_false: Any) -> Numbers | Categories:
    """Return `if_true` in the rows that meet the condition and `if_false` in the others, as R's `ifelse` does."""
    test = as_numbers(condition).values
    if not any(isinstance(value, str | Categories) or _is_factor(value) for value in (if_true, if_false)):
        first = as_numbers(if_true)
        second = as_numbers(if_false)
        kind = max(first.kind, second.kind, key="bif".index)
        return Numbers(np.where(np.isnan(test), np.nan, np.where(test != 0, first.values, second.values)), kind)
    sides = [as_categories(if_true), as_categories(if_false)]
    levels = sorted({label(level) for side in sides for level in side.levels})
    codes = np.where(np.isnan(test), -1, np.where(test != 0, *(_recoded(side, levels) for side in sides)))
    return Categories(codes, levels).with_levels([int(code) for code in np.unique(codes) if code >= 0])


def _is_factor(value: Any) -> bool:
    """Return whether a value is a column of labels that cannot be read as numbers."""
    return isinstance(value, Column) and not value.is_measurement and not _has_numbers(value)


def _has_numbers(value: Any) -> bool:
    """Return whether a value can be read as numbers, as the labels '1' and '2' can."""
    try:
        as_numbers(value)
    except DataError:
        return False
    return True


def _recoded(categories: Categories, labels: list[str]) -> Array:
    """Return the position of each row's level in `labels`, or -1 where it is missing."""
    positions = {text: index for index, text in enumerate(labels)}
    return np.asarray(np.array([*(positions[label(level)] for level in categories.levels), -1])[categories.codes])


def _same_label(first: Any, second: Any) -> Numbers:
    """Return whether two sides are equal in each row, where one holds labels. A level may be written 2 or '2'."""
    if isinstance(first, str | bool | int | float):
        first, second = second, first
    if isinstance(second, str) and not is_labels(first):
        try:
            return elementwise(np.equal, first, float(second))
        except ValueError:
            raise DataError(f"Cannot compare {described(first)} with the text {second!r}. Write a number.") from None
    is_constant = isinstance(second, str | bool | int | float)
    if not isinstance(second, str) and _has_numbers(first) and _has_numbers(second):
        has_many_values = isinstance(first, Column) and first.is_measurement
        names_a_level = is_constant and not has_many_values and as_categories(first).find(second) is not None
        if not names_a_level:
            return elementwise(np.equal, as_numbers(first), as_numbers(second))
        _require_one_meaning(first, second)
    if is_constant:
        return _has_level(first, second)
    return _have_same_level(as_categories(first), as_categories(second))


def _require_one_meaning(labelled: Any, number: Any) -> None:
    """Refuse a number that is the label of one level and the code of another."""
    factor = as_categories(labelled)
    is_code = as_numbers(labelled).values == number
    is_label = factor.codes == factor.find(number)
    if is_code.any() and (is_code != is_label).any():
        raise DataError(
            f"{number} is one level's label and another's code. Write '{number}' for the label, or compare "
            "1 * x for the code."
        )


def _has_level(labelled: Any, level: Any) -> Numbers:
    """Return whether each row has this level, and warn if none has."""
    factor = as_categories(labelled)
    index = factor.find(level)
    if index is None:
        warn(
            "formula",
            f"In the formula, no row of {described(labelled)} is {level!r}. Its levels are: {listing(factor.levels)}.",
        )
    return Numbers(np.where(factor.codes < 0, np.nan, factor.codes == index), "b")


def _have_same_level(first: Categories, second: Categories) -> Numbers:
    """Return whether two factors have the same label in each row."""
    labels = sorted({label(level) for level in (*first.levels, *second.levels)})
    undefined = (first.codes < 0) | (second.codes < 0)
    return Numbers(np.where(undefined, np.nan, _recoded(first, labels) == _recoded(second, labels)), "b")
