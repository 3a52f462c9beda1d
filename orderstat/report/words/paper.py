"""The paragraph of a test or a trend, in APA style: what was done, what was shown, and with what caveats."""

from collections.abc import Sequence
from dataclasses import replace

from ..._options import joined
from ..claims import MOST_IN_A_PARAGRAPH, Data, essential
from ..overview import Labels, Overview, Step, Words
from .estimates import about_d, described, numbers_of, of_range, p_of
from .methods import caveats, what_was_done
from .sentences import (
    PART_NAMES,
    about_the_given,
    adjustment,
    apa_p,
    deciding_pvalue,
    held_back,
    percent,
    sentence,
    statistic_with_value,
    stopped_at,
)
from .statement import of_steps, opposite, statement, verb
from .verdict import trend_ends

STATISTICS = {"fbar": "F-bar", "wald": "generalized Wald", "lr": "likelihood-ratio"}


def of_test(test: Data, labels: Labels = None) -> str:
    """Return the paragraph of a test for a paper."""
    view = Overview.of(test, labels)
    words = Words(labels)
    if stopped_at(test):
        return of_untested(test, view, words)
    is_classical = test["main"] == "classical"
    given = words.within(test.get("given_words") or test.get("given") or "")
    sentences = [
        *what_was_done(test["model"], words),
        f"We tested the hypothesis that {statement(view) if view else test['label']}"
        f"{f', given that {given}' if given else ''}.",
        *how_tested(test),
        *(described(view, is_two_sided=is_classical) if view else ()),
        _verdict(test, view),
        *about_the_given({**test, "given": given}),
    ]
    if held_back(test):
        sentences += held_back(test)
    elif view and test["comparisons"]:
        sentences += _steps(test, view)
        sentences += about_d(view, [*(step for step in view.steps if step.judged), *_reversed(view)])
    if view and not is_classical:
        sentences += _equalities(view, test["alpha"])
    phrases = {step.clause: view.phrase(step) for step in view.steps} if view else {}
    return " ".join([*sentences, *caveats(test, words, phrases)])


def of_untested(test: Data, view: Overview | None, words: Words) -> str:
    """Return the paragraph of a hypothesis that a fixed sequence did not reach."""
    part = test[test["main"]]
    sentences = [
        *what_was_done(test["model"], words),
        f"The sequence had stopped at “{stopped_at(test)}”, so we did not test the hypothesis that "
        f"{statement(view) if view else test['label']}.",
        *(described(view, is_two_sided=True) if view else ()),
        f"Its nominal result ({statistic_with_value(part)}, p {apa_p(part['pvalue'])}) is only descriptive.",
    ]
    return " ".join([*sentences, *caveats(test, words)])


def how_tested(test: Data) -> list[str]:
    """Return sentences on the claim, the statistic and any simulation, where the symbols do not tell those."""
    sentences = []
    if test.get("claim") == "every" and len(test["steps"]) > 1:
        sentences.append("The claim needs every step, so it rests on the intersection-union (type C) test.")
    if (name := test["statistic_name"]) not in ("fbar", "wald"):
        sentences.append(f"The tests use the {STATISTICS.get(name, name)} statistic.")
    if test["method"] == "null-simulation":
        drawn = next((note for note in test["notes"] if note.startswith("Null simulation: ")), "")
        sentences.append(
            f"Their p-values come from {test['draws']:,} data sets simulated under the null hypothesis "
            f"({drawn.removeprefix('Null simulation: ').removesuffix('.')}; seed {test['seed']})."
        )
    elif test["draws"]:
        sentences.append(f"Their mixing weights were simulated ({test['draws']:,} draws, seed {test['seed']}).")
    return sentences


def result_of(test: Data, name: str, title: str = "") -> str:
    """Return a test's name, statistic and deciding p-value in brackets."""
    pvalue = f"p {apa_p(test[name]['pvalue'])}"
    if correction := adjustment(test, name):
        pvalue = f"{correction}-adjusted p {apa_p(deciding_pvalue(test, name))}"
    return f"({title or f'{PART_NAMES[name]} test'}, {statistic_with_value(test[name])}, {pvalue})"


def _rejects(test: Data, name: str) -> bool:
    return bool(deciding_pvalue(test, name) <= test["alpha"])


def _verdict(test: Data, view: Overview | None) -> str:
    """Return the sentence with the verdict and the tests on which it rests."""
    level = f"At the {percent(test['alpha'])} level"
    word = test["verdict"]
    if test["main"] == "classical" and word == "contradicted":
        return f"{level}, the hypothesis was rejected {result_of(test, 'classical')}."
    if test["main"] == "classical":
        return f"{level}, the hypothesis was not rejected {result_of(test, 'classical')}, which does not establish it."
    head = {
        "established": "the hypothesis was established",
        "supported": "the data supported the hypothesis without establishing it",
        "inconclusive": "the data were inconclusive",
        "contradicted": "the data contradicted the hypothesis",
    }[word]
    if len(test["steps"]) == 1 and word != "supported":  # then all its tests are one
        return f"{level}, {head} {result_of(test, 'type_b' if word == 'contradicted' else 'type_c', 'one-sided test')}."
    null = "equality"
    if view and _has_margin_or_constant(view):
        null = "the null hypothesis that each step is just at its margin"
    findings = {
        "type_a": (
            f"{null} was not rejected in the expected direction",
            f"{null} was rejected in the expected direction",
        ),
        "type_b": ("the test for a violation was not significant", "the test for a violation was significant"),
        "type_c": ("not every step was significant", "every step was significant"),
    }
    needless = {"established": ["type_b"], "contradicted": ["type_c"]}.get(word, [])
    if test.get("claim") == "every":
        needless.append("type_a")
    if held_back(test):
        needless.append("type_c")
    names = [name for name in dict.fromkeys([test["main"], *findings]) if test[name] and name not in needless]
    results = joined(f"{findings[name][_rejects(test, name)]} {result_of(test, name)}" for name in names)
    return f"{level}, {head}: {results}."


def _has_margin_or_constant(view: Overview) -> bool:
    """Return whether some step is tested against anything other than no difference."""
    no_difference = 1 if view.ratio else 0
    return view.has_margins or any(point.is_constant and point.estimate != no_difference for point in view.points)


def _stated(test: Data, view: Overview, steps: Sequence[Step], tense: str, word: str = "and") -> str:
    """Return the steps in words, each with its numbers and the p-value by which it was judged."""
    comparisons = test["comparisons"]

    def numbers(step: Step) -> str:
        """Return a step's numbers in brackets, with the p-value by which it was judged."""
        if len(test["steps"]) == 1:
            pvalue = []  # the verdict has given it
        elif step.judged == "alone":
            pvalue = p_of("p", step.pvalue_alone)
        else:
            pvalue = p_of("adjusted p" if len(comparisons["rows"]) > 1 else "one-sided p", step.pvalue)
        return numbers_of(view, step, 1 - comparisons["alpha"], *pvalue)

    return of_steps(view, steps, tense, numbers, word)


def _steps(test: Data, view: Overview) -> list[str]:
    """Return the sentences on the single steps, or on a range as a whole."""
    is_established = test["verdict"] == "established"
    if not test["type_a"]:
        clause = of_range(view, 1 - test["comparisons"]["alpha"], is_established=is_established)
        if clause:
            return [_as_sentence(clause)]
    return _established(test, view) if is_established else _not_established(test, view)


def _established(test: Data, view: Overview) -> list[str]:
    """Return the sentences on the steps of an established hypothesis; of many, on the least clear."""
    steps = [step for step in view.steps if step.judged]
    clause = _stated(test, view, steps, "was")
    if len(view.written) == 1:
        return [_as_sentence(clause)]
    if len(steps) < len(view.written):
        clause = f"the least clear of the {len(view.written)} steps (see the table) was that {clause}"
    return [_as_sentence(clause), "These tests need no adjustment, because all of them had to be significant."]


def _as_sentence(clause: str) -> str:
    """Return a clause as a sentence that does not begin with a user's name, which may be a symbol or a number."""
    return sentence(clause) if clause.startswith(("the ", "there ")) else f"Specifically, {clause}."


def _reversed(view: Overview) -> list[Step]:
    """Return all reversed steps; or of many, the clearest."""
    steps = [step for step in view.written if step.status == "reversed"]
    return steps if len(steps) <= MOST_IN_A_PARAGRAPH else [min(steps, key=lambda step: step.pvalue or 0)]


def _not_established(test: Data, view: Overview) -> list[str]:
    """Return the sentences on the shown, reversed and open steps of a hypothesis that is not established."""
    if len(test["steps"]) == 1 and test["verdict"] == "contradicted" and not _reversed(view):
        return []  # under Holm's correction; the verdict has said all that there is to say
    return [*_shown(test, view), *_contrary(test, view), *_left_open(test, view), *_leaning_against(view)]


def _contrary(test: Data, view: Overview) -> list[str]:
    """Return the sentence on the significantly reversed steps, if there are any."""
    named = _reversed(view)
    if not named:
        return []
    count = sum(step.status == "reversed" for step in view.written)
    clause = _stated(test, view, [replace(opposite(step), slack=None) for step in named], "was")
    if count > len(named):
        clause = f"{count} steps were significantly reversed, most clearly in that {clause}"
    despite = "" if test["verdict"] == "contradicted" else ", although the joint type B test did not reject"
    return [f"Contrary to the hypothesis, {clause}{despite}."]


def _left_open(test: Data, view: Overview) -> list[str]:
    """Return the sentences that count and state the open steps."""
    sentences = []
    left_open = [step for step in view.written if step.status == "open"]
    listed = [step for step in left_open if step.judged]
    if len(listed) < len(left_open) and any(step.status != "open" for step in view.steps):
        count = len(view.written)
        share = f"all {count}" if len(left_open) == count else f"{len(left_open)} of the {count}"
        sentences.append(f"The data left {share} stated steps open (see the table).")
    if listed:
        opening = "The data left open" if len(listed) == len(left_open) else "Among the open questions is"
        sentences.append(f"{opening} whether {_stated(test, view, listed, 'is', 'or')}.")
    return sentences


def _leaning_against(view: Overview) -> list[str]:
    """Return the sentence on the open steps that are reversed when taken alone, if there are any."""
    leaning = [step for step in view.written if step.status == "open" and step.pvalue_against is not None]
    if not leaning:
        return []
    named = [opposite(step) for step in leaning[:MOST_IN_A_PARAGRAPH]]
    clause = of_steps(view, named, "was", lambda step: f" (unadjusted p {apa_p(step.pvalue_against or 0)})")
    more = f", as did {len(leaning) - len(named)} more" if len(leaning) > len(named) else ""
    steps = "one open step" if len(named) == 1 else f"{len(named)} open steps"
    return [f"Without adjustment, {steps} went against the hypothesis{more}: {clause}."]


def _shown(test: Data, view: Overview) -> list[str]:
    """Return the sentences that count and state the comparisons that are significant at the familywise level."""
    comparisons = test["comparisons"]
    rows = comparisons["rows"]
    listed = [step for step in view.steps if step.status == "shown" and step.judged]
    clause = _stated(test, view, listed, "was")
    if len(rows) == 1:
        return [_as_sentence(clause)] if listed else []
    count = sum(row["status"] == "shown" for row in rows)
    head = _how_many_were_shown(comparisons, count)
    if not listed:
        return [f"{head}."]
    if len(listed) < sum(step.status == "shown" and step.is_essential for step in view.steps):
        return [f"{head}; the clearest was that {clause}."]
    sentences = [f"{head}: {clause}."]
    # Between slopes, only the written steps are described, so others may be shown without following from these.
    if count > len(listed) >= len(essential(rows)):
        sentences.append(f"The other{' one follows' if count == len(listed) + 1 else 's follow'} from these.")
    if any(step.slack is not None and step.slack <= 0 for step in listed):
        sentences.append("A comparison without a limit was significant only by stepping down, which gives none.")
    return sentences


def _how_many_were_shown(comparisons: Data, count: int) -> str:
    """Return the clause that says of which family `count` comparisons were significant, and by what method."""
    rows = comparisons["rows"]
    if not comparisons.get("has_implied", True):
        family = "states (those that it implies are too many to test)"
    elif all(row["written"] for row in rows):
        family = "states"
    else:
        family = "states or implies"
    return (
        f"Of the {len(rows)} comparisons that the hypothesis {family}, {count or 'none'} "
        f"{'was' if count < 2 else 'were'} significant at a familywise {percent(comparisons['alpha'])} level "
        f"(one-sided, {comparisons['method']})"
    )


def _equalities(view: Overview, alpha: float) -> list[str]:
    """Return the sentences that say which equalities were rejected, and that none can be established."""
    equalities = [step for step in view.written if step.status == "equal"]
    rejected = [step for step in equalities if step.pvalue is not None and step.pvalue <= alpha]
    sentences = []
    if rejected:
        named = rejected[:MOST_IN_A_PARAGRAPH]
        clause = of_steps(view, named, "is", lambda step: f" (two-sided unadjusted p {apa_p(step.pvalue or 0)})")
        more = f", and {len(rejected) - len(named)} further equalities" if len(rejected) > len(named) else ""
        sentences.append(f"Taken alone, tests rejected that {clause}{more}.")
    if len(rejected) < len(equalities):
        sentences.append("A test cannot establish an equality.")
    return sentences


def of_trend(trend: Data, view: Overview) -> str:
    """Return the paragraph of Williams' trend test for a paper."""
    beyond, lowest, step = trend_ends(trend, view)
    count = len(trend["table"])
    adjusted = f", adjusted for {count} contrasts by their largest statistic" if count > 1 else ""
    sentences = [
        *what_was_done(trend["model"], view.words),
        f"We used Williams' one-sided trend test to ask whether the {view.subject or 'estimate'} "
        f"{verb(view, 'lies')} {beyond} at other levels{f' of {view.factor}' if view.factor else ''}.",
        *described(view),
        f"The trend was {'' if lowest else 'not '}significant at the {percent(1 - trend['level'])} level "
        f"(p {apa_p(trend['pvalue'])}{adjusted}).",
    ]
    if step is not None:
        numbers = numbers_of(view, step, trend["level"], *p_of("adjusted p", step.pvalue))
        sentences.append(
            f"In a step-down test, the nearest level shown to lie {beyond} was {lowest}{numbers}, provided that the "
            "effect does not shrink further from the control."
        )
        sentences += about_d(view, [step])
    return " ".join([*sentences, *caveats(trend, view.words)])
