"""From tokens to a tree. Nothing here knows what a name means."""

from typing import NamedTuple

from .._options import suggestion
from ..errors import HypothesisError
from .tokens import Source, Token

MOST_DEPTH = 50
MOST_ROWS = 1000
FUNCTIONS = ("exp", "log", "sqrt", "abs")
EXTREMES = ("peak", "valley", "highest", "lowest")
"""The shapes that leave open at which level the top or the bottom lies."""
SHAPES = {"increasing": "<", "decreasing": ">", "concave": ">", "convex": "<", **dict.fromkeys(EXTREMES, "<")}
"""Each shape's relation between neighbouring values, or for a bend between neighbouring slopes.

An extreme is read as a chain only to find its levels' values.
"""
_BACKTICKS = "A name with a space needs backticks."
_LEVELS = (("sum", ("+", "-")), ("product", ("*", "/")))
"""The binary operators, from the lowest precedence to the highest."""


class Node(NamedTuple):
    """A part of the syntax tree, with its place in the text."""

    kind: str
    """One of `name`, `number`, `call`, `power`, `sum`, `product`, `list`, `chain`, `definition`, `shape`, `each`."""
    start: int
    stop: int
    text: str = ""
    children: tuple["Node", ...] = ()
    operators: tuple[Token, ...] = ()
    """For a sum or product, the operator before each child; for a chain, those between the children."""
    margin: "Node | None" = None
    """For a shape, the amount that each step has to exceed."""


class Parser:
    """A recursive-descent parser of one source."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens = source.tokens
        self._position = self._depth = 0

    def clauses(self) -> list[Node]:
        """Parse the whole text as a hypothesis, and return its clauses."""
        clauses = []
        while self._peek.kind != "end":
            if not self._accept(";", ","):
                clauses.append(self._with_grouping(self._clause()))
                self._expect_end(";", ",", "end")
        return clauses

    def expression(self) -> Node:
        """Parse the whole text as one expression, without a relation."""
        node = self._level()
        self._accept(";")
        self._expect_end("end")
        return node

    @property
    def _peek(self) -> Token:
        return self._tokens[self._position]

    def _accept(self, *kinds: str) -> Token | None:
        """Consume and return the next token if it is of one of these kinds; otherwise return `None`."""
        token = self._peek
        if token.kind not in kinds:
            return None
        self._position += 1
        return token

    def _fault(self, place: Token | Node, message: str) -> HypothesisError:
        return self._source.fault(place.start, place.stop, message)

    def _expect_end(self, *kinds: str) -> None:
        """Refuse the next token unless it is of one of these kinds."""
        token = self._peek
        if token.kind in kinds:
            return
        if token.kind in ("name", "number", "("):
            raise self._fault(token, "An operator is missing here. Write 2*a for a product, and ; between clauses.")
        raise self._fault(token, f"Unexpected {token.text!r}.")

    def _with_grouping(self, clause: Node) -> Node:
        """Parse each `for each sex` that follows a clause, and return the clause with those factors."""
        factors = []
        while self._accept_words("for", "each") or self._accept_words("\n", "for", "each"):
            factors.append(self._factor())
        if factors and clause.kind == "definition":
            raise self._fault(factors[0], "A definition takes no 'for each'. Put it after the comparison instead.")
        if self._peek.text in ("for", "by", "within") or (factors and self._peek.kind == "name"):
            raise self._fault(self._peek, f"Name each grouping as in 'for each sex for each site'. {_BACKTICKS}")
        return Node("each", clause.start, factors[-1].stop, "", (clause, *factors)) if factors else clause

    def _accept_words(self, *words: str) -> bool:
        """Consume the next tokens if they are these words, and say whether they were."""
        is_next = tuple(token.text for token in self._tokens[self._position : self._position + len(words)]) == words
        if is_next:
            self._position += len(words)
        return is_next

    def _factor(self) -> Node:
        """Parse a factor's name, with any levels in brackets, or as a formula writes it: `C(dose)`."""
        first = self._accept("name")
        is_wrapped = first is not None and first.text in ("C", "factor", "as.factor", "smooth") and self._accept("(")
        name = self._accept("name") if is_wrapped else first
        last = self._accept(")") if is_wrapped else name
        if first is None or name is None or last is None:
            raise self._fault(self._peek, f"The name of a factor is missing here. {_BACKTICKS}")
        return Node("name", first.start, last.stop, name.text)

    def _shape(self, word: Token) -> Node:
        """Parse what follows a shape's opening bracket: its factor, and any expression and margin."""
        children = [self._factor()]
        margin = self._margin()
        if margin is None and self._accept(","):
            children.append(self._level())
            margin = self._margin()
        closing = self._accept(")")
        if closing is None:
            raise self._fault(
                self._peek,
                f"Write {word.text}(dose), {word.text}(dose[low, high]) for some levels, or {word.text}(time, b - a) "
                f"for an expression at each level. A margin comes last, as in margin=0.5. {_BACKTICKS}",
            )
        return Node("shape", word.start, closing.stop, word.text, tuple(children), margin=margin)

    def _margin(self) -> Node | None:
        return self._level() if self._accept_words(",", "margin", "=") else None

    def _clause(self) -> Node:
        """Parse a shape, a definition, or a chain of comparisons."""
        word = self._peek
        if word.text in SHAPES and self._accept_words(word.text, "("):
            return self._shape(word)
        first = self._level()
        if mark := self._accept(":="):
            if first.kind != "name":
                raise self._fault(mark, "The left side of := must be a single new name.")
            return Node("definition", first.start, first.stop, first.text, (self._level(),))
        sides, relations = [first], []
        while relation := self._accept(">", "<", "="):
            relations.append(relation)
            sides.append(self._level())
        if not relations:
            self._expect_end(";", ",", "end")
            raise self._fault(first, "This clause has no relation. Compare it to something with >, < or =.")
        return Node("chain", first.start, sides[-1].stop, "", tuple(sides), tuple(relations))

    def _level(self, level: int = 0) -> Node:
        """Parse an expression whose operators have at least this precedence: 0 for a sum, and 1 for a product."""
        if level == len(_LEVELS):
            return self._signed()
        kind, symbols = _LEVELS[level]
        children = [self._level(level + 1)]
        operators = [Token(symbols[0], "", children[0].start, children[0].start)]
        while operator := self._accept(*symbols):
            operators.append(operator)
            children.append(self._level(level + 1))
        if len(children) == 1:
            return children[0]
        return Node(kind, children[0].start, children[-1].stop, "", tuple(children), tuple(operators))

    def _signed(self) -> Node:
        """Parse an operand with any signs before it, and any exponent after it."""
        self._depth += 1
        if self._depth > MOST_DEPTH + 1:  # the outermost level is no nesting
            raise self._fault(self._peek, f"The expression is nested more than {MOST_DEPTH} deep. Simplify it.")
        if sign := self._accept("+", "-"):
            inner = self._signed()
            node = Node("sum", sign.start, inner.stop, "", (inner,), (sign,))
        else:
            node = self._operand()
            if self._accept("^"):
                exponent = self._signed()
                node = Node("power", node.start, exponent.stop, "", (node, exponent))
        self._depth -= 1
        return node

    def _operand(self) -> Node:
        """Parse a name, a number, a call of a function, or a bracket."""
        token = self._accept("name", "number", "(")
        if token is None:
            raise self._fault(self._peek, "A name or a number is missing here.")
        if token.kind == "(":
            return self._bracket(token)
        if token.kind == "name" and (opening := self._accept("(")):
            if token.text in SHAPES:
                raise self._fault(token, f"{token.text}(...) is a whole clause of a hypothesis, and has no value.")
            if token.text not in FUNCTIONS:
                raise self._fault(
                    token,
                    f"{token.text!r} is not a function.{suggestion(token.text, [*FUNCTIONS, *SHAPES])} There are "
                    f"{', '.join(FUNCTIONS)}, and the shapes {', '.join(SHAPES)}. "
                    "If it starts a name, check its spelling in `names`.",
                )
            inner = self._bracket(opening)
            return Node("call", token.start, inner.stop, token.text, (inner,))
        return Node(token.kind, token.start, token.stop, token.text)

    def _bracket(self, opening: Token) -> Node:
        """Parse what follows an opening bracket: a list, or an expression, which becomes a sum of one term."""
        items = [self._level()]
        while self._accept(","):
            items.append(self._level())
        closing = self._accept(")")
        if closing is None:
            if self._peek.kind in ("name", "number", "("):
                self._expect_end(")")
            raise self._fault(
                opening, "This bracket is not closed. Brackets hold arithmetic or a list, not a relation."
            )
        if len(items) > 1:
            return Node("list", opening.start, closing.stop, "", tuple(items))
        return Node("sum", opening.start, closing.stop, "", tuple(items), (opening._replace(kind="+"),))
