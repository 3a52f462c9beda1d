"""The verdict on a peak or a winner in words, for the screen and for a paper."""

from ..._options import joined
from ..claims import Data
from ..overview import Overview, spoken
from .estimates import described, numbers_of, p_of
from .methods import caveats, what_was_done
from .paper import how_tested, of_untested, result_of
from .sentences import deciding_pvalue, percent, sentence, stopped_at
from .statement import of_steps, statement, verb
from .verdict import not_tested

HYPOTHESES = {
    "peak": ("the highest value lies at an end", "the highest value lies inside"),
    "valley": ("the lowest value lies at an end", "the lowest value lies inside"),
    "highest": ("the level with the highest estimate is not the highest", "it is the highest"),
    "lowest": ("the level with the lowest estimate is not the lowest", "it is the lowest"),
}
"""The null and the alternative hypothesis of each kind of extreme, in words."""
_MOST_LISTED = 8


def _is_peak(view: Overview) -> bool:
    """Return whether the hypothesis is of a peak or a valley, rather than of a winner."""
    return view.extreme in ("peak", "valley")


def _top(view: Overview) -> str:
    return "highest" if view.extreme in ("peak", "highest") else "lowest"


def questions(view: Overview) -> dict[str, str]:
    """Return what each of the tests asks."""
    if not _is_peak(view):
        return {"type_c": f"Is the {_top(view)} estimate's lead real?"}
    return {"type_c": f"Is the {_top(view)} inside?", "type_b": f"Does no single {view.extreme} fit?"}


def _winners(view: Overview) -> str:
    """Return the levels with the top estimates. Each group has one step, from the closest rival to its winner."""
    return joined(view.with_group(view.points[step.end]) for step in view.written)


def _claim(view: Overview) -> str:
    """Return the clause that the test could establish, which names any winners."""
    if _is_peak(view):
        return statement(view)
    return f"the {view.subject or 'estimate'} {verb(view, 'is')} {view.extreme} for {_winners(view)}"


def _no_umbrella(view: Overview) -> str:
    """Return in words the shape that the type B test rejects, such as "no single rise followed by a fall"."""
    turn = "rise followed by a fall" if view.extreme == "peak" else "fall followed by a rise"
    return f"no single {turn} along {view.factor}{' in every group' if view.grouping else ''}"


def verdict(test: Data, view: Overview) -> str:
    """Return the sentences that say what the verdict does and does not show, and where the top may lie."""
    level = f"at the {percent(test['alpha'])} level"
    if earlier := stopped_at(test):
        return not_tested(earlier)
    if test["verdict"] == "established":
        text = f"Established {level}: {_claim(view)}."
    elif test["verdict"] == "contradicted":
        text = f"Contradicted {level}: {_no_umbrella(view)} fits the data."
        if deciding_pvalue(test, "type_c") <= test["alpha"]:
            text += f" The {_top(view)} value does lie inside, but there are further turns."
    else:
        text = f"Inconclusive {level}: it is not shown that {_claim(view)}."
    return " ".join([text, *_candidates(test, view)])


def _candidates(test: Data, view: Overview) -> list[str]:
    """Return the sentences with the levels at which the top may lie, unless the verdict has named them."""
    subsets = test["candidates"]
    places = "; ".join(_where_the_top_may_lie(view, subset) for subset in subsets)
    confidence = f"{percent(1 - test['alpha'])} confidence{' for each group' if view.grouping else ''}"
    is_settled = all(len(subset["levels"]) == 1 for subset in subsets)
    text = f"With {confidence}, the {_top(view)} value {'lies' if is_settled else 'may lie'} {places}."
    if test["verdict"] != "established":
        return [text]
    if _is_wider_than_the_verdict(test, view):
        return [text, "That list allows for every pair of levels, and so is more cautious than the test."]
    return [text] if _is_peak(view) else []


def _where_the_top_may_lie(view: Overview, subset: Data) -> str:
    """Return one group's candidates in words, such as "at dose 1 or dose 2 for supp OJ"."""
    points = {point.level: point for point in view.estimated}
    names = [view.level_of(points[view.words.of(level)]) for level in subset["levels"]]
    if len(names) == len(view.levels):
        where = f"any {'stretch' if view.stretches else 'level'}"
    elif len(names) <= _MOST_LISTED:
        where = joined(names, "or")
    else:
        where = f"one of {len(names)} levels"
    group = ", ".join(map(spoken, view.grouping, map(view.words.of, subset["group"])))
    return f"at {where} for {group}" if group else f"at {where}"


def _is_wider_than_the_verdict(test: Data, view: Overview) -> bool:
    """Return whether the candidates include what the test rules out: an end for a peak, or a rival for a winner."""
    if not _is_peak(view):
        return any(len(subset["levels"]) > 1 for subset in test["candidates"])
    levels = test["shapes"][0]["levels"]
    ends = {levels[0], levels[-1]}
    return any(ends & set(subset["levels"]) for subset in test["candidates"])


def about_the_table(view: Overview) -> str:
    """Return the remark that says which steps the table shows, and how their p-values are adjusted."""
    if _is_peak(view):
        return "The steps are the clearest comparisons of an inner level with each end, adjusted for that choice."
    return (
        "The step is the winner's smallest lead. Its p-value is two-sided, which allows for the choice of the winner."
    )


def paragraph(test: Data, view: Overview) -> str:
    """Return the paragraph of a peak or a winner for a paper."""
    if stopped_at(test):
        return of_untested(test, view, view.words)
    if _is_peak(view):
        method = (
            "That needs both of two one-sided Dunnett tests: that some inner level lies beyond the first, and that "
            "some lies beyond the last."
        )
    else:
        method = "We did so by a two-sided test of its smallest standardized lead, which allows for its selection."
    head = {
        "established": f"it was established that {_claim(view)}",
        "contradicted": f"the data contradicted the hypothesis: {_no_umbrella(view)} fitted them",
        "inconclusive": "the data were inconclusive",
    }[test["verdict"]]
    result = result_of(test, "type_c", "the weaker test" if _is_peak(view) else "test of the smallest lead")
    if test["verdict"] == "contradicted":
        result = result_of(test, "type_b", "type B test of the best-fitting order")
    kind = "adjusted p" if _is_peak(view) else "two-sided p"
    steps = view.written[:_MOST_LISTED]
    deciding = of_steps(
        view, steps, "was", lambda step: numbers_of(view, step, 1 - test["alpha"], *p_of(kind, step.pvalue))
    )
    sentences = [
        *what_was_done(test["model"], view.words),
        f"We tested the hypothesis that {statement(view)}.",
        method,
        *how_tested({**test, "claim": "some"}),
        *described(view, is_two_sided=True),
        f"At the {percent(test['alpha'])} level, {head} {result}.",
        sentence(f"the deciding {'questions were' if len(steps) > 1 else 'question was'} whether {deciding}"),
        *_candidates(test, view),
    ]
    return " ".join([*sentences, *caveats(test, view.words)])
