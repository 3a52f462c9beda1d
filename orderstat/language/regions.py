"""Hypotheses that are unions of convex regions: those with `abs`, and the complement of a set."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._arrays import Array
from ..errors import HypothesisError
from .compiling import HypothesisLike, read
from .expressions import Expression, Rows, combine
from .hypothesis import Contradictory, Hypothesis, build
from .meaning import NotConvex, Reader, Side, Step
from .syntax import Node
from .vocabulary import Vocabulary

MOST_SIGNS = 6
MOST_REGIONS = 500


@dataclass(frozen=True, eq=False)
class Union:
    """Regions that meet at most in their boundaries. An ordinary hypothesis is a single one."""

    label: str
    regions: Sequence[Hypothesis]
    signed: Rows | None = None
    """What stands within each `abs`, if its signs made the regions."""

    @property
    def n_equalities(self) -> int:
        return self.regions[0].n_equalities


class _SignedReader(Reader):
    """Reads each `abs(x)` as `x` or as `-x`. Past the given signs, they are positive."""

    def __init__(self, text: str, vocabulary: Vocabulary, signs: Sequence[float]) -> None:
        super().__init__(text, vocabulary)
        self._signs = signs
        self.arguments: dict[str, Expression] = {}

    def _unchecked(self, node: Node) -> Expression:
        if (node.kind, node.text) != ("call", "abs"):
            return super()._unchecked(node)
        inner = node.children[0]
        value = self._value(inner)
        if value.is_constant:
            return replace(value, constant=abs(value.constant))
        text = "".join(self.text[inner.start : inner.stop].split())
        value = self.arguments.setdefault(text, value)
        position = list(self.arguments).index(text)
        return combine([(self._signs[position] if position < len(self._signs) else 1.0, value)])


def read_union(
    hypothesis: HypothesisLike,
    vocabulary: Vocabulary,
    probe: tuple[Array, Array],
    check: Callable[[Rows, list[str]], None] | None = None,
) -> Union:
    with suppress(NotConvex):
        whole = read(hypothesis, vocabulary, probe, check)
        return Union(whole.label, [whole])
    text = str(getattr(hypothesis, "text", hypothesis))
    first = _SignedReader(text, vocabulary, ())
    label = first.comparisons()[2]
    if len(first.arguments) > MOST_SIGNS:
        raise HypothesisError(f"A hypothesis may leave at most {MOST_SIGNS} signs open. State some of them.")
    regions = []
    for signs in product((1.0, -1.0), repeat=len(first.arguments)):
        reader = _SignedReader(text, vocabulary, signs)
        steps, rows, _ = reader.comparisons()
        for sign, (written, argument) in zip(signs, reader.arguments.items(), strict=True):
            relation = ">" if sign > 0 else "<"
            zero = Side("0", "0", Expression(np.zeros_like(argument.coefficients)))
            steps.append(Step(f"{written} {relation} 0", relation, (Side(written, written, argument), zero)))
            rows.append(combine([(sign, argument)]))
        if check is not None:
            check(Rows.of(rows[: -len(signs)]), [step.text for step in steps[: -len(signs)]])
        with suppress(Contradictory):
            regions.append(build(text, label, steps, Rows.of(rows), probe))
    if not regions:
        raise HypothesisError(f"No values satisfy {text!r}: the hypothesis contradicts itself. Correct it.")
    fewest = min(region.n_equalities for region in regions)  # the others lie in these ones' boundaries
    return Union(
        label, [each for each in regions if each.n_equalities == fewest], Rows.of(list(first.arguments.values()))
    )


def complement(regions: Sequence[Hypothesis], probe: tuple[Array, Array]) -> list[Hypothesis]:
    """What lies outside all these regions, which have no equalities: split by the first row of each that fails."""
    pieces: list[Hypothesis | None] = [None]
    for region in regions:
        own = region.written.expressions()
        found: list[Hypothesis | None] = []
        for piece, count in product(pieces, range(len(region.kept))):
            steps = [] if piece is None else [piece.steps[row] for row in piece.kept]
            rows = [] if piece is None else piece.written.select(piece.kept).expressions()
            steps += [region.steps[row] for row in region.kept[: count + 1]]
            rows += [*(own[row] for row in region.kept[:count]), combine([(-1.0, own[region.kept[count]])])]
            with suppress(Contradictory):
                if not (smaller := build("", "", steps, Rows.of(rows), probe)).n_equalities:
                    found.append(smaller)
            if len(found) > MOST_REGIONS:
                raise HypothesisError(
                    f"The complement has more than {MOST_REGIONS} parts, which is the limit. Use "
                    f"safeguard='unconstrained'."
                )
        pieces = found
    if not pieces:
        raise HypothesisError(
            "These hypotheses cover every possibility, so they have no complement. Use safeguard=None."
        )
    return [piece for piece in pieces if piece is not None]
