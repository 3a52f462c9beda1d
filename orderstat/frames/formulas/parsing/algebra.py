"""Multiplying out `a*b + (c + d)^2` by formulaic, which sees only numbered stand-ins for the variables."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import mul
from typing import Any, NamedTuple

from ....errors import DataError
from ....language.levels import quoted_term

MOST_PRODUCTS = 100_000
"""The most products of terms that are formed, which bounds the time that a short formula can take."""
_MOST_COPIES = 2_100_000
"""The most terms that `+` and `-` may copy: enough for a sum of as many terms as a model may have coefficients."""


class Term(NamedTuple):
    variables: tuple[int, ...]
    """Positions in the formula's variables; none for the intercept."""
    scale: float = 1.0
    """The number by which the term is multiplied, such as the 2 of `2:x`."""


def stand_in(position: int) -> str:
    """Return the name under which formulaic sees the variable in this position."""
    return f"v{position}"


def multiply_out(text: str, names: Sequence[str], others: Sequence[int] | None) -> tuple[list[Term], list[str]]:
    """Return the terms of a right side that is written in stand-ins, main effects first, and cautions about it.

    `names` are those of the variables. A dot stands for `others`, which are `None` without data.
    """
    new_guard = partial(_Guard, names, dot_is_unknown=others is None and "." in text.split())
    guard = new_guard()
    terms = _terms(text, others, guard)
    if "%in%" in text.split() and _unordered(terms) != _unordered(_terms(text, others, new_guard(is_r=True))):
        guard.cautions.append(
            "In the formula, 'b %in% a' is taken as a + a:b. R leaves out the a, binds %in% tighter than * and /, and "
            "so gets other terms. Write a / b for what was taken, or a:b for R's."
        )
    return terms, guard.cautions


def _unordered(terms: Sequence[Term]) -> set[frozenset[int]]:
    return {frozenset(term.variables) for term in terms}


def _terms(text: str, others: Sequence[int] | None, guard: "_Guard") -> list[Term]:
    """Return the terms that formulaic makes of the text with guarded operators, in the order of their degree."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    class Resolver(DefaultOperatorResolver):  # type: ignore[misc]
        @property
        def operators(self) -> list[Any]:
            return [guard.around(operator) for operator in super().operators]

    context = {"__formulaic_variables_available__": [stand_in(position) for position in others or ()]}
    try:
        parsed = DefaultFormulaParser(operator_resolver=Resolver()).get_terms(text, context=context).root
    except FormulaicError as error:
        raise DataError(
            f"Cannot evaluate the formula. {str(error).splitlines()[0]} For arithmetic, use I(...), as in I(2 * x)."
        ) from error
    return sorted(map(_term, parsed), key=lambda term: len(term.variables))


def _term(term: Any) -> Term:
    """Convert one of formulaic's terms, whose factors are stand-ins or numbers."""
    variables = []
    scale = 1.0
    for factor in term.factors:
        if factor.expr.startswith("v"):
            variables.append(int(factor.expr[1:]))
        else:
            scale *= float(factor.expr)
    return Term(tuple(variables), scale)


class _Guard:
    """Wraps formulaic's operators, to bound their work and to notice those that do nothing."""

    def __init__(self, names: Sequence[str], dot_is_unknown: bool, is_r: bool = False) -> None:
        self.cautions: list[str] = []
        self._names = names
        self._dot_is_unknown = dot_is_unknown
        self._is_r = is_r
        self._products = 0
        self._copies = 0

    def around(self, operator: Any) -> Any:
        """Return one of formulaic's operators with this guard's checks added."""
        from formulaic.parser.types import Operator

        if operator.arity != 2 or operator.structural:
            return operator
        if self._is_r and operator.symbol == "in":  # between formulaic's * at 200 and its : at 300
            return Operator("in", arity=2, precedence=250, associativity="left", to_terms=self._in_as_in_r)
        rules: dict[str, Callable[..., Any]] = {"+": self._sum, "-": self._sum, "^": self._power, "**": self._power}
        return Operator(
            operator.symbol,
            arity=2,
            precedence=operator.precedence,
            associativity=operator.associativity,
            to_terms=partial(rules.get(operator.symbol, self._product), operator),
        )

    def _sum(self, operator: Any, left: Any, right: Any) -> Any:
        """Return the terms of `left + right` or `left - right`, with a caution if a removed variable is not there."""
        self._spend(copies=len(left) + len(right))
        name = self._lone_variable(right)
        if operator.symbol == "-" and name and all(term not in left for term in right) and not self._dot_is_unknown:
            self.cautions.append(
                f"In the formula, '- {name}' removes a term that is not there. For a difference, write I(a - b)."
            )
        return operator.to_terms(left, right)

    def _product(self, operator: Any, left: Any, right: Any) -> Any:
        """Return the terms that `*`, `:`, `/` or `%in%` make, with a caution if a variable is crossed with itself."""
        if not left or not right:
            if self._dot_is_unknown:
                return left | right
            raise DataError(f"Cannot evaluate the formula. One side of {operator.symbol!r} has no term. Remove it.")
        longest = max(len(term.factors) for term in (*left, *right))
        self._spend(products=len(left) * len(right) * (1 + longest // 12))
        name = self._lone_variable(left)
        if name and name == self._lone_variable(right):
            self._caution_crossed_with_itself(name)
        return operator.to_terms(left, right)

    def _in_as_in_r(self, left: Any, right: Any) -> Any:
        """Return each term on the left, crossed with all the variables on the right."""
        from formulaic.parser.types import OrderedSet

        return OrderedSet(reduce(mul, right, term) for term in left)

    def _power(self, operator: Any, terms: Any, power: Any) -> Any:
        """Return the terms crossed with themselves, as in `(a + b)^2`.

        Each multiplication drops its duplicates, and a power beyond the number of terms adds nothing.
        """
        from formulaic.parser.types import OrderedSet

        digits = "+".join(map(str, power))
        if not digits.isdigit():
            raise DataError(
                "Cannot evaluate the formula. Terms can be crossed to a positive whole power, as in (a + b)^2. "
                "For arithmetic, use I(...), as in I(x^0.5)."
            )
        name = self._lone_variable(terms)
        if name and int(digits) > 1:
            self._caution_crossed_with_itself(name)
        order = min(int(digits), len(terms))
        self._spend(products=len(terms) ** min(order, 20))
        crossed = terms
        for _ in range(order - 1):
            crossed = OrderedSet(first * second for first in crossed for second in terms)
        return crossed

    def _lone_variable(self, terms: Any) -> str:
        """Return the variable's name if the terms are just one variable, and otherwise an empty text."""
        if len(terms) != 1:
            return ""
        (term,) = terms
        variables = _term(term).variables
        return self._names[variables[0]] if len(variables) == 1 else ""

    def _caution_crossed_with_itself(self, name: str) -> None:
        """Add the caution that `x:x` or `x^2` is just `x`."""
        self.cautions.append(
            f"The formula crosses {name} with itself, which is just {name}. "
            f"For a power, write I({quoted_term(name)}^2)."
        )

    def _spend(self, products: int = 0, copies: int = 0) -> None:
        """Add to the work done so far, and refuse a formula that needs too much."""
        self._products += products
        self._copies += copies
        if self._products > MOST_PRODUCTS or self._copies > _MOST_COPIES:
            raise DataError(
                f"Multiplying out the formula would give more than {MOST_PRODUCTS:,} products, or more terms than a "
                "model may have. Cross fewer terms."
            )
