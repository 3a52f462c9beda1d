"""The plain data behind a result's table, sentence and figure: each side's estimate, and the steps between them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._options import listing
from ...errors import OrderstatError, quietly
from ...language.expressions import Expression, Rows, combine, uses_abs
from ...language.hypothesis import Hypothesis
from ...language.levels import Stretch, numbers_in, stretches_among
from ...language.meaning import Side, Step
from ...language.order import side_key
from ...language.vocabulary import Baseline, Place, Vocabulary
from ..estimating.intervals import estimate_table
from ..model import Model
from .arrangement import arranged
from .curve import at_value, grid_over, stretch_data
from .margins import plain_step
from .sides import Meaning, meaning_of

_ON_LINK = " (linear predictor)"
_LOGARITHM = re.compile(r"(?:\w+\.)?log\((.*)\)")
_IN_OUTCOMES_UNIT = re.compile(r"(adjusted )?mean|effect (of .* )?versus .*")
_NUMBERS = ("estimate", "lower", "upper")
_INFINITE_SE = 30
"""The standard error on the link's scale from which, under separation, an estimate counts as infinite. It is a rule of
thumb, far above the error of any log odds or log rate that the data determine."""


def overview(
    model: Model,
    hypothesis: Hypothesis,
    steps: Sequence[Step],
    written: int,
    restricted: Array | None = None,
    control: Side | None = None,
    *,
    with_curve: bool = False,
) -> dict[str, Any] | None:
    """Return the estimates of these steps and their sides as plain data, or `None` if some side has no value.

    The first `written` steps get intervals.

    Steps run from a `control`, wherever that stands. `with_curve` adds the curve behind any stretches, for a figure.
    """
    with suppress(OrderstatError), quietly(), np.errstate(all="ignore"):
        described = _Overview(model, hypothesis, steps, written)
        data = described.data(restricted, control)
        return {**data, "curve": described.curve(data["points"])} if with_curve and data["stretches"] else data
    return None


class _Course(NamedTuple):
    """How a step is shown: from which point to which, and what it expects of the change between them."""

    start: int
    end: int
    expected: str
    """One of `>`, `<`, `=`, `concave` and `convex`."""
    change: Expression


class _Overview:
    """Lays out a hypothesis's distinct sides as points, and estimates them and the steps between them."""

    def __init__(self, model: Model, hypothesis: Hypothesis, steps: Sequence[Step], written: int) -> None:
        self._model = model
        self._notes = hypothesis.notes
        self._forced = set(hypothesis.forced)
        self._shapes = hypothesis.shapes
        self._written = written
        # Between slopes, only the written steps have a place among the levels.
        self._steps = {
            row: plain_step(step) for row, step in enumerate(steps) if row < written or not step.sides[0].between
        }
        self._on_link = [step.is_tested_on_link for step in steps]

        stated = [plain_step(step).step for step in hypothesis.steps]
        written_steps = [self._steps[row].step for row in range(written)]
        sides, meanings, index = _distinct_sides([*stated, *written_steps], model.vocabulary)
        pairs = [_ends(step, index) for step in written_steps]
        self._layout = arranged(meanings, pairs, hypothesis.shapes, model.vocabulary)
        self._sides: list[Side] = [sides[position] for position in self._layout.order]
        self._meanings: list[Meaning] = [meanings[position] for position in self._layout.order]
        place = {position: rank for rank, position in enumerate(self._layout.order)}
        self._index = {key: place[position] for key, position in index.items()}

        self._values = [self._anchored(side.value) for side in self._sides]
        self._noun = model.description.ratio_of if self._are_logs_of_ratios() else ""
        """What the exponentiated values are ratios of, such as "odds"; it is empty if values are shown as they are."""
        self._is_relative = self._kinds == {"mean"} and (bool(self._noun) or any(map(_lacks_origin, self._values)))
        """Whether each point is shown against an origin, as a ratio or a difference."""
        if self._noun and not self._is_relative:
            self._meanings = [self._as_ratio(*pair) for pair in zip(self._meanings, self._values, strict=True)]

    @property
    def _extreme(self) -> str | None:
        """The kind of extreme that the hypothesis claims, such as "peak", if it claims one."""
        kinds = [shape.kind for shape in self._shapes if shape.is_extreme]
        return kinds[0] if kinds else None

    @property
    def _kinds(self) -> set[str]:
        """The sorts of quantity among the sides."""
        return {meaning.kind for meaning in self._meanings}

    @property
    def _places(self) -> list[Place]:
        """The quantity and the levels of each name in the sides."""
        return [self._model.vocabulary.locate(name) for side in self._sides for name in side.names]

    def _are_logs_of_ratios(self) -> bool:
        """Return whether, under a log or logit link, the sides or their differences would be logarithms of ratios."""
        return self._kinds == {"mean"} or (self._kinds <= {"contrast", "constant"} and self._has_intercept())

    def data(self, restricted: Array | None, control: Side | None) -> dict[str, Any]:
        """Return the points, the steps and the words for them as plain data."""
        layout = self._layout
        points = self._points(restricted)
        steps = self._step_rows(control)
        return {
            **self._subject(),
            "ratio": f"{self._noun} ratio" if self._noun else None,
            "is_relative": self._is_relative,
            "factor": layout.factor,
            "levels": layout.levels,
            "spacing": numbers_in(layout.levels) if layout.is_ordered else None,
            "is_ordered": layout.is_ordered,
            "is_shape": layout.factor is not None and any(shape.factor == layout.factor for shape in self._shapes),
            "grouping": layout.grouping,
            "fixed": list(layout.fixed.items()),
            "partial": layout.partial,
            "points": points,
            "steps": steps,
            "notes": [*self._notes, *self._on_opposite_slopes(steps), *self._why_unknown(points)],
            "observed": self._model.description.observed and self._model.description.observed.noun,
            "expected_value": self._expected_value,
            "averaging": self._averaging(),
            "sd": self._sd(),
            "group_spacing": self._group_spacing(),
            "extreme": self._extreme,
            "stretches": stretch_data(stretches_among(layout.levels)),
            "averaged": self._averaged(),
        }

    def _on_opposite_slopes(self, steps: Sequence[dict[str, Any]]) -> list[str]:
        """Return a remark if the hypothesis claims a positive slope in one place and a negative one in another.

        A small sample cannot show that a curve is too rigid, so this claim always gets it.
        """
        covariate = self._layout.factor
        are_slopes = all(place.quantity == f"slope of {covariate}" for place in self._places)
        against_constants = {step["expected"] for step in steps if self._meanings[step["from"]].kind == "constant"}
        if not (are_slopes and against_constants >= {"<", ">"}):
            return []
        return [
            "Opposite slopes do not show a turn unless the curve has the right form: a quadratic turns down where the "
            f"data only level off. For a test that holds, use smooth({covariate}), and peak({covariate}) or "
            f"valley({covariate})."
        ]

    def _averaged(self) -> list[str]:
        """Return the covariates over whose stretches the sides are averages."""
        conditions = [condition for place in self._places for condition in place.point.items()]
        return list(dict.fromkeys(name for name, at in conditions if isinstance(at, Stretch) and at.low < at.high))

    def curve(self, points: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
        """Return a grid of the covariate's values, and each group's estimates and limits on it.

        A group is known by its first point. The result is `None` if the curve cannot be evaluated.
        """
        factor, stretches = self._layout.factor, stretches_among(self._layout.levels)
        assert factor is not None
        grid = grid_over(sorted(stretches, key=lambda stretch: stretch.mean))
        firsts = [index for index, meaning in enumerate(self._meanings) if meaning.at.get(factor) == stretches[0]]
        lines = []
        with suppress(OrderstatError):  # as for a pooled fit, whose curve may differ between imputations
            for first in firsts:
                values = [at_value(self._sides[first], factor, stretches[0], at, self._model.vocabulary) for at in grid]
                if (origin := points[first]["origin"]) is not None:
                    values = [_minus(value, self._sides[origin].value) for value in values]
                numbers = self._estimated(values, None)
                lines.append({"point": first, **{key: [row[key] for row in numbers] for key in _NUMBERS}})
            return {"values": grid, "lines": lines}
        return None

    def _sd(self) -> dict[str, Any] | None:
        """Return the pooled standard deviation, if the steps are differences of a continuous outcome's means."""
        description = self._model.description
        observed = description.observed
        if observed is None or observed.squares is None or description.outcome.endswith(_ON_LINK):
            return None
        places = self._places
        are_differences = self._kinds == {"mean"} or self._kinds <= {"contrast", "constant"}
        if not are_differences or not all(_IN_OUTCOMES_UNIT.fullmatch(place.quantity) for place in places):
            return None
        factors = [name for name in observed.labels if any(name in place.point for place in places)]
        sd = observed.pooled_sd(factors) if factors else np.nan
        return {"value": sd, "within": factors} if sd > 0 else None

    def _group_spacing(self) -> list[float] | None:
        """Return the numbers in the levels of a single grouping, for a figure that runs along those."""
        if len(self._layout.grouping) != 1:
            return None
        (name,) = self._layout.grouping
        return numbers_in(list(dict.fromkeys(meaning.at[name] for meaning in self._meanings if meaning.at)))

    def _why_unknown(self, points: Sequence[dict[str, Any]]) -> list[str]:
        """Return a note with the reasons why some points have no estimate, if there are any."""
        unknown = [value for value, point in zip(self._values, points, strict=True) if np.isnan(point["estimate"])]
        if not (unknown := [value for value in unknown if not _lacks_origin(value)]):
            return []
        reasons = dict.fromkeys(reason for obstacles in self._model.obstacles(Rows.of(unknown)) for reason in obstacles)
        return [f"Some estimates are not available (n/a). {listing(reasons, 2, ' ')}"] if reasons else []

    def _averaging(self) -> list[str]:
        """Return the phrases that say for whom an expected value holds, and so why it is not the observed one."""
        names = {name for side in self._sides for name in side.names if name.startswith("Response[")}
        if not names:
            return []
        description = self._model.description
        units = dict.fromkeys(row["unit"] for row in description.components if description.outcome.endswith(_ON_LINK))
        typical = [f"for a typical unit of {' and '.join(units)}, whose random effects are 0"] if units else []
        fixed = set.intersection(*(set(self._model.vocabulary.locate(name).point) for name in names))
        return [*typical, *self._model.vocabulary.averaged_over(fixed)]

    def _observed(self, side: Side, meaning: Meaning) -> dict[str, float | None]:
        """Return a side's count `n` and its `observed` mean, proportion or rate; each is `None` if it has none."""
        description = self._model.description
        count_and_value = description.observed.at(meaning.at) if description.observed else None
        if count_and_value is None or len(side.tokens) != 1:  # an expression has no rows of its own
            return {"n": None, "observed": None}
        count, value = count_and_value
        if meaning.quantity == "expected value" and _LOGARITHM.fullmatch(description.outcome):
            value = float(np.exp(value))
        is_level = meaning.kind == "mean" or meaning.quantity in ("expected value", "proportion")
        return {"n": count, "observed": value if is_level else None}

    def _has_intercept(self) -> bool:
        """Return whether the model has an intercept, or thresholds or a baseline hazard that stand for one.

        Without one, a coefficient may be the log of a rate, and of no ratio.
        """
        vocabulary = self._model.vocabulary
        is_hazard = self._model.description.ratio_of == "hazard"
        return is_hazard or self._has_thresholds or any(map(vocabulary.is_mean, vocabulary.parameters))

    @property
    def _has_thresholds(self) -> bool:
        """Whether the model is ordinal, which shows in a last parameter that is named after two categories."""
        names = self._model.vocabulary.parameters
        return "Intercept" not in names and re.fullmatch(r"[^()\[\]]+/[^()\[\]]+", names[-1]) is not None

    @property
    def _expected_value(self) -> str:
        """What `Response[...]` is in this model."""
        description = self._model.description
        if _LOGARITHM.fullmatch(description.outcome.removesuffix(_ON_LINK)):
            return "geometric mean"
        return {"odds": "probability", "risk": "probability", "rate": "rate"}.get(
            description.ratio_of, "expected value"
        )

    def _words(self, meaning: Meaning) -> str:
        """Return a side's words, in which a value on the link's scale is not called a mean."""
        description = self._model.description
        if all(side.quantity == "expected value" or side.kind == "constant" for side in self._meanings):
            return meaning.words.removeprefix("expected value for ")
        words = meaning.words.replace("expected value", self._expected_value)
        if not description.outcome.endswith(_ON_LINK):
            return words
        return words.replace("mean for ", f"{self._on_link_words} for ")

    @property
    def _on_link_words(self) -> str:
        """The words for a value on the link's scale, such as "log odds"."""
        description = self._model.description
        return f"log {description.ratio_of}" if description.ratio_of else description.predictor

    @property
    def _are_responses(self) -> bool:
        """Whether every name in the sides is a `Response[...]`."""
        return all(name.startswith("Response[") for side in self._sides for name in side.names)

    @property
    def _ratio_preposition(self) -> str:
        """The words that join the odds, risk or rate to the outcome's name. A hazard needs none."""
        if self._noun == "hazard":
            return ""
        return "of a higher" if self._has_thresholds else "of"

    def _subject(self) -> dict[str, Any]:
        """Return the words for the quantity that all sides share, if any, and for the outcome on its scale."""
        first, *others = (meaning for meaning in self._meanings if meaning.kind != "constant")
        is_common = all(meaning.quantity == first.quantity for meaning in others)
        quantity = preposition = heading = ""
        if is_common:
            quantity, preposition, heading = first.quantity, first.preposition, first.heading
        description = self._model.description
        outcome = description.outcome.removesuffix(_ON_LINK)
        is_on_link = bool(description.ratio_of) or outcome != description.outcome
        if quantity == "expected value":
            quantity = heading = self._expected_value
            outcome = _without_log(outcome)
        elif self._are_responses:
            quantity = quantity.replace("expected value", self._expected_value)
            outcome = _without_log(outcome)
        elif self._noun and self._is_relative:
            quantity = self._noun
            preposition = self._ratio_preposition
        elif not self._noun and first.kind == "mean" and is_common and is_on_link:
            quantity = heading = self._on_link_words
        elif not self._noun:
            outcome = description.outcome
            if outcome.endswith(_ON_LINK):
                quantity = re.sub(r"\bmean\b", self._on_link_words, quantity)
                heading = re.sub(r"\bmean\b", self._on_link_words, heading)
        if self._noun:
            heading = f"{self._noun} ratio"
        elif self._is_relative:
            heading = "difference"
        return {"quantity": quantity, "preposition": preposition, "heading": heading or "estimate", "outcome": outcome}

    def _points(self, restricted: Array | None) -> list[dict[str, Any]]:
        """Return a record for each side, with its estimate and limits; relative to an origin, if it needs one."""
        layout = self._layout
        groups: list[object] = [tuple(meaning.at.get(name) for name in layout.grouping) for meaning in self._meanings]
        if layout.factor is None and all(meaning.at for meaning in self._meanings):
            groups = [frozenset(meaning.at) for meaning in self._meanings]  # each factor has a first level of its own
        firsts = {
            group: self._origin([index for index, its_group in enumerate(groups) if its_group == group])
            for group in set(groups)
        }
        origins = [firsts[group] for group in groups]
        values = [
            value if origin is None else _minus(self._sides[position].value, self._sides[origin].value)
            for position, (value, origin) in enumerate(zip(self._values, origins, strict=True))
        ]
        return [
            {
                "name": side.text,
                "words": self._words(meaning),
                "at": list(meaning.at.items()),
                "constant": meaning.kind == "constant",
                "is_origin": origin == position,
                "origin": origin,
                **numbers,
                **self._observed(side, meaning),
            }
            for position, (side, meaning, origin, numbers) in enumerate(
                zip(self._sides, self._meanings, origins, self._estimated(values, restricted), strict=True)
            )
        ]

    def _origin(self, points: list[int]) -> int | None:
        """Return the point from which a group's others are measured, or `None` if they need no origin.

        That is the side with a margin, or else the first; under separation, the one with most finite distances.
        """
        references = [self._index[side_key(step.reference)] for step in self._steps.values() if step.reference]
        points = sorted(points, key=lambda point: point not in references)
        if not self._is_relative:
            return None
        if self._model.estimates.likelihood.at_infinity is None:
            return points[0]

        def n_finite(origin: int) -> int:
            differences = [_minus(self._sides[point].value, self._sides[origin].value) for point in points]
            return sum(np.isfinite(numbers["estimate"]) for numbers in self._estimated(differences, None))

        return max(points, key=n_finite)

    def _step_rows(self, control: Side | None) -> list[dict[str, Any]]:
        """Return a record for each step, with its ends, its expected direction and, if written, its estimate."""
        rows = []
        changes = []
        for row, (step, margin, reference) in self._steps.items():
            if not all(side_key(side) in self._index for side in _values_in(step)):
                continue  # an implied step whose margin has moved a constant
            rises = self._rises(step, starts=(control, reference))
            course = self._course(step, rises)
            is_written = row < self._written
            rows.append(
                {
                    "row": row,
                    "from": course.start,
                    "to": course.end,
                    "expected": course.expected,
                    "side": step.side,
                    "written": is_written,
                    **dict.fromkeys(_NUMBERS),
                    "is_tested_on_link": self._on_link[row],
                    "margin": self._shown_margin(margin if rises else -margin),
                }
            )
            if is_written:
                changes.append(self._anchored(course.change))
        for record, numbers in zip(rows, self._estimated(changes, None), strict=False):  # the written ones come first
            is_log = bool(self._noun) and record["expected"] in ("concave", "convex")  # a change of slope is no ratio
            if not record["side"]:
                record |= {key: np.log(numbers[key]) if is_log else numbers[key] for key in _NUMBERS}
        return rows

    def _rises(self, step: Step, starts: Sequence[Side | None]) -> bool:
        """Return whether a step is shown as running from its smaller side to its larger one.

        A step runs from its earlier point to its later one, but always from a constant or one of the `starts`: the
        control, and the side with a margin.
        """
        if self._extreme:  # each ends at the top
            return self._extreme in ("peak", "highest")
        smaller, larger = _smaller_first(step)
        if smaller.value.is_constant or smaller in starts:
            return True
        if larger.value.is_constant or larger in starts:
            return False
        low, high = _ends(step, self._index)
        return low < high

    def _course(self, step: Step, rises: bool) -> _Course:
        """Return a step's two points, its expected direction, and the change of value or of slope along it."""
        left, right = step.sides
        if left.between:
            start, end = (self._index[side_key(side)] for side in left.between)
            return _Course(start, end, "concave" if step.relation == ">" else "convex", _minus(right.value, left.value))
        low, high = _ends(step, self._index)
        smaller, larger = _smaller_first(step)
        is_equality = step.relation == "=" or step.text in self._forced
        if rises:
            return _Course(low, high, "=" if is_equality else ">", _minus(larger.value, smaller.value))
        return _Course(high, low, "=" if is_equality else "<", _minus(smaller.value, larger.value))

    def _shown_margin(self, margin: float) -> float | None:
        """Return a margin on the scale of the estimates that are shown, or `None` if it is 0."""
        if not margin:
            return None
        return np.exp(margin) if self._noun else margin

    def _estimated(self, values: Sequence[Expression], restricted: Array | None) -> list[dict[str, float]]:
        """Return each value's estimate, 95% limits and restricted estimate; exponentiated, if ratios are shown."""
        model = self._model
        nothing = Expression(np.zeros(len(model.theta)))
        unknown = np.array([_lacks_origin(value) for value in values])
        values = [nothing if is_unknown else value for value, is_unknown in zip(values, unknown, strict=True)]
        rows = Rows.of(values)
        unknown |= [bool(reasons) for reasons in model.obstacles(rows)]
        table = estimate_table(model, values, range(len(values)), 0.95)
        at_restricted = np.full(len(values), np.nan) if restricted is None else rows.at(restricted)[0]
        numbers = np.column_stack([*(table[key].to_numpy() for key in _NUMBERS), at_restricted])
        if model.estimates.likelihood.at_infinity is not None and model.description.outcome.endswith(_ON_LINK):
            unknown |= ~(table["se"].to_numpy() < _INFINITE_SE)
        numbers[unknown] = np.nan
        numbers[[uses_abs(value) for value in values], 1:3] = np.nan  # the delta method fails near 0
        numbers = np.exp(numbers) if self._noun else numbers
        return [dict(zip((*_NUMBERS, "restricted"), row, strict=True)) for row in numbers.tolist()]

    def _anchored(self, value: Expression) -> Expression:
        """Return the value with each baseline that did not cancel replaced by its mean, where that is known."""
        with suppress(OrderstatError):  # as for a statsmodels formula that cannot be read
            return self._model.vocabulary.anchored(value)
        return value

    def _as_ratio(self, meaning: Meaning, value: Expression) -> Meaning:
        """Return a side's meaning after exponentiation."""
        is_constant = meaning.kind == "constant"
        return meaning._replace(words=f"{np.exp(value.constant):.4g}") if is_constant else meaning.as_ratio(self._noun)


def _distinct_sides(
    steps: Sequence[Step], vocabulary: Vocabulary
) -> tuple[Sequence[Side], Sequence[Meaning], dict[str, int]]:
    """Return the steps' distinct sides, their meanings, and the position among them of each side's key.

    One cell may be written in several ways, as with its conditions in another order. It counts once.
    """
    by_key = {side_key(side): side for step in steps for side in _values_in(step)}
    sides: list[Side] = []
    meanings = []
    position_of_cell: dict[object, int] = {}
    position_of_key = {}
    for key, side in by_key.items():
        meaning = meaning_of(side, vocabulary)
        cell = (meaning.quantity, frozenset(meaning.at.items())) if meaning.at else key
        if cell not in position_of_cell:
            position_of_cell[cell] = len(sides)
            sides.append(side)
            meanings.append(meaning)
        position_of_key[key] = position_of_cell[cell]
    return sides, meanings, position_of_key


def _smaller_first(step: Step) -> Sequence[Side]:
    """Return the side that a step expects to be smaller, and then the other."""
    return step.sides if step.relation == "<" else step.sides[::-1]


def _without_log(outcome: str) -> str:
    """Return `y` for an outcome `log(y)`, and any other outcome as it is."""
    logarithm = _LOGARITHM.fullmatch(outcome)
    return logarithm[1] if logarithm else outcome


def _values_in(step: Step) -> list[Side]:
    """Return a step's sides, with each slope replaced by the points between which it runs."""
    return [value for side in step.sides for value in side.between or (side,)]


def _ends(step: Step, index: dict[str, int]) -> tuple[int, int]:
    """Return the points that a step expects to be smaller and larger. A slope counts as its last point."""
    left, right = (index[side_key((side.between or (side,))[-1])] for side in step.sides)
    return (left, right) if step.relation == "<" else (right, left)


def _minus(first: Expression, second: Expression) -> Expression:
    return replace(combine([(1.0, first), (-1.0, second)]), range=None)


def _lacks_origin(value: Expression) -> bool:
    """Return whether a value contains a baseline, as in a Cox model, so that only its differences are known."""
    return any(isinstance(atom, Baseline) for atom in value.terms)
