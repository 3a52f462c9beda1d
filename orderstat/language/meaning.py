"""From the tree to expressions: one row `larger - smaller` for each comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from .._options import listing, suggestion
from ..errors import HypothesisError, warn
from .expressions import Expression, Operation, apply_operation, combine, difference, linear_predictor, uses_abs
from .scale import on_its_scale
from .shapes import Expansion, Shape
from .syntax import MOST_DEPTH, MOST_ROWS, Node, Parser
from .tokens import ARITHMETIC, Source, Token
from .vocabulary import Vocabulary

_MOST_TOKENS = 60
"""The most tokens of a side, with its definitions written out, that are still thought readable."""


class NotConvex(HypothesisError):
    """The hypothesis is a union of regions."""


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a comparison, as written and in the model's labels."""

    text: str
    label: str
    value: Expression
    tokens: tuple[Token, ...] = ()
    """The tokens in the model's names, with definitions written out; none if they would be too many to read."""
    between: tuple["Side", ...] = ()
    """For a slope of a concave or convex shape, the two values that it joins."""
    core: "Side | None" = None
    """If a number is added to the side, what it is added to: `ref` for `ref - 0.15`."""
    within_abs: "Side | None" = None
    """If the side is an absolute value, its argument."""

    def shifted(self, amount: float) -> "Side":
        """Return the side with a number added."""
        if not amount:
            return self
        value = combine([(1.0, self.value), (1.0, Expression(0 * self.value.coefficients, amount))])
        if value.is_constant:
            return Side(f"{value.constant:.15g}", f"{value.constant:.15g}", value)
        added = f" {'+' if amount > 0 else '-'} {abs(amount):.15g}"
        return Side(self.text + added, self.label + added, value, core=self)

    @property
    def names(self) -> list[str]:
        """The model's names in this side, without those of functions."""
        following = (*self.tokens[1:], None)
        is_function = [after is not None and after.kind == "(" for after in following]
        return [
            token.text
            for token, skip in zip(self.tokens, is_function, strict=False)
            if token.kind == "name" and not skip
        ]


@dataclass(frozen=True, eq=False)
class Step:
    """One comparison."""

    text: str
    relation: str
    sides: tuple[Side, Side]
    side: str = ""
    """Which of the rows of an absolute value this is."""

    @property
    def is_tested_on_link(self) -> bool:
        """Whether it compares two `Response[...]`, whose row is their difference on the link's scale."""
        return all(linear_predictor(side.value) for side in self.sides)

    @property
    def left(self) -> str:
        return self.sides[0].label

    @property
    def right(self) -> str:
        return self.sides[1].label

    @property
    def label(self) -> str:
        return f"{self.left} {self.relation} {self.right}" + (f" ({self.side})" if self.side else "")


class Reader:
    """Gives one text its meaning in one vocabulary."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.shapes: list[Shape] = []
        self._vocabulary = vocabulary
        self._source = Source.of_normalized(text, vocabulary.index)
        self._definitions: dict[str, Node] = {}
        self._known: dict[str, Expression] = {}
        self._exponentials: dict[str, Expression] = {}
        self._translations: dict[str, str] = {}
        self._open: list[str] = []
        """The names that are being resolved, which show a definition in terms of itself."""
        self._curved: set[int] = set()
        """Where each slope of a concave or convex shape starts in the text."""
        self._margins: set[int] = set()
        """Where each margin starts in the text."""
        self._compared: list[tuple[Node, str | None, Expression]] = []
        """Each comparison, the side that it bounds by a constant if it does, and its row."""
        self._depth = 0

    @property
    def text(self) -> str:
        """The text that is read. Once the comparisons are read, its shapes are written out."""
        return self._source.text

    @property
    def mentioned(self) -> list[str]:
        """The names read so far that are the model's, in order of appearance."""
        reported = (
            self._vocabulary.reported(self._model_name(name)) for name in self._known if name not in self._definitions
        )
        return list(dict.fromkeys(filter(None, reported)))

    def expression(self) -> Expression:
        """Read the text as one expression, without a relation."""
        self._source = on_its_scale(self._source, self._vocabulary, is_expression=True)
        with np.errstate(all="ignore"):
            return self._vocabulary.anchored(self._value(Parser(self._source).expression()))

    def comparisons(self) -> tuple[list[Step], list[Expression], str]:
        """Return every comparison, the row of each, and the whole hypothesis in the model's labels."""
        written = on_its_scale(self._source, self._vocabulary, is_expression=False)
        expansion = Expansion(written, self._vocabulary)
        clauses = expansion.clauses
        self._source = expansion.source
        self.shapes = expansion.shapes
        self._curved = expansion.curved
        self._margins = expansion.margins
        steps: list[Step] = []
        rows: list[Expression] = []
        with np.errstate(all="ignore"):
            self._define([clause for clause in clauses if clause.kind == "definition"], expansion.templates)
            for chain in (clause for clause in clauses if clause.kind == "chain"):
                for step, row in self._chain(chain, MOST_ROWS - len(rows)):
                    steps.append(step)
                    rows.append(row)
        if not rows:
            raise HypothesisError("The hypothesis states nothing. Write a comparison, such as 'b > a > 0'.")
        self._check_ranges()
        ends = ((clause.start, max(clause.stop, clause.children[-1].stop)) for clause in expansion.written_clauses)
        return steps, rows, "; ".join(self._label(written, *span) for span in ends)

    def _fault(self, node: Node, message: str) -> HypothesisError:
        return self._source.fault(node.start, node.stop, message)

    def _define(self, definitions: list[Node], templates: set[str]) -> None:
        """Record the definitions, and check each that is not only taken at levels."""
        for node in definitions:
            if node.text in self._definitions or self._lookup(node, translating=False) is not None:
                raise self._fault(node, f"{node.text!r} already has a meaning. Choose another name.")
            self._definitions[node.text] = node.children[0]
        for node in definitions:
            if node.text not in templates:
                self._name(node)

    def _chain(self, chain: Node, room: int) -> list[tuple[Step, Expression]]:
        """Return the steps of a chain with their rows, of which there may be at most `room`."""
        sides = [
            [(member, self._side(member)) for member in (side.children if side.kind == "list" else (side,))]
            for side in chain.children
        ]
        comparisons: list[tuple[Step, Expression]] = []
        for lefts, relation, rights in zip(sides, chain.operators, sides[1:], strict=False):
            for (left, on_left), (right, on_right) in product(lefts, rights):
                first, second = on_left.value, on_right.value
                whole = Node("chain", left.start, right.stop)
                row = self._checked(
                    whole, difference(second, first) if relation.kind == "<" else difference(first, second)
                )
                # Against 0, a label could as well mean its difference from the reference level.
                if not any(side.is_constant and not side.constant for side in (first, second)):
                    row = self._vocabulary.anchored(row)
                if row.is_constant:
                    numbers = [node.text for node in (left, right) if node.kind == "number"]
                    advice = next(filter(None, map(self._vocabulary.hint, numbers)), " Remove it.")
                    raise self._fault(whole, f"This comparison does not depend on any estimate.{advice}")
                self._compared.append((whole, _bounded_side(on_left, on_right), row))
                self._check_numbers((left, right))
                text = f"{on_left.text} {relation.text} {on_right.text}"
                for side, part in self._without_abs(whole, row, relation.kind == "=", room - len(comparisons)):
                    comparisons.append((Step(text, relation.kind, (on_left, on_right), side), part))
        return comparisons

    def _check_ranges(self) -> None:
        """Refuse a number that the data cannot speak to, unless it only leaves one end of a range open."""
        bounded = {side for _, side, row in self._compared if side and not _is_decided_by_range(row)}
        for node, side, row in self._compared:
            is_open_end = side in bounded and row.range is not None and row.range.low >= 0
            if _is_decided_by_range(row) and not is_open_end:
                message = (
                    "This number is larger than any difference that these quantities can have, so the data cannot "
                    "speak to it. For proportions, write 10 percentage points as 0.10."
                )
                raise self._fault(node, message)

    def _side(self, node: Node) -> Side:
        """Return a node as one side of a comparison, with its value, its label and the parts that reports need."""
        value = self._value(node)
        ends: Sequence[Node] = ()
        if node.start in self._curved:
            ends = _unbracketed(node.children[0] if node.kind == "product" else node).children[::-1]
        whole = _unbracketed(node)
        core = None if ends else self._core(whole)
        is_absolute = (whole.kind, whole.text) == ("call", "abs")
        return Side(
            text=" ".join(self.text[node.start : node.stop].split("\n")),
            label=self._label(self._source, node.start, node.stop),
            value=value,
            tokens=self._written_out(node),
            between=tuple(self._side(_unbracketed(end)) for end in ends),
            core=None if core is None else self._side(core),
            within_abs=self._side(_unbracketed(whole.children[0])) if is_absolute else None,
        )

    def _core(self, node: Node) -> Node | None:
        """Return a sum without the numbers at its two ends, or `None` if it has no such numbers."""
        if node.kind != "sum":
            return None
        varying = [index for index, child in enumerate(node.children) if not self._value(child).is_constant]
        if not varying or node.operators[varying[0]].kind == "-":
            return None
        kept = slice(varying[0], varying[-1] + 1)
        terms = node.children[kept]
        if len(terms) == len(node.children):
            return None
        if len(terms) == 1:
            return terms[0]
        return Node("sum", terms[0].start, terms[-1].stop, "", terms, node.operators[kept])

    def _written_out(self, node: Node) -> tuple[Token, ...]:
        """Return a node's tokens in the model's names, with definitions written out; none if they are too many."""
        pending = list(self._source.between(*_unbracketed(node)[1:3]))[::-1]
        tokens: list[Token] = []
        while pending and len(tokens) + len(pending) <= _MOST_TOKENS:
            token = pending.pop()
            if token.kind != "name" or token.text not in self._definitions:
                tokens.append(token._replace(text=self._model_name(token.text)))
                continue
            inner = list(self._source.between(*_unbracketed(self._definitions[token.text])[1:3]))
            if len(inner) > 1 and (tokens or pending):
                inner = [Token("(", "(", 0, 0), *inner, Token(")", ")", 0, 0)]
            pending += inner[::-1]
        return () if pending else tuple(tokens)

    def _without_abs(self, node: Node, row: Expression, equal: bool, room: int) -> list[tuple[str, Expression]]:
        """Return the rows without `abs` that say the same as this one, each with the name of its side.

        `c - abs(x) >= 0` holds exactly when `c - x >= 0` and `c + x >= 0` both do.
        """
        rows: list[tuple[str, Expression]] = []
        pending = [("", row)]
        while pending:
            if len(rows) + len(pending) > room:
                raise self._fault(node, f"The hypothesis has more than {MOST_ROWS} rows, which is the limit.")
            side, row = pending.pop()
            atom = next((term for term in row.terms if isinstance(term, Operation) and term.name == "abs"), None)
            if atom is None and not uses_abs(row):
                if not row.is_constant or row.constant < 0:
                    rows.append((side, row))
                continue
            if atom is None or equal or row.terms[atom] > 0:
                message = (
                    "abs() may only be bounded from above, as in abs(a - b) < 1. This use allows separate regions (it "
                    "is not convex), for which the tests do not hold. State the signs you expect, or use compare."
                )
                raise NotConvex(str(self._fault(node, message)))
            rest = Expression(
                row.coefficients, row.constant, {term: weight for term, weight in row.terms.items() if term is not atom}
            )
            for name, sign in (("lower side", -1.0), ("upper side", 1.0)):
                part = combine([(1.0, rest), (sign * row.terms[atom], atom.arguments[0])])
                pending.append((f"{side}, {name}" if side else name, part))
        return rows

    def _value(self, node: Node) -> Expression:
        """Return the expression that a node stands for."""
        self._depth += 1
        if self._depth > 4 * MOST_DEPTH + 4:
            raise self._fault(node, "The definitions are nested too deeply. Simplify them.")
        value = self._checked(node, self._unchecked(node))
        self._depth -= 1
        return value

    def _checked(self, node: Node, value: Expression) -> Expression:
        """Return the expression, unless its numbers are out of range or it is nested too deeply."""
        numbers = [*value.coefficients[value.coefficients != 0].tolist(), value.constant, *value.terms.values()]
        can_be_squared = all(1e-100 <= abs(number) <= 1e100 for number in numbers if number)
        if not can_be_squared:
            raise self._fault(node, "This is undefined, or beyond the range 1e-100 to 1e100. Check the arithmetic.")
        if value.depth > MOST_DEPTH:
            raise self._fault(node, f"The expression is nested more than {MOST_DEPTH} deep. Simplify it.")
        return value

    def _unchecked(self, node: Node) -> Expression:
        """Return the expression that a node stands for, without a check of its numbers and depth."""
        if node.kind == "number":
            return Expression(np.zeros(len(self._vocabulary.parameters)), float(node.text))
        if node.kind == "name":
            return self._name(node)
        if node.kind == "list":
            raise self._fault(node, "A list can only be a whole side of a relation, as in (a, b) > c.")
        values = [self._value(child) for child in node.children]
        if node.kind == "sum":
            self._check_numbers(node.children)
            signs = [-1.0 if operator.kind == "-" else 1.0 for operator in node.operators]
            return combine(list(zip(signs, values, strict=True)))
        varying = [
            operator.kind for operator, value in zip(node.operators, values, strict=False) if not value.is_constant
        ]
        if varying != ["*"]:  # not just a multiple
            values = [self._vocabulary.anchored(value) for value in values]
        if node.kind == "product":
            result = values[0]
            for operator, value in zip(node.operators[1:], values[1:], strict=True):
                result = self._checked(node, apply_operation(operator.kind, result, value))
            return result
        value = apply_operation(node.text if node.kind == "call" else "^", *values)
        if node.text == "exp":  # one atom, so that exp(a) / (1 + exp(a)) is seen to be a share
            value = self._exponentials.setdefault(self.text[node.start : node.stop], value)
        return value

    def _check_numbers(self, nodes: Sequence[Node]) -> None:
        """Warn of a number that stands beside a bare label and is a label too, since it may be meant as that one."""
        names = [node.text for node in nodes if node.kind == "name"]
        others = (node for node in nodes if node.kind != "name" and node.start not in self._margins)
        written = (self.text[node.start : node.stop].replace("−", "-") for node in others)
        for number in filter(ARITHMETIC.fullmatch, written if names else ()):
            if label := next(filter(None, (self._vocabulary.label_beside(number, name) for name in names)), None):
                constant = f"0{number}" if number.startswith("-") else f"+{number}"
                warn(
                    "ambiguous name",
                    f"{number} is read as the constant {number}, but it is also a label. For that level, write "
                    f"`{label}` in backticks; for the constant without this warning, write {constant}.",
                )

    def _lookup(self, node: Node, *, translating: bool = True) -> Expression | None:
        """Return the model's expression for a name, or for another spelling of it; `None` if it has none."""
        try:
            value = self._vocabulary.lookup(node.text)
            if value is None and translating and (translation := self._vocabulary.translated(node.text)):
                self._translations[node.text] = translation
                return self._vocabulary.lookup(translation)
        except HypothesisError as error:
            raise self._fault(node, str(error)) from None
        return value

    def _model_name(self, name: str) -> str:
        """Return the model's name for one that was written in another spelling, such as R's."""
        return self._translations.get(name, name)

    def _name(self, node: Node) -> Expression:
        """Return the expression for a name of the model or of a definition, and refuse any other."""
        name = node.text
        if name in self._known:
            return self._known[name]
        if name in self._open:
            raise self._fault(node, f"{name!r} is defined in terms of itself.")
        self._open.append(name)
        value = self._value(self._definitions[name]) if name in self._definitions else self._lookup(node)
        self._open.pop()
        if value is None:
            names = [*self._vocabulary.names, *self._definitions]
            advice = self._vocabulary.hint(name) or suggestion(name, [*names, *self._vocabulary.labels])
            raise self._fault(node, f"Unknown name {name!r}.{advice} The names are: {listing(names)}.")
        self._known[name] = value
        return value

    def _label(self, source: Source, start: int, stop: int) -> str:
        """Return a range of the text in the model's labels, with spaces around its relations."""
        parts, end = [], start
        for token in source.between(start, stop):
            text = self._vocabulary.describe(self._model_name(token.text)) if token.kind == "name" else token.text
            is_relation = token.kind in (">", "<", "=")
            parts.append((" " if token.start > end or is_relation else "") + text)
            end = token.stop - 1 if is_relation else token.stop  # so that a space also follows a relation
        return "".join(parts)


def _bounded_side(left: Side, right: Side) -> str | None:
    """Return the label of the side that is compared with a constant, or `None` if neither is."""
    if left.value.is_constant:
        return "".join(right.label.split())
    return "".join(left.label.split()) if right.value.is_constant else None


def _is_decided_by_range(row: Expression) -> bool:
    """Say whether a comparison of several bounded quantities holds, or fails, whatever their values."""
    if row.range is None or len(row.terms) < 2 or not row.constant or not np.isfinite(row.range.high - row.range.low):
        return False
    return row.range.low >= 0 or row.range.high <= 0


def _unbracketed(node: Node) -> Node:
    while node.kind == "sum" and node.operators[0].text == "(":
        node = node.children[0]
    return node
