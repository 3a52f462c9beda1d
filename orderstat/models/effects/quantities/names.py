"""The names of effects: `AE10`, `AdjM[No]`, `ES[Both, sex=male, Age=25]`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._arrays import Array
from ...._options import listing
from ....errors import DataError, HypothesisError, warn
from ....estimation.names.conditions import Conditions, FactorVocabulary, Point, leading
from ....frames.columns import position
from ....language.expressions import Expression, combine
from ....language.levels import quoted
from ....language.ranges import PROBABILITY, RATE
from ....language.vocabulary import Place, normalized
from .averages import AdjustedMean, Averaging, covariate_map

MOST_POSITIONS = 10
"""The most levels that can be named by position, since each gets one digit, as in `AE10`."""
_NAME = re.compile(r"(AE|ES|AdjM|Eg|adjmean)([0-9]{0,4})(?:\[(.*)\])?", re.DOTALL)
_CONDITIONAL = re.compile(r"((?:Eg|adjmean)\d{1,2})g(?:x(\d{1,2}))?(?:k(\d{1,4}))?")
_WORDS = {"AE": "effect", "ES": "effect size", "AdjM": "adjusted mean"}


@dataclass
class _Request:
    """A parsed name: which quantity it asks for, of which levels, and under which conditions."""

    kind: str
    levels: list[int]
    """The level's position, and for an effect that of the level it is compared with."""
    positional: bool
    categories: dict[str, str]
    values: dict[str, float]


def _match_name(name: str) -> re.Match[str] | None:
    """Return the match of an effect's or adjusted mean's name, which needs positions or something in brackets."""
    match = _NAME.fullmatch(name)
    return match if match and (match[2] or match[3]) else None


class EffectsVocabulary(FactorVocabulary):
    """The names of an effects model's adjusted means, effects, effect sizes and parameters."""

    def __init__(
        self,
        averaging: Averaging,
        extra: Sequence[str] = (),
        shown: Sequence[int] | None = None,
        unit_caution: str = "",
    ) -> None:
        super().__init__([*averaging.design.parameter_names(), *extra], shown=shown)
        self._unit_caution = unit_caution
        self.averaging = averaging
        self.design = averaging.design
        self.labels = self.design.levels
        self._means: dict[object, Expression] = {}

    def by_level(self, kind: str) -> list[str]:
        """Return the usual name of each level's adjusted mean (`AdjM`), effect (`AE`) or effect size (`ES`)."""
        first = 0 if kind == "AdjM" else 1
        levels = list(enumerate(self.design.levels))[first:]
        if len(self.design.levels) > MOST_POSITIONS:
            return [f"{kind}[{label}]" for _, label in levels]
        return [f"{kind}{index}{'' if kind == 'AdjM' else 0}" for index, _ in levels]

    @cached_property
    def names(self) -> tuple[str, ...]:
        levels = self.design.levels
        names = self.by_level("AE")
        if len(levels) <= MOST_POSITIONS:
            names += [f"AE{high}{low}" for high in range(len(levels)) for low in range(1, high)]
        names += [*self.by_level("AdjM"), *self.by_level("ES")]
        for kind, labels in (("AE", levels[1:]), ("AdjM", levels), ("ES", levels[1:])):
            names += [f"{kind}[{label}]" for label in labels]
        return tuple(dict.fromkeys([*names, *self._coefficients, *(self.parameters[i] for i in self.shown)]))

    @property
    def headline(self) -> tuple[str, ...]:
        return (*self.by_level("AE"), *self.by_level("AdjM"))

    @cached_property
    def _coefficients(self) -> dict[str, tuple[int, int]]:
        """The cell and the term of each coefficient, by its name."""
        n_cells, n_terms = self.design.coding.shape[:2]
        return {
            normalized(self.design.coefficient_name(cell, term)): (cell, term)
            for term in range(n_terms)
            for cell in range(n_cells)
        }

    @property
    def legend(self) -> dict[str, str]:
        return {f"Positions of {self.design.treatment}": self._numbered_levels()}

    def _numbered_levels(self) -> str:
        """Return the levels with their positions, as in `0 = old (control), 1 = new`."""
        levels = [f"{level} = {self._spoken(level)}" for level in range(len(self.design.levels))]
        levels[0] += " (control)"
        return ", ".join(levels)

    def lookup(self, name: str) -> Expression | None:
        request = self._parse(name)
        if request and request.positional and not self.design.ordered and len(self.design.levels) > 2:
            warn(
                "order of levels",
                f"Positions of {self.design.treatment} follow the alphabet, because no order was given: "
                f"{self._numbered_levels()}. Give levels to choose the order, or use labels, as in "
                f"AE[{self.design.levels[1]}].",
            )
        if request and request.kind == "ES" and self.design.exposure is not None:
            raise HypothesisError("A rate has no standard deviation, and so no effect size. Use AE, or AdjM1 / AdjM0.")
        if request and request.kind == "ES" and self._unit_caution:
            warn("not normal", self._unit_caution)
        return self.resolve(name)

    def resolve(self, name: str) -> Expression | None:
        """Return the expression of an adjusted mean, an effect (a difference of two), or a parameter, or `None`."""
        request = self._parse(name)
        if request is not None:
            means = [self._mean(request, level) for level in request.levels]
            return combine(list(zip((1.0, -1.0), means, strict=False)))
        if name in self._coefficients:
            return self._on_coefficients(self.design.coding[self._coefficients[name]])
        return super().resolve(name)

    def marginal(self, point: Point, slope_of: str | None) -> Expression:
        """Return the intercept or a slope of the one cell that `point` names. Averages are the adjusted means."""
        design = self.design
        cells = [
            cell
            for cell in range(design.n_cells)
            if point == {name: labels[cell] for name, labels in self._labels.items()}
        ]
        terms = [None, *(normalized(feature.name) for feature in design.features)]
        if not cells or slope_of not in terms:
            raise HypothesisError(
                f"Fitted and Slope name one cell, as in {design.coefficient_name(0, len(terms) - 1)}. For an average "
                f"over cells, or a covariate's value, use an adjusted mean such as AdjM[{design.levels[0]}]."
            )
        return self._on_coefficients(design.coding[cells[0], terms.index(slope_of)])

    def takes_conditions(self, name: str) -> bool:
        return super().takes_conditions(name) or _match_name(name) is not None

    def mean_at(self, factor: str, label: str) -> str:
        if factor != self.conditions.needs_name:
            raise HypothesisError(
                f"{factor} is a covariate, so name what changes with it, as in "
                f"increasing({quoted(factor)}, {self.by_level('AE')[0]})."
            )
        return f"AdjM[{label}]"

    def _factor_of(self, label: str) -> tuple[str, str] | None:
        index = position(self.labels, label)
        return None if index is None else (self.conditions.needs_name, self.labels[index])

    def translated(self, name: str) -> str | None:
        """Return this model's name for a bare label, or for an EffectLiteR conditional effect such as `Eg1gx0k1`.

        EffectLiteR counts the levels from 0.
        """
        design = self.design
        match = _CONDITIONAL.fullmatch(name)
        if not match or not (match[2] or match[3]):
            return self.mean_of_label(name)
        if match[3] and len(design.categorical) != 1:
            raise HypothesisError(
                "A position of k needs exactly one categorical covariate. Use labels: AE10[name=label]."
            )
        if match[3] and not design.strata_ordered:
            order = ", ".join(f"{index} = {label}" for index, (label,) in enumerate(design.strata))
            warn(
                "order of levels",
                f"Positions of {design.categorical[0]} follow the alphabet, because no order was given: {order}. "
                f"Use a label, as in {match[1]}[{design.stratum_name(min(int(match[3]), len(design.strata) - 1))}].",
            )
        conditions = []
        for digits, variable, labels in (
            (match[2], design.treatment, design.levels),
            (match[3], "".join(design.categorical), [label for stratum in design.strata for label in stratum]),
        ):
            if digits and int(digits) >= len(labels):
                return None
            if digits:
                conditions.append(f"{variable}={labels[int(digits)]}")
        return normalized(f"{match[1]}[{', '.join(conditions)}]")

    def describe(self, name: str) -> str:
        """Return a name in the user's labels, such as `effect(new vs old | sex=f)` for `AE10[sex=f]`."""
        request = self._parse(name)
        if request is None:
            return name
        labels = [self._spoken(request.levels[0]), *(self.design.levels[level] for level in request.levels[1:])]
        conditions = [f"{variable}={label}" for variable, label in request.categories.items()]
        conditions += [f"{variable}={value:g}" for variable, value in request.values.items()]
        text = " vs ".join(labels)
        if conditions:
            text += f" | {', '.join(conditions)}"
        return f"{_WORDS[request.kind]}({text})"

    def locate(self, name: str) -> Place:
        request = self._parse(name)
        if request is None:
            place = super().locate(name)
            return place._replace(quantity="intercept") if place.quantity == "mean" and self.design.features else place
        treatment = self.conditions.needs_name
        words = _WORDS[request.kind]
        point: Point = {**request.categories, **request.values}
        if treatment in point:
            words += f" of {self._spoken(request.levels[0])}"
        else:
            point = {treatment: self.design.levels[request.levels[0]], **point}
        if request.kind == "AdjM":
            return Place(words, point, "for" if treatment in request.categories else "of")
        versus = f"versus {self._spoken(request.levels[1])}"
        alone = "" if treatment in request.categories else f"{words} of {self._spoken(request.levels[0])} {versus}"
        return Place(f"{words} {versus}", point, "on", alone)

    def axis_label(self, outcome: str, names: Sequence[str]) -> str:
        kinds = {None if request is None else request.kind for request in map(self._parse, names)}
        labels = {"AE": "effect on {}", "ES": "effect on {}, in standard deviations", "AdjM": "adjusted mean of {}"}
        label = labels.get(kinds.pop() or "") if len(kinds) == 1 else None
        return super().axis_label(outcome, names) if label is None else label.format(outcome)

    def _spoken(self, level: int) -> str:
        """Return a level's label, after the treatment's name where a label such as 2 would pass for a position."""
        are_words = all(label[0].isalpha() for label in self.design.levels)
        return self.design.levels[level] if are_words else f"{self.design.treatment} {self.design.levels[level]}"

    def hint(self, name: str) -> str:
        for variable in map(normalized, self.design.categorical):
            if position(self.conditions.factors[variable], name) is not None:
                return f" A covariate's label is a condition, as in AE[{self.design.levels[1]}, {variable}={name}]."
        return super().hint(name)

    def _on_coefficients(self, row: Array) -> Expression:
        """Return a linear combination of the coefficients as an expression in all parameters."""
        return Expression(np.append(row, np.zeros(len(self.parameters) - len(row))))

    def _mean(self, request: _Request, level: int) -> Expression:
        """Return a level's adjusted mean under the request's conditions.

        Each adjusted mean is one object, so that sums of effects cancel exactly.
        """
        design = self.design
        cells = self._cells(request)
        is_effect_size = request.kind == "ES"
        key = (is_effect_size, level, cells.tobytes(), tuple(sorted(request.values.items())))
        if key not in self._means:
            value_range = None if is_effect_size else {"binomial": PROBABILITY, "poisson": RATE}.get(design.family)
            with np.errstate(over="ignore", invalid="ignore"):
                atom = AdjustedMean(
                    self.averaging, level, cells, *covariate_map(design, request.values), is_effect_size
                )
                if atom.is_linear:
                    point = self.averaging.anchor
                    gradient = atom(np.zeros((1, len(self.parameters))) if point is None else point[None])[1]
                    self._means[key] = self._on_coefficients(gradient[0, design.beta])
                else:
                    self._means[key] = Expression(np.zeros(len(self.parameters)), 0.0, {atom: 1.0}, value_range)
        return self._means[key]

    def _cells(self, request: _Request) -> Array:
        """Return a mask of the cells that meet the request's conditions and have some weight."""
        design = self.design
        cells = self.design.present.copy()
        weights = self.averaging.settings.stratum_weights
        for name, label in request.categories.items():
            cells &= np.array(self._labels[name]) == label
        if weights is not None and (weighted := cells & (weights[design.stratum_of] > 0)).any():
            cells = weighted
        elif weights is not None or not cells.any():
            where = listing(f"{name}={label}" for name, label in request.categories.items())
            raise DataError(f"No rows with any weight have {where}. Condition on cells that were observed.")
        return cells

    @cached_property
    def _labels(self) -> dict[str, list[str]]:
        """Each cell's label on each categorical variable."""
        design = self.design
        labels = {normalized(design.treatment): [design.levels[level] for level in design.level_of]}
        for index, name in enumerate(design.categorical):
            labels[normalized(name)] = [design.strata[stratum][index] for stratum in design.stratum_of]
        return labels

    def _parse(self, name: str) -> _Request | None:
        """Return what the name of an effect or adjusted mean asks for, or `None` for any other name."""
        match = _match_name(name)
        if match is None:
            return None
        head, digits, inside = match.groups()
        kind = {"Eg": "AE", "adjmean": "AdjM"}.get(head, head)
        parts = [] if inside is None else inside.split(",")
        if digits:
            # EffectLiteR's effects are always against the control.
            levels = self._levels_by_position(kind, f"{digits}0" if head == "Eg" else digits)
            if levels is None:
                return None
        else:
            level, parts = leading(parts, self.design.levels, f"a level of {self.design.treatment}")
            levels = [level] if kind == "AdjM" else [level, 0]
        categories, values = self._read_conditions(parts)
        if len(levels) == 2 and levels[0] == levels[1]:
            raise HypothesisError(f"{name} compares {self.design.levels[levels[0]]} with itself, so it is 0. Write 0.")
        return _Request(kind, levels, bool(digits), categories, values)

    def _levels_by_position(self, kind: str, digits: str) -> list[int] | None:
        """Return the levels that the digits name, or `None` unless they are one for a mean, or two for an effect."""
        count = len(self.design.levels)
        if count > MOST_POSITIONS:
            raise HypothesisError(
                f"With more than {MOST_POSITIONS} levels, use labels, as in {self.by_level(kind)[0]}."
            )
        levels = [int(digit) for digit in digits]
        needed = 1 if kind == "AdjM" else 2
        return levels if len(levels) == needed and max(levels) < count else None

    def _read_conditions(self, parts: list[str]) -> tuple[dict[str, str], dict[str, float]]:
        """Return the labels of categorical variables, and the values of continuous ones, that the `parts` give."""
        for variable in (part.partition("=")[0].strip(" `") for part in parts):
            if variable in map(normalized, self.design.adjusted_labels):
                raise HypothesisError(
                    f"{variable} is in adjust, so it has no effects of its own. To condition on it, move it to "
                    "categorical."
                )
        categories = {}
        values = {}
        for variable, value in self.conditions.read(parts).items():
            if isinstance(value, str):
                categories[variable] = value
            else:
                values[self._continuous[variable]] = value
        return categories, values

    @cached_property
    def _continuous(self) -> dict[str, str]:
        """The columns in the continuous features, by their normalized names."""
        measurements = (feature for feature in self.design.features if not feature.category)
        return {normalized(name): name for feature in measurements for name, _ in feature.powers}

    @cached_property
    def conditions(self) -> Conditions:
        factors = {name: list(dict.fromkeys(labels)) for name, labels in self._labels.items()}
        return Conditions(factors, self._continuous, needs_name=normalized(self.design.treatment))
