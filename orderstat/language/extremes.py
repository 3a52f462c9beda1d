"""Peaks and winners: hypotheses that leave open at which level the top lies.

"Top" and "above" are in the direction of the claim, so for a valley or a lowest level they mean the reverse.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from .._arrays import Array
from .expressions import Expression, Rows
from .hypothesis import Hypothesis, build
from .meaning import Reader, Side, Step
from .order import comparison, separately
from .shapes import Shape
from .syntax import EXTREMES
from .vocabulary import Vocabulary

_WORD = re.compile("|".join(EXTREMES))


@dataclass(frozen=True, eq=False)
class Extreme:
    """The claim of a peak, a valley, or a highest or lowest level, from which its comparisons are made."""

    chain: Hypothesis
    """The comparisons of each level with the next. They hold the text, shape and values, but are not the claim."""
    vocabulary: Vocabulary

    @classmethod
    def read(
        cls, hypothesis: Any, vocabulary: Vocabulary, check: Callable[[Rows, list[str]], None] | None = None
    ) -> "Extreme | None":
        """Return the peak or winner that a hypothesis claims, or `None` for any other. `check` may refuse its rows."""
        if not isinstance(hypothesis, str) or not _WORD.search(hypothesis):
            return None
        reader = Reader(hypothesis, vocabulary)
        steps, expressions, label = reader.comparisons()
        if not (reader.shapes and reader.shapes[0].is_extreme):
            return None
        rows = Rows.of(expressions)
        if check is not None:
            check(rows, [step.text for step in steps])
        chain = replace(separately(steps, rows), text=hypothesis, label=label)
        return cls(replace(chain, mentioned=tuple(reader.mentioned), shapes=tuple(reader.shapes)), vocabulary)

    @property
    def shape(self) -> Shape:
        return self.chain.shapes[0]

    @property
    def is_peak(self) -> bool:
        """Whether it is a peak or a valley, and not a winner."""
        return self.shape.kind in ("peak", "valley")

    @property
    def groups(self) -> list[list[Side]]:
        """For each group of a `for each`, the value at each level."""
        count = len(self.shape.levels) - 1
        chains = (self.chain.steps[start : start + count] for start in range(0, len(self.chain.steps), count))
        return [[steps[0].sides[0], *(step.sides[1] for step in steps)] for steps in chains]

    def _above(self, pairs: Iterable[tuple[Side, Side]]) -> tuple[list[Step], Rows]:
        """Return the steps and rows which say that the first of each pair lies above the second."""
        steps: list[Step] = []
        rows: list[Expression] = []
        for upper, lower in pairs:
            is_upward = self.shape.kind in ("peak", "highest")
            step, row = comparison(lower, upper, ">") if is_upward else comparison(upper, lower, "<")
            steps.append(step)
            rows.append(self.vocabulary.anchored(row))
        return steps, Rows.of(rows)

    def comparisons(self, pairs: Iterable[tuple[Side, Side]]) -> Hypothesis:
        """Return the claims that the first of each pair lies above the second, to be tested one at a time."""
        return separately(*self._above(pairs))

    def above_an_end(self, sides: Sequence[Side], end: int) -> Hypothesis:
        """Return the claims that each inner level lies above the first level (`end=0`) or the last (`end=-1`)."""
        return self.comparisons((inner, sides[end]) for inner in sides[1:-1])

    def above_the_others(self, sides: Sequence[Side], top: int) -> Hypothesis:
        """Return the claims that the level `top` lies above each other level."""
        return self.comparisons((sides[top], other) for other in sides if other is not sides[top])

    def with_tops_at(self, tops: Iterable[tuple[Sequence[Side], int]], probe: tuple[Array, Array]) -> Hypothesis:
        """Return the hypothesis that names the top of some groups: for a peak an umbrella, and for a winner a tree."""
        pairs: list[tuple[Side, Side]] = []
        for sides, top in tops:
            if self.is_peak:
                pairs += [*((later, earlier) for earlier, later in pairwise(sides[: top + 1])), *pairwise(sides[top:])]
            else:
                pairs += [(sides[top], other) for other in sides if other is not sides[top]]
        built = build(self.chain.text, self.chain.label, *self._above(pairs), probe)
        return replace(built, mentioned=self.chain.mentioned, shapes=self.chain.shapes)
