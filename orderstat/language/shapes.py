"""Shapes and `for each`, which are written out as ordinary clauses before a hypothesis is given its meaning."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, TypeVar

import numpy as np

from .._options import listing
from ..errors import HypothesisError, quietly, warn
from .expressions import RULES
from .levels import in_order, numbers_in, quoted, stretches_among
from .scale import on_its_scale
from .syntax import EXTREMES, MOST_ROWS, SHAPES, Node, Parser
from .tokens import MOST_CHARACTERS, Source, Token
from .vocabulary import Vocabulary

T = TypeVar("T")
_Point = tuple[tuple[str, str], ...]
"""Factors, each with one of its labels."""


@dataclass(frozen=True)
class Shape:
    """What a clause said before it was written out. A comparison `for each` level has no factor of its own."""

    kind: str
    factor: str | None
    levels: Sequence[str]
    of: str | None
    """The expression that is taken at each level; by default, the mean."""
    spacing: Sequence[float] | None
    """Where the levels of a concave or convex shape stand, unless they are evenly spaced."""
    for_each: Mapping[str, Sequence[str]]
    margin: float = 0.0
    """The amount that each step has to exceed. A negative one allows a step in the other direction."""

    @property
    def is_curved(self) -> bool:
        return self.kind in ("concave", "convex")

    @property
    def is_extreme(self) -> bool:
        return self.kind in EXTREMES

    @property
    def notes(self) -> list[str]:
        """Sentences that say how the levels of a concave or convex shape are spaced."""
        if not self.is_curved:
            return []
        if stretches_among(self.levels):
            return [f"Each stretch of {self.factor} stands at the mean of its values."]
        if self.spacing is None:
            return [f"The levels of {self.factor} are taken to be evenly spaced."]
        return [f"The levels of {self.factor} are spaced by the numbers in their labels."]

    def to_dict(self) -> dict[str, Any]:
        groups = [{"factor": factor, "levels": levels} for factor, levels in self.for_each.items()]
        return {**vars(self), "for_each": groups}


class Expansion:
    """A text without shapes. Each of its tokens remembers the place in the user's text that it came from."""

    def __init__(self, written: Source, vocabulary: Vocabulary) -> None:
        self.written_clauses = Parser(written).clauses()
        self.shapes: list[Shape] = []
        self.templates: set[str] = set()
        """Definitions that are taken at levels, and so need no value on their own."""
        self.generated_names: set[str] = set()
        """The names that were not in the text."""
        self.curved: set[int] = set()
        """Where each slope of a concave or convex shape starts."""
        self.margins: set[int] = set()
        """Where each margin starts."""
        self.source = written
        self.clauses = self.written_clauses
        if all(clause.kind in ("chain", "definition") for clause in self.clauses):
            return
        self._written = written
        self._vocabulary = vocabulary
        self._definitions = {clause.text: clause for clause in self.clauses if clause.kind == "definition"}
        self._needed: dict[str, tuple[Node, _Point]] = {}
        self._pending: list[str] = []
        self._rows = 0
        self._parts: list[str] = []
        self._tokens: list[Token] = []
        self._origins: list[Node | Token] = []
        for clause in self.written_clauses:
            self._clause(clause)
        while self._pending:
            self._definition(self._pending.pop())
        self._emit("end", "", self.written_clauses[-1])
        origins = [written.origin(place.start, place.stop) for place in self._origins]
        self.source = Source("".join(self._parts), self._tokens, written.users_text, origins)
        self.clauses = Parser(self.source).clauses()

    def _clause(self, whole: Node) -> None:
        """Write out one clause, once for each combination of the levels of its `for each`."""
        clause, *grouping = whole.children if whole.kind == "each" else (whole,)
        shape = self._shape(clause, self._groups(clause, grouping))
        if shape.is_extreme and sum(other.kind != "definition" for other in self.written_clauses) > 1:
            raise self._fault(
                clause,
                f"{shape.kind}(...) is a whole hypothesis, with a test of its own. Test the other clauses apart; or "
                f"say at which level it lies, as in {at_a_named_level(shape)!r}, which can stand beside others.",
            )
        if whole.kind in ("shape", "each"):
            self.shapes.append(shape)
        self._rows += _n_rows(clause, shape)
        if self._rows > MOST_ROWS:
            raise self._fault(whole, f"The hypothesis has more than {MOST_ROWS} rows, which is the limit.")
        for labels_of_groups in product(*shape.for_each.values()):
            point = tuple(zip(shape.for_each, labels_of_groups, strict=True))
            if shape.margin:
                self._steps_with_margin(clause, shape, point)
            elif shape.factor:
                self._chain(clause, shape, point)
            else:
                self._copy(clause.start, clause.children[-1].stop, point)
            self._emit(";", ";", whole, is_spaced=False)

    def _groups(self, clause: Node, grouping: list[Node]) -> dict[str, list[str]]:
        """Return the labels of each factor over which a clause runs: a shape's own, then those of its `for each`."""
        groups = {}
        factor_nodes = [clause.children[0], *grouping] if clause.kind == "shape" else grouping
        for node in factor_nodes:
            is_ordered = node not in grouping and clause.text not in ("highest", "lowest")
            factor, labels = self._levels(node, is_ordered=is_ordered)
            if factor in groups:
                raise self._fault(node, f"This clause runs over {factor} twice. Keep one.")
            groups[factor] = labels
        return groups

    def _levels(self, node: Node, *, is_ordered: bool) -> tuple[str, list[str]]:
        """Return the factor that a node names, and its labels: as listed, or in their order if that matters."""
        factor, labels, are_listed = self._at(node, self._vocabulary.levels, node.text)
        return factor, self._at(node, in_order, factor, labels) if is_ordered and not are_listed else labels

    def _shape(self, clause: Node, groups: dict[str, list[str]]) -> Shape:
        """Check a clause, and return what it says. `groups` holds its factors' labels, a shape's factor first."""
        if clause.kind != "shape":
            return Shape("comparison", None, (), None, None, groups)
        factor, *others = groups
        levels = groups[factor]
        of = None
        if len(clause.children) > 1:
            of = self._written.text[clause.children[1].start : clause.children[1].stop]
        is_curved = clause.text in ("concave", "convex")
        fewest = 3 if is_curved or clause.text in ("peak", "valley") else 2
        if len(levels) < fewest:
            message = f"{clause.text} needs at least {fewest} levels, and this has {len(levels)}."
            if stretches_among(levels):
                message += f" Tied values share a stretch, so list values instead, as in {quoted(factor)}[0, 1, 2]."
            raise self._fault(clause.children[0], message)
        spacing = self._spacing(clause, levels) if is_curved else None
        if clause.margin is not None and (is_curved or clause.text in EXTREMES):
            raise self._fault(clause.margin, f"A margin belongs to increasing or decreasing, and not to {clause.text}.")
        margin = 0.0 if clause.margin is None else self._margin(clause.margin)
        return Shape(clause.text, factor, levels, of, spacing, {name: groups[name] for name in others}, margin)

    def _spacing(self, clause: Node, levels: list[str]) -> Sequence[float] | None:
        """Return where the levels of a concave or convex shape stand, or `None` if they count as evenly spaced."""
        spacing = numbers_in(levels)
        if spacing is not None and len(set(np.sign(np.diff(spacing)))) > 1:
            raise self._fault(clause.children[0], f"{clause.text} needs the levels in the order of their numbers.")
        if spacing is None and _may_be_uneven(levels):
            warn(
                "spacing of levels",
                f"{clause.text} takes {listing(levels)} to be evenly spaced. If they are not, give each level a label "
                "that differs from the others in its number alone, such as '0 mg' for a placebo.",
            )
        return spacing

    def _margin(self, node: Node) -> float:
        """Return the value of a shape's margin, and require that it is a finite number."""
        with np.errstate(all="ignore"):
            margin = _number(node)
        if not np.isfinite(margin):
            raise self._fault(node, "A margin is a number, as in margin=0.5 or margin=log(1.25).")
        return margin

    def _chain(self, clause: Node, shape: Shape, point: _Point) -> None:
        """Write the values at the levels, or the slopes between them, with the relation in between."""
        n_sides = len(shape.levels) - 1 if shape.is_curved else len(shape.levels)
        for index in range(n_sides):
            if index:
                self._emit(SHAPES[shape.kind], SHAPES[shape.kind], clause)
            if shape.is_curved:
                self._slope(clause, shape, index, index + 1, point)
            else:
                self._value(clause, shape, index, point)

    def _slope(self, clause: Node, shape: Shape, low: int, high: int, point: _Point) -> None:
        """Write the difference between the values at two levels, over their distance if the levels have a spacing."""
        self._emit("(", "(", clause)
        self.curved.add(self._tokens[-1].start)
        self._value(clause, shape, high, point, in_brackets=shape.of is not None)
        self._emit("-", "-", clause)
        self._value(clause, shape, low, point, in_brackets=shape.of is not None)
        self._emit(")", ")", clause, is_spaced=False)
        if shape.spacing is not None:
            self._emit("/", "/", clause)
            self._emit("number", f"{abs(shape.spacing[high] - shape.spacing[low]):.15g}", clause)

    def _steps_with_margin(self, clause: Node, shape: Shape, point: _Point) -> None:
        """Write each step of a shape as a separate clause, such as `a + 0.5 < b`."""
        shift = shape.margin if shape.kind == "increasing" else -shape.margin
        sign = "+" if shift > 0 else "-"
        for earlier, later in pairwise(range(len(shape.levels))):
            self._value(clause, shape, earlier, point)
            self._emit(sign, sign, clause)
            self._emit("number", f"{abs(shift):.15g}", clause)
            self.margins.add(self._tokens[-1].start)
            self._emit(SHAPES[shape.kind], SHAPES[shape.kind], clause)
            self._value(clause, shape, later, point)
            self._emit(";", ";", clause, is_spaced=False)

    def _value(self, clause: Node, shape: Shape, index: int, point: _Point, *, in_brackets: bool = False) -> None:
        """Write the shape's value at one level: the mean there, or the user's expression."""
        assert shape.factor is not None
        node = clause.children[-1]
        if shape.of is None:
            self._name(self._at(node, self._vocabulary.mean_at, shape.factor, shape.levels[index]), node, point)
            return
        if in_brackets:
            self._emit("(", "(", node)
        self._copy(node.start, node.stop, ((shape.factor, shape.levels[index]), *point))
        if in_brackets:
            self._emit(")", ")", node, is_spaced=False)

    def _copy(self, start: int, stop: int, point: _Point) -> None:
        """Write a range of the user's tokens, with each name taken at the point."""
        tokens = self._written.between(start, stop)
        for position, token in enumerate(tokens):
            is_spaced = not position or token.start > tokens[position - 1].stop
            is_function = position + 1 < len(tokens) and tokens[position + 1].kind == "("
            if token.kind != "name" or is_function or not point:
                shown = self._written.text[token.start : token.stop]
                self._emit(token.kind, token.text, token, is_spaced=is_spaced, shown=shown)
            elif token.text in self._definitions:
                self._emit("name", self._defined_at(token.text, point), token, is_spaced=is_spaced)
            else:
                self._name(token.text, token, point, is_spaced=is_spaced)

    def _name(self, name: str, place: Node | Token, point: _Point, *, is_spaced: bool = True) -> None:
        """Write a name with the point's conditions added."""
        for factor, label in point:
            name = self._at(place, self._vocabulary.conditioned, name, factor, label)
        self.generated_names.add(name)
        self._emit("name", name, place, is_spaced=is_spaced, shown=quoted(name))

    def _defined_at(self, name: str, point: _Point) -> str:
        """Return the name of a definition taken at the point, and note that it has to be written out."""
        name_at_point = f"{name} at {', '.join(f'{factor}={label}' for factor, label in point)}"
        if name_at_point not in self._needed:
            self.templates.add(name)
            self._needed[name_at_point] = self._definitions[name], point
            self._pending.append(name_at_point)
        return name_at_point

    def _definition(self, name: str) -> None:
        """Write out a definition at the point at which it is needed."""
        node, point = self._needed[name]
        self._emit("name", name, node)
        self._emit(":=", ":=", node)
        self._copy(node.children[0].start, node.children[0].stop, point)
        self._emit(";", ";", node, is_spaced=False)

    def _emit(self, kind: str, text: str, origin: Node | Token, *, is_spaced: bool = True, shown: str = "") -> None:
        """Append one token to the new text, and note the place in the user's text that it came from."""
        if len(self._tokens) > MOST_CHARACTERS:
            message = f"Written out, the hypothesis has more than {MOST_CHARACTERS:,} terms, which is the limit."
            raise self._fault(origin, message)
        gap = " " if is_spaced and self._tokens and self._tokens[-1].kind != "(" else ""
        start = (self._tokens[-1].stop if self._tokens else 0) + len(gap)
        self._parts.append(gap + (shown or text))
        self._tokens.append(Token(kind, text, start, start + len(shown or text)))
        self._origins.append(origin)

    def _at(self, place: Node | Token, function: Callable[..., T], *arguments: Any) -> T:
        """Call the function, and show its refusal at this place."""
        try:
            return function(*arguments)
        except HypothesisError as error:
            raise self._fault(place, str(error)) from None

    def _fault(self, place: Node | Token, message: str) -> HypothesisError:
        return self._written.fault(place.start, place.stop, message)


def _n_rows(clause: Node, shape: Shape) -> int:
    """Return the number of comparisons that a clause makes, over all levels of its `for each`."""
    if not shape.factor:
        steps = len(clause.operators)
    elif shape.is_curved:
        steps = len(shape.levels) - 2
    else:
        steps = len(shape.levels) - 1
    return steps * math.prod(map(len, shape.for_each.values()))


def at_a_named_level(extreme: Shape) -> str:
    """Return an example of the hypothesis that names the level at which the extreme lies."""
    before, after = ("<", ">") if extreme.kind in ("peak", "highest") else (">", "<")
    return f"a {before} b {after} c" if extreme.kind in ("peak", "valley") else f"a {after} (b, c)"


def _number(node: Node) -> float:
    """Return the value of some arithmetic on numbers, or NaN if it holds anything else."""
    values = [np.float64(_number(child)) for child in node.children]
    with_operators = zip(node.operators, values, strict=False)
    if node.kind == "number":
        return float(node.text)
    if node.kind == "sum":
        return float(sum(-value if operator.kind == "-" else value for operator, value in with_operators))
    if node.kind == "product":
        return float(math.prod(1 / value if operator.kind == "/" else value for operator, value in with_operators))
    if node.kind in ("call", "power"):
        return float(RULES[node.text or "^"](*values)[0])
    return np.nan


def _may_be_uneven(levels: Sequence[str]) -> bool:
    """Say whether several labels hold numbers, or a declared level is missing between them."""
    ranks = [rank for text in levels if (rank := getattr(text, "rank", None)) is not None]
    return sum(any(map(str.isdigit, text)) for text in levels) > 1 or len(set(np.abs(np.diff(ranks)))) > 1


def names_in(text: str, vocabulary: Vocabulary) -> list[str]:
    """Return the names that a hypothesis or an expression mentions, once it is written out."""
    source = Source.of(text, vocabulary.index)
    is_expression = not any(token.kind in ("<", ">", "=") or token.text in SHAPES for token in source.tokens)
    with suppress(HypothesisError), quietly():  # reading the text reports it
        source = on_its_scale(source, vocabulary, is_expression=is_expression)
    if any(token.text in (*SHAPES, "each") for token in source.tokens):
        with suppress(HypothesisError), quietly():  # reading the text reports it, unless it is an expression
            source = Expansion(source, vocabulary).source
    return list(dict.fromkeys(token.text for token in source.tokens if token.kind == "name"))
