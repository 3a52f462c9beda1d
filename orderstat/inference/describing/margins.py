"""A step as its reader thinks of it: two plain quantities, and the margin that their difference has to pass."""

from dataclasses import replace
from typing import NamedTuple

from ...language.expressions import uses_abs
from ...language.meaning import Side, Step


class PlainStep(NamedTuple):
    """A step whose sides are stripped of added constants, and the margin that those amount to."""

    step: Step
    margin: float = 0.0
    """The amount by which the larger side has to exceed the smaller one."""
    reference: Side | None = None
    """The side to which the margin was added."""


def plain_step(step: Step) -> PlainStep:
    """Return a step with its margin set apart from its sides.

    `new > ref - 0.15` becomes `new > ref` with a margin of -0.15, and each half of `abs(d) < 1` a limit on `d`.
    """
    smaller, larger = step.sides if step.relation == "<" else step.sides[::-1]
    margin = _added(smaller) - _added(larger)
    with_margin = [side.core for side in step.sides if side.core]
    smaller, larger = (side.core or side for side in (smaller, larger))
    half = step.side
    # Beside a constant, a margin is just a part of that constant.
    if smaller.value.is_constant:
        smaller, margin = smaller.shifted(margin), 0.0
    elif larger.value.is_constant:
        larger, margin = larger.shifted(-margin), 0.0
        if (inner := smaller.within_abs) and not uses_abs(inner.value):
            negated = larger.shifted(-2 * larger.value.constant)
            smaller, larger = (inner, larger) if half == "upper side" else (negated, inner)
            half = ""
    sides = (smaller, larger) if step.relation == "<" else (larger, smaller)
    reference = with_margin[0] if margin and len(with_margin) == 1 else None
    return PlainStep(replace(step, sides=sides, side=half), margin, reference)


def _added(side: Side) -> float:
    """Return the constant that is added to a side's quantity, such as -0.15 in `ref - 0.15`."""
    return side.value.constant - side.core.value.constant if side.core else 0.0
