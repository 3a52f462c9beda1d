"""A hypothesis as a clause of a sentence, such as "the mean of len rises with dose, for each supp"."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from .overview import Overview, Point, Step

_THAN = {">": "greater", "<": "smaller"}
_FLIPPED = {">": "<", "<": ">", "=": "="}
_MOST_CHAINS = 8


def statement(view: Overview, *, at_every_step: bool = False) -> str:
    steps = _distinct(view)
    if not view.factor:
        return _without_factor(view)
    by_group = {group: [step for step in steps if step.end in points] for group, points in view.groups.items()}
    patterns = {tuple(_pattern(view, step) for step in own) for own in by_group.values()}
    is_within = all(view.points[step.start].group in ((), view.points[step.end].group) for step in steps)
    endings = [f"for {', '.join(view.fixed)}"] * bool(view.fixed)
    if len(patterns) > 1 or not is_within:
        order = _chains(view, steps, lambda point: f"{view.level_of(point)} ({view.group_of(point)})")
        predicate = f"{_verb(view, 'follows')} the order {order}"
    else:
        first = next(iter(view.groups))
        predicate = _predicate(view, by_group[first], view.groups[first], at_every_step)
        endings = [f"for {_each_group(view)}", *endings] if view.grouping else endings
    return ", ".join([f"the {view.subject} {predicate}", *endings])


def direction(view: Overview) -> str:
    """`rise` or `fall`, if all steps go that way along an ordered factor."""
    ways = {step.expected for step in view.written}
    is_along = view.is_ordered and not any(view.points[step.start].is_constant for step in view.written)
    return {">": "rise", "<": "fall"}.get(ways.pop(), "") if is_along and len(ways) == 1 else ""


def joined(items: Sequence[str]) -> str:
    return " and ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])}, and {items[-1]}"


def _pattern(view: Overview, step: Step) -> tuple[str, ...]:
    return view.level_of(view.points[step.start]), step.expected, view.points[step.end].level


def _verb(view: Overview, singular: str) -> str:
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
    parts = []
    if is_chain and ways == {"="}:
        parts.append(f"{_verb(view, 'is')} the same at each level of {along}")
    elif is_chain and len(steps) == 1:
        smaller, larger = (view.level_of(view.points[index]) for index in points[:: 1 if ways == {">"} else -1])
        parts.append(f"{_verb(view, 'is')} greater for {larger} than for {smaller}")
    elif is_chain and view.is_ordered:
        verb = _verb(view, "rises" if ways == {">"} else "falls")
        parts.append(f"{verb} with {along}" + " at every step" * at_every_step)
    elif len(starts) == len(ways) == 1 and ways != {"="} and view.points[steps[0].start].is_constant:
        levels = joined([view.level_of(view.points[step.end]) for step in steps])
        parts.append(f"{_verb(view, 'is')} {_THAN[ways.pop()]} than {view.points[starts.pop()].words} for {levels}")
    elif steps:
        order = _chains(view, steps, view.level_of)
        parts.append(
            f"{_verb(view, 'follows')} the order {order}" + f" across {view.factor}" * (view.factor not in order)
        )
    if len({step.expected for step in bends}) == 1 and [step.end for step in bends] == points[1:-1]:
        parts.append(f"{_verb(view, 'is')} {bends[0].expected} in {along}")
    elif bends:
        where = [f"{step.expected} at {view.level_of(view.points[step.end])}" for step in bends]
        parts.append(f"{_verb(view, 'is')} {joined(where)}")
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
    if len(view.estimated) > 1 and view.subject and (view.of_outcome or view.ratio):
        return f"the {view.subject} {_verb(view, 'follows')} the order {_chains(view, steps, view.level_of)}"
    if len(steps) == 1 and view.points[steps[0].start].is_constant and (view.of_outcome or view.ratio):
        than = f"{_THAN[steps[0].expected]} than" if steps[0].expected in _THAN else "equal to"
        return f"{single(view, view.estimated[0])} is {than} {view.points[steps[0].start].words}"
    return _chains(view, steps, view.level_of) + model


def single(view: Overview, point: Point) -> str:
    """The one quantity of a hypothesis, with the outcome's name."""
    if view.quantity.split()[0] in point.words:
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
