"""Bare labels for the levels of a factor, so that `Active < Passive` works in a regression."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...errors import HypothesisError, warn
from ...frames.columns import label as label_of
from ...language.expressions import Expression
from ...language.levels import Level
from ...language.r_names import raw_powers
from ...language.vocabulary import Baseline, Place, normalized
from .conditions import FactorVocabulary


def _column(factor: str) -> str:
    """Return the column in a term such as `C(dose)`, or the term itself if it is more than a column's levels."""
    return re.sub(r"^(?:C|factor|as\.factor|relevel)\(([\w.]+|`[^`]*`)(,.*)?\)$", r"\1", factor).strip("`")


def _omitted_level(factor: str, reference: str) -> Baseline:
    """Return the baseline that stands for a factor's reference level, which has no coefficient."""
    column = _column(factor)
    return Baseline(
        reference,
        f"The levels of {factor} are coded as differences from {reference}, so this bare label could mean two things. "
        f"Write {factor}[T.level] for a difference, or Fitted[label] for a marginal mean.",
        "" if "(" in column else f"Fitted[{column}={reference}]",
    )


def _coding(factor: str, labels: Sequence[str], parameters: Sequence[str]) -> tuple[list[str], str | None]:
    """Return the name of each level's coefficient, and under treatment coding the reference level.

    There are no names unless the factor enters as a main effect alone, with indicator or treatment coding.
    """
    columns = [name for name in parameters if re.search(rf"(^|:){re.escape(factor)}\[", name)]
    differences = [f"{factor}[T.{label}]" for label in labels]
    omitted = [label for label, name in zip(labels, differences, strict=True) if name not in columns]
    if len(omitted) == 1 and len(columns) == len(labels) - 1:
        return differences, omitted[0]
    indicators = [f"{factor}[{label}]" for label in labels]
    if set(columns) == set(indicators):
        return indicators, None
    return [], None


def _as_label(level: object) -> str:
    """Return a level as the label by which a hypothesis names it."""
    return level if isinstance(level, Level) else normalized(str(level))


class LevelVocabulary(FactorVocabulary):
    """A vocabulary in which a label stands for its level's marginal mean.

    Where its factor enters as a main effect alone, with indicator or treatment coding, the coefficients
    give it.
    """

    def __init__(
        self, parameters: Sequence[str], levels: Mapping[str, Sequence[object]], hidden: Sequence[str] = ()
    ) -> None:
        aliases: dict[str, list[str]] = {}
        self._relative: dict[str, Baseline] = {}
        self._places: dict[str, Place] = {}
        # R sorts labels without regard to case, and so may have another reference level.
        self._sorted_otherwise: list[str] = []
        for factor, values in levels.items():
            self._add_factor(factor, values, parameters, aliases)
        super().__init__([*parameters, *hidden], shown=range(len(parameters)), aliases=aliases)
        self.labels = [_as_label(level) for of_factor in levels.values() for level in of_factor]
        if any(place.quantity == "intercept" for place in self._places.values()):
            # Those labels are no marginal means, and so must not be compared with any.
            self.labels = []
            unanchored = {baseline: replace(baseline, mean="") for baseline in set(self._relative.values())}
            self._relative = {name: unanchored[baseline] for name, baseline in self._relative.items()}
        self._raw_powers = raw_powers(self._positions)

    def _add_factor(
        self, factor: str, values: Sequence[object], parameters: Sequence[str], aliases: dict[str, list[str]]
    ) -> None:
        """Record what each of a factor's coefficients stands for, and add its level's label to the `aliases`."""
        labels = [str(value) for value in values]
        if labels == sorted(labels) and labels[0] != min(labels, key=str.casefold):
            self._sorted_otherwise.append(factor)
        names, reference = _coding(factor, labels, parameters)
        if not names:
            return
        if reference is not None:
            self._relative.update(dict.fromkeys(map(normalized, names), _omitted_level(factor, reference)))
        # With indicator coding, a coefficient is its level's mean only where the model has no other term.
        is_relative = normalized(names[0]) in self._relative
        quantity = "mean" if is_relative or len(names) == len(parameters) else "intercept"
        for value, name in zip(values, names, strict=True):
            point = {_column(factor): value if isinstance(value, Level) else label_of(value)}
            self._places[normalized(name)] = Place(quantity, point, "of")
            for label in {str(value), getattr(value, "alias", "")} - {""}:
                aliases.setdefault(label, []).append(name)

    def lookup(self, name: str) -> Expression | None:
        for part, power in self._raw_powers.get(name, {}).items():
            if power > 1:
                variable = part.rpartition("[")[0]
                warn(
                    "ambiguous name",
                    f"{part} is the term of degree {power}: raw powers are numbered from 0 here, and from 1 in R. "
                    f"To leave no doubt, write R's {variable}{power} for it, or {variable}1 for the linear term.",
                )
        return super().lookup(name)

    def marginal_mean(self, name: str) -> str | None:
        if name in self._positions:
            return None
        if self.labels or len(self.aliases.get(name, ())) != 1:
            return self.mean_of_label(name)
        return self._means_of(name)[0]

    def _means_of(self, label: str) -> list[str]:
        """Return the names of the marginal means that a label could stand for, one for each factor that has it."""
        points = (self._places[normalized(full)].point for full in self.aliases[label])
        return [self.mean_at(factor, str(level)) for point in points for factor, level in point.items()]

    def resolve(self, name: str) -> Expression | None:
        if name not in self._positions and len(self.aliases.get(name, ())) > 1:
            raise HypothesisError(f"{name!r} is ambiguous. Name its factor, as in {' or '.join(self._means_of(name))}.")
        expression = super().resolve(name)
        # R's name of a raw power is read here, since its translation would be warned about.
        if expression is None and self._raw_powers and (translation := self.translated(name)) in self._raw_powers:
            return super().resolve(translation)
        full = self.aliases.get(name, [""])[0]
        if name in self._positions or normalized(full) not in self._relative:
            return expression
        coefficients = np.zeros(len(self.parameters)) if expression is None else expression.coefficients
        return Expression(coefficients, 0.0, {self._relative[normalized(full)]: 1.0})

    def translated(self, name: str) -> str | None:
        translation = super().translated(name)
        for factor in self._sorted_otherwise:
            if translation is not None and re.search(rf"{re.escape(factor)}\[[TSH]\.", translation):
                raise HypothesisError(
                    f"R may choose another reference level of {factor}. If this one is meant, write {translation}."
                )
        return translation

    def locate(self, name: str) -> Place:
        full = name if name in self._positions else normalized(self.aliases.get(name, [name])[0])
        if full not in self._places:
            return super().locate(name)
        if full == name and full in self._relative:
            return self._places[full]._replace(
                quantity=f"difference from {self._relative[full].reference}", preposition="in"
            )
        return self._places[full]

    def measurable(self, side: Expression) -> tuple[Expression, str]:
        origins = [atom.reference for atom in side.terms if isinstance(atom, Baseline)]
        terms = {atom: weight for atom, weight in side.terms.items() if not isinstance(atom, Baseline)}
        return replace(side, terms=terms), ", ".join(origins)

    def is_mean(self, name: str) -> bool:
        is_indicator = "[T." not in name and any(name in full for full in self.aliases.values())
        return is_indicator or super().is_mean(name)

    def reported(self, name: str) -> str | None:
        full = normalized(self.aliases.get(name, [name])[0])
        if name in self._positions or full not in self._relative:
            return name
        return full if full in self._positions else None
