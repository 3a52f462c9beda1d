"""A result on one screen: what was asked, the answer, and one table. `documents.py` has the details."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..blocks import Block, bullets, column, number, table
from ..claims import Data
from ..figures import svg
from ..figures.steps import can_be_drawn, chart_of
from ..overview import Labels, Overview, Point, Step
from ..words import extremes
from ..words.plans import plan_labels
from ..words.sentences import PART_NAMES, adjustment, apa_p, percent, statistic_with_value, verdict_in_plan
from ..words.statement import direction
from ..words.summaries import CRITERIA, simulated
from ..words.verdict import verdict, verdict_of_trend
from . import documents, scans

_MOST_ROWS = 40
_LONGEST_IN_TABLE = 45
"""The most characters of a hypothesis in a comparison's table. More would push the weights off the screen."""
_MOST_REMARKED = 2
"""The most steps that a remark names. It counts the others, so as to stay short."""
_STEP_FIELDS = {
    "step": "estimate",
    "step_lower": "lower",
    "step_upper": "upper",
    "pvalue": "pvalue",
    "status": "status",
}
"""The columns of `records` that hold a field of a `Step`."""
_CORRECTIONS = {"none": "", "holm": "Holm's correction of the tests", "sequence": "Tests in a fixed sequence"}
_METHODS = {
    **dict.fromkeys(("test", "extreme", "trend", "comparison", "power", "sample_size"), ".details(), .apa(), .plot()"),
    "scan": ".table, .result(outcome), .apa(), .plot()",
}


def screen(data: Data, more: str = "") -> list[Block]:
    """Return a result on one screen, or its details if it has no shorter form.

    `more` names the ways to more of it, for the footer.
    """
    short = _KINDS.get(data["kind"], _nothing)(data, None)
    more = more or _METHODS.get(data["kind"], ".details()")
    return (
        [*short[:-1], Block("footer", f"{short[-1].text} More: {more}".strip())] if short else documents.document(data)
    )


def report(data: Data, labels: Labels = None) -> list[Block]:
    """Return a result's screen, with the details folded below it."""
    short = _KINDS.get(data["kind"], _nothing)(data, labels)
    details = documents.document(data, labels)
    return [*short, Block("folded", "Details", blocks=details)] if short else details


def rows_of(view: Overview) -> Iterator[tuple[Point, Step | None, bool]]:
    """Yield each point with each step that ends at it, and whether that is the point's first row."""
    ending: dict[int, list[Step | None]] = {}
    for step in view.written:
        ending.setdefault(step.end, []).append(step)
    for index, point in enumerate(view.points):
        for place, step_to_point in enumerate(() if point.is_constant else ending.get(index, [None])):
            yield point, step_to_point, not place


def expectation(view: Overview, step: Step) -> str:
    """Return what a step expects of its end, such as "> placebo"."""
    if step.is_bend:
        return step.expected
    start, end = view.points[step.start], view.points[step.end]
    text = f"{step.expected} {view.level_of(start)}"
    if start.group and start.group != end.group:
        text += f" ({', '.join(start.group)})"
    if step.side:
        text += f" ({step.side})"
    return text


def records(view: Overview) -> list[dict[str, Any]]:
    """Return the table's rows as numbers. A factor that is named like a column gets "level" after its name."""
    rows = []
    for point, step, _ in rows_of(view):
        numbers = {key: getattr(point, key) for key in ("estimate", "lower", "upper", "restricted")}
        numbers["expected"] = None if step is None else expectation(view, step)
        numbers |= {key: None if step is None else getattr(step, field) for key, field in _STEP_FIELDS.items()}
        numbers |= {"n": point.n, "observed": point.observed}
        if view.has_margins:
            numbers["margin"] = None if step is None else step.margin
        names = [*view.grouping, view.factor or "name"]
        levels = [*point.group, point.level if view.factor else point.words]
        headings = [f"{name} level" if name in numbers else name for name in names]
        rows.append(dict(zip(headings, levels, strict=True)) | numbers)
    return rows


def _nothing(data: Data, labels: Labels) -> list[Block]:
    """Return no blocks, for a kind of result that has no screen."""
    return []


def _p_cell(value: float | None) -> str:
    """Return a p-value for a table's cell, such as ".012" or "< .001"."""
    return "" if value is None else apa_p(value).removeprefix("= ")


def _observed_columns(view: Overview) -> dict[str, dict[Point, str]]:
    """Return the columns with each level's size, and with its observed value unless that is the estimate."""
    points = view.estimated
    columns = {}
    if any(point.n is not None for point in points):
        columns["n"] = {point: "" if point.n is None else f"{point.n:,}" for point in points}
    observed = {point: point.observed for point in points if point.observed is not None}
    are_estimates = all(
        view.number(value, point) == view.number(point.estimate, point) for point, value in observed.items()
    )
    if not are_estimates:
        heading = "events" if view.observed_noun == "events" else "observed"
        columns[heading] = dict.fromkeys(points, "") | _observed_texts(view, observed)
    return columns


def _observed_texts(view: Overview, observed: dict[Point, float]) -> dict[Point, str]:
    """Return the observed values as text, with the estimates' decimals if they share their scale."""
    if view.observed_noun == "events":
        return {point: f"{value:,.0f}" for point, value in observed.items()}
    is_on_link = view.heading.startswith(("log ", "probit", "complementary", "inverse", "linear"))
    if view.is_relative or is_on_link:
        largest = max(map(abs, observed.values())) or 1
        decimals = max(2 - math.floor(math.log10(largest)), 0)
        return {point: f"{value:.{decimals}f}" for point, value in observed.items()}
    return {point: view.number(value, point) for point, value in observed.items()}


def _is_plain_chain(view: Overview) -> bool:
    """Return whether all steps go one way from the row above, so that no column need say what each expects."""
    steps = view.written
    has_one_direction = len({step.expected for step in steps}) == 1 and steps[0].expected in "<>"
    join_neighbours = all(
        step.start == step.end - 1 and view.points[step.start].group == view.points[step.end].group for step in steps
    )
    have_distinct_ends = len({step.end for step in steps}) == len(steps)
    return has_one_direction and join_neighbours and have_distinct_ends and not (view.has_margins or view.extreme)


def _table(view: Overview, p_heading: str = "adjusted p") -> list[Block]:
    """Return the table of estimates, with each step beside the point at which it ends."""
    with_expected = not _is_plain_chain(view)
    observed = _observed_columns(view)
    name_headings = [*view.grouping, view.factor or ""]
    point_headings = [*name_headings, *observed, view.heading, "95% interval"]
    step_headings = _step_headings(view, p_heading, with_expected)
    header = [*point_headings, *step_headings]

    rows = []
    group_above = None
    for point, step, is_first in rows_of(view):
        of_point = _point_cells(view, point, observed, is_new_group=point.group != group_above)
        if not is_first:
            of_point = [""] * len(of_point)
        of_step = [""] * len(step_headings) if step is None else _step_cells(view, step, with_expected)
        rows.append([*of_point, *of_step])
        group_above = point.group

    word_columns = {*range(len(name_headings)), len(header) - 1}
    if with_expected:
        word_columns.add(len(point_headings))
    shown = [header, *rows[:_MOST_ROWS]]
    if all(step.expected == "=" for step in view.written):  # the columns of p-values and statuses are empty
        shown = [row[:-2] for row in shown]
    blocks = [Block("table", rows=shown, word_columns=word_columns)]
    if len(rows) > _MOST_ROWS:
        blocks.append(Block("paragraph", f"And {len(rows) - _MOST_ROWS} more rows, which are in the details."))
    return blocks


def _point_cells(
    view: Overview, point: Point, observed: dict[str, dict[Point, str]], *, is_new_group: bool
) -> list[str]:
    """Return a point's cells: its group if that is new, its name, what was observed, its estimate and interval."""
    group = point.group if is_new_group else [""] * len(point.group)
    of_observed = [texts[point] for texts in observed.values()]
    return [*group, point.level or point.words, *of_observed, view.number(point.estimate, point), view.interval(point)]


def _step_headings(view: Overview, p_heading: str, with_expected: bool) -> list[str]:
    """Return the headings over the cells of `_step_cells`."""
    headings = ["expected"] if with_expected else []
    if view.written and all(step.is_bend for step in view.written):
        headings.append("change in slope")
    else:
        headings.append("step ratio" if view.ratio else "step")
    if view.has_margins:
        headings.append("margin")
    return [*headings, p_heading, ""]


def _step_cells(view: Overview, step: Step, with_expected: bool) -> list[str]:
    """Return a step's cells: what it expects, its estimate, any margin, and for an inequality its p and status."""
    cells = [expectation(view, step)] if with_expected else []
    cells.append("" if step.estimate is None else view.number(step.estimate, step))
    if view.has_margins:
        cells.append(view.margin(step))
    return [*cells, "", ""] if step.expected == "=" else [*cells, _p_cell(step.pvalue), step.status]


def _figure(view: Overview) -> list[Block]:
    return [Block("figure", svg.drawn(chart_of(view)))] if can_be_drawn(view) else []


def _cautions(data: Data, known: Sequence[str] = ()) -> list[Block]:
    """Return a result's cautions as bullets, without those that are already `known` to the reader."""
    texts = [f"Caution: {text}" for text in data.get("cautions", ()) if text not in known]
    return [bullets(texts)] if texts else []


def _footer(data: Data, *remarks: str) -> Block:
    """Return the footer with the model, its number of observations, the `remarks`, and the rows left out."""
    model = data.get("model") or {}
    event = f"the event is {model['event']}" if model.get("event") else ""
    size = f"N = {model['nobs']:,}" if model.get("nobs") else ""
    facts = [model.get("title"), event, size, *remarks]
    return Block("footer", " ".join([f"{'; '.join(filter(None, facts))}.".lstrip("."), *model.get("left_out", ())]))


def _remarks(test: Data, view: Overview) -> list[Block]:
    """Return a paragraph with what the table alone would hide, if there is anything."""
    texts = [f"Given: {test['given']}."] if test["given"] else []
    if test.get("given_words"):
        texts = [f"Given: {view.words.within(test['given_words'])}. The estimates assume that too."]
    texts += [*view.notes, *view.averaging, *_about_margins(view), *_about_equalities(test, view)]
    texts += [*_about_implied_steps(test, view), *_about_leaning_steps(view), *_about_the_level(test, view)]
    if any(_looks_open(view, step) for step in view.written):
        texts.append("The intervals are two-sided, and the tests one-sided.")
    return _paragraph(texts)


def _about_implied_steps(test: Data, view: Overview) -> list[str]:
    """Return the sentence with the shown comparisons that have no row, unless the hypothesis is established."""
    implied = [step for step in view.steps if not step.is_written and step.status == "shown" and step.is_essential]
    if not implied or test["verdict"] == "established":
        return []
    listed = [f"{view.phrase(step)} (adjusted p {apa_p(step.pvalue or 0)})" for step in implied[:_MOST_REMARKED]]
    n_implied = sum(row["status"] == "shown" and not row["written"] for row in test["comparisons"]["rows"])
    return [f"Also shown: {_some_of(listed, n_implied)}."]


def _about_leaning_steps(view: Overview) -> list[str]:
    """Return the sentence with the open steps that are reversed when taken alone, if there are any."""
    leaning = [step for step in view.written if step.pvalue_against is not None]
    if not leaning:
        return []
    named = leaning[:_MOST_REMARKED]
    listed = [f"{view.phrase(step)} (unadjusted p {apa_p(step.pvalue_against or 0)})" for step in named]
    return [f"Still open, but taken alone the data go against {_some_of(listed, len(leaning))}."]


def _some_of(listed: Sequence[str], total: int) -> str:
    """Return some of `total` phrases in a list, with the number of the others."""
    n_others = total - len(listed)
    return "; ".join(listed) + (f"; and {n_others} more" if n_others else "")


def _about_the_level(test: Data, view: Overview) -> list[str]:
    """Return the sentences that say why a step's status is not what its p-value and the test's level suggest."""
    comparisons = test["comparisons"]
    texts = []
    if any(step.status == "shown" and (step.pvalue or 0) > comparisons["alpha"] for step in view.written):
        texts.append("Type C shows all steps at once, whatever their adjusted p-values.")
    if comparisons and comparisons["alpha"] < test["alpha"] and test["verdict"] != "established":
        level = percent(comparisons["alpha"])
        texts.append(f"The plan's tests share the level, so a step needs an adjusted p below {level}.")
    return texts


def _looks_open(view: Overview, step: Step) -> bool:
    """Return whether a step is shown, although the interval in its row includes the value it is compared with."""
    start, end = view.points[step.start], view.points[step.end]
    if step.status != "shown" or not (start.is_constant or start.is_origin) or step.margin is not None:
        return False
    lower = -math.inf if end.lower is None else end.lower
    upper = math.inf if end.upper is None else end.upper
    return start.estimate is not None and lower < start.estimate < upper


def _about_margins(view: Overview) -> list[str]:
    """Return the sentence that explains the scale of a ratio's margin, if there is one."""
    if not view.ratio or not view.has_margins:
        return []
    return [f"A margin is added to the log of the {view.ratio}, and is shown here as a ratio."]


def _about_equalities(test: Data, view: Overview) -> list[str]:
    """Return the advice to test a range in place of an equality, unless the hypothesis is contradicted."""
    clauses = [step.clause for step in view.written if step.status == "equal" and " = " in step.clause]
    if not clauses or test["verdict"] == "contradicted":
        return []
    left, _, right = clauses[0].partition(" = ")
    if right == "0":
        gap = left
    elif " " in right or right[0] == "-":
        gap = f"{left} - ({right})"
    else:
        gap = f"{left} - {right}"
    return [
        "An equality cannot be established. To show that values are close, choose the largest difference that would "
        f"not matter, and test a range in its place, such as abs({gap}) < 0.5."
    ]


def _paragraph(sentences: Sequence[str]) -> list[Block]:
    return [Block("paragraph", " ".join(sentences))] if sentences else []


def _corrected(test: Data, name: str) -> str:
    """Return in brackets the p-value under a plan's correction; empty if there is none to show."""
    correction = adjustment(test, name)
    return f"({correction}: p {apa_p(test['adjusted'][name])})" if correction else ""


def _tests(test: Data, view: Overview) -> Block:
    """Return a line for each test, with its question, statistic and p-value."""
    questions = {
        "type_a": f"Is there any {direction(view)}?" if direction(view) else "Any change as expected?",
        "type_b": "Is a step reversed?" if test["type_c"] else "Is a step violated?",
        "type_c": "Does every step hold?",
        "classical": "Does an equality fail?",
    }
    rows = []
    names = {"classical": ["classical"], "type_c": ["type_c", "type_b"]}.get(
        test["main"], ["type_a", "type_b", "type_c"]
    )
    for name in names:
        if part := test[name]:
            aside = _corrected(test, name)
            if not aside and name == "type_a" and test["classical"]:
                aside = f"(unordered: p {apa_p(test['classical']['pvalue'])})"
            statistic = statistic_with_value(part)
            rows.append([questions[name], PART_NAMES[name], statistic, f"p {apa_p(part['pvalue'])}", aside])
    return Block("lines", rows=rows, word_columns=range(5))


def _finding(test: Data, labels: Labels, known: Sequence[str] = ()) -> list[Block]:
    """Return a test's screen without its footer, or nothing if its sides have no estimates."""
    view = Overview.of(test, labels)
    if view is None:
        return []
    title = f"{test['name']}: {test['hypothesis']}" if "name" in test else test["hypothesis"]
    head = [Block("title", title), Block("lead", verdict(test, view)), *_cautions(test, known)]
    return [*head, *_figure(view), *_table(view), *_remarks(test, view), _tests(test, view)]


def _test(test: Data, labels: Labels) -> list[Block]:
    draws = f"{test['draws']:,} draws, seed {test['seed']}" if test["draws"] else ""
    blocks = _finding(test, labels)
    return [*blocks, _footer(test, draws)] if blocks else []


def _extreme_finding(test: Data, labels: Labels, known: Sequence[str] = ()) -> list[Block]:
    """Return the screen of a peak or a winner without its footer, or nothing if its sides have no estimates."""
    view = Overview.of(test, labels)
    if view is None:
        return []
    title = f"{test['name']}: {test['hypothesis']}" if "name" in test else test["hypothesis"]
    rows = [
        [
            question,
            PART_NAMES[name],
            statistic_with_value(test[name]),
            f"p {apa_p(test[name]['pvalue'])}",
            _corrected(test, name),
        ]
        for name, question in extremes.questions(view).items()
    ]
    return [
        Block("title", title),
        Block("lead", extremes.verdict(test, view)),
        *_cautions(test, known),
        *_figure(view),
        *_table(view),
        *_paragraph([*view.notes, *view.averaging, extremes.about_the_table(view)]),
        Block("lines", rows=rows, word_columns=range(5)),
    ]


def _extreme(test: Data, labels: Labels) -> list[Block]:
    blocks = _extreme_finding(test, labels)
    return [*blocks, _footer(test)] if blocks else []


def _trend_finding(trend: Data, labels: Labels, known: Sequence[str] = ()) -> list[Block]:
    """Return a trend test's screen without its footer, or nothing if its sides have no estimates."""
    view = Overview.of(trend, labels)
    if view is None:
        return []
    head = [
        Block("title", f"Williams' trend test of {trend['hypothesis']}"),
        Block("lead", verdict_of_trend(trend, view)),
    ]
    return [
        *head,
        *_cautions(trend, known),
        *_figure(view),
        *_table(view, "trend p"),
        *_paragraph([*view.averaging, *_about_margins(view)]),
    ]


def _trend(trend: Data, labels: Labels) -> list[Block]:
    blocks = _trend_finding(trend, labels)
    return [*blocks, _footer(trend)] if blocks else []


def _bounds_finding(bounds: Data, labels: Labels, known: Sequence[str] = ()) -> list[Block]:
    """Return the screen of bounds without its footer, or nothing unless each comparison is a step between points."""
    view = Overview.of(bounds, labels)
    rows = bounds["table"]
    if view is None or len(view.steps) < len(rows):
        return []
    columns = {
        "": [view.phrase(step) for step in view.steps],
        f"margin (log {view.ratio})" if view.ratio else "margin": column([row["margin"] for row in rows]),
        "at least": column([row["lower"] for row in rows]),
        "adjusted p": [_p_cell(step.pvalue) for step in view.steps],
        " ": [step.status for step in view.steps],
    }
    of_subject = f" of the {view.subject}" if view.factor else ""
    lead = (
        f"Shown at a familywise {percent(1 - bounds['level'])} level: {columns[' '].count('shown')} of {len(rows)} "
        f"one-sided comparisons{of_subject}. With {percent(bounds['level'])} "
        "confidence, every margin is at least as large as its bound."
    )
    head = [Block("title", f"Bounds for {bounds['hypothesis']}"), Block("lead", lead)]
    return [*head, *_cautions(bounds, known), table(columns, (0, 4))]


def _bounds(bounds: Data, labels: Labels) -> list[Block]:
    blocks = _bounds_finding(bounds, labels)
    return [*blocks, _footer(bounds)] if blocks else []


def _comparison_finding(data: Data, labels: Labels, known: Sequence[str] = ()) -> list[Block]:
    """Return the screen of a comparison of hypotheses without its footer."""
    rows = data["table"]
    columns = {"": [row["name"] for row in rows], "hypothesis": [row["hypothesis"] for row in rows]}
    if max(map(len, columns["hypothesis"])) > _LONGEST_IN_TABLE:
        stated = [Block("pairs", rows=list(zip(columns[""], columns.pop("hypothesis"), strict=True)))]
    else:
        stated = []
    words = range(len(columns))
    is_bayes = data["criterion"] == "bf"
    columns[CRITERIA[data["criterion"]]] = [number(row["value"]) for row in rows]
    columns["posterior probability" if is_bayes else "weight"] = [f"{row['weight']:.3f}" for row in rows]
    title, lead = documents.comparison_head(data)
    return [title, lead, *_cautions(data, known), *stated, table(columns, words)]


def _comparison(data: Data, labels: Labels) -> list[Block]:
    studies = f"{len(data['studies'])} studies" if data.get("studies") else ""
    return [*_comparison_finding(data, labels), _footer(data, studies)]


def _power(data: Data, labels: Labels) -> list[Block]:
    """Return the screen of a power or a sample size. The power at a single size is put in words too."""
    title, *rest = documents.power_head(data)
    rows = data["table"]
    chances = [
        f"{rows[0][key]:.0%} to {words}"
        for key, words in (("trend", "show a trend"), ("type_a", "support it"), ("type_c", "establish every step"))
        if rows[0].get(key) is not None
    ]
    if chances and "extreme" in data.get("study", {}):
        chances = [f"{rows[0]['type_c']:.0%} to establish it"]
    if len(rows) == 1 and chances and data["kind"] == "power":
        size = f"{rows[0]['n']} {documents.counted(data)}"
        rest.insert(0, Block("lead", f"With {size}, the chance is {', and '.join(chances)}."))
    how = f"{simulated(data)} a row, seed {data['seed']}" if data["draws"] else "Large-sample power"
    return [title, *rest, *_cautions(data), _footer(data, how)]


def _scan_finding(data: Data, labels: Labels, known: Sequence[str] = ()) -> list[Block]:
    return scans.finding(data, 10, _cautions(data, known))


def _scan(data: Data, labels: Labels) -> list[Block]:
    return [*_scan_finding(data, labels), _footer(data)]


def _plan(data: Data, labels: Labels) -> list[Block]:
    """Return a plan's screen with each result's finding, or nothing if one of them has no screen."""
    labels = plan_labels(data, labels)
    known = (data["fit"] or data["scan"]).get("cautions", [])
    tests = data["tests"]
    results = [
        *tests,
        *data.get("trends", []),
        *data.get("bounds", []),
        *filter(None, [data["comparison"], data.get("scan")]),
    ]
    parts = [_FINDINGS[result["kind"]](result, labels, known) for result in results]
    if not all(parts):
        return []
    for part, result in zip(parts, results, strict=True):
        if data.get("further_fits") and result.get("model"):  # each says on which model it rests
            part.append(_footer(result))
    of_single_results = {text for result in results for text in result.get("cautions", ())} - set(known)
    general = [text for text in dict.fromkeys([*known, *data["warnings"]]) if text not in of_single_results]
    verdicts = table({"name": [test["name"] for test in tests], "verdict": list(map(verdict_in_plan, tests))}, (0, 1))
    return [
        Block("title", data["title"]),
        *([verdicts] if len(tests) > 1 else []),
        *_cautions({"cautions": general}),
        *(block for part in parts for block in part),
        _footer_of_plan(data),
    ]


def _footer_of_plan(data: Data) -> Block:
    """Return the footer with a plan's correction and checksums, and with its model if it has only one."""
    correction = _CORRECTIONS[data["correction"]] if data["tests"] else ""
    record = f"plan SHA-256 {data['plan']['sha256'][:12]}…, data {data['data']['sha256'][:12]}…"
    if data.get("further_fits"):
        return Block("footer", f"{'; '.join(filter(None, [correction, f'with {record}']))}.")
    return _footer(data["fit"] or data["scan"], correction, record)


_FINDINGS = {
    "test": _finding,
    "extreme": _extreme_finding,
    "trend": _trend_finding,
    "bounds": _bounds_finding,
    "comparison": _comparison_finding,
    "scan": _scan_finding,
}
_KINDS: dict[str, Callable[[Data, Labels], list[Block]]] = {
    "test": _test,
    "extreme": _extreme,
    "trend": _trend,
    "bounds": _bounds,
    "comparison": _comparison,
    "power": _power,
    "sample_size": _power,
    "scan": _scan,
    "plan": _plan,
}
