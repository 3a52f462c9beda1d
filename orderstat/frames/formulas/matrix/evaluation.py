"""A formula's variables, computed on the rows of a table."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array
from ...._options import MOST_PARAMETERS
from ....errors import DataError, warn
from ....language.vocabulary import normalized
from ...columns import LARGEST_VALUE, no_such_column, series
from ...selection import require_filled, unit_numbers
from ..calculating.functions import FACTOR_FUNCTIONS, FUNCTIONS, first_argument
from ..calculating.operators import BINARY, UNARY, binary, elementwise
from ..calculating.values import Basis, Categories, Column, Learnt, Numbers, Value, as_categories, as_numbers, as_option
from ..parsing.formula import Formula, Variable
from ..parsing.syntax import backtick_hint
from ..parsing.tokens import fault
from ..tree import COMPARISONS, Node, printed
from .logicals import logical_factors, needed_factors, spanned_terms


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A formula's outcome and variables, computed in the rows that are used."""

    formula: Formula
    y: Array
    values: Mapping[int, Value]
    """The value of each variable that is in some term, by its position in the formula's variables."""
    cautions: Sequence[str]
    columns: Mapping[str, Column]
    recipe: "Recipe"

    def numbers(self, variable: Variable) -> Array:
        """Return the values of an offset, or of one of the outcome's further columns."""
        return np.array(Evaluator(self.formula.text, self.columns, {}).outcome(variable))

    @property
    def offset(self) -> Array:
        """The sum of the formula's offsets."""
        return sum((self.numbers(term) for term in self.formula.offsets), np.zeros(len(self.y)))

    @property
    def strata(self) -> Array | None:
        """Each row's stratum, if the formula has strata."""
        return self.units([term.tree for term in self.formula.strata])[0] if self.formula.strata else None

    def units(self, trees: Sequence[Node]) -> tuple[Array, str]:
        """Return each row's number among the combinations of these columns' values, and a name such as `a:b`."""
        codes = np.zeros(len(self.y), dtype=np.int64)
        for tree in trees:
            if tree.kind == "column":
                column = self.columns[tree.value]
                numbers = unit_numbers(column.frame, column.name)
                require_filled(column.name, numbers)
                column_codes = numbers[column.rows]
            else:
                column_codes = as_categories(Evaluator(self.formula.text, self.columns, {})._value(tree)).codes
            codes = pd.factorize(codes * (column_codes.max() + 1) + column_codes)[0]
        return codes, ":".join(map(printed, trees))


@dataclass(frozen=True, eq=False)
class Recipe:
    """What it takes to compute the same variables in other rows."""

    formula: Formula
    learnt: dict[Node, Callable[[Any], Any]]
    """For the calls whose result depends on all rows: the function of their first argument that they came to be."""
    factors: dict[int, Categories]
    """The levels and coding of the variables that are factors."""

    def applied(self, columns: Mapping[str, Column], size: int) -> Evaluated:
        """Return the variables in `size` new rows, with the levels, knots and scales of the fit. The outcome is 0."""
        evaluator = Evaluator(self.formula.text, columns, self.learnt)
        values: dict[int, Value] = {}
        for position in self.formula.used:
            variable = self.formula.variables[position]
            if position in self.factors:
                values[position] = evaluator.factor(variable, self.factors[position], size)
            else:
                values[position] = evaluator.variable(variable, size, may_be_factor=False)
        return Evaluated(self.formula, np.zeros(size), values, (), columns, self)


@dataclass(frozen=True, eq=False)
class Source:
    """The columns to which a formula was fitted, in the rows that were used; and the options of that fit."""

    recipe: Recipe
    columns: Mapping[str, Column]
    options: Mapping[str, Any]

    @classmethod
    def of(cls, evaluated: Evaluated, frame: pd.DataFrame, rows: Array | slice, options: Mapping[str, Any]) -> "Source":
        """Keep the formula's columns, and those of the fit's frequencies and sampling variances."""
        columns = {name: Column(column.frame, name, rows) for name, column in evaluated.columns.items()}
        for name in (options.get(option) for option in ("frequencies", "sampling_variance")):
            if name is not None:
                columns[name] = Column(series(frame, name).to_frame(name).copy(), name, rows)
        return cls(evaluated.recipe, columns, options)


def formula_columns(formula: Formula, frame: pd.DataFrame) -> dict[str, Column]:
    """Return the columns that a formula uses, with all their rows. One that it only removes must exist too."""
    _require_few_coefficients(len(formula.terms))
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(frame.columns):
        positions.setdefault(normalized(str(name)), []).append(position)
    trees = [variable.tree for variable in (formula.outcome, *formula.variables)] + formula.special_trees
    for name in (name for tree in trees for name in tree.columns):
        if name not in positions:
            hint = backtick_hint(formula.text, positions)
            raise DataError(f"{no_such_column(frame, name)} {hint}".strip())
    return {name: Column(frame.iloc[:, positions[name]], name, slice(None)) for name in formula.columns}


def evaluate(
    formula: Formula,
    columns: Mapping[str, Column],
    rows: Array | slice,
    outcome: Callable[[Column | Categories], Array] | None = None,
) -> Evaluated:
    """Return the outcome and the variables in these rows. Each is NaN where a column that it uses is missing.

    `outcome` reads one that is a plain column or a factor, if that need not hold numbers.
    """
    columns = {name: column.in_rows(rows) for name, column in columns.items()}
    evaluator = Evaluator(formula.text, columns, {})
    y = evaluator.outcome(formula.outcome, outcome)
    values: dict[int, Value] = {}
    width = 0
    for position in formula.used:
        values[position] = evaluator.variable(formula.variables[position], len(y))
        width += _width(values[position])
        _require_few_coefficients(width)  # before the next spline fills more memory
    cautions = list(dict.fromkeys([*formula.cautions, *evaluator.cautions]))
    for position, value in values.items():
        if isinstance(value, Categories) and len(value.levels) == 1:
            name = formula.variables[position].name
            cautions.append(f"{name} has the single level {value.levels[0]!r} in the rows used, so it has no effect.")
    logicals = logical_factors(values)
    _count_coefficients(formula, values | logicals)
    values |= needed_factors(formula, values, logicals, len(y))
    for caution in cautions:
        warn("formula", caution)
    factors = {
        position: replace(value, codes=np.zeros(0))
        for position, value in values.items()
        if isinstance(value, Categories)
    }
    return Evaluated(formula, y, values, cautions, columns, Recipe(formula, evaluator.learning, factors))


class Evaluator:
    def __init__(
        self, formula: str, columns: Mapping[str, Column], learnt: Mapping[Node, Callable[[Any], Any]]
    ) -> None:
        self._formula = formula
        self._columns = columns
        self._learnt = learnt
        self.learning: dict[Node, Callable[[Any], Any]] = {}
        self.cautions: list[str] = []

    def outcome(self, variable: Variable, reader: Callable[[Column | Categories], Array] | None = None) -> Array:
        """Return the outcome's values.

        A `reader` converts a plain column or a factor, which then need not hold numbers.
        """
        if not variable.tree.columns:
            raise self._fault(variable.tree, "The outcome must use a column.")
        value = self._value(variable.tree)
        if reader and isinstance(value, Column | Categories):
            if isinstance(value, Categories) and (value.codes < 0).any():
                raise self._fault(variable.tree, "Some rows have none of these levels. List them all.")
            return reader(value)
        if not isinstance(value, Column | Numbers):
            raise self._fault(variable.tree, "The outcome must be one column of numbers.")
        size = len(self._missing(variable.tree))
        return self._defined(variable, as_numbers(value).values, size)

    def factor(self, variable: Variable, fitted: Categories, size: int) -> Categories:
        """Return a factor in new rows, with the levels and the coding that it had in the fit."""
        categories = as_categories(self._value(variable.tree))
        recode = [fitted.find(level) for level in categories.levels]
        if None in recode:
            raise DataError(
                f"The fit never saw the level {categories.levels[recode.index(None)]!r} of {variable.name}."
            )
        return replace(fitted, codes=np.broadcast_to(np.array(recode)[categories.codes], size))

    def variable(self, variable: Variable, size: int, may_be_factor: bool = True) -> Value:
        """Return a variable in `size` rows, as numbers, a factor or a basis."""
        value = self._value(variable.tree)
        if isinstance(value, Column):
            value = value.as_term() if may_be_factor else value.numbers
        if isinstance(value, Categories):
            self._defined(variable, np.where(value.codes < 0, np.nan, 0), size, may_be_missing=False)
            return replace(value, codes=np.broadcast_to(value.codes, size))
        if isinstance(value, Basis):
            columns = {key: self._defined(variable, values, size) for key, values in value.columns.items()}
            return replace(value, columns=columns)
        if not isinstance(value, Numbers | bool | int | float):
            raise self._fault(variable.tree, "A term must be numbers or a factor.")
        numbers = as_numbers(value)
        return replace(numbers, values=self._defined(variable, numbers.values, size))

    def _missing(self, tree: Node) -> Array:
        """Return a mask of the rows that lack any of the expression's columns."""
        return np.asarray(np.any([self._columns[name].missing for name in tree.columns], axis=0))

    def _defined(self, variable: Variable, values: Array, size: int, may_be_missing: bool = True) -> Array:
        """Return the values with NaN where a column is missing. All others must be numbers of ordinary size."""
        missing = self._missing(variable.tree)
        if missing.any() and not may_be_missing:
            raise DataError(f"The factor {variable.name} needs complete columns. Use missing='drop'.")
        if not ((np.abs(values) <= LARGEST_VALUE) | missing).all():
            raise DataError(
                f"{variable.name} is undefined or beyond 1e100 in some rows (a log of 0, say). "
                "Remove them, or change the term."
            )
        return np.where(missing, np.nan, values) if missing.any() else np.broadcast_to(values, size)

    def _fault(self, node: Node, message: str) -> DataError:
        return fault(self._formula, node.start, node.stop, message)

    def _value(self, node: Node) -> Any:
        """Compute an expression, and remember what its calls learn from the rows."""
        if node.kind == "column":
            return self._columns[node.value]
        if node.kind == "constant":
            return node.value
        arguments = [self._value(child) for child in node.children]
        try:
            with np.errstate(all="ignore"):
                if node in self._learnt:
                    return self._learnt[node](arguments[node.children.index(first_argument(node))])
                value = _apply(node, arguments)
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:  # also formulaic's, about an option
            raise self._fault(node, str(error).partition("\n")[0] or "This cannot be computed.") from error
        if isinstance(value, Learnt):
            self.learning[node] = value.again
            return value.value
        if isinstance(value, Categories):
            self.cautions += value.cautions
        if node.kind == "call" and node.text in FACTOR_FUNCTIONS and node.text != "hashed":
            self.learning[node] = as_categories  # `factor` restores the order and the coding
        return value


def _apply(node: Node, arguments: list[Any]) -> Any:
    """Return the value of a node, given those of its children."""
    if node.kind == "list":
        return arguments
    if node.kind == "mapping":
        return dict(zip(as_option(arguments[::2]), arguments[1::2], strict=True))
    if node.kind == "unary":
        return elementwise(UNARY[node.text], arguments[0])
    if node.kind == "binary":
        return _chain(node.labels, arguments)
    positional = [value for keyword, value in zip(node.labels, arguments, strict=True) if not keyword]
    named = {keyword: value for keyword, value in zip(node.labels, arguments, strict=True) if keyword}
    return FUNCTIONS[node.text](*positional, **named)


def _chain(operators: Sequence[str], operands: list[Any]) -> Any:
    """Apply operators of equal precedence from left to right."""
    if operators[0] in COMPARISONS:  # `0 < x < 1` means both
        pairs = zip(operators, operands, operands[1:], strict=False)
        comparisons = [elementwise(BINARY[operator], left, right) for operator, left, right in pairs]
        return reduce(partial(elementwise, np.logical_and), comparisons)
    result = operands[0]
    for operator, operand in zip(operators, operands[1:], strict=True):
        result = binary(operator, result, operand)
    return result


def _width(value: Value) -> int:
    """Return how many columns a variable adds to an intercept."""
    if not isinstance(value, Categories | Basis):
        return 1
    redundant = 1 if value.spans_intercept else 0
    if isinstance(value, Categories):
        return max(len(value.levels) - redundant, 1)
    return len(value.columns) - redundant


def _count_coefficients(formula: Formula, values: Mapping[int, Value]) -> None:
    """Refuse a formula with too many coefficients, by counting them before their columns fill the memory."""
    total = 0
    for term in spanned_terms(formula, values):
        total += math.prod(_width(values[position]) for position in term)
        _require_few_coefficients(total)


def _require_few_coefficients(count: int) -> None:
    """Refuse a formula with more than `MOST_PARAMETERS` coefficients."""
    if count > MOST_PARAMETERS:
        raise DataError(
            f"The formula gives more than {MOST_PARAMETERS:,} coefficients, which is the limit. "
            "Use fewer terms or categories."
        )
