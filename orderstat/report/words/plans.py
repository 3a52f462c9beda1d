"""The paragraphs of a saved result, and for a plan the whole results section."""

from collections.abc import Callable

from ..._options import joined
from ...errors import DataError
from ..claims import Data, has_two_claims
from ..overview import Labels, Words, view_of
from . import extremes, paper, summaries
from .methods import what_was_done
from .sentences import percent


def plan_labels(plan: Data, labels: Labels) -> dict[str, str]:
    """Return the plan's labels, overridden by those that the caller gives."""
    return {**plan["plan"]["content"].get("labels", {}), **Words(labels).labels}


def written_up(result: Data, labels: Labels) -> str:
    """Return the paragraphs of a result of any kind that has some."""
    if result["kind"] not in _PARAGRAPHS:
        raise DataError(f"A result of the kind {result['kind']!r} has no paragraph. Use details() or to_html().")
    needed = _LATER_KEYS.get(result["kind"])
    if needed is not None and needed not in result:
        raise DataError("This result was saved by a release without such paragraphs. Run the analysis again.")
    return _PARAGRAPHS[result["kind"]](result, labels)


def _of_plan(plan: Data, labels: Labels) -> str:
    """Return an opening paragraph and one for each result. A model is described where it first occurs or changes."""
    labels = plan_labels(plan, labels)
    words = Words(labels)
    paragraphs = [_opening(plan)]
    last_model = ""
    for result in filter(None, [*plan["tests"], *plan.get("trends", ()), plan["comparison"], plan.get("scan")]):
        text = written_up(result, labels)
        model = " ".join(what_was_done(result["model"], words))
        if model == last_model:
            text = text.removeprefix(model).lstrip()
        last_model = model
        paragraphs.append(f"{result['name']}. {text}" if "name" in result else text)
    return "\n\n".join(paragraphs)


def _opening(plan: Data) -> str:
    """Return the paragraph that names the plan, its hypotheses, and the correction for their number."""
    names = [f"“{test['name']}”" for test in plan["tests"]]
    level = percent(plan["alpha"])
    sentences = [f"The analysis followed the plan “{plan['title']}” (SHA-256 {plan['plan']['sha256'][:12]})."]
    if len(names) < 2:
        return sentences[0]
    if plan["correction"] == "holm":
        sentences.append(
            f"Its {len(names)} hypotheses ({joined(names)}) were tested at a familywise {level} level, with Holm's "
            "correction."
        )
    elif plan["correction"] == "sequence":
        sentences.append(
            f"Its {len(names)} hypotheses were tested in a fixed order ({', then '.join(names)}), each at the {level} "
            f"level and only if all before it had passed, which holds the familywise level at {level}."
        )
    else:
        sentences.append(
            f"Its {len(names)} hypotheses ({joined(names)}) were each tested at the {level} level, with no correction "
            "for their number."
        )
    if plan["correction"] != "none" and any(map(has_two_claims, plan["tests"])):
        sentences.append("The main tests form one family, and the tests of every step (type C) another.")
    if plan["correction"] != "none" and (plan.get("trends") or plan.get("scan")):
        sentences.append("The analyses that follow those hypotheses are outside this correction.")
    return " ".join(sentences)


_PARAGRAPHS: dict[str, Callable[[Data, Labels], str]] = {
    "plan": _of_plan,
    "test": paper.of_test,
    "extreme": lambda result, labels: extremes.paragraph(result, view_of(result, labels)),
    "trend": lambda result, labels: paper.of_trend(result, view_of(result, labels)),
    "comparison": lambda result, labels: summaries.of_comparison(result, Words(labels)),
    "scan": lambda result, labels: summaries.of_scan(result, Words(labels)),
    "power": lambda result, labels: summaries.of_planned(result, Words(labels)),
    "sample_size": lambda result, labels: summaries.of_planned(result, Words(labels)),
}
_LATER_KEYS = {
    "trend": "overview",
    "comparison": "statements",
    "scan": "statement",
    "power": "study",
    "sample_size": "study",
}
"""For each kind of result, the key that its paragraph needs and that earlier releases did not save."""
