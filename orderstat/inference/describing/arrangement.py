"""Whether the sides of a hypothesis are one quantity along a factor, and if so, how they are laid out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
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
    first = at[sides[0]]
    is_one_quantity = len({(meanings[index].quantity, frozenset(at[index])) for index in sides}) == 1
    are_distinct = len({frozenset(point.items()) for point in at.values()}) == len(sides)
    if not (is_one_quantity and are_distinct and len(sides) > 1):
        return Arrangement([*sides, *constants])

    levels = {name: list(dict.fromkeys(at[index][name] for index in sides)) for name in first}
    varying = [name for name in first if len(levels[name]) > 1]
    changes = Counter(name for a, b in pairs if a in at and b in at for name in varying if at[a][name] != at[b][name])
    factor = max(varying, key=lambda name: changes[name])
    is_curved = any(shape.is_curved for shape in shapes)
    for shape in shapes:
        if not shape.is_extreme or shape.factor not in levels:
            continue
        # The deciding comparisons mention the levels in an order that the data chose.
        if set(shape.levels) == set(levels[str(shape.factor)]):
            levels[str(shape.factor)] = list(shape.levels)
    is_ordered = False
    for name in varying:
        known = _levels_of(vocabulary, name)
        if len(levels[name]) == 2 and set(levels[name]) <= set(known) and all(shape.factor != name for shape in shapes):
            levels[name].sort(key=known.index)  # the model's reference level comes first
        with suppress(OrderstatError):
            natural = in_order(name, [next((level for level in known if level == text), text) for text in levels[name]])
            keeps_its_order = (
                name == factor and natural != levels[name] and (is_curved or _is_shuffled(shapes, name, natural))
            )
            if not keeps_its_order:
                levels[name] = natural
                if name == factor:
                    is_ordered = True
    grouping = [name for name in varying if name != factor]
    sides.sort(key=lambda index: [levels[name].index(at[index][name]) for name in (*grouping, factor)])
    fixed = {name: level for name, level in first.items() if name not in varying}
    partial = [name for name in varying if set(levels[name]) != set(_levels_of(vocabulary, name))]
    return Arrangement([*sides, *constants], factor, levels[factor], grouping, fixed, is_ordered, partial)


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
