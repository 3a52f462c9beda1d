"""Whether the sides of a hypothesis are one quantity along a factor, and if so, how they are laid out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ...errors import OrderstatError
from ...language.levels import in_order
from ...language.shapes import Shape
from ...language.vocabulary import Vocabulary
from .sides import Meaning


@dataclass(frozen=True)
class Arrangement:
    """The layout of a hypothesis's sides in a table or figure: along one factor, within groups of any others."""

    order: Sequence[int]
    """The sides, group by group and level by level. Constants come last."""
    factor: str | None = None
    levels: Sequence[str] = ()
    grouping: Sequence[str] = ()
    fixed: Mapping[str, str] = field(default_factory=dict)
    """The conditions that all sides share."""
    is_ordered: bool = False
    """Whether the factor's levels stand in an order of their own."""
    partial: Sequence[str] = ()
    """The factors of which some levels are left out."""


def arranged(
    meanings: Sequence[Meaning], pairs: Sequence[tuple[int, int]], shapes: Sequence[Shape], vocabulary: Vocabulary
) -> Arrangement:
    """Return the layout of the sides, which has a factor only if they are one quantity at different levels.

    `pairs` has the smaller and the larger side of each step. The factor is that along which most steps run.
    """
    constants = [index for index, meaning in enumerate(meanings) if meaning.kind == "constant"]
    sides = [index for index in _hub_first(len(meanings), pairs) if index not in constants]
    at = {index: meanings[index].at for index in sides}
    if not _is_one_quantity([meanings[index] for index in sides]):
        return Arrangement([*sides, *constants])

    first = at[sides[0]]
    levels = {name: _as_mentioned(name, at.values(), shapes) for name in first}
    varying = [name for name in first if len(levels[name]) > 1]
    factor = _most_compared(varying, at, pairs)
    grouping = [name for name in varying if name != factor]
    is_ordered = {}
    for name in varying:
        levels[name], is_ordered[name] = _as_shown(name, levels[name], shapes, vocabulary, is_grouping=name != factor)
    sides.sort(key=lambda index: [levels[name].index(at[index][name]) for name in (*grouping, factor)])
    fixed = {name: level for name, level in first.items() if name not in varying}
    partial = [name for name in varying if set(levels[name]) != set(_levels_of(vocabulary, name))]
    return Arrangement([*sides, *constants], factor, levels[factor], grouping, fixed, is_ordered[factor], partial)


def _is_one_quantity(meanings: Sequence[Meaning]) -> bool:
    """Return whether two or more sides are the same quantity, each at different levels of the same factors."""
    are_alike = len({(meaning.quantity, frozenset(meaning.at)) for meaning in meanings}) == 1
    are_distinct = len({frozenset(meaning.at.items()) for meaning in meanings}) == len(meanings)
    return are_alike and are_distinct and len(meanings) > 1


def _as_mentioned(factor: str, points: Iterable[Mapping[str, str]], shapes: Sequence[Shape]) -> list[str]:
    """Return a factor's levels in the order in which the hypothesis mentions them."""
    levels = list(dict.fromkeys(point[factor] for point in points))
    for shape in shapes:
        # The deciding comparisons of an extreme mention the levels in an order that the data chose.
        if shape.is_extreme and shape.factor == factor and set(shape.levels) == set(levels):
            levels = list(shape.levels)
    return levels


def _most_compared(
    factors: Sequence[str], at: Mapping[int, Mapping[str, str]], pairs: Sequence[tuple[int, int]]
) -> str:
    """Return the factor whose level differs between the two sides of most steps; of several, the first."""
    ends = [(at[smaller], at[larger]) for smaller, larger in pairs if smaller in at and larger in at]
    return max(factors, key=lambda factor: sum(start[factor] != end[factor] for start, end in ends))


def _as_shown(
    factor: str, levels: list[str], shapes: Sequence[Shape], vocabulary: Vocabulary, *, is_grouping: bool
) -> tuple[list[str], bool]:
    """Return a factor's levels in the order in which they are shown, and whether that is their natural order.

    The natural order gives way only to a curved or shuffled shape, and never in a grouping.
    """
    known = _levels_of(vocabulary, factor)
    has_shape = any(shape.factor == factor for shape in shapes)
    if len(levels) == 2 and set(levels) <= set(known) and not has_shape:
        levels = sorted(levels, key=known.index)  # the model's reference level comes first
    # The model's own labels carry any declared order, which equal texts do not.
    labels = [known[known.index(level)] if level in known else level for level in levels]
    try:
        natural = in_order(factor, labels)
    except OrderstatError:  # the levels have no order of their own
        return levels, False
    if is_grouping or natural == levels:
        return natural, True
    if any(shape.is_curved for shape in shapes) or _is_shuffled(shapes, factor, natural):
        return levels, False
    return natural, True


def _is_shuffled(shapes: Sequence[Shape], factor: str, natural: Sequence[str]) -> bool:
    """Return whether a shape lists the factor's levels neither in their natural order nor in its reverse."""
    ranks = [
        [natural.index(level) for level in shape.levels if level in natural]
        for shape in shapes
        if shape.factor == factor
    ]
    return any(listed not in (sorted(listed), sorted(listed, reverse=True)) for listed in ranks)


def _hub_first(count: int, pairs: Sequence[tuple[int, int]]) -> list[int]:
    """Return the sides' positions as written, except that a control with which all are compared comes first."""
    hubs = [ends[0] for ends in zip(*pairs, strict=True) if len(pairs) > 1 and len(set(ends)) == 1]
    return list(dict.fromkeys([*hubs, *range(count)]))


def _levels_of(vocabulary: Vocabulary, factor: str) -> list[str]:
    """Return a factor's levels in the model's order; a covariate has none."""
    try:
        return vocabulary.levels(factor)[1]
    except OrderstatError:  # a covariate
        return []
