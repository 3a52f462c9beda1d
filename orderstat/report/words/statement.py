"""Hypotheses and steps as clauses of a sentence, such as "the mean of len rises with dose, for each supp"."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from ..._options import joined
from ..blocks import constant
from ..overview import Overview, Point, Step

_THAN = {">": "greater", "<": "smaller"}
_OPPOSITE = {">": "<", "<": ">", "concave": "convex", "convex": "concave"}
_MOVES = {">": "rises", "<": "falls"}
_MOST_RELATIONS = 6
_MOST_NAMED = 6
"""The most levels that a sentence names. Of more, it names a few and counts the others."""
Namer = Callable[[Point], str]


def statement(view: Overview, *, at_every_step: bool = False) -> str:
    """Return the whole hypothesis as a clause in the present tense."""
    if view.extreme:
        return _of_extreme(view)
    steps = _distinct(view)
    if not _has_one_subject(view):
        return _of_several_quantities(view, steps)
    if not view.factor:
        return f"the {view.subject} {_relations(view, steps, view.level_of)}"
    return f"the {view.subject} {', and '.join(_predicates(view, steps, at_every_step))}{_where_fixed(view)}"


def _predicates(view: Overview, steps: list[Step], at_every_step: bool) -> list[str]:
    """Return what the subject does along a factor: first what all groups have in common, then any other steps."""
    across = [step for step in steps if view.points[step.start].group not in ((), view.points[step.end].group)]
    ending_at: dict[int, list[Step]] = {index: [] for index in range(len(view.points))}
    for step in steps:
        if step not in across:
            ending_at[step.end].append(step)
    groups = list(view.groups.values())
    by_group = [[step for index in indices for step in ending_at[index]] for indices in groups]
    patterns = {tuple(_pattern(view, step) for step in of_group) for of_group in by_group}
    predicates = []
    if by_group[0] and len(patterns) == 1:
        predicate = _within_a_group(view, by_group[0], groups[0], at_every_step)
        predicates.append(f"{predicate}, for {_each_group(view)}" if view.grouping else predicate)
        steps = across
    if steps:
        predicates.append(_relations(view, steps, view.with_group))
    return predicates


def _of_extreme(view: Overview) -> str:
    """Return the hypothesis of a peak, a valley or a winner as a clause."""
    subject = f"the {view.subject or 'estimate'}"
    factor = _along(view, view.levels, must_list=view.extreme in ("peak", "valley"))
    level = "stretch" if view.stretches else "level"
    if view.extreme in ("peak", "valley"):
        top = "highest" if view.extreme == "peak" else "lowest"
        text = f"{subject} {verb(view, 'is')} {top} at an inner {level} of {factor}"
    else:
        text = (
            f"{subject} {verb(view, 'is')} {view.extreme} at the {level} of {factor} with the {view.extreme} estimate"
        )
    return text + (f", for {_each_group(view)}" if view.grouping else "") + _where_fixed(view)


def _along(view: Overview, levels: Sequence[str], *, must_list: bool = True) -> str:
    """Return the factor's name, with its levels if some are left out, or if their order matters and is not evident."""
    if view.factor not in view.partial and (view.is_ordered or not must_list):
        return view.factor
    listed = ", ".join(levels) if len(levels) <= _MOST_NAMED else f"{levels[0]} to {levels[-1]}"
    return f"{view.factor} ({listed})"


def of_steps(view: Overview, steps: Sequence[Step], tense: str, aside: Callable[[Step], str], word: str = "and") -> str:
    """Return some steps as one clause, each followed by its `aside`.

    `tense` is "is" or "was", and `word` joins the steps.
    """
    if not _has_one_subject(view):
        return joined((_clause(view, step, tense) + aside(step) for step in steps), word)
    complements = []
    for step in steps:
        start, end = view.points[step.start], view.points[step.end]
        if start.is_constant or start.group == end.group:
            complement = _complement(view, [step], view.level_of) + _where(view.grouping, end.group)
        else:
            complement = _complement(view, [step], view.with_group)
        complements.append(complement + aside(step))
    return f"the {view.subject} {verb(view, tense)} {joined(complements, word)}"


def opposite(step: Step) -> Step:
    """Return the step with the opposite expectation."""
    return replace(step, expected=_OPPOSITE[step.expected])


def direction(view: Overview) -> str:
    """Return `rise` or `fall` if all steps go that way along an ordered factor, and otherwise an empty text."""
    steps = view.written
    ways = {step.expected for step in steps}
    is_along = (view.is_ordered or view.is_shape) and all(step.start < step.end for step in steps)
    if not is_along or len(ways) > 1 or view.has_margins:
        return ""
    return {">": "rise", "<": "fall"}.get(ways.pop(), "")


def verb(view: Overview, singular: str) -> str:
    """Return a verb in the number that the subject needs, which for odds is the plural."""
    if view.quantity not in ("odds", "log odds"):
        return singular
    return {"is": "are", "was": "were", "satisfies": "satisfy"}.get(singular, singular[:-1])


def name_of(view: Overview, point: Point) -> str:
    """Return a point's name where it stands alone in a sentence. A single quantity has the outcome's name too."""
    if point.is_constant:
        return point.words
    if len(view.estimated) == 1 and (view.of_outcome or view.ratio):
        if view.quantity.split()[0] not in point.words.split():
            return f"the {view.subject} for {point.words}"
        if point.words.startswith(f"{view.quantity} for ") and view.of_outcome:
            return f"the {view.quantity} {view.of_outcome}{point.words.removeprefix(view.quantity)}"
        return f"the {point.words} {view.of_outcome}".strip()
    if point.is_coefficient and view.outcome and not view.ratio:
        return f"the coefficient of {point.words}"
    words = view.named(point)
    if multiple := re.fullmatch(r"([\d.]+) × (\w+ for [^×+−]*)", words):
        return f"{multiple[1]} times the {multiple[2]}"
    needs_article = re.search(r"^coefficient | (of|for|versus) | difference\b", words) and not words.startswith("the ")
    return f"the {words}" if needs_article else words


def _has_one_subject(view: Overview) -> bool:
    """Return whether the points are one quantity under several conditions."""
    is_named = view.is_relative or (view.of_outcome and not view.ratio)
    return bool(view.factor or (len(view.estimated) > 1 and view.subject and is_named))


def _distinct(view: Overview) -> list[Step]:
    """Return the written steps, once each: one may be written twice, and the halves of an absolute value read alike."""
    return list({(step.start, step.end, step.expected, step.margin): step for step in view.written}.values())


def _pattern(view: Overview, step: Step) -> tuple[object, ...]:
    """Return a key that is equal for steps which say the same in different groups."""
    return view.level_of(view.points[step.start]), step.expected, view.points[step.end].level, step.margin


def _where(factors: Sequence[str], levels: Sequence[str]) -> str:
    """Return a condition such as " where supp is OJ"; empty if there are no factors."""
    conditions = [f"{factor} is {level}" for factor, level in zip(factors, levels, strict=True)]
    return f" where {joined(conditions)}" if conditions else ""


def _where_fixed(view: Overview) -> str:
    return f",{_where(list(view.fixed), list(view.fixed.values()))}" if view.fixed else ""


def _each_group(view: Overview) -> str:
    """Return the groups in words, such as "each supp", with a list of them if some are left out."""
    if set(view.partial) & set(view.grouping):
        groups = [view.group_of(view.points[points[0]]) for points in view.groups.values()]
        return "each of " + (joined(groups) if len(view.grouping) == 1 else "; ".join(groups))
    return "each " + " and ".join(view.grouping)


def _short_list(names: Sequence[str]) -> str:
    """Return the names as a list in words; of many, the first two and the number of the others."""
    names = list(dict.fromkeys(names))
    return joined([*names[:2], f"{len(names) - 2} others"] if len(names) > _MOST_NAMED else names)


def _within_a_group(view: Overview, steps: list[Step], indices: list[int], at_every_step: bool) -> str:
    """Return what the subject does along the factor in the group of these points, such as "rises with dose"."""
    along = _along(view, [view.points[index].level for index in indices])
    bends = [step for step in steps if step.is_bend]
    steps = [step for step in steps if not step.is_bend]
    are_alike = len({(step.expected, step.margin) for step in steps}) == 1
    join_neighbours = sorted((step.start, step.end) for step in steps) == list(pairwise(indices))
    is_chain = are_alike and len(steps) > 1 and join_neighbours
    parts = []
    if is_chain and (predicate := _of_a_chain(view, steps[0], along, at_every_step)):
        parts.append(predicate)
    elif steps:
        parts.append(_relations(view, steps, view.level_of))
    if bends:
        parts.append(_of_bends(view, bends, indices, along))
    return " and ".join(parts)


def _of_a_chain(view: Overview, step: Step, along: str, at_every_step: bool) -> str | None:
    """Return what the subject does if one step repeats from each level to the next; `None` if no phrase says that."""
    if step.margin is not None:
        return f"{verb(view, 'is')} {_compared(view, step, f'at each level of {along}', 'at the one before')}"
    if step.expected == "=":
        return f"{verb(view, 'is')} the same at each level of {along}"
    if not view.is_ordered:
        return None
    moves = f"{verb(view, _MOVES[step.expected])} with {along}"
    every_step = "from each stretch to the next" if view.stretches else "at every step"
    return f"{moves} {every_step}" if at_every_step else moves


def _of_bends(view: Overview, bends: list[Step], indices: list[int], along: str) -> str:
    """Return how the subject bends: "is concave in dose" if it does so at every inner point, and otherwise where."""
    scale = " on the log scale" if view.ratio else ""
    are_alike = len({step.expected for step in bends}) == 1
    if are_alike and [step.end for step in bends] == indices[1:-1]:
        return f"{verb(view, 'is')} {bends[0].expected} in {along}{scale}"
    where = [f"{step.expected} at {view.level_of(view.points[step.end])}" for step in bends]
    return f"{verb(view, 'is')} {joined(where)}{scale}"


def _relations(view: Overview, steps: Sequence[Step], name: Namer) -> str:
    """Return what the subject does in any set of steps: first their runs, then the steps that share an end."""
    runs, fans = _runs_and_fans(view, steps)
    if len(runs) + len(fans) > _MOST_RELATIONS:
        return f"{verb(view, 'satisfies')} {len(steps)} stated comparisons (see the table)"
    predicates = [_run(view, run, name) for run in runs]
    is_across_groups = all(view.points[step.start].group != view.points[step.end].group for step in steps)
    if not view.is_ordered or len(steps) == 1 or is_across_groups:
        fans = [[_from_the_smaller(view, step) for step in fan] for fan in fans]
    if fans:
        predicates.append(f"{verb(view, 'is')} {joined(_complement(view, fan, name) for fan in fans)}")
    return joined(predicates)


def _from_the_smaller(view: Overview, step: Step) -> Step:
    """Return a step "a < b" as "b > a", since without an order to follow, people say which is greater."""
    if step.expected != "<" or step.margin is not None or view.points[step.start].is_constant:
        return step
    return replace(step, start=step.end, end=step.start, expected=">")


def _runs_and_fans(view: Overview, steps: Sequence[Step]) -> tuple[list[list[Step]], list[list[Step]]]:
    """Return the runs of two or more steps, and all other steps in fans."""
    runs = [run for run in _runs(view, steps) if len(run) > 1]
    in_runs = {id(step) for run in runs for step in run}
    return runs, _fans(view, [step for step in steps if id(step) not in in_runs])


def _runs(view: Overview, steps: Sequence[Step]) -> list[list[Step]]:
    """Return the runs among the steps: chains that continue each other in one direction."""
    runs: list[list[Step]] = []
    for step in sorted(steps, key=lambda step: step.end):
        if step.margin is not None or step.is_bend or view.points[step.start].is_constant:
            continue
        earlier = next((run for run in runs if (run[-1].end, run[-1].expected) == (step.start, step.expected)), None)
        if earlier is None:
            runs.append([step])
        else:
            earlier.append(step)
    return runs


def _fans(view: Overview, steps: Sequence[Step]) -> list[list[Step]]:
    """Return the fans: groups of like steps with a common start, or else end; and the two sides of each range."""
    by_start: dict[tuple[object, ...], list[Step]] = {}
    for step in steps:
        by_start.setdefault((step.start, step.expected, step.margin), []).append(step)
    by_ends: dict[tuple[object, ...], list[Step]] = {}
    for fan in by_start.values():
        step = fan[0]
        like = "constant" if view.points[step.start].is_constant else (step.expected, step.margin)
        by_ends.setdefault((*(step.end for step in fan), like), []).extend(fan)
    return list(by_ends.values())


def _run(view: Overview, run: Sequence[Step], name: Namer) -> str:
    """Return what the subject does in a run, such as "rises from a through b to c"."""
    first, *between, last = (name(view.points[index]) for index in (run[0].start, *(step.end for step in run)))
    if run[0].expected == "=":
        return f"{verb(view, 'is')} the same for {_short_list([first, *between, last])}"
    through = joined(between) if len(between) <= _MOST_NAMED - 2 else f"{len(between)} further levels"
    across = f" across {view.factor}" if view.factor and not first.startswith(view.factor) else ""
    return f"{verb(view, _MOVES[run[0].expected])}{across} from {first} through {through} to {last}"


def _complement(view: Overview, steps: Sequence[Step], name: Namer) -> str:
    """Return what follows "is" for one step or a fan, such as "greater for b and c than for a"."""
    step = steps[0]
    ends = _short_list([name(view.points[step.end]) for step in steps])
    if step.is_bend:
        return f"{step.expected} at {ends}"
    if view.points[step.start].is_constant:
        return f"{_against_constants(view, steps)} for {ends}"
    return _compared(view, step, f"for {ends}", f"for {_short_list([name(view.points[step.start]) for step in steps])}")


def _against_constants(view: Overview, steps: Sequence[Step]) -> str:
    """Return steps from constants in words, such as "greater than 0" or "between 0 and 1"."""
    limits = list(dict.fromkeys((step.expected, view.points[step.start].words) for step in steps))
    if sorted(expected for expected, _ in limits) == ["<", ">"]:
        return f"between {dict(limits)['>']} and {dict(limits)['<']}"
    return joined(f"equal to {value}" if way == "=" else f"{_THAN[way]} than {value}" for way, value in limits)


def _compared(view: Overview, step: Step, end: str, start: str) -> str:
    """Return a step's relation with any margin, such as "greater for new than for ref by more than 2".

    `end` and `start` are such as "for new" and "for ref". `end` is empty where it is the subject.
    """
    end = f" {end}" if end else ""
    if step.margin is None:
        return f"the same{end} as {start}" if step.expected == "=" else f"{_THAN[step.expected]}{end} than {start}"
    if view.ratio:
        how = {">": "more than", "<": "less than", "=": "exactly"}[step.expected]
        return f"{how} {step.margin:.4g} times as large{end} as {start}"
    than = f"{'greater' if step.margin > 0 else 'smaller'}{end} than {start}"
    size = constant(abs(step.margin))
    if step.expected == "=":
        return f"{than} by exactly {size}"
    return f"{than} by more than {size}" if step.sign * step.margin > 0 else f"no more than {size} {than}"


def _clause(view: Overview, step: Step, tense: str) -> str:
    """Return the clause for a step between different quantities."""
    start, end = view.points[step.start], view.points[step.end]
    if step.is_bend:
        return f"there {tense} {view.phrase(step)}"
    if start.is_constant:
        complement = _against_constants(view, [step])
    else:
        complement = _compared(view, step, "", name_of(view, start))
    return f"{name_of(view, end)} {tense} {complement}" + (f", on its {step.side}" if step.side else "")


def _of_several_quantities(view: Overview, steps: Sequence[Step]) -> str:
    """Return a hypothesis about different quantities as a list of clauses."""
    runs, fans = _runs_and_fans(view, steps)
    clauses = [_run_in_symbols(view, run) for run in runs]
    for fan in fans:
        clauses += _clauses_of_fan(view, fan)
    if len(clauses) > _MOST_RELATIONS:
        clauses = [f"{len(steps)} stated comparisons hold (see the table)"]
    names_outcome = len(view.estimated) == 1 and (view.of_outcome or view.ratio)
    return (f"in the model of {view.outcome}, " if view.outcome and not names_outcome else "") + joined(clauses)


def _run_in_symbols(view: Overview, run: Sequence[Step]) -> str:
    """Return a run of different quantities as a chain, such as "a < b < c"."""
    names = [name_of(view, view.points[index]) for index in (run[0].start, *(step.end for step in run))]
    if len(names) > _MOST_NAMED:
        names[2:-1] = ["…"]
    return f" {_OPPOSITE.get(run[0].expected, '=')} ".join(names)


def _clauses_of_fan(view: Overview, fan: Sequence[Step]) -> list[str]:
    """Return a fan of different quantities as a clause, such as "b and c are greater than a"; or one for each bend."""
    first = fan[0]
    if first.is_bend:
        return [_clause(view, step, "is") for step in fan]
    ends = list(dict.fromkeys(name_of(view, view.points[step.end]) for step in fan))
    subject = f"{_short_list(ends)} {'is' if len(ends) == 1 else 'are'}"
    if view.points[first.start].is_constant:
        return [f"{subject} {_against_constants(view, fan)}"]
    starts = _short_list([name_of(view, view.points[step.start]) for step in fan])
    return [f"{subject} {_compared(view, first, '', starts)}"]
