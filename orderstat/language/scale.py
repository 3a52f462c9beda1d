"""What a bare label means in a model with a link, where it could be its level's mean or the link of that mean.

An order or a difference of labels is on the link's scale, in the direction of the mean. A ratio or a multiple is of the
means. Where that is not how the names would be read, the text is written anew with `Response[...]` or `Fitted[...]`.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..errors import OrderstatError, warn
from .expressions import RULES
from .levels import quoted
from .ranges import LINKS
from .syntax import Node, Parser
from .tokens import Source
from .vocabulary import Vocabulary


class _Weights(NamedTuple):
    """How an expression depends on the levels' values, as far as it is linear in them."""

    positive: float = 0.0
    """The sum of the levels' positive weights."""
    negative: float = 0.0
    """The size of the sum of the levels' negative weights."""
    constant: float | None = None
    """The expression's value, if it holds no estimate."""

    @property
    def is_difference(self) -> bool:
        """Whether the origin of the link's scale cancels."""
        return math.isclose(self.positive, self.negative)

    @property
    def is_nearly_difference(self) -> bool:
        """Whether the weights cancel to within 2%, as rounded ones do in `0.33 * (a + b + c) - d`."""
        return math.isclose(self.positive, self.negative, rel_tol=0.02)

    @property
    def has_both_signs(self) -> bool:
        """Whether some levels are set against others."""
        return bool(self.positive and self.negative)

    def times(self, factor: float) -> "_Weights":
        positive, negative = (self.positive, self.negative) if factor > 0 else (self.negative, self.positive)
        constant = None if self.constant is None else factor * self.constant
        return _Weights(abs(factor) * positive, abs(factor) * negative, constant)


def _total(parts: Sequence[_Weights]) -> _Weights:
    """Return the weights of a sum of expressions."""
    constants = [part.constant for part in parts if part.constant is not None]
    constant = sum(constants) if len(constants) == len(parts) else None
    return _Weights(sum(part.positive for part in parts), sum(part.negative for part in parts), constant)


def _linear_weights(node: Node, parts: Sequence[_Weights]) -> _Weights | None:
    """Return the weights of a sum, a multiple or a constant from those of its `parts`; `None` for anything else."""
    signs = [operator.kind for operator in node.operators]
    if node.kind == "sum":
        return _total([part.times(-1 if sign == "-" else 1) for sign, part in zip(signs, parts, strict=True)])
    if node.kind == "product":
        return _multiple(signs, parts)
    if node.kind == "list" or any(part.constant is None for part in parts):
        return None
    rule = RULES[node.text if node.kind == "call" else "^"]
    return _Weights(constant=float(rule(*(np.float64(part.constant) for part in parts))[0]))


def _multiple(signs: Sequence[str], parts: Sequence[_Weights]) -> _Weights | None:
    """Return the weights of a product, or `None` if it divides by an estimate or has several factors that hold one."""
    factor: float = 1
    varying: list[_Weights] = []
    for sign, part in zip(signs, parts, strict=True):
        if part.constant is not None:
            constant = np.float64(part.constant)
            factor *= constant if sign == "*" else 1 / constant
        elif sign != "*" or varying:
            return None
        else:
            varying.append(part)
    return varying[0].times(float(factor)) if varying else _Weights(constant=float(factor))


def _sides(clause: Node) -> list[tuple[Node, ...]]:
    """Return the members of each side of a chain. A shape's expression, or a lone one, is a single side."""
    if clause.kind == "chain":
        return [side.children if side.kind == "list" else (side,) for side in clause.children]
    return [clause.children[1:] if clause.kind == "shape" else (clause,)]


def _is_plain_order(clause: Node) -> bool:
    """Say whether the clause holds on every scale alike. A curvature or a margin does not."""
    return clause.text not in ("concave", "convex") and clause.margin is None


def on_its_scale(source: Source, vocabulary: Vocabulary, *, is_expression: bool) -> Source:
    """Return the source, rewritten where needed so that its names leave no doubt about their scale."""
    if vocabulary.link in (None, "identity"):
        return source
    clauses = [Parser(source).expression()] if is_expression else Parser(source).clauses()
    definitions = {clause.text: clause.children[0] for clause in clauses if clause.kind == "definition"}
    changes: dict[tuple[int, int], str] = {}
    for clause in (clause for clause in clauses if clause.kind != "definition"):
        with np.errstate(all="ignore"), suppress(RecursionError):  # reading the text reports too deep a nesting
            changes |= _Clause(source, vocabulary, definitions).changes(clause)
    return source.rewritten(changes, vocabulary.index) if changes else source


class _Clause:
    """Finds how one clause uses its labels."""

    def __init__(self, source: Source, vocabulary: Vocabulary, definitions: dict[str, Node]) -> None:
        self._source = source
        self._vocabulary = vocabulary
        self._definitions = definitions
        self._link = str(vocabulary.link)
        self._is_decreasing = self._link.startswith("inverse")
        self._has_response = f"{self._link} link" in LINKS
        self._defined: dict[str, _Weights] = {}
        self._labels: dict[Node, str] = {}
        """Each label that the user has not transformed, with the conditions of its mean, as in `[dose=1]`."""
        self._has_fitted = False
        self._has_ratio = False

    def changes(self, clause: Node) -> dict[tuple[int, int], str]:
        """Return new texts for the ranges of the source whose labels would be read on the wrong scale."""
        clause = clause.children[0] if clause.kind == "each" else clause
        if clause.kind == "shape" and len(clause.children) == 1:
            return self._of_shape_of_means(clause)
        rows = self._rows(clause)
        with_origin = [row for row in rows if not row.is_difference]
        has_multiple = any(row.has_both_signs for row in with_origin)  # as in a > 2 * b
        if self._has_ratio or has_multiple:
            self._warn_of_rounded_weights(with_origin)
            return self._of_ratio(clause)
        if with_origin and clause.kind == "chain" and self._labels:
            self._against_constant(clause, has_order=any(row.has_both_signs for row in rows))
            return {}
        if with_origin and clause.kind != "shape":
            return {}
        return self._of_order(clause)

    def _rows(self, clause: Node) -> list[_Weights]:
        """Return the weights of `left - right` for each comparison of a chain, or else those of the one expression."""
        sides = _sides(clause)
        if clause.kind != "chain":
            return [self._weights(sides[0][0])]
        weights = [[self._weights(member) for member in side] for side in sides]
        pairs = (pair for lefts, rights in pairwise(weights) for pair in product(lefts, rights))
        return [_total([left, right.times(-1)]) for left, right in pairs]

    def _of_shape_of_means(self, shape: Node) -> dict[tuple[int, int], str]:
        """Return the argument to add to a shape such as `increasing(dose)`, if the link falls as the mean rises."""
        if not self._is_decreasing:
            return {}
        end = shape.children[0].stop
        value = self._rising("[]", _is_plain_order(shape)).strip("()")
        return {(end, end): f", {value}"}

    def _of_order(self, clause: Node) -> dict[tuple[int, int], str]:
        """Return the changes that turn an order or a difference of labels in the direction of the mean."""
        if not self._is_decreasing or self._has_fitted:
            return {}
        are_bare_labels = all(member in self._labels for side in _sides(clause) for member in side)
        is_order = _is_plain_order(clause) and are_bare_labels
        return {(node.start, node.stop): self._rising(at, is_order) for node, at in self._labels.items()}

    def _warn_of_rounded_weights(self, rows: Sequence[_Weights]) -> None:
        """Warn if a row that is read as a multiple of the means may be meant as an average on the log scale."""
        if self._link == "log" and len(self._labels) > 2 and any(row.is_nearly_difference for row in rows):
            warn(
                "scale",
                "The weights of these labels nearly cancel, but not exactly, so this is read as a multiple of the "
                "means. For an average on the log scale, divide by the count, as in (a + b + c) / 3.",
            )

    def _rising(self, conditions: str, is_order: bool) -> str:
        """Return the text of a value that rises with the mean under an inverse link.

        For a plain order it is the mean itself, which reads better.
        """
        return f"Response{conditions}" if is_order and self._has_response else f"(-Fitted{conditions})"

    def _of_ratio(self, clause: Node) -> dict[tuple[int, int], str]:
        """Return the changes that make a ratio of labels one of means under a log link; refuse it under others.

        A ratio of `Fitted[...]` stays as it is, with a warning.
        """
        if self._has_fitted:
            fix = "For a ratio of the means, write Response[...]." if self._has_response else "Take their difference."
            warn(
                "scale", f"Fitted[...] is on the {self._link} scale, where a ratio says nothing about the means. {fix}"
            )
            return {}
        if self._link == "log" or not self._labels:
            return {(node.start, node.stop): f"Response{at}" for node, at in self._labels.items()}
        first, second = (*self._labels, *self._labels)[:2]
        difference = f"{quoted(first.text)} - {quoted(second.text)}"
        of_means = f"Response{self._labels[first]} / Response{self._labels[second]}"
        if not self._has_response:
            fix = f"Write their difference, {difference}. For the ratio of the means, fit a log link or a plain log(y)."
        elif self._link == "logit":
            fix = f"Write exp({difference}) for the odds ratio, or {of_means} for the ratio of the probabilities."
        else:
            fix = f"Write {of_means} for the ratio of the {'means' if self._is_decreasing else 'probabilities'}."
        message = (
            f"Labels stand for values on the {self._link} scale here, whose ratio or multiple means nothing. {fix}"
        )
        raise self._source.fault(clause.start, max([clause.stop, *(child.stop for child in clause.children)]), message)

    def _against_constant(self, clause: Node, *, has_order: bool) -> None:
        """Warn that a label is compared with a constant on the link's scale, or refuse it if an order conflicts."""
        node, at = next(iter(self._labels.items()))
        fix = f"Write Fitted{at} if you mean that."
        if self._has_response:
            fix = f"Write Response{at} for the outcome's own scale, or Fitted{at} for this one."
        text = f"{quoted(node.text)} stands for its value on the {self._link} scale here, not for its mean. {fix}"
        if self._is_decreasing and has_order:  # one chain cannot run in both directions
            raise self._source.fault(node.start, node.stop, text)
        warn("scale", text)

    def _weights(self, node: Node) -> _Weights:
        """Return how a node depends on the levels' values, and note the labels and ratios in it."""
        if node.kind == "number":
            return _Weights(constant=float(node.text))
        if node.kind == "name":
            return self._of_name(node)
        before = dict(self._labels), self._has_fitted
        parts = [self._weights(child) for child in node.children]
        if (linear := _linear_weights(node, parts)) is not None:
            return linear
        is_reciprocal = node.kind == "product" and sum(part.constant is None for part in parts) == 1
        undoes_link = is_reciprocal if self._is_decreasing else node.text == "exp"
        if undoes_link:
            self._labels, self._has_fitted = before
        elif node.text == "abs":
            return parts[0]
        else:
            self._has_ratio |= not all(part.is_difference for part in parts)
        return _Weights()

    def _of_name(self, node: Node) -> _Weights:
        """Return the weights of a name: 1 for a label or `Fitted[...]`, and for a definition those of its text."""
        name = node.text
        if name in self._definitions:
            if name not in self._defined:
                self._defined[name] = _Weights()  # reading the text reports a definition in terms of itself
                self._defined[name] = self._weights(self._definitions[name])
            return self._defined[name]
        if name.startswith("Fitted["):
            self._has_fitted = True
            return _Weights(1.0)
        with suppress(OrderstatError):  # reading the text reports a name that is ambiguous
            if (mean := self._vocabulary.marginal_mean(name)) is not None:
                self._labels[node] = mean.removeprefix("Fitted")
                return _Weights(1.0)
        return _Weights()
