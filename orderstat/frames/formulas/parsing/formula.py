"""A whole formula: its outcome, its variables and its terms. Reading one needs no data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....errors import DataError
from ....language.tokens import Token
from ....language.vocabulary import normalized
from ...columns import EVERY_COLUMN
from ..calculating.functions import FACTOR_FUNCTIONS, OF_ALL_ROWS, first_argument
from ..tree import COMPARISONS, Node, printed
from .algebra import Term, multiply_out, stand_in
from .specials import PAIRS, SIDE_TERMS, SpecialsParser
from .syntax import OPERANDS, Parser, backtick_hint

MOST_CHARACTERS = 20_000
_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%")


@dataclass(frozen=True, eq=False)
class Variable:
    """What terms are products of: a column, or an expression such as `log(x)` or `C(g)`."""

    name: str
    tree: Node

    @property
    def in_words(self) -> str:
        """The variable's name as a paper gives it: `g` for `C(g)`, and otherwise as it is written."""
        is_factor = self.tree.kind == "call" and self.tree.text in FACTOR_FUNCTIONS
        if is_factor and (argument := first_argument(self.tree)).kind == "column":
            return str(argument.value)
        return self.name


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """A term of random effects, such as `(1 + x | id)`."""

    effects: "Formula"
    effects_text: str
    units: Sequence[Node]
    is_correlated: bool


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    outcome: Variable
    variables: Sequence[Variable]
    terms: Sequence[Term]
    has_dot: bool
    """Whether a dot stands for all other columns, as in `y ~ .`."""
    cautions: Sequence[str]
    """Cautions about what is valid, but hardly meant."""
    pair: str = ""
    """`cbind` or `Surv`, if the outcome has two columns."""
    second: Variable | None = None
    """The outcome's second column: the non-events of `cbind`, or the event of `Surv`."""
    entry: Variable | None = None
    """The start in `Surv(start, stop, event)`. The stop is the outcome."""
    offsets: Sequence[Variable] = ()
    strata: Sequence[Variable] = ()
    random: Sequence[RandomTerm] = ()
    fixed_text: str = ""
    """The formula's text without its random terms."""

    @property
    def used(self) -> list[int]:
        """The positions of the variables that are in some term."""
        return list(dict.fromkeys(position for term in self.terms for position in term.variables))

    @property
    def trees(self) -> list[Node]:
        """The expressions of the outcome, of the variables in some term, and of the special terms."""
        return [self.outcome.tree, *(self.variables[position].tree for position in self.used), *self.special_trees]

    @property
    def special_trees(self) -> list[Node]:
        """The expressions of the outcome's further columns, and of offsets, strata and random terms."""
        trees = [
            variable.tree for variable in (self.entry, self.second, *self.offsets, *self.strata) if variable is not None
        ]
        return trees + [tree for term in self.random for tree in (*term.effects.trees, *term.units)]

    @property
    def learns_from_rows(self) -> bool:
        """Whether a row's values depend on the other rows, as those of `scale(x)` do."""
        return any(node.kind == "call" and node.text in OF_ALL_ROWS for tree in self.trees for node in tree.walk())

    @property
    def columns(self) -> list[str]:
        return sorted({name for tree in self.trees for name in tree.columns})

    @property
    def mentioned(self) -> set[str]:
        """Every column that is written, also one that is only removed; and for a dot, `EVERY_COLUMN`."""
        trees = [variable.tree for variable in (self.outcome, *self.variables)] + self.special_trees
        names = {name for tree in trees for name in tree.columns}
        # Without the data it is open whether a word such as TRUE is the constant or a column.
        names |= {
            node.text for tree in trees for node in tree.walk() if node.kind == "constant" and node.text.isalpha()
        }
        return names | {EVERY_COLUMN} if self.has_dot else names

    @property
    def factor_columns(self) -> set[str]:
        """The columns from which `C(...)` and its like make factors."""
        calls = (node for tree in self.trees for node in tree.walk() if node.kind == "call")
        return {name for call in calls if call.text in FACTOR_FUNCTIONS for name in call.columns}

    @property
    def declared_factors(self) -> set[str]:
        """The columns that are themselves made factors, as in `C(dose)` but not in `C(dose > 0)`."""
        calls = (node for position in self.used for node in self.variables[position].tree.walk() if node.kind == "call")
        arguments = (first_argument(call) for call in calls if call.text in FACTOR_FUNCTIONS)
        return {argument.value for argument in arguments if argument.kind == "column"}

    @property
    def terms_in_words(self) -> list[str]:
        """The terms without the intercept, as a paper names them: `dose × sex` for `C(dose):sex`."""
        names = [variable.in_words for variable in self.variables]
        return [" × ".join(names[position] for position in term.variables) for term in self.terms if term.variables]

    def term_name(self, term: Term) -> str:
        """Return a term's name, such as `C(dose):sex`, which is empty for the intercept."""
        return ":".join(self.variables[position].name for position in term.variables)


def parse_formula(
    text: Any, columns: Iterable[Any] | None = None, *, with_specials: bool = False, aside: Iterable[Any] = ()
) -> Formula:
    """Read a formula. Without the table's `columns`, a dot stands for nothing yet.

    `with_specials` allows what only `fit_regression` can fit, such as random terms.
    A dot leaves out the columns `aside`.
    """
    if not isinstance(text, str) or "~" not in text or len(text) > MOST_CHARACTERS:
        raise DataError(
            f"A formula has an outcome, a tilde and terms, as in 'y ~ a + b', in at most {MOST_CHARACTERS:,} "
            f"characters; this is {text!r:.80}."
        )
    known = None if columns is None else dict.fromkeys(normalized(str(name)) for name in columns)
    set_aside = {normalized(str(name)) for name in aside if name is not None}
    try:
        for_dot = None if known is None else [name for name in known if name not in set_aside]
        return _Reader(Parser(text, known or ()), with_specials).formula(for_dot)
    except DataError as error:
        hint = backtick_hint(text, known or ())
        raise DataError(f"{error}\n{hint}" if hint else str(error)) from None


def parse_right_side(terms: str, columns: Iterable[Any] | None = None) -> Formula:
    """Read a formula that begins with its tilde. Its outcome is a stand-in, under a name that no column or term has."""
    known = None if columns is None else list(map(str, columns))
    outcome = "outcome"
    while outcome in terms or outcome in (known or ()):
        outcome += "_"
    return parse_formula(f"{outcome} {terms.strip()}", [*known, outcome] if known else known)


class _Reader:
    """Reads a formula's two sides.

    The left side is arithmetic. On the right, operators join terms, and only calls and braces hold arithmetic.
    """

    def __init__(self, parser: Parser, with_specials: bool) -> None:
        self._parser = parser
        self._specials = SpecialsParser(parser) if with_specials else None
        self._side_terms: dict[str, list[Variable]] = {name: [] for name in SIDE_TERMS}
        self._random: list[RandomTerm] = []
        self._random_spans: list[tuple[int, int]] = []
        self._variables: list[Variable] = []
        self._positions: dict[tuple[bool, str], int] = {}

    def formula(self, columns: list[str] | None) -> Formula:
        """Read the whole formula. A dot stands for those of the `columns` that have no other role in it."""
        parser = self._parser
        pair, trees = self._left_side()
        columns_of_outcome = list(map(_variable, trees))
        entry = columns_of_outcome.pop(0) if len(trees) == 3 else None  # Surv(start, stop, event)
        self._outcome = columns_of_outcome[0]
        second = columns_of_outcome[1] if pair else None
        pieces = self._right_side() or ["1"]
        if parser.peek().kind != "end":
            raise self._not_a_term()
        fixed = self._fixed(pieces, None if columns is None else self._without_a_role(columns, trees))
        return replace(
            fixed,
            pair=pair,
            second=second,
            entry=entry,
            offsets=self._side_terms["offset"],
            strata=self._side_terms["strata"],
            random=self._random,
            fixed_text=self._fixed_text(fixed.terms),
        )

    def _left_side(self) -> tuple[str, list[Node]]:
        """Read up to and with the tilde. Return `cbind`, `Surv` or an empty text, and the outcome's expressions."""
        parser = self._parser
        if parser.peek().kind == "~":
            raise parser.fault(parser.peek(), "The outcome is missing before the tilde.")
        if self._specials is not None and self._specials.starts(PAIRS):
            pair, trees = self._specials.call()
        else:
            pair, trees = "", [parser.expression()]
        if not parser.accept("~"):
            raise parser.unexpected()
        return pair, trees

    def _without_a_role(self, columns: list[str], outcome: list[Node]) -> list[str]:
        """Return the columns that are not in the outcome, an offset or the strata, and identify no random units."""
        taken = [*outcome, *(variable.tree for variables in self._side_terms.values() for variable in variables)]
        taken += [unit for term in self._random for unit in term.units]
        return [name for name in columns if all(name not in tree.columns for tree in taken)]

    def _fixed_text(self, terms: Sequence[Term]) -> str:
        """Return the formula's text with each random term replaced by 1, or by 0 if the `terms` have no intercept."""
        text = self._parser.formula
        intercept = "1" if any(not term.variables for term in terms) else "0"
        for start, stop in reversed(self._random_spans):
            text = text[:start] + intercept + text[stop:]
        return text

    def _fixed(self, pieces: list[str], rest: list[str] | None) -> Formula:
        """Return the formula of the fixed terms that `pieces` multiply out to. A dot stands for the columns `rest`."""
        has_dot = "." in pieces
        others = None
        if has_dot and rest is not None:
            others = [self._position(Node("column", name, 0, 0, name)) for name in rest]
        terms, cautions = multiply_out(" ".join(pieces), [variable.name for variable in self._variables], others)
        text = self._parser.formula
        if not terms and not (has_dot and rest is None):
            raise DataError(f"The formula {text!r} must have at least one term.")
        return Formula(text, self._outcome, self._variables, terms, has_dot, list(dict.fromkeys(cautions)))

    def _special(self) -> bool:
        """Read an offset, strata or a random term, and return whether one stood here."""
        parser = self._parser
        specials = self._specials
        first = parser.peek()
        if specials is not None and specials.starts(SIDE_TERMS):
            name, trees = specials.call()
            self._side_terms[name] += map(_variable, trees)
        elif specials is not None and specials.starts_random():
            parser.accept("(")
            inner = _Reader(parser, with_specials=False)
            inner._outcome = self._outcome
            effects = inner._fixed(inner._right_side(), [])
            if parser.peek().kind != "|":
                raise inner._not_a_term()
            text = parser.formula[first.stop : parser.peek().start].strip()
            groupings, is_correlated = specials.bar()
            self._random += [RandomTerm(effects, text, units, is_correlated) for units in groupings]
            self._random_spans.append((first.start, parser.peek(-1).stop))
        else:
            return False
        if parser.peek().kind not in ("+", "-", "end"):
            raise parser.fault(parser.peek(), "A random term, an offset and strata can only be added, with +.")
        return True

    def _right_side(self) -> list[str]:
        """Read the right side, and return its operators, brackets and numbers, with a stand-in for each variable."""
        parser = self._parser
        pieces: list[str] = []
        open_brackets: list[Token] = []
        while True:
            may_be_special = not open_brackets and (not pieces or pieces[-1] == "+")
            if may_be_special and self._special():
                pieces = pieces[:-1]  # its + goes with it
                sign = parser.accept("+", "-")
                if sign is None:
                    return pieces
                if pieces or sign.kind == "-":
                    pieces.append(sign.kind)
                continue
            pieces += self._operand_in_brackets(open_brackets)
            operator = parser.accept(*_OPERATORS)
            if operator is None:
                break
            pieces.append(operator.kind)
        if open_brackets and parser.peek().kind == "end":
            raise parser.fault(open_brackets[-1], "This bracket is not closed.")
        if open_brackets:
            raise self._not_a_term()
        return pieces

    def _operand_in_brackets(self, open_brackets: list[Token]) -> list[str]:
        """Read an operand with the signs and brackets around it, return their pieces, and update `open_brackets`."""
        parser = self._parser
        pieces = []
        while token := parser.accept("(", "+", "-"):
            pieces.append(token.kind)
            if token.kind == "(":
                open_brackets.append(token)
        pieces.append(self._operand())
        while open_brackets and parser.accept(")"):
            pieces.append(")")
            open_brackets.pop()
        return pieces

    def _not_a_term(self) -> DataError:
        """Return the error for the next token, which cannot continue the right side."""
        parser = self._parser
        token = parser.peek()
        if token.kind == "|" and self._specials is not None:
            return parser.fault(token, "A random term stands in brackets of its own, and is added: y ~ x + (1 | id).")
        if token.kind == "|":
            return parser.fault(
                token,
                "There are no random effects or grouping bars here. For random effects, use fit_regression; for errors "
                "that allow for groups, cluster='id'.",
            )
        if token.kind in (*COMPARISONS, "&", "%", "%%", "//"):
            return parser.fault(token, "Put a comparison or arithmetic inside I(...), as in I(x > 0).")
        return parser.unexpected()

    def _operand(self) -> str:
        """Read a variable, a number or a dot, and return the piece that stands for it."""
        parser = self._parser
        token = parser.peek()
        if token.kind not in OPERANDS:
            raise parser.fault(token, "A term is missing here.")
        if token.kind == "text":
            raise parser.fault(token, f"A column's name takes backticks, not quotes: `{token.text}`.")
        if (token.kind, token.text) == ("name", "."):
            parser.accept("name")
            return "."
        tree = parser.operand()
        if token.kind == "number":
            return (
                str(tree.value) if isinstance(tree.value, int) else np.format_float_positional(min(tree.value, 1e200))
            )
        return stand_in(self._position(tree))

    def _position(self, tree: Node) -> int:
        """Return the position of this expression among the variables, to which it is added if it is new."""
        variable = _variable(tree)
        key = (tree.kind == "column", normalized(variable.name))
        if key not in self._positions:
            self._positions[key] = len(self._variables)
            self._variables.append(variable)
        return self._positions[key]


def _variable(tree: Node) -> Variable:
    """Return the variable of an expression. A bare column is named without its backticks."""
    return Variable(tree.text.strip("`") if tree.kind == "column" else printed(tree), tree)
