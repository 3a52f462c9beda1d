"""A hypothesis as a clause of a sentence, such as "the mean of len rises with dose, for each supp"."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from ..overview import Overview, Point, Step

_THAN = {">": "greater", "<": "smaller"}
_FLIPPED = {">": "<", "<": ">", "=": "="}
_MOST_CHAINS = 8


def statement(view: Overview, *, at_every_step: bool = False) -> str:
    steps = _distinct(view)
    if not view.factor:
        return _without_factor(view)
    across = [step for step in steps if view.points[step.start].group not in ((), view.points[step.end].group)]
    within: dict[int, list[Step]] = {index: [] for index in range(len(view.points))}
    for step in (step for step in steps if step not in across):
        within[step.end].append(step)
    by_group = [[step for index in points for step in within[index]] for points in view.groups.values()]
    clauses = []
    if by_group[0] and len({tuple(_pattern(view, step) for step in own) for own in by_group}) == 1:
        predicate = _predicate(view, by_group[0], next(iter(view.groups.values())), at_every_step)
        clauses.append(predicate + f", for {_each_group(view)}" * bool(view.grouping))
        steps = across
    if steps:
        order = _chains(view, steps, lambda point: f"{view.level_of(point)} ({view.group_of(point)})")
        clauses.append(f"{verb(view, 'follows')} the order {order}")
    return f"the {view.subject} {', and '.join(clauses)}" + f", for {', '.join(view.fixed)}" * bool(view.fixed)


def direction(view: Overview) -> str:
    """`rise` or `fall`, if all steps go that way along an ordered factor."""
    ways = {step.expected for step in view.written}
    is_along = view.is_ordered and not any(view.points[step.start].is_constant for step in view.written)
    return {">": "rise", "<": "fall"}.get(ways.pop(), "") if is_along and len(ways) == 1 else ""


def joined(items: Sequence[str]) -> str:
    return " and ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])}, and {items[-1]}"


def _pattern(view: Overview, step: Step) -> tuple[str, ...]:
    return view.level_of(view.points[step.start]), step.expected, view.points[step.end].level


def verb(view: Overview, singular: str) -> str:
    is_plural = view.quantity in ("odds", "log odds")
    return ("are" if singular == "is" else singular[:-1]) if is_plural else singular


def _each_group(view: Overview) -> str:
    if set(view.partial) & set(view.grouping):
        groups = [view.group_of(view.points[points[0]]) for points in view.groups.values()]
        return "each of " + (joined(groups) if len(view.grouping) == 1 else "; ".join(groups))
    return "each " + " and ".join(view.grouping)


def _predicate(view: Overview, steps: list[Step], points: list[int], at_every_step: bool) -> str:
    """What is expected within one group."""
    is_plain = view.is_ordered and view.factor not in view.partial
    along = view.factor + ("" if is_plain else f" ({', '.join(view.points[index].level for index in points)})")
    bends = [step for step in steps if step.is_bend]
    steps = [step for step in steps if not step.is_bend]
    ways = {step.expected for step in steps}
    is_chain = len(ways) == 1 and sorted((step.start, step.end) for step in steps) == list(pairwise(points))
    starts = {step.start for step in steps}
    scale = " on the log scale" * bool(view.ratio)
    parts = []
    if is_chain and ways == {"="}:
        parts.append(f"{verb(view, 'is')} the same at each level of {along}")
    elif is_chain and len(steps) == 1:
        smaller, larger = (view.level_of(view.points[index]) for index in points[:: 1 if ways == {">"} else -1])
        parts.append(f"{verb(view, 'is')} greater for {larger} than for {smaller}")
    elif is_chain and view.is_ordered:
        moves = verb(view, "rises" if ways == {">"} else "falls")
        parts.append(f"{moves} with {along}" + " at every step" * at_every_step)
    elif len(starts) == len(ways) == 1 and ways != {"="} and view.points[steps[0].start].is_constant:
        levels = joined([view.level_of(view.points[step.end]) for step in steps])
        parts.append(f"{verb(view, 'is')} {_THAN[ways.pop()]} than {view.points[starts.pop()].words} for {levels}")
    elif steps:
        are_words = all(level[:1].isalpha() for level in view.levels)
        order = _chains(view, steps, (lambda point: point.level) if are_words else view.level_of)
        parts.append(f"{verb(view, 'follows')} the order {order}" + f" across {view.factor}" * are_words)
    if len({step.expected for step in bends}) == 1 and [step.end for step in bends] == points[1:-1]:
        parts.append(f"{verb(view, 'is')} {bends[0].expected} in {along}{scale}")
    elif bends:
        where = [f"{step.expected} at {view.level_of(view.points[step.end])}" for step in bends]
        parts.append(f"{verb(view, 'is')} {joined(where)}{scale}")
    return " and ".join(parts)


def _distinct(view: Overview) -> list[Step]:
    """A step may be written twice, and the two sides of an absolute value have the same words."""
    return list({(step.start, step.end, step.expected): step for step in view.written}.values())


def _without_factor(view: Overview) -> str:
    steps = _distinct(view)
    model = f" in the model of {view.outcome}" if view.outcome else ""
    if any(step.is_bend for step in steps):
        return (
            joined([f"there is {view.phrase(step)}" if step.is_bend else view.phrase(step) for step in steps]) + model
        )
    if len(view.estimated) > 1 and view.subject and (view.is_relative or (view.of_outcome and not view.ratio)):
        return f"the {view.subject} {verb(view, 'follows')} the order {_chains(view, steps, view.level_of)}"
    if len(steps) == 1 and view.points[steps[0].start].is_constant and (view.of_outcome or view.ratio):
        than = f"{_THAN[steps[0].expected]} than" if steps[0].expected in _THAN else "equal to"
        return f"{single(view, view.estimated[0])} is {than} {view.points[steps[0].start].words}"
    return _chains(view, steps, view.named) + model


def single(view: Overview, point: Point) -> str:
    """The one quantity of a hypothesis, with the outcome's name."""
    if view.quantity.split()[0] in point.words.split():
        return f"the {point.words} {view.of_outcome}".strip()
    return f"the {view.subject} for {point.words}"


def _chains(view: Overview, steps: Sequence[Step], words: Callable[[Point], str]) -> str:
    """Steps that continue each other are written as one chain, and a lone one starts with its estimate."""
    chains: list[list[Step]] = []
    for step in sorted(steps, key=lambda step: (step.end, not view.points[step.start].is_constant)):
        earlier = next((chain for chain in chains if chain[-1].end == step.start), None)
        if earlier is None:
            chains.append([step])
        else:
            earlier.append(step)

    def said(index: int) -> str:
        return view.points[index].words if view.points[index].is_constant else words(view.points[index])

    texts = [
        f"{said(chain[0].end)} {chain[0].expected} {said(chain[0].start)}"
        if len(chain) == 1
        else said(chain[0].start) + "".join(f" {_FLIPPED[step.expected]} {said(step.end)}" for step in chain)
        for chain in chains
    ]
    if len(texts) > _MOST_CHAINS + 1:
        texts[_MOST_CHAINS:] = [f"{len(texts) - _MOST_CHAINS} further relations"]
    return joined(texts)
