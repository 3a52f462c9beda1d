"""A result's estimates, and the numbers of each step, as a paragraph gives them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..._options import joined
from ..overview import Overview, Point, Step
from .sentences import apa_p, percent, sentence
from .statement import name_of, verb

_MOST_ESTIMATES = 8
_OBSERVED = {"proportion": "observed proportion", "rate": "observed rate", "events": "number of events"}


def described(view: Overview, *, is_two_sided: bool = False) -> list[str]:
    """Return the sentences about the estimates themselves. `is_two_sided` says whether the tests are two-sided."""
    # Against a constant or a first level, an estimate is itself a step, whose test a two-sided interval could deny.
    are_steps = view.is_relative or len(view.estimated) < len(view.points)
    values = _Values(view, with_intervals=is_two_sided or not are_steps)
    points = [point for point in view.estimated if point.estimate is not None]
    if len(view.estimated) == 1:
        alone = [sentence(f"{name_of(view, point)} was {values(point)}") for point in points]
        return [*alone, *view.averaging] if is_two_sided else view.averaging
    if not points:
        return view.averaging
    if len(view.estimated) > _MOST_ESTIMATES:
        return [_lowest_to_highest(view, points), *view.averaging]
    is_one_step = view.is_relative and len(view.estimated) == 2 and not is_two_sided  # its own sentence has the ratio
    return [*_observed(view), *([] if is_one_step else _listed(view, values)), *view.averaging]


def _lowest_to_highest(view: Overview, points: Sequence[Point]) -> str:
    """Return the sentence with the lowest and the highest of estimates that are too many to list."""
    ends = [extreme(points, key=lambda point: point.estimate or 0) for extreme in (min, max)]
    lowest, highest = (f"{view.number(point.estimate, point)} for {view.with_group(point)}" for point in ends)
    subject = _subject(view, points[0]) if len({point.origin for point in points}) == 1 else view.heading
    return f"The {subject} ranged from {lowest} to {highest} (see the table)."


class _Values:
    """A writer of estimates with their intervals, which says "95% CI" only the first time."""

    def __init__(self, view: Overview, *, with_intervals: bool) -> None:
        self._view = view
        self._with_intervals = with_intervals
        self._is_first = True

    def __call__(self, point: Point) -> str:
        text = self._view.number(point.estimate, point)
        if not self._with_intervals or not (interval := self._view.interval(point)):
            return text
        is_first = self._is_first
        self._is_first = False
        return f"{text} (95% CI {interval})" if is_first else f"{text} {interval}"


def _subject(view: Overview, point: Point) -> str:
    """Return what a point's estimate is, such as "mean of len" or "odds ratio against placebo"."""
    if point.origin is not None:
        return f"{view.heading} against {view.level_of(view.points[point.origin])}"
    return view.subject if view.subject and (view.factor or view.of_outcome or view.ratio) else "estimate"


def _with_size(view: Overview, point: Point, name: str) -> str:
    """Return a point's name, with its group's size if the sizes differ."""
    sizes = {other.n for other in view.estimated}
    return name if point.observed is None or len(sizes) == 1 else f"{name} (n = {point.n:,})"


def _common_size(view: Overview) -> str:
    """Return a remark such as " (n = 20 each)"; empty unless all groups have one size."""
    sizes = {None if point.observed is None else point.n for point in view.estimated}  # an effect has two groups
    size = sizes.pop()
    return "" if sizes or size is None else f" (n = {size:,} each)"


def _has_observed(view: Overview) -> bool:
    """Return whether the estimates are relative ones that have observed proportions, rates or events."""
    return (
        view.is_relative
        and view.observed_noun in _OBSERVED
        and all(point.observed is not None for point in view.estimated)
    )


def _observed(view: Overview) -> list[str]:
    """Return the sentence with the observed proportions, rates or events, which ratios do not tell."""
    if not _has_observed(view):
        return []
    form = ",.0f" if view.observed_noun == "events" else "#.3g"
    listed = [
        f"{point.observed:{form}} for {_with_size(view, point, view.with_group(point))}" for point in view.estimated
    ]
    return [f"The {_OBSERVED[view.observed_noun]} was {joined(listed)}{_common_size(view)}."]


def _listed(view: Overview, values: Callable[[Point], str]) -> list[str]:
    """Return a sentence of estimates for each group, or for each level from which others are measured."""
    groups: dict[tuple[object, ...], list[Point]] = {}
    for point in view.estimated:
        if not point.is_origin and point.estimate is not None:
            groups.setdefault((point.group, point.origin), []).append(point)
    has_sizes = not _has_observed(view)
    clauses = []
    for points in groups.values():
        names = [
            _with_size(view, point, view.level_of(point)) if has_sizes else view.level_of(point) for point in points
        ]
        listed = joined(f"{values(point)} for {name}" for point, name in zip(points, names, strict=True))
        was = "was" if view.is_relative else verb(view, "was")
        clause = f"the {_subject(view, points[0])} {was} {listed}"
        clauses.append(f"for {view.group_of(points[0])}, {clause}" if view.grouping else clause)
    if clauses and has_sizes:
        clauses[-1] += _common_size(view)
    return list(map(sentence, clauses))


def numbers_of(view: Overview, step: Step, level: float, *further: str) -> str:
    """Return in brackets a step's size, its margin, its one-sided limit at `level`, and its standardized size."""
    start, end = view.points[step.start], view.points[step.end]
    shown = end if start.is_constant else step
    parts = []
    if shown.estimate is not None:
        if start.is_constant:
            what = "estimate"
        elif step.is_bend:
            what = "change in slope"
        else:
            what = "ratio" if view.ratio else "difference"
        parts.append(f"{what} {view.number(shown.estimate, shown)}")
    if step.margin is not None:
        parts.append(f"margin {view.margin(step)}")
    parts += _limit(view, step, level)
    parts += [*_standardized(view, step), *further]
    return f" ({', '.join(parts)})" if parts else ""


def _has_limit(view: Overview, step: Step) -> bool:
    """Return whether a step's limit is that of the test which decided. After stepping down, it need not be."""
    return view.limit(step) is not None and ((step.slack or 0) > 0) == (step.status == "shown")


def _limit(view: Overview, step: Step, level: float) -> list[str]:
    """Return the phrase for a step's confidence limit, or nothing if it has none that agrees with its test."""
    if not _has_limit(view, step):
        return []
    kind = "simultaneous" if step.is_simultaneous else "one-sided"
    return [f"{kind} {percent(level)} {'lower' if step.sign > 0 else 'upper'} limit {_limit_as_text(view, step)}"]


def _limit_as_text(view: Overview, step: Step) -> str:
    """Return a step's limit with so many digits that rounding does not carry it to the value it is compared with."""
    limit = view.limit(step)
    assert limit is not None
    if step.is_tested_on_link:
        return f"{limit:.3g} on the link's scale"
    start = view.points[step.start]
    text = view.number(limit, view.points[step.end] if start.is_constant else step)
    boundary = view.limit(replace(step, slack=0.0)) or 0.0
    texts = [text, *(f"{limit:.{digits}g}" for digits in range(2, 16))]
    return next((text for text in texts if (float(text) - boundary) * (limit - boundary) > 0), text)


def of_range(view: Overview, level: float, *, is_established: bool) -> str:
    """Return the clause for two one-sided tests of one quantity: its estimate, and the interval of their limits.

    It is empty for any other hypothesis, and where the interval disagrees with the verdict.
    """
    steps = sorted(view.written, key=lambda step: -step.sign)
    if not _are_ends_of_a_range(view, steps):
        return ""
    is_within = all((step.slack or 0) > 0 for step in steps)
    if is_within != is_established:
        return ""
    start, end = view.points[steps[0].start], view.points[steps[0].end]
    shown = end if start.is_constant else steps[0]
    if start.is_constant:
        subject = name_of(view, end)
    elif view.ratio:
        subject = f"the ratio of {view.with_group(end)} to {view.with_group(start)}"
    else:
        subject = f"the difference, {view.with_group(end)} minus {view.with_group(start)},"
    interval = f"{percent(2 * level - 1)} CI [{', '.join(_limit_as_text(view, step) for step in steps)}]"
    numbers = ", ".join([interval, *_standardized(view, steps[0])])
    return (
        f"{subject} was {view.number(shown.estimate, shown)} ({numbers}), and this interval of the two one-sided tests "
        f"{'lies' if is_established else 'does not lie'} within the range"
    )


def _are_ends_of_a_range(view: Overview, steps: Sequence[Step]) -> bool:
    """Return whether the steps bound one quantity from below and then from above, each with a confidence limit."""
    if [step.sign for step in steps] != [1, -1]:
        return False
    lower, upper = steps
    if lower.end != upper.end or view.limit(lower) is None or view.limit(upper) is None:
        return False
    are_from_constants = view.points[lower.start].is_constant and view.points[upper.start].is_constant
    return lower.start == upper.start or are_from_constants


def _standardized(view: Overview, step: Step) -> list[str]:
    """Return the phrase for d, a step's estimate over the pooled standard deviation, or nothing if it has none."""
    estimate = view.points[step.end].estimate if view.points[step.start].is_constant else step.estimate
    if view.sd is None or step.is_bend or estimate is None:
        return []
    return [f"d = {round(estimate / view.sd['value'], 2) + 0.0:.2f}"]


def about_d(view: Overview, steps: Sequence[Step]) -> list[str]:
    """Return the sentence that defines d, if one of these steps has it."""
    if view.sd is None or not any(_standardized(view, step) for step in steps):
        return []
    sd = view.sd["value"]
    within = " × ".join(map(view.words.of, view.sd["within"]))
    return [
        f"Here d is the difference in units of the standard deviation of {view.outcome or 'the outcome'}, pooled "
        f"within the levels of {within} (SD = {sd:.{max(2 - math.floor(math.log10(sd)), 0)}f})."
    ]


def p_of(name: str, value: float | None) -> list[str]:
    """Return a phrase such as "adjusted p = .012", or nothing if there is no p-value."""
    return [] if value is None else [f"{name} {apa_p(value)}"]
