"""The tree of one expression in a formula, and the name under which it is printed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LEVELS = (("|",), ("&",), COMPARISONS, ("+", "-"), ("*", "/", "%", "//"), ("%in%", "%%", "%/%"))
"""The binary operators, from the loosest to the tightest, as in R. Signs and powers bind tighter still."""

# Names are printed with Python's brackets, as formulaic and statsmodels print them. There a comparison is
# the loosest, so `(a > 0) & b` keeps its brackets.
_STRENGTH = {
    **{symbol: strength for strength, level in enumerate(LEVELS, 1) for symbol in level},
    **dict.fromkeys(COMPARISONS, 0),
    "^": 8,
    "**": 8,
}
_SIGN_STRENGTH = 7
_ATOM_STRENGTH = 9


@dataclass(frozen=True)
class Node:
    kind: str
    """`column`, `constant`, `call`, `coding`, `unary`, `binary`, `list` or `mapping`."""
    text: str
    """How a column, constant or function is printed; a unary operator; a list's brackets."""
    start: int
    stop: int
    value: Any = None
    """A column's name, or a constant."""
    children: tuple["Node", ...] = ()
    labels: tuple[str, ...] = ()
    """The operators between the children of a `binary`; the keyword, or "", of each argument of a call."""

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, each parent before its children."""
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the expression uses."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))


def printed(node: Node) -> str:
    """Return an expression in standard spacing, such as `I(dose ** 2)`."""
    if node.kind == "unary":
        loosest = _STRENGTH["^"] if node.text == "!" else _SIGN_STRENGTH
        return node.text + _bracketed(node.children[0], loosest)
    if node.kind == "binary":
        return _printed_binary(node)
    texts = [printed(child) for child in node.children]
    if node.kind == "call":
        arguments = [f"{keyword}={text}" if keyword else text for keyword, text in zip(node.labels, texts, strict=True)]
        return f"{node.text}({', '.join(arguments)})"
    if node.kind == "list":
        return node.text[0] + ", ".join(texts) + node.text[1:]
    if node.kind == "mapping":
        return "{" + ", ".join(f"{key}: {value}" for key, value in zip(texts[::2], texts[1::2], strict=True)) + "}"
    return node.text


def _printed_binary(node: Node) -> str:
    """Return operands joined by their operators, with only the brackets that precedence needs."""
    strength = _strength(node)
    first, *others = node.children
    is_power = strength == _STRENGTH["^"]
    if node.labels[0] in COMPARISONS:  # `(a & b) == c` needs its brackets in R
        left = right = _STRENGTH["+"]
    else:
        left, right = (strength + 1, strength) if is_power else (strength, strength + 1)
    text = _bracketed(first, left)
    for operator, child in zip(node.labels, others, strict=True):
        text += f" {operator} {_bracketed(child, right)}"
    return text


def _strength(node: Node) -> int:
    """Return how tightly a node binds when it is printed; higher is tighter."""
    if node.kind == "unary":
        return _STRENGTH["&"] + 1 if node.text == "!" else _SIGN_STRENGTH
    return _STRENGTH[node.labels[0]] if node.kind == "binary" else _ATOM_STRENGTH


def _bracketed(node: Node, loosest: int) -> str:
    """Return the node's text in brackets, unless it binds at least as tightly as `loosest`."""
    return printed(node) if _strength(node) >= loosest else f"({printed(node)})"
