"""The parts of a formula that are no fixed terms: two-column outcomes, offsets, strata and random effects."""

from dataclasses import dataclass
from typing import NamedTuple

from ..tree import Node
from .syntax import Parser

PAIRS = ("cbind", "Surv")
SIDE_TERMS = ("offset", "strata")
_USAGE = {
    "cbind": ("cbind(yes, n - yes)", (2,)),
    "Surv": ("Surv(time, event) or Surv(start, stop, event)", (2, 3)),
    "offset": ("offset(log(years))", (1,)),
}
"""How each special function is written, and the numbers of arguments that it takes."""
_SURV_NAMES = {0: ("time",), 1: ("time2", "event"), 2: ("event",)}
"""R's names for the argument of `Surv` in each position."""


class Bar(NamedTuple):
    """What stands to the right of the bar in `(1 + x | a / b)`."""

    groupings: list[tuple[Node, ...]]
    """For each grouping, the columns whose combinations are its units."""
    is_correlated: bool


@dataclass(frozen=True)
class SpecialsParser:
    parser: Parser

    def starts(self, names: tuple[str, ...]) -> bool:
        """Return whether a call of one of these functions begins here."""
        return (
            self.parser.peek().kind == "name" and self.parser.peek().text in names and self.parser.peek(1).kind == "("
        )

    def call(self) -> tuple[str, list[Node]]:
        """Read the call that `starts` found, and return the function's name and its arguments."""
        parser = self.parser
        name = parser.peek()
        parser.accept("name")
        parser.accept("(")
        arguments: list[Node] = []
        while not arguments or parser.accept(","):
            if (
                name.text == "Surv"
                and parser.peek(1).kind == "="
                and parser.peek().text in _SURV_NAMES.get(len(arguments), ())
            ):
                parser.accept("name")
                parser.accept("=")
            arguments.append(parser.expression())
        if not parser.accept(")"):
            raise parser.unexpected()
        if name.text in _USAGE and len(arguments) not in _USAGE[name.text][1]:
            raise parser.fault(name, f"Write {_USAGE[name.text][0]}, with just these arguments.")
        if constant := next((argument for argument in arguments if not argument.columns), None):
            raise parser.fault(constant, f"Each argument of {name.text} must use a column.")
        return name.text, arguments

    def starts_random(self) -> bool:
        """Return whether a bracket opens here that directly holds a bar, as a random term's does."""
        depth = 0
        for ahead in range(len(self.parser.formula)):
            kind = self.parser.peek(ahead).kind
            if kind in ("(", "[", "{"):
                depth += 1
            elif kind in (")", "]", "}"):
                depth -= 1
            if depth <= 0 or kind == "end" or (kind, depth) == ("|", 1):
                return (kind, depth) == ("|", 1) and self.parser.peek().kind == "("
        return False

    def bar(self) -> Bar:
        """Read a random term from its bar to its closing bracket."""
        parser = self.parser
        parser.accept("|")
        is_correlated = not parser.accept("|")
        groupings: list[tuple[Node, ...]] = [(self._unit_column(),)]
        while operator := parser.accept(":", "/"):
            nested = (*groupings[-1], self._unit_column())
            if operator.kind == "/":  # a / b is a and a:b
                groupings.append(nested)
            else:
                groupings[-1] = nested
        if not parser.accept(")"):
            raise parser.fault(
                parser.peek(), "After the bar, name the units: id, a:b or a / b. For two, write two terms."
            )
        return Bar(groupings, is_correlated)

    def _unit_column(self) -> Node:
        """Read the column that identifies a random term's units. `C(id)` and `factor(id)` stand for `id`."""
        node = self.parser.operand()
        if node.kind == "call" and node.text in ("C", "factor", "as.factor") and len(node.children) == 1:
            node = node.children[0]
        if node.kind != "column":
            raise self.parser.fault(node, "After the bar stands the column that identifies the units.")
        return node
