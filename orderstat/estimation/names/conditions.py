"""Names that refer to a model's factors and covariates: `Fitted[group=a, age=30]`, `Slope[age, a]` and bare labels."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from ..._options import listing, suggestion
from ...errors import HypothesisError, warn
from ...frames.columns import position
from ...language.expressions import Expression
from ...language.levels import Stretch, quoted
from ...language.vocabulary import Place, Vocabulary

Point: TypeAlias = dict[str, str | float]
"""A label or a number for each of some variables."""

_NUMBER = re.compile(r"[-+−]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_MOST_COMMAS = 20
"""The most comma-separated parts that are tried as one label. The limit keeps long lists quick to read."""
_LONGEST_LABEL = 200
"""The most characters before a bracket that are tried as a label, which keeps long names quick to read."""


def split_name(name: str) -> tuple[str, list[str]] | None:
    """Return the word before a name's brackets and the comma-separated parts within them; `None` without brackets."""
    match = re.fullmatch(r"([^\[\]]+)\[(.*)\]", name, re.DOTALL)
    if match is None:
        return None
    head, inside = match.groups()
    return head, inside.split(",") if inside.strip() else []


def leading(parts: Sequence[str], known: Sequence[str], what: str) -> tuple[int, list[str]]:
    """Return the index in `known` of what the first parts spell, and the other parts.

    Labels may hold commas, so the longest match wins.
    """
    for stop in range(min(len(parts), _MOST_COMMAS), 0, -1):
        if (index := position(known, ",".join(parts[:stop]))) is not None:
            return index, list(parts[stop:])
    first = parts[0].strip() if parts else ""
    raise HypothesisError(f"{first!r} is not {what}.{suggestion(first, known)} They are: {listing(known) or 'none'}.")


@dataclass(frozen=True)
class Conditions:
    """The factors and covariates that the conditions within a name's brackets may mention."""

    factors: Mapping[str, Sequence[str]]
    """The labels of each factor."""
    covariates: Collection[str]
    needs_name: str = ""
    """A factor that must be named in a condition. For any other, `a` stands for `group=a` if only it has that label."""
    curves: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The stretches of each covariate that has a curve."""
    gaps: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    """For each covariate that has a curve, the open intervals without rows."""

    def read(self, parts: Sequence[str]) -> Point:
        """Return the point that these comma-separated parts state, as `group=a, age=30` does."""
        point: Point = {}
        while parts:
            (variable, value), parts = self._leading_condition(parts)
            if variable in point:
                raise HypothesisError(f"The condition names {variable} twice. Keep one.")
            point[variable] = value
        return point

    def _leading_condition(self, parts: Sequence[str]) -> tuple[tuple[str, str | float], Sequence[str]]:
        """Return the condition that the first parts spell, and the other parts. The longest reading wins."""
        for stop in range(min(len(parts), _MOST_COMMAS), 0, -1):
            if condition := self._condition(",".join(parts[:stop])):
                return condition, parts[stop:]
        raise self._unreadable(parts[0].strip())

    def levels(self, text: str) -> tuple[str, list[str], bool]:
        """Return the factor or curve in `dose` or `dose[low, high]`, its labels, and whether they were listed."""
        with_brackets = None if text in self.factors else split_name(text)
        name, parts = with_brackets or (text, [])
        name = re.sub(r"^(?:C|factor|as\.factor|smooth)\((.*)\)$", r"\1", name)
        if name in self.curves:
            return name, self._places_on_curve(name, parts) or list(self.curves[name]), bool(parts)
        if name not in self.factors and name in self.covariates:
            raise HypothesisError(
                f"{name} is a number in this model, and no curve in {name} alone, so it has no levels. For a rising "
                f"line, write Slope[{name}] > 0. For a shape, put smooth({quoted(name)}) in place of all its terms in "
                f"a formula; or with few values C({quoted(name)}), which gives each its own mean."
            )
        if name not in self.factors:
            known: Sequence[str] = [*self.factors, *self.curves]
            raise HypothesisError(
                f"{name!r} is not a factor of this fit.{suggestion(name, known)} The factors are: "
                f"{listing(known) or 'none'}."
            )
        known = self.factors[name]
        listed: list[str] = []
        while parts:
            index, parts = leading(parts, known, f"a level of {name}")
            if known[index] in listed:
                raise HypothesisError(f"The level {known[index]} is listed twice. Keep one.")
            listed.append(known[index])
        return name, listed or list(known), bool(listed)

    def _places_on_curve(self, name: str, parts: Sequence[str]) -> list[str]:
        """Return the listed values or stretches of a covariate, and warn of values that no rows lie around."""
        places = [self._stretch(name, part) or part.strip() for part in parts]
        for place in places:
            if not (isinstance(place, Stretch) or _NUMBER.fullmatch(place)):
                raise HypothesisError(f"{place!r} is no value of {name}. List numbers, as in {name}[20, 40, 60].")
        if len(set(places)) < len(places):
            raise HypothesisError(f"A value of {name} is listed twice. Keep one.")
        values = {place: float(place.replace("−", "-")) for place in places if not isinstance(place, Stretch)}
        gaps = self.gaps.get(name, ())
        if unseen := [place for place, value in values.items() if any(low < value < high for low, high in gaps)]:
            warn(
                "extrapolation",
                f"No rows lie around {name} = {listing(unseen)}, so the fitted curve can be far from the truth there. "
                f"List values among the data, or leave the brackets out to compare stretches of {name}.",
            )
        return places

    def _stretch(self, name: str, text: str) -> str | None:
        """Return the stretch of the covariate `name` that this text spells, if any."""
        return next((stretch for stretch in self.curves.get(name, ()) if stretch == text.strip()), None)

    def of_label(self, text: str) -> tuple[str, str] | None:
        """Return the factor that has this label, and the label as it is stored; `None` if no factor has it."""
        places = {name: position(labels, text) for name, labels in self.factors.items()}
        matches = [(name, self.factors[name][index]) for name, index in places.items() if index is not None]
        if len(matches) > 1:
            head = "" if self.needs_name else "Fitted"
            options = " or ".join(f"{head}[{name}={label}]" for name, label in matches)
            raise HypothesisError(f"{text.strip()!r} is ambiguous. Name its factor, as in {options}.")
        return matches[0] if matches else None

    def _condition(self, text: str) -> tuple[str, str | float] | None:
        """Return the variable and the value in one condition, such as `age=30` or a bare label; or `None`."""
        for cut in (index for index, character in enumerate(text) if character == "="):
            variable = text[:cut].strip().strip("`")
            value = text[cut + 1 :].strip()
            if (index := position(self.factors.get(variable, ()), value)) is not None:
                return variable, self.factors[variable][index]
            if stretch := self._stretch(variable, value):
                return variable, stretch
            if variable in self.covariates and _NUMBER.fullmatch(value):
                return variable, float(value.replace("−", "-"))
        level = self.of_label(text)
        return None if level is None or level[0] == self.needs_name else level

    def _unreadable(self, text: str) -> HypothesisError:
        """Return the error for a condition that cannot be read, with a suggestion."""
        variable, is_assigned, value = (part.strip() for part in text.partition("="))
        if is_assigned and variable in self.factors:
            known = self.factors[variable]
            return HypothesisError(
                f"{variable} has no level {value!r}.{suggestion(value, known)} Its levels are: {listing(known)}."
            )
        names = list(dict.fromkeys([*self.factors, *self.covariates]))
        labels = [label for name, levels in self.factors.items() for label in levels if name != self.needs_name]
        advice = "" if variable in names else suggestion(variable, names if is_assigned else [*names, *labels])
        return HypothesisError(
            f"Cannot read the condition {text!r}.{advice} Write name=label or name=number, for: {listing(names)}."
        )


def with_conditions(name: str, *conditions: str) -> str:
    """Return the name with these conditions added within its brackets."""
    head, parts = split_name(name) or (name, [])
    inside = ", ".join(filter(None, [",".join(parts), *(condition.strip() for condition in conditions)]))
    return f"{head}[{inside}]"


class GroupedVocabulary(Vocabulary, ABC):
    """The vocabulary of a model with factors, over which a shape can run."""

    @property
    @abstractmethod
    def conditions(self) -> Conditions:
        """The factors and covariates that a name's conditions may mention."""

    def takes_conditions(self, name: str) -> bool:
        """Return whether conditions can be added within this name's brackets."""
        return False

    def levels(self, text: str) -> tuple[str, list[str], bool]:
        return self.conditions.levels(text)

    def conditioned(self, name: str, factor: str, label: str) -> str:
        if self.takes_conditions(name):
            return with_conditions(name, f"{factor}={label}")
        full_name = self.mean_of_label(name)
        if full_name is None and self.resolve(name) is None:
            full_name = self.translated(name)
        if full_name is None:
            return super().conditioned(name, factor, label)
        return self.conditioned(full_name, factor, label)

    def translated(self, name: str) -> str | None:
        return super().translated(name) or self.mean_of_label(name)

    def mean_of_label(self, name: str) -> str | None:
        """Return the full name of `treated` or `treated[time=t2]`; `None` if the name starts with no label."""
        cuts = [cut for cut, character in enumerate(name[:_LONGEST_LABEL]) if character == "[" and name.endswith("]")]
        for cut in (len(name), *cuts):
            if position(self.labels, name[:cut]) is not None and (level := self._factor_of(name[:cut])):
                return with_conditions(self.mean_at(*level), name[cut + 1 : -1])
        return None

    def _factor_of(self, label: str) -> tuple[str, str] | None:
        return self.conditions.of_label(label)


class FactorVocabulary(GroupedVocabulary, ABC):
    """A vocabulary that reads `Fitted[...]` and `Slope[...]`.

    A model gives its factors, and the mean or the slope at a point.
    """

    def takes_conditions(self, name: str) -> bool:
        return name.startswith(("Fitted[", "Slope[", "Response[")) and name.endswith("]")

    @abstractmethod
    def marginal(self, point: Point, slope_of: str | None) -> Expression:
        """Return the marginal mean at this point, or its slope by the covariate `slope_of`."""

    def resolve(self, name: str) -> Expression | None:
        expression = super().resolve(name)
        if expression is not None or not name.startswith(("Fitted[", "Slope[")) or not split_name(name):
            return expression
        return self.marginal(*self._read(name))

    def locate(self, name: str) -> Place:
        if not FactorVocabulary.takes_conditions(self, name):
            return super().locate(name)
        point, slope_of = self._read(name)
        if slope_of is not None:
            return Place(f"slope of {slope_of}", point, "for")
        return Place("mean" if name.startswith("Fitted") else "expected value", point, "of")

    def _read(self, name: str) -> tuple[Point, str | None]:
        """Return a name's conditions, and for a slope its covariate."""
        kind, parts = split_name(name) or ("", [])
        if kind != "Slope":
            return self.conditions.read(parts), None
        covariates = list(self.conditions.covariates)
        index, parts = leading(parts, covariates, "a covariate. Slope takes a numeric column first")
        return self.conditions.read(parts), covariates[index]
