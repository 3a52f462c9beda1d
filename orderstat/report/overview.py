"""A result's points and steps in the user's words. The table, the sentences and the figures all read this."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median
from typing import Any

from ..errors import DataError
from . import claims
from .blocks import constant, plus
from .claims import Data

Labels = Mapping[Any, str] | None
"""The user's words for columns, levels and names."""
_AS_FACTOR = re.compile(r"^(?:C|factor|ordered)\(([\w.]+)\s*(?:,.*)?\)$")
_MOST_IMPLIED = 4
"""The most implied steps that a figure marks. More would crowd out the written ones."""
ON_OUTCOMES_SCALE = ("mean", "adjusted mean", "probability", "proportion", "rate", "geometric mean", "expected value")


@dataclass(frozen=True)
class Estimate:
    """An estimate with the ends of its confidence interval."""

    estimate: float | None
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Point(Estimate):
    """One side of a comparison: an estimated quantity, or a constant."""

    restricted: float | None
    words: str
    level: str
    group: tuple[str, ...]
    is_constant: bool
    is_origin: bool
    """Whether the other points of its group are measured from this one."""
    origin: int | None = None
    """The index of the point from which this one is measured."""
    n: int | None = None
    observed: float | None = None
    is_coefficient: bool = False
    """Whether it is a bare name, which in a regression is that of a variable."""


@dataclass(frozen=True)
class Step(Estimate):
    """A comparison of two points, with what was found about it.

    Its estimate is its end minus its start; or their ratio, or the change in slope at its end.
    """

    start: int
    end: int
    expected: str
    """The relation of the end to the start: `>`, `<` or `=`; or the bend at the end: `concave` or `convex`."""
    side: str
    is_written: bool
    status: str = "equal"
    pvalue: float | None = None
    """The adjusted p-value; for a reversed step, that of the reversal; for an equality, unadjusted and two-sided."""
    is_essential: bool = True
    """Whether the step does not already follow from other shown comparisons."""
    pvalue_against: float | None = None
    """The unadjusted p-value of the reversal, for an open step that is reversed when taken alone."""
    margin: float | None = None
    """The value that the step's estimate has to pass, unless that is no difference."""
    pvalue_alone: float | None = None
    """The step's unadjusted one-sided p-value."""
    clause: str = ""
    judged: str = ""
    """How a step that a paragraph singles out was judged: `alone` or `together`. It is empty for other steps."""
    slack: float | None = None
    """A lower confidence limit for the amount by which the step holds."""
    is_simultaneous: bool = False
    is_tested_on_link: bool = False

    @property
    def is_bend(self) -> bool:
        return self.expected in ("concave", "convex")

    @property
    def sign(self) -> int:
        """The sign of the change that the step expects."""
        return 1 if self.expected in (">", "convex") else -1


class Words:
    """The user's words for columns, levels and names."""

    def __init__(self, labels: Labels) -> None:
        self.labels = _checked(labels)

    def of(self, name: str) -> str:
        """Return the user's words for a name, or the name itself if there are none."""
        return self.labels.get(name, name)

    def within(self, text: str) -> str:
        """Return the text with the user's words for the whole names in it."""
        if not self.labels or text in self.labels:
            return self.of(text)
        names = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        return re.sub(rf"(?<![\w.])(?:{names})(?![\w]|\.\w)", lambda match: self.labels[match[0]], text)

    def in_prose(self, text: str) -> str:
        """Return one of our sentences with the user's words for the names in it.

        Labels such as 0 or "a" are left alone, since they would match what is no label.
        """
        names = {name: words for name, words in self.labels.items() if name != "a" and not name[0].isdigit()}
        return Words(names).within(text)


def spoken(factor: str, level: str) -> str:
    """Return a level, after its factor's name where it would say nothing alone, as in "dose 1"."""
    is_plain = level[:1].isalpha() and level.casefold() not in ("yes", "no", "true", "false")
    is_plain = is_plain and (len(level) > 2 or len(factor) < 3)
    return level if is_plain or level.casefold().startswith(factor.casefold()) else f"{factor} {level}"


class Overview:
    """A result's points and steps, with the words and numbers in which they are shown."""

    def __init__(self, data: Data, labels: Labels = None) -> None:
        self._data = data
        self.words = Words(labels)
        self.ratio: str | None = data["ratio"]
        self.is_relative: bool = data["is_relative"]
        self.is_ordered: bool = data["is_ordered"]
        self.notes: Sequence[str] = data["notes"]
        self.factor = self.words.of(data["factor"] or "")
        self.grouping = [self.words.of(name) for name in data["grouping"]]
        self.partial = [self.words.of(name) for name in data["partial"]]
        self.fixed = {self.words.of(name): self.words.of(level) for name, level in data["fixed"]}
        self.levels = [self.words.of(level) for level in data["levels"]]
        self.spacing: list[float] | None = data["spacing"]
        self.group_spacing: list[float] | None = data.get("group_spacing")
        self.sd: Data | None = data.get("sd")
        self.outcome = self.words.within(_AS_FACTOR.sub(r"\1", data["outcome"]))
        self.quantity = self.words.within(data["quantity"])
        self.heading = self.words.within(data["heading"])
        self.observed_noun: str = data.get("observed") or ""
        self.points = [self._point(point) for point in data["points"]]
        cells = {(point.level, point.group) for point in self.estimated}
        if self.factor and len(cells) < len(self.estimated):
            raise DataError("labels gives two levels the same words. Give each its own.")
        self.steps = [self._step(step) for step in data["steps"]]
        self.is_shape: bool = data.get("is_shape", False)
        """Whether a shape such as `increasing` gave the order of the factor's levels."""
        self.extreme: str | None = data.get("extreme")
        """The kind of extreme that the hypothesis claims, if any: `peak`, `valley`, `highest` or `lowest`."""
        self.stretches: Sequence[Data] = data.get("stretches", ())
        """Each level's `low`, `mean` and `high` value, where the factor is a curve's covariate."""
        self.curve: Data | None = data.get("curve")
        self._treatment = self._single_treatment()

    @classmethod
    def of(cls, result: Data, labels: Labels = None) -> "Overview | None":
        """Return a result's overview with what it found about each step, or `None` if it has no points."""
        data = result.get("overview") or _from_order(result)
        if not data:
            return None
        view = cls(data, labels)
        findings = _FINDINGS[result["kind"]](result)
        view.steps = [
            replace(step, **findings[row["row"]]) for step, row in zip(view.steps, data["steps"], strict=True)
        ]
        return view

    @property
    def written(self) -> list[Step]:
        """The steps that the user wrote, without those that they imply."""
        return [step for step in self.steps if step.is_written]

    @property
    def has_margins(self) -> bool:
        return any(step.margin is not None for step in self.written)

    @property
    def estimated(self) -> list[Point]:
        """The points that are not constants."""
        return [point for point in self.points if not point.is_constant]

    @property
    def marked(self) -> list[Step]:
        """The steps that a figure marks: all written ones, and if they are few, implied ones that add something."""
        implied = [step for step in self.steps if not step.is_written and step.status == "shown" and step.is_essential]
        return self.written + implied if len(implied) <= _MOST_IMPLIED else self.written

    @cached_property
    def groups(self) -> dict[tuple[str, ...], list[int]]:
        """The indices of the estimated points in each group."""
        groups: dict[tuple[str, ...], list[int]] = {}
        for index, point in enumerate(self.points):
            if not point.is_constant:
                groups.setdefault(point.group, []).append(index)
        return groups

    @property
    def is_on_outcomes_scale(self) -> bool:
        return not self.is_relative and self._data["quantity"] in ON_OUTCOMES_SCALE

    @property
    def of_outcome(self) -> str:
        """The words that tie the quantity to the outcome, such as "of len"; empty if it is none of the outcome's."""
        return f"{self._data['preposition']} {self.outcome}" if self.outcome and self._data["preposition"] else ""

    @property
    def subject(self) -> str:
        """The quantity that all points estimate, such as "mean of len"; empty if they are different quantities."""
        quantity, _, control = self.quantity.partition(" versus ")
        if self._treatment:
            name, level = self._treatment
            return f"{quantity} of {name} ({level} versus {control.removeprefix(f'{name} ')}) {self.of_outcome}".strip()
        subject = f"{quantity} {self.of_outcome}".strip()
        return f"{subject} (versus {control})" if control else subject

    def _single_treatment(self) -> tuple[str, str] | None:
        """Return the treatment and its level if all points are effects of that level, and drop it from `fixed`."""
        quantity, _, control = self._data["quantity"].partition(" versus ")
        if not control or " of " in quantity or not self.factor:
            return None
        name = self.words.of(self._data["points"][0]["at"][0][0])  # an effect's first condition is its treatment
        return (name, self.fixed.pop(name)) if name in self.fixed else None

    @property
    def averaging(self) -> list[str]:
        """The sentences that say over what the estimates are averaged, if they need any."""
        phrases = [self.words.within(phrase) for phrase in self._data.get("averaging", ())]
        sentences = [f"Each {self._data['expected_value']} is {', '.join(phrases)}."] if phrases else []
        for name in map(self.words.of, self._data.get("averaged", ())):
            sentences.append(f"The estimates are the fitted curve's averages over stretches of {name}.")
        return sentences

    @property
    def axis(self) -> str:
        """The title of the axis of the estimates."""
        of_outcome = f" for {self.outcome}" if self.outcome and self.ratio != "hazard ratio" else ""
        if self.is_relative:
            origins = {self.level_of(point) for point in self.points if point.is_origin}
            return f"{self.heading}{of_outcome}, against {origins.pop() if len(origins) == 1 else 'the first level'}"
        is_named = self.factor or self.of_outcome
        return self._data.get("axis") or (self.subject if is_named else f"{self.heading}{of_outcome}")

    def level_of(self, point: Point) -> str:
        """Return a point's name in a sentence: its level, or its words where there is no factor."""
        if not self.factor or point.is_constant:
            return point.words
        is_among_words = point.level.isalpha() and any(spoken(self.factor, level) == level for level in self.levels)
        return point.level if is_among_words else spoken(self.factor, point.level)

    def named(self, point: Point) -> str:
        """Return a point's name in a comparison, with the ratio's name where a bare coefficient would hide that."""
        is_bare = self.ratio and not (self.factor or self.is_relative or point.is_constant or self.ratio in point.words)
        return f"the {self.ratio} for {point.words}" if is_bare else self.level_of(point)

    def group_of(self, point: Point) -> str:
        """Return a point's group in words, such as "supp OJ"."""
        return ", ".join(map(spoken, self.grouping, point.group))

    def with_group(self, point: Point) -> str:
        """Return a point's level, with its group in brackets if it has one."""
        return f"{self.level_of(point)} ({self.group_of(point)})" if point.group else self.level_of(point)

    def phrase(self, step: Step) -> str:
        """Return a step in words, such as "dose 1 > dose 0.5 for supp OJ"."""
        start, end = self.points[step.start], self.points[step.end]
        if start.is_constant or start.group == end.group:
            sides = [self.named(end), self.named(start)]
            ending = f" for {self.group_of(end)}" if self.grouping else ""
        else:
            sides = [self.with_group(end), self.with_group(start)]
            ending = ""
        text = f"a {step.expected} bend at {sides[0]}" if step.is_bend else f" {step.expected} ".join(sides)
        if step.side:
            text = f"the {step.side} of {text}"
        return text + self.added(step) + ending

    def added(self, step: Step) -> str:
        """Return a step's margin as it follows its start, such as " − 0.15"."""
        if step.margin is None:
            return ""
        if self.ratio:
            return f" × {step.margin:.4g}"
        return plus(step.margin)

    def margin(self, step: Step) -> str:
        """Return a step's margin with the decimals of its estimate, or with more if it needs them."""
        if step.margin is None:
            return ""
        text, exact = self.number(step.margin, step), constant(step.margin)
        return text if float(text) == float(exact) else exact

    def limit(self, step: Step) -> float | None:
        """Return a step's one-sided confidence limit, or `None` if it has none.

        It is on the scale of the step's estimate; for a step from a constant, on that of its end.
        """
        start = self.points[step.start]
        if step.slack is None or step.side:
            return None
        if step.is_bend or step.is_tested_on_link:
            return step.sign * step.slack
        boundary = start.estimate if start.is_constant else step.margin
        if self.ratio:
            return (boundary or 1) * math.exp(max(min(step.sign * step.slack, 700), -700))
        return (boundary or 0) + step.sign * step.slack

    def number(self, value: float | None, beside: Estimate) -> str:
        """Return a value as text, with the decimals that the intervals around `beside` warrant."""
        if value is None:
            return "n/a"
        is_bend = isinstance(beside, Step) and beside.is_bend
        is_extreme_ratio = self.ratio and not is_bend and not 0.1 <= value < 1e4
        if is_extreme_ratio:
            return f"{value:.2g}"
        stands_alone = not (self.factor or self.is_relative) or is_bend
        widths = _half_widths([beside] if stands_alone else self.points)
        typical = median(widths) if widths else abs(value) or 1
        # An interval that is far narrower than the others keeps a digit of its own.
        precision = min([typical, *(10 * width for width in _half_widths([beside]))])
        power = math.floor(math.log10(precision))
        needs_exponent = not -8 < power < 10 or abs(value) > 1e14
        if needs_exponent:
            return f"{value:.4g}"
        least_decimals = 2 if self.ratio else min(2 - power, 2)
        decimals = max(1 - power, least_decimals, 0)
        return f"{round(value, decimals) + 0.0:.{decimals}f}"

    def interval(self, estimate: Estimate) -> str:
        """Return an interval as text; empty where there is none, as for the level from which others are measured."""
        if estimate.lower == estimate.upper:
            return ""
        low = "−∞" if estimate.lower is None else self.number(estimate.lower, estimate)
        high = "∞" if estimate.upper is None else self.number(estimate.upper, estimate)
        return f"[{low}, {high}]"

    def _step(self, step: Data) -> Step:
        """Return the step in these data, as yet without what was found about it."""
        estimate, lower, upper = _numbers(step)
        start, end = self.points[step["from"]], self.points[step["to"]]
        if not step["written"] and not step["side"] and start.origin == end.origin:  # it has no numbers of its own
            if self.ratio and start.estimate and end.estimate:
                estimate = end.estimate / start.estimate
            elif not self.ratio and start.estimate is not None and end.estimate is not None:
                estimate = end.estimate - start.estimate
        return Step(
            estimate,
            lower,
            upper,
            start=step["from"],
            end=step["to"],
            expected=step["expected"],
            side=step["side"],
            is_written=step["written"],
            margin=step.get("margin"),
            is_tested_on_link=step.get("is_tested_on_link", False),
        )

    def _point(self, point: Data) -> Point:
        """Return the point in these data, in the user's words."""
        at = dict(point["at"])
        level = at.get(self._data["factor"], "")
        if point["constant"]:
            words = point["words"]
        else:
            words = self.words.labels.get(point["name"], self.words.within(point["words"]))
        is_bare_name = not at and point["name"] == point["words"] and point["name"].isidentifier()
        return Point(
            *_numbers(point),
            point["restricted"],
            words,
            self.words.of(level),
            tuple(self.words.of(at[name]) for name in self._data["grouping"] if at),
            point["constant"],
            point["is_origin"],
            point.get("origin"),
            point.get("n"),
            point.get("observed"),
            is_coefficient=is_bare_name and point["name"] != "Intercept",
        )


def _half_widths(estimates: Sequence[Estimate]) -> list[float]:
    """Return half the width of each interval that has two different ends."""
    ends = [(estimate.lower, estimate.upper) for estimate in estimates]
    return [(upper - lower) / 2 for lower, upper in ends if lower is not None and upper is not None and upper > lower]


def _numbers(row: Data) -> tuple[float | None, float | None, float | None]:
    return row["estimate"], row["lower"], row["upper"]


def _checked(labels: Labels) -> dict[str, str]:
    """Check the user's labels, and return them with texts as their keys."""
    if labels is not None and not (
        isinstance(labels, Mapping) and all(isinstance(words, str) for words in labels.values())
    ):
        raise DataError("labels must map names to your words for them, as in labels={'len': 'tooth length'}.")
    texts = {f"{key:.15g}" if isinstance(key, float) else str(key): words for key, words in (labels or {}).items()}
    return {key: words for key, words in texts.items() if key}


def _of_test(test: Data) -> list[dict[str, Any]]:
    """Return what a test found about its written inequalities, its equalities, and its implied comparisons."""
    rows = test["comparisons"]["rows"] if test["comparisons"] else []
    findings = _of_comparisons(test) if rows else []
    n_written = sum(row["written"] for row in rows)
    inequalities = {row["clause"] for row in rows}
    equalities = [
        {"clause": step["clause"], "pvalue": step["pvalue"]}
        for step in test["steps"]
        if step["clause"] not in inequalities
    ]
    return [*findings[:n_written], *equalities, *findings[n_written:]]


def _of_comparisons(test: Data) -> list[dict[str, Any]]:
    """Return what a test found about each written or implied inequality, as fields of `Step`."""
    rows = test["comparisons"]["rows"]
    essential = {id(row) for row in claims.essential(rows)}
    leaning = {id(row) for row in claims.leaning_against(test)}
    findings: list[dict[str, Any]] = [
        {
            "clause": row["clause"],
            "slack": row.get("lower"),
            "is_simultaneous": bool(row.get("is_simultaneous")),
            "status": row["status"],
            "pvalue": row["reversed_pvalue" if row["status"] == "reversed" else "pvalue"],
            "is_essential": row["written"] or id(row) in essential,
            "pvalue_against": row["reversed_unadjusted"] if id(row) in leaning else None,
        }
        for row in rows
    ]
    for index, pvalue in enumerate(claims.unadjusted(test)):
        findings[index]["pvalue_alone"] = pvalue
    alone, together = claims.singled_out(test)
    for index in alone:
        findings[index]["judged"] = "alone"
    for index in together:
        findings[index]["judged"] = "together"
    return findings


def _of_trend(trend: Data) -> list[dict[str, Any]]:
    """Return what a trend test found about each dose, as fields of `Step`."""
    return [
        {"status": "shown" if dose["shown"] else "open", "pvalue": dose["pvalue"], "slack": dose.get("lower")}
        for dose in trend["doses"]
    ]


def _of_bounds(bounds: Data) -> list[dict[str, Any]]:
    """Return what the step-down tests found about each comparison, as fields of `Step`."""
    alpha = 1 - bounds["level"]
    return [
        {"status": "shown" if row["stepdown"] <= alpha else "open", "pvalue": row["stepdown"]}
        for row in bounds["table"]
    ]


def _of_extreme(test: Data) -> list[dict[str, Any]]:
    """Return what the test of a peak or a winner found about each comparison, as fields of `Step`.

    Under a plan's correction, a comparison counts as shown only if it is as strong as the claim needs.
    """
    is_lost = test["pvalue"] <= test["alpha"] < test.get("adjusted", {}).get("type_c", 0)
    level = 0 if is_lost else test["alpha"]
    return [
        {"status": "shown" if step["pvalue"] <= level else "open", "pvalue": step["pvalue"], "clause": step["clause"]}
        for step in test["steps"]
    ]


_FINDINGS = {"test": _of_test, "extreme": _of_extreme, "trend": _of_trend, "bounds": _of_bounds}


def _from_order(test: Data) -> Data | None:
    """Return the overview's data for a test that release 0.2.0 saved, which has its sides but knows no factor."""
    if not (order := test.get("order")):
        return None
    nodes = sorted(order["nodes"], key=lambda node: (node["constant"], node["node"]))
    place = {node["node"]: index for index, node in enumerate(nodes)}
    rows = test["comparisons"]["rows"] if test["comparisons"] else []
    equalities = [{"ends": ends, "written": True} for ends in order["equalities"]]
    written_first = sorted([*rows, *equalities], key=lambda row: not row["written"])
    steps = [{"row": number, **_step_from_order(row, nodes, place)} for number, row in enumerate(written_first)]
    return {
        **dict.fromkeys(("ratio", "factor", "spacing", "is_relative", "is_ordered")),
        **dict.fromkeys(("quantity", "preposition", "levels", "grouping", "fixed", "partial", "notes"), ""),
        "heading": "estimate",
        "outcome": test["model"]["outcome"],
        "axis": order["axis"],
        "points": [{**node, "name": "", "words": node["label"], "at": [], "is_origin": False} for node in nodes],
        "steps": steps,
    }


def _step_from_order(row: Data, nodes: Sequence[Data], place: Mapping[int, int]) -> dict[str, Any]:
    """Return the data of such a test's step, which starts at its constant, or else at the earlier of its nodes."""
    low, high = (place[node] for node in row["ends"])
    rises = nodes[low]["constant"] or (low < high and not nodes[high]["constant"])
    start, end = (low, high) if rises else (high, low)
    inequality = ">" if rises else "<"
    is_inequality = "margin" in row
    at_start, at_end = nodes[start]["estimate"], nodes[end]["estimate"]
    return {
        "from": start,
        "to": end,
        "expected": inequality if is_inequality else "=",
        "side": "",
        "written": row["written"],
        "estimate": None if at_start is None or at_end is None else at_end - at_start,
        "lower": None,
        "upper": None,
    }


def view_of(result: Data, labels: Labels = None) -> Overview:
    """Return the overview in a result's data, or raise a `DataError` if its sides have no estimates."""
    view = Overview.of(result, labels)
    if view is None:
        raise DataError("The sides of this hypothesis have no estimates of their own. Use details().")
    return view
