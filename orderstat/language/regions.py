"""Hypotheses that are unions of convex regions: those with `abs`, peaks, and the complement of a set."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._arrays import Array
from ..errors import HypothesisError
from .compiling import HypothesisLike, read
from .expressions import Atom, Expression, Operation, Rows, apply_operation, combine, uses_abs
from .extremes import Extreme
from .hypothesis import Contradictory, Hypothesis, build
from .meaning import NotConvex, Reader, Side, Step
from .syntax import Node
from .vocabulary import Vocabulary

MOST_SIGNS = 6
"""The most arguments of `abs` whose signs are open. Each doubles the regions that have to be compiled."""
MOST_REGIONS = 500
MOST_UMBRELLAS = 32


@dataclass(frozen=True, eq=False)
class Union:
    """Regions that meet at most in their boundaries. An ordinary hypothesis is a single one."""

    label: str
    regions: Sequence[Hypothesis]
    signed: Rows | None = None
    """The argument of each `abs`, if their signs made the regions."""
    signs: Sequence[Sequence[float]] = ()
    """For each region, the sign of each argument of `abs`."""

    @property
    def n_equalities(self) -> int:
        return self.regions[0].n_equalities


class _SignedReader(Reader):
    """Reads each `abs(x)` as `x` or as `-x`. Past the given signs, they are positive.

    The signs enter each row last, so that one which they make constant does not pass for the user's mistake.
    """

    def __init__(self, text: str, vocabulary: Vocabulary, signs: Sequence[float]) -> None:
        super().__init__(text, vocabulary)
        self._signs = signs
        self._absolute: dict[str, Atom] = {}
        self._meanings: dict[Atom, Expression] = {}
        self.arguments: dict[str, Expression] = {}

    def _unchecked(self, node: Node) -> Expression:
        """Return a node's expression, and give the argument of each new `abs` the next of the signs."""
        if (node.kind, node.text) != ("call", "abs"):
            return super()._unchecked(node)
        inner = node.children[0]
        value = self._value(inner)
        if value.is_constant:
            return replace(value, constant=abs(value.constant))
        text = "".join(self.text[inner.start : inner.stop].split())
        if text not in self._absolute:
            position = len(self.arguments)
            sign = self._signs[position] if position < len(self._signs) else 1.0
            self.arguments[text] = self._signed(value)
            self._absolute[text] = Operation("abs", [value])
            self._meanings[self._absolute[text]] = combine([(sign, self.arguments[text])])
        return Expression(np.zeros_like(value.coefficients), 0.0, {self._absolute[text]: 1.0})

    def _without_abs(self, node: Node, row: Expression, equal: bool, room: int) -> list[tuple[str, Expression]]:
        signed = self._checked(node, self._signed(row))
        return [("", signed)] if signed.is_constant else super()._without_abs(node, signed, equal, room)

    def _signed(self, expression: Expression) -> Expression:
        """Return the expression with each `abs(x)` replaced by `x` or `-x`."""
        if not uses_abs(expression):
            return expression
        parts = [(1.0, replace(expression, terms={}))]
        for atom, weight in expression.terms.items():
            if atom not in self._meanings and isinstance(atom, Operation) and atom.has_abs:
                self._meanings[atom] = apply_operation(atom.name, *map(self._signed, atom.arguments))
            parts.append(
                (weight, self._meanings.get(atom) or Expression(0 * expression.coefficients, 0.0, {atom: 1.0}))
            )
        return combine(parts)


def read_union(
    hypothesis: HypothesisLike,
    vocabulary: Vocabulary,
    probe: tuple[Array, Array],
    check: Callable[[Rows, list[str]], None] | None = None,
) -> Union:
    """Compile a hypothesis into convex regions: one for each umbrella of a peak, or each pattern of open signs."""
    with suppress(NotConvex):
        if (extreme := Extreme.read(hypothesis, vocabulary, check)) is not None and extreme.is_peak:
            return _umbrellas(extreme, probe)
        whole = read(hypothesis, vocabulary, probe, check)
        return Union(whole.label, [whole])
    text = str(getattr(hypothesis, "text", hypothesis))
    first = _SignedReader(text, vocabulary, ())
    label = first.comparisons()[2]
    if len(first.arguments) > MOST_SIGNS:
        raise HypothesisError(f"A hypothesis may leave at most {MOST_SIGNS} signs open. State some of them.")
    regions: dict[tuple[float, ...], Hypothesis] = {}
    for signs in product((1.0, -1.0), repeat=len(first.arguments)):
        if (region := _region(text, label, signs, vocabulary, probe, check)) is not None:
            regions[signs] = region
    if not regions:
        raise HypothesisError(f"No values satisfy {text!r}: the hypothesis contradicts itself. Correct it.")
    fewest = min(region.n_equalities for region in regions.values())  # the others lie in these ones' boundaries
    regions = {signs: region for signs, region in regions.items() if region.n_equalities == fewest}
    if len(regions) == 1:
        return Union(label, list(regions.values()))
    return Union(label, list(regions.values()), Rows.of(list(first.arguments.values())), list(regions))


def _region(
    text: str,
    label: str,
    signs: Sequence[float],
    vocabulary: Vocabulary,
    probe: tuple[Array, Array],
    check: Callable[[Rows, list[str]], None] | None,
) -> Hypothesis | None:
    """Return the part of a hypothesis in which the arguments of `abs` have these signs; `None` if it is empty."""
    reader = _SignedReader(text, vocabulary, signs)
    steps, rows, _ = reader.comparisons()
    if not all(_holds(step, row.constant) for step, row in zip(steps, rows, strict=True) if row.is_constant):
        return None
    steps = [step for step, row in zip(steps, rows, strict=True) if not row.is_constant]
    rows = [row for row in rows if not row.is_constant]
    if check is not None and rows:
        check(Rows.of(rows), [step.text for step in steps])
    for sign, (written, argument) in zip(signs, reader.arguments.items(), strict=True):
        if argument.is_constant:  # as the outer one of abs(abs(a) - a) is, where a is positive
            if (argument.constant >= 0) != (sign > 0):
                return None
            continue
        relation = ">" if sign > 0 else "<"
        zero = Side("0", "0", Expression(np.zeros_like(argument.coefficients)))
        steps.append(Step(f"{written} {relation} 0", relation, (Side(written, written, argument), zero)))
        rows.append(combine([(sign, argument)]))
    try:
        return build(text, label, steps, Rows.of(rows), probe)
    except Contradictory:
        return None


def _umbrellas(peak: Extreme, probe: tuple[Array, Array]) -> Union:
    """Return a peak as the union of the umbrellas at its inner levels."""
    groups = peak.groups
    inner = range(1, len(groups[0]) - 1)
    if len(inner) ** len(groups) > MOST_UMBRELLAS:
        raise HypothesisError(
            f"This {peak.shape.kind} is a union of more than {MOST_UMBRELLAS} umbrellas, which is the limit of a "
            "comparison. Compare one group at a time, list fewer levels, or use test."
        )
    regions = []
    for tops in product(inner, repeat=len(groups)):
        with suppress(Contradictory):
            regions.append(peak.with_tops_at(zip(groups, tops, strict=True), probe))
    # A rigid curve cannot turn at every level, and has equalities where it cannot.
    if not (regions := [region for region in regions if not region.n_equalities]):
        raise HypothesisError(f"This model cannot have such a {peak.shape.kind}. Give it a more flexible term.")
    return Union(peak.chain.label, regions)


def _holds(step: Step, margin: float) -> bool:
    """Say whether a comparison of constants holds. Only here does `>` differ from `>=`: `abs(a) > a` means `a < 0`."""
    if step.relation == "=":
        return margin == 0
    return margin > 0 or (margin == 0 and f" {step.relation} " not in step.text)


def complement(regions: Sequence[Hypothesis], probe: tuple[Array, Array]) -> list[Hypothesis]:
    """Return the convex pieces of what lies outside all these regions, which have no equalities.

    The outside of each region is split by the first of its rows that fails.
    """
    pieces: list[Hypothesis | None] = [None]
    for region in regions:
        region_rows = region.written.expressions()
        smaller_pieces: list[Hypothesis | None] = []
        for piece, count in product(pieces, range(len(region.kept))):
            steps = [] if piece is None else [piece.steps[row] for row in piece.kept]
            rows = [] if piece is None else piece.written.select(piece.kept).expressions()
            steps += [region.steps[row] for row in region.kept[: count + 1]]
            rows += [region_rows[row] for row in region.kept[:count]]  # these hold
            rows.append(combine([(-1.0, region_rows[region.kept[count]])]))  # and the next one fails
            with suppress(Contradictory):
                if not (smaller := build("", "", steps, Rows.of(rows), probe)).n_equalities:
                    smaller_pieces.append(smaller)
            if len(smaller_pieces) > MOST_REGIONS:
                raise HypothesisError(
                    f"The complement has more than {MOST_REGIONS} parts, which is the limit. Use "
                    f"safeguard='unconstrained'."
                )
        pieces = smaller_pieces
    if not pieces:
        raise HypothesisError(
            "These hypotheses cover every possibility, so they have no complement. Use safeguard=None."
        )
    return [piece for piece in pieces if piece is not None]
