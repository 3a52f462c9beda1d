"""Prose for a results section, in APA style. It claims only what was shown."""

from collections.abc import Callable, Sequence

from ..claims import Data
from ..overview import Estimate, Overview, Step
from .sentences import PART_NAMES, about_the_given, apa_p, percent, reference
from .statement import joined, single, statement, verb

_MOST_ESTIMATES = 12
_MOST_LISTED = 8


def of_test(test: Data, view: Overview | None) -> str:
    is_classical = test["main"] == "classical"
    stated = f"the {'' if is_classical else 'one-sided '}hypothesis that {statement(view) if view else test['label']}"
    names = ["classical"] if is_classical else [name for name in ("type_a", "type_b", "type_c") if test[name]]
    finding = {
        "established": "The hypothesis was established",
        "supported": "Equality was rejected in the expected direction",
        "inconclusive": "The hypothesis was not rejected" if is_classical else "The data were inconclusive",
        "contradicted": f"The hypothesis was {'rejected' if is_classical else 'contradicted'}",
    }[test["verdict"]]
    given = f", given that {_given(test, view)}" if test.get("given") else ""
    sentences = [
        f"We tested {stated}{given}.",
        *([*_estimates(view), *view.averaging] if view else ()),
        f"{finding} at the {percent(test['alpha'])} level ({'; '.join(_result(test, name) for name in names)}).",
        *about_the_given({**test, "given": _given(test, view)}),
    ]
    if view and not is_classical:
        sentences += _established(view) if test["verdict"] == "established" else _parts(test, view)
        sentences += _equalities(view, test["alpha"])
    elif test["verdict"] == "supported":
        sentences.append("This does not show that every step holds.")
    return " ".join(sentences)


def of_trend(trend: Data, view: Overview) -> str:
    control, lowest, step = trend_ends(trend, view)
    beyond = f"{'above' if trend['rises'] else 'below'} {control}"
    sentences = [
        f"We used Williams' one-sided trend test to ask whether the {view.subject or 'estimate'} "
        f"{verb(view, 'lies')} {beyond} at other levels{f' of {view.factor}' * bool(view.factor)}.",
        *_estimates(view),
        *view.averaging,
        f"The trend was {'' if lowest else 'not '}significant (p {apa_p(trend['pvalue'])}, adjusted for "
        f"{len(trend['table'])} contrast{'s' * (len(trend['table']) > 1)} by their largest statistic).",
    ]
    if step is not None:
        sentences.append(
            f"Stepping down at a familywise level of {percent(1 - trend['level'])}, the nearest level shown to lie "
            f"{beyond} was {_with_numbers(view, step, lowest)}, "
            "provided that the effect does not shrink further from the control."
        )
    return " ".join(sentences)


def trend_ends(trend: Data, view: Overview) -> tuple[str, str, Step | None]:
    """In words, the control and the lowest dose that is shown; and their comparison."""
    control = next(
        index for index, point in enumerate(trend["overview"]["points"]) if point["name"] == trend["control"]
    )
    step = next((step for step in reversed(view.steps) if step.status == "shown"), None)
    lowest = "" if step is None else view.level_of(view.points[step.start + step.end - control])
    return "that for " * (not view.points[control].is_constant) + view.level_of(view.points[control]), lowest, step


def _given(test: Data, view: Overview | None) -> str:
    return view.reworded(test.get("given_words") or test.get("given") or "") if view else test.get("given") or ""


def _result(test: Data, name: str) -> str:
    part = test[name]
    adjusted = test.get("adjusted", {}).get(name)
    pvalue = f"p {apa_p(part['pvalue'])}" if adjusted is None else f"Holm-adjusted p {apa_p(adjusted)}"
    return f"{PART_NAMES[name]} test, {reference(part, symbols=True)} = {part['statistic']:.2f}, {pvalue}"


def _estimates(view: Overview) -> list[str]:
    """All of them; of many, the first and the last of each group."""
    groups = [[view.points[index] for index in points] for points in view.groups.values()]
    if len(origins := dict.fromkeys(point.origin for point in view.estimated)) > len(groups):
        groups = [[point for point in view.estimated if point.origin == origin] for origin in origins]
    if len(view.estimated) > _MOST_ESTIMATES:
        groups = [[own for own in points if own.is_origin or own in (points[0], points[-1])] for points in groups]
    if sum(map(len, groups)) > _MOST_ESTIMATES or (not view.factor and len(view.estimated) > _MOST_ESTIMATES):
        return []
    names_interval = True

    def valued(own: Estimate) -> str:
        nonlocal names_interval
        text = view.number(own.estimate, own)
        if interval := view.interval(own):
            text += f" (95% CI {interval})" if names_interval else f" {interval}"
            names_interval = False
        return text

    if len(view.estimated) == 1 and (view.of_outcome or view.ratio):
        return [f"The estimate of {single(view, view.estimated[0])} was {valued(view.estimated[0])}."]
    sentences = []
    for points in groups:
        listed = [
            f"{valued(point)} for {view.level_of(point)}"
            for point in points
            if not point.is_origin and point.estimate is not None
        ]
        subject = view.subject if view.subject and (view.factor or view.of_outcome or view.ratio) else "estimate"
        if view.is_relative:
            subject = f"{view.heading} against {view.level_of(next(own for own in points if own.is_origin))}"
        text = f"the {subject} was {joined(listed)}."
        text = f"for {view.group_of(points[0])}, {text}" if view.grouping else text
        sentences += [text[0].upper() + text[1:]] * bool(listed)
    return sentences


def _with_numbers(view: Overview, step: Step, words: str = "", adjusted: bool = True) -> str:
    what = "change in slope" if step.is_bend else "ratio" if view.ratio else "difference"
    parts = [f"adjusted p {apa_p(step.pvalue)}"] if adjusted and step.pvalue is not None else []
    if view.interval(step) and not view.points[step.start].is_constant:
        parts.insert(0, f"{what} {view.number(step.estimate, step)}, 95% CI {view.interval(step)}")
    return (words or view.phrase(step)) + (f" ({', '.join(parts)})" if parts else "")


def _listed(steps: Sequence[Step], describe: Callable[[Step], str], of: int | None = None) -> str:
    """Some of them, and the number of all others, out of `of`."""
    items = [describe(step) for step in steps[: _MOST_LISTED + (len(steps) == _MOST_LISTED + 1)]]
    others = (len(steps) if of is None else of) - len(items)
    return joined([*items, *[f"{others} more"] * bool(others)])


def _established(view: Overview) -> list[str]:
    steps = view.written
    if len(steps) == 1:
        (step,) = steps
        start = view.points[step.start]
        has_change = view.interval(step) and not (start.is_constant or start.is_origin or step.is_bend)
        sides = [view.level_of(view.points[own]) for own in (step.end, step.start)]
        what = f"ratio of {' to '.join(sides)}" if view.ratio else f"difference, {' minus '.join(sides)},"
        sentence = f"The {what} was {view.number(step.estimate, step)} (two-sided 95% CI {view.interval(step)})."
        return [sentence] * bool(has_change)
    return [
        f"Each of the {len(steps)} steps was significant in its own one-sided test, which needs no adjustment for "
        f"multiple comparisons, since all of them had to be: "
        f"{_listed(steps, lambda own: _with_numbers(view, own, '', False))}."
    ]


def _parts(test: Data, view: Overview) -> list[str]:
    comparisons = test["comparisons"]
    is_contradicted = test["verdict"] == "contradicted"
    count = len(comparisons["rows"])
    shown = [step for step in view.steps if step.status == "shown"]
    n_shown = sum(row["status"] == "shown" for row in comparisons["rows"])
    sentences = []
    if count > 1:
        listed = shown if len(shown) <= _MOST_LISTED + 1 else [own for own in shown if own.is_essential]
        found = _listed(listed, lambda own: _with_numbers(view, own), n_shown)
        family = (
            "states or implies"
            if comparisons.get("has_implied", True)
            else "states (those that it implies are too many to test)"
        )
        sentences.append(
            f"Of the {count} one-sided comparisons{f' of the {view.subject}' * bool(view.factor)} that the hypothesis "
            f"{family}, adjusted by the {comparisons['method']} method to a familywise level of "
            f"{percent(comparisons['alpha'])}, "
            + (f"{n_shown} {'was' if n_shown == 1 else 'were'} shown: {found}." if n_shown else "none was shown.")
        )
    if turned := [step for step in view.written if step.status == "reversed"]:
        steps = _listed(turned, lambda own: _with_numbers(view, own))
        despite = "" if is_contradicted else ", although the joint type B test did not reject"
        sentences.append(f"The data went significantly against {steps}{despite}.")
    left = [step for step in view.written if step.status == "open"]
    if left and count > 1:
        sentences.append(f"The data left open {_listed(left, view.phrase)}.")
    if leaning := [step for step in left if step.pvalue_against is not None]:
        steps = _listed(leaning, lambda own: f"{view.phrase(own)} (unadjusted p {apa_p(own.pvalue_against or 0)})")
        sentences.append(f"Without adjustment, the data went against {steps}.")
    return sentences


def _equalities(view: Overview, alpha: float) -> list[str]:
    equalities = [step for step in view.written if step.status == "equal"]
    rejected = [step for step in equalities if step.pvalue is not None and step.pvalue <= alpha]
    steps = _listed(rejected, lambda own: f"{view.phrase(own)} (two-sided unadjusted p {apa_p(own.pvalue or 0)})")
    sentences = [f"Taken alone, {steps} {'was' if len(rejected) == 1 else 'were'} rejected."] * bool(rejected)
    return sentences + ["Equalities cannot be shown."] * (len(rejected) < len(equalities))
