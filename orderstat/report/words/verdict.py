"""The verdict of a test or a trend in words, for the screen and the details alike."""

from ..blocks import constant
from ..claims import Data
from ..overview import Overview, Step
from .sentences import about_the_given, apa_p, deciding_pvalue, held_back, percent, stopped_at
from .statement import direction, statement, verb


def verdict(test: Data, view: Overview | None) -> str:
    """Return what the verdict does and does not show. Without a `view`, the hypothesis stands as it was written."""
    level = f"at the {percent(test['alpha'])} level"
    word = test["verdict"]
    if earlier := stopped_at(test):
        return not_tested(earlier)
    if word == "established":
        text = f"Established {level}: {statement(view, at_every_step=True) if view else test['label']}."
    elif test["main"] == "classical" and word == "contradicted":
        text = f"Contradicted {level}: the estimates differ from the equalities by more than chance explains."
    elif test["main"] == "classical":
        text = f"Not contradicted {level}. That does not show that the equalities hold."
    elif word == "contradicted":
        text = f"Contradicted {level}: the data go against at least one step by more than chance explains."
    elif word == "supported":
        why = "not every step is significant, so " if test["type_c"] and not held_back(test) else ""
        text = f"Supported {level}: there is {_some_change(view)}, but {why}the whole hypothesis is not established."
    elif test["main"] == "type_c":
        text = f"Inconclusive {level}: neither established nor contradicted."
    else:
        text = f"Inconclusive {level}: neither supported nor contradicted, which does not show that there is no effect."
    return " ".join([text, *(held_back(test) or _count(test)), *_disagreement(test, view), *about_the_given(test)])


def not_tested(earlier: str) -> str:
    """Return the verdict on a hypothesis that a sequence did not reach, because it stopped at `earlier`."""
    return f"Not tested: the sequence stopped at “{earlier}”. The estimates and nominal p-values are only descriptive."


def _some_change(view: Overview | None) -> str:
    """Return in words what a significant type A test shows, such as "some rise with dose"."""
    if view and view.has_margins:
        return "some step that passes its margin"
    if view is None or not direction(view):
        return "some change as expected"
    return f"some {direction(view)}{f' in the {view.subject}' if view.subject else ''} with {view.factor}"


def _count(test: Data) -> list[str]:
    """Return the sentence that counts the shown steps, unless the verdict already tells their number."""
    steps = [row for row in (test.get("comparisons") or {"rows": []})["rows"] if row["written"]]
    shown = sum(row["status"] == "shown" for row in steps)
    is_news = test["verdict"] in ("supported", "contradicted") or (test["verdict"] == "inconclusive" and shown)
    return [f"Shown: {shown} of {len(steps)} steps."] if is_news and len(steps) > 1 else []


def _disagreement(test: Data, view: Overview | None) -> list[str]:
    """Return the sentence that advises what to make of it where just one of types A and C rejects."""
    if test["main"] != "type_a" or not test["type_c"]:
        return []
    pvalue = deciding_pvalue(test, "type_c")
    if test["verdict"] == "supported" and view and view.has_margins:
        return ["A claim that needs every step, as non-inferiority does, is tested with claim='every'."]
    if test["verdict"] == "inconclusive" and pvalue <= test["alpha"]:
        return [
            f"Each step is significant on its own (type C, p {apa_p(pvalue)}), but the joint test (type A) is not, and "
            "this verdict needs both. With claim='every', chosen before the data are seen, type C is enough."
        ]
    return []


def verdict_of_trend(trend: Data, view: Overview | None) -> str:
    """Return the sentence that says from which dose on a trend test shows an effect, or that it shows none."""
    if view is None:
        beyond = f"{'above' if trend['rises'] else 'below'} {trend['control_label']}"
        lowest = next((dose["label"] for dose in trend["doses"] if dose["name"] == trend["lowest_dose"]), "")
    else:
        beyond, lowest, _ = trend_ends(trend, view)
    opening = f"At a familywise {percent(1 - trend['level'])} level, the {(view and view.subject) or 'estimate'}"
    if not lowest:
        return f"{opening} {verb(view, 'is') if view else 'is'} not shown to lie {beyond} at any level."
    return (
        f"{opening} {verb(view, 'lies') if view else 'lies'} {beyond} from {lowest} on, provided that the effect does "
        "not shrink further from the control."
    )


def trend_ends(trend: Data, view: Overview) -> tuple[str, str, Step | None]:
    """Return in words where a dose has to lie and the lowest dose that is shown to, and then that dose's step."""
    control = view.points[view.steps[0].start]
    name = view.level_of(control) if control.is_constant else f"that for {view.level_of(control)}"
    beyond = "above" if trend["rises"] else "below"
    if (margin := view.steps[0].margin) is not None and view.ratio:
        beyond += f" {margin:.4g} times"
    elif margin is not None:
        how = "more than" if (margin > 0) == trend["rises"] else "no more than"
        beyond = f"{how} {constant(abs(margin))} {'above' if margin > 0 else 'below'}"
    step = next((step for step in reversed(view.steps) if step.status == "shown"), None)
    lowest = "" if step is None else view.level_of(view.points[step.end])
    return f"{beyond} {name}", lowest, step
