"""From tokens to trees. A bare name is a column; only a name that is called is a function."""

import inspect
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...._options import suggestion
from ....errors import DataError
from ....language.tokens import Token
from ....language.vocabulary import normalized
from ..calculating.functions import CODINGS, FUNCTIONS, NOT_OFFERED, signature
from ..tree import COMPARISONS, LEVELS, Node
from .tokens import fault, is_plain_name, tokenize

MOST_DEPTH = 50
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None, "np.pi": np.pi}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
OPERANDS = ("name", "quoted", "number", "text", "(", "{")
"""The tokens that begin an operand."""


class Parser:
    """Reads expressions from a formula's tokens. `columns` are the table's, if there is one yet."""

    def __init__(self, formula: str, columns: Collection[str]) -> None:
        self.formula = formula
        self._columns = columns
        self._tokens = tokenize(formula)
        self._position = 0
        self._depth = 0

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._position + ahead, len(self._tokens) - 1)]

    def accept(self, *kinds: str) -> Token | None:
        """Consume and return the next token if it is of one of these kinds, and otherwise return `None`."""
        token = self.peek()
        if token.kind not in kinds:
            return None
        self._position += 1
        return token

    def fault(self, place: Token | Node, message: str) -> DataError:
        return fault(self.formula, place.start, place.stop, message)

    def unexpected(self) -> DataError:
        """Return the error for the next token, which cannot follow what was read."""
        token = self.peek()
        before = self._tokens[self._position - 1]
        if token.kind == "name" and token.text.startswith(".") and token.start == before.stop:
            return self.fault(token, "A method or attribute is more than arithmetic. Compute such a column first.")
        if token.kind == "[":
            return self.fault(token, "Indexing is more than arithmetic. Compute such a column first.")
        if token.kind == "=":
            return self.fault(token, "Write == to compare.")
        if token.kind in OPERANDS:
            message = "An operator is missing here."
            if before.kind in ("name", "number") and token.kind in ("name", "number"):
                message += " Put a name with spaces in backticks."
            return self.fault(token, message)
        return self.fault(token, f"Unexpected {token.text!r}." if token.text else "The formula ends too early.")

    def expression(self, level: int = 0) -> Node:
        """Read an expression whose operators bind at least as tightly as those of `LEVELS[level]`."""
        if level == len(LEVELS):
            return self._signed()
        children = [self.expression(level + 1)]
        operators = []
        while operator := self.accept(*LEVELS[level]):
            operators.append(operator.kind)
            children.append(self.expression(level + 1))
        return _binary(children, operators) if operators else children[0]

    def _signed(self) -> Node:
        """Read an operand with any signs before it and any power after it."""
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise self.fault(self.peek(), f"The expression is nested more than {MOST_DEPTH} deep. Simplify it.")
        if sign := self.accept("+", "-", "~", "!"):
            # R's `!a > b` negates the whole comparison.
            inner = self.expression(LEVELS.index(COMPARISONS)) if sign.kind == "!" else self._signed()
            node = Node("unary", sign.kind, sign.start, inner.stop, children=(inner,))
        else:
            node = self.operand()
            if power := self.accept("^", "**"):
                node = _binary([node, self._signed()], [power.kind])
        self._depth -= 1
        return node

    def operand(self) -> Node:
        """Read a column, a constant, a call, or whatever stands in brackets."""
        token = self.accept(*OPERANDS, "[")
        if token is None:
            raise self.fault(self.peek(), "A column or a number is missing here.")
        if token.kind in _CLOSERS:
            return self._bracket(token)
        if token.kind == "number":
            digits = token.text.replace("_", "")
            fits_a_float = len(digits) < 300
            number = int(digits) if digits.isdigit() and fits_a_float else float(digits)
            return Node("constant", repr(number), token.start, token.stop, number)
        if token.kind == "text":
            return Node("constant", repr(token.text), token.start, token.stop, token.text)
        if token.kind == "quoted":
            return Node("column", f"`{token.text}`", token.start, token.stop, normalized(token.text))
        return self._call(token) if self.peek().kind == "(" else self._name(token)

    def _name(self, token: Token) -> Node:
        """Return the node of a bare name: a constant such as `TRUE`, unless the table has a column of that name."""
        name = normalized(token.text)
        if name in _CONSTANTS and name not in self._columns:
            return Node("constant", name, token.start, token.stop, _CONSTANTS[name])
        if name == "pi" and self._columns and name not in self._columns:
            return Node("constant", name, token.start, token.stop, np.pi)
        return Node("column", token.text, token.start, token.stop, name)

    def _closing_bracket(self, opening: Token) -> Token:
        """Consume and return the bracket that closes `opening`, and refuse any other token."""
        if closing := self.accept(_CLOSERS[opening.kind]):
            return closing
        if self.peek().kind in ("end", "~", *_CLOSERS.values()):
            raise self.fault(opening, "This bracket is not closed.")
        raise self.unexpected()

    def _bracket(self, opening: Token) -> Node:
        """Read a bracketed expression, a list, or a mapping such as `{'linear': [-1, 0, 1]}`."""
        items = [self.expression()]
        is_mapping = opening.kind == "{" and self.peek().kind == ":"
        is_list = opening.kind == "["
        while self.accept(":" if is_mapping and len(items) % 2 else ","):
            is_list = True
            if self.peek().kind != _CLOSERS[opening.kind]:
                items.append(self.expression())
        if is_mapping and len(items) % 2:
            raise self.fault(items[-1], "This key has no value.")
        closing = self._closing_bracket(opening)
        if not is_list:
            return replace(items[0], start=opening.start, stop=closing.stop)
        brackets = "(,)" if opening.kind == "(" and len(items) == 1 else opening.kind + closing.kind
        return Node("mapping" if is_mapping else "list", brackets, opening.start, closing.stop, children=tuple(items))

    def _call(self, name: Token) -> Node:
        """Read the arguments that follow a function's name, and return the checked call."""
        if name.text not in FUNCTIONS and name.text != "Q":
            raise self.fault(name, self._no_such_function(name.text))
        opening = self.peek()
        self.accept("(")
        keywords: list[str] = []
        arguments: list[Node] = []
        while self.peek().kind != ")":
            keyword = ""
            if self.peek().kind == "name" and self.peek(1).kind == "=":
                keyword = self.peek().text
                self._position += 2
            keywords.append(keyword)
            arguments.append(self.expression())
            if not self.accept(","):
                break
        stop = self._closing_bracket(opening).stop
        call = Node("call", name.text, name.start, stop, children=tuple(arguments), labels=tuple(keywords))
        return self._quoted_column(call) if name.text == "Q" else self._checked(call)

    def _quoted_column(self, call: Node) -> Node:
        """Return the column that `Q('net pay')` names, which is patsy's way to write an awkward name."""
        if [(child.kind, type(child.value)) for child in call.children] != [("constant", str)]:
            raise self.fault(call, "Q takes a column's name in quotes, as in Q('net pay').")
        name = call.children[0]
        return Node("column", f"Q({name.text})", call.start, call.stop, normalized(name.value))

    def _checked(self, call: Node) -> Node:
        """Match the arguments to the function's. A bare name where a coding belongs, `C(g, Sum)`, is that coding."""
        positional = [index for index, keyword in enumerate(call.labels) if not keyword]
        named = {keyword: index for index, keyword in enumerate(call.labels) if keyword}
        expected = signature(call.text)
        try:
            if len(positional) + len(named) < len(call.labels):
                raise TypeError("an argument is given twice")
            bound = expected.bind(*positional, **named)
        except TypeError as error:
            # A positional-only parameter just tells `contr.treatment(2)` from `contr.treatment(base=2)`.
            usage = ", ".join(
                _usage(parameter)
                for parameter in expected.parameters.values()
                if parameter.kind != parameter.POSITIONAL_ONLY
            )
            raise self.fault(call, f"In this call, {error}. Write {call.text}({usage}).") from None
        children = list(call.children)
        index = bound.arguments.get("contrasts")
        if index is not None and children[index].kind == "column":
            coding = children[index]
            if coding.value not in CODINGS:
                advice = suggestion(coding.value, CODINGS) or " Use one such as contr.sum."
                raise self.fault(coding, f"{coding.value!r} is not a contrast coding.{advice}")
            children[index] = replace(coding, kind="coding")
        return replace(call, children=tuple(children))

    def _no_such_function(self, name: str) -> str:
        """Return the message for a call of something that formulas do not offer."""
        if name in NOT_OFFERED:
            return f"{name}() is not available. {NOT_OFFERED[name]}"
        if name in self._columns:
            return f"{name!r} is a column, not a function. An operator is missing after it."
        return (
            f"{name}() is more than arithmetic and the functions that formulas offer.{suggestion(name, FUNCTIONS)} "
            "Otherwise, compute such a column first."
        )


def backtick_hint(formula: str, columns: Collection[str]) -> str:
    """Return advice if a column that needs backticks stands in the formula without them, or else an empty text."""
    for name in sorted(columns, key=len, reverse=True):
        written = name in formula and not any(f"{quote}{name}{quote}" in formula for quote in "`'\"")
        if written and any(map(str.isalpha, name)) and not is_plain_name(name):
            return f"To use the column {name!r}, put it in backticks: `{name}`."
    return ""


def _binary(children: list[Node], operators: list[str]) -> Node:
    return Node("binary", "", children[0].start, children[-1].stop, children=tuple(children), labels=tuple(operators))


def _usage(parameter: inspect.Parameter) -> str:
    """Return a parameter as it is shown in advice on a call, such as `x` or `df=...`."""
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "..."
    return parameter.name if parameter.default is parameter.empty else f"{parameter.name}=..."
