"""A hypothesis as an order of its sides, and the comparisons that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..solvers.polyhedron import Reduction
from .expressions import Expression, Rows, difference, uses_abs
from .hypothesis import Hypothesis
from .meaning import Side, Step
from .vocabulary import Vocabulary


@dataclass(frozen=True, eq=False)
class Order:
    """The directed graph of a hypothesis's comparisons, in which sides with the same label are one node."""

    hypothesis: Hypothesis

    @cached_property
    def _positions(self) -> dict[str, int]:
        labels = (side_key(side) for step in self.hypothesis.steps for side in step.sides)
        return {label: index for index, label in enumerate(dict.fromkeys(labels))}

    @cached_property
    def nodes(self) -> list[Side]:
        """The distinct sides, in the order in which they are first written."""
        first = {side_key(side): side for step in reversed(self.hypothesis.steps) for side in step.sides}
        return [first[label] for label in self._positions]

    def ends(self, step: Step) -> tuple[int, int]:
        """Return the nodes that a step expects to be smaller and larger."""
        left, right = (self._positions[side_key(side)] for side in step.sides)
        return (left, right) if step.relation == "<" else (right, left)

    @cached_property
    def _distances(self) -> Array:
        """The fewest inequalities on a way up from one node to another; infinite if there is no way."""
        from scipy.sparse.csgraph import floyd_warshall

        lengths = np.full((len(self.nodes),) * 2, np.inf)
        for step in self.hypothesis.steps:
            low, high = self.ends(step)
            if step.relation == "=":
                lengths[low, high] = lengths[high, low] = 1e-6  # a length of 0 would mean no edge
            else:
                lengths[low, high] = min(lengths[low, high], 1)
        constants = np.array([node.value.constant if node.value.is_constant else np.nan for node in self.nodes])
        lengths[constants[:, None] < constants] = 1
        return np.asarray(floyd_warshall(lengths)).round()

    @cached_property
    def is_below(self) -> Array:
        """The matrix whose entry `[i, j]` says whether the hypothesis puts node `i` strictly below node `j`."""
        return np.asarray(np.isfinite(self._distances) & (self._distances > 0))

    def from_the_top(self) -> list[int]:
        """Return the nodes, each after all that are expected to be larger."""
        return [int(node) for node in np.argsort(self.is_below.sum(axis=1) - self.is_below.sum(axis=0), kind="stable")]

    def inequalities(self) -> Hypothesis:
        """Return the written inequalities, to be tested one at a time."""
        rows = [row for row, step in enumerate(self.hypothesis.steps) if step.relation != "="]
        return separately([self.hypothesis.steps[row] for row in rows], self.hypothesis.written.select(rows))

    def implied_pairs(self) -> list[tuple[int, int]]:
        """Return the smaller and larger node of each comparison that follows but is not written, shortest first."""
        is_new = self.is_below.copy()
        for step in self.hypothesis.steps:
            is_new[self.ends(step)] = False
        is_constant = np.array([node.value.is_constant for node in self.nodes])
        is_new[np.ix_(is_constant, is_constant)] = False
        pairs = sorted(zip(*np.nonzero(is_new), strict=True), key=lambda pair: self._distances[pair])
        return [(int(low), int(high)) for low, high in pairs]

    def with_implied(self, vocabulary: Vocabulary) -> Hypothesis:
        """Return the written inequalities and then those that follow from them, to be tested one at a time."""
        written = self.inequalities()
        steps = list(written.steps)
        rows = written.written.expressions()
        for low, high in self.implied_pairs():
            step, row = comparison(self.nodes[low], self.nodes[high], steps[0].relation)
            if not row.is_constant and not uses_abs(row):
                steps.append(step)
                rows.append(vocabulary.anchored(row))
        return separately(steps, Rows.of(rows))


def comparison(smaller: Side, larger: Side, relation: str) -> tuple[Step, Expression]:
    """Return the step between two sides, written with `relation`, and its row."""
    left, right = (smaller, larger) if relation == "<" else (larger, smaller)
    step = Step(f"{left.text} {relation} {right.text}", relation, (left, right))
    return step, difference(larger.value, smaller.value)


def separately(steps: list[Step], rows: Rows) -> Hypothesis:
    """Return inequalities as a hypothesis without reducing them, since they are only ever tested one at a time."""
    every = list(range(len(steps)))
    return Hypothesis(
        "", "", tuple(steps), rows, Reduction(equalities=[], inequalities=every, basis=every, is_cone=True)
    )


def side_key(side: Side) -> str:
    """Return the text by which equal sides are recognised: a constant's value, or the label without spaces."""
    return repr(side.value.constant + 0.0) if side.value.is_constant else "".join(side.label.split())
