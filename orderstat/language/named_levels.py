"""Parameters that the user declares to be the ordered levels of a factor."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from .._options import listing, suggestion
from ..errors import DataError, HypothesisError
from .levels import declared
from .vocabulary import Place, Vocabulary, normalized


def vocabulary_of(parameters: Sequence[str], factors: Mapping[str, Sequence[Any]] | None) -> Vocabulary:
    """Return the vocabulary of plain names, over which shapes can run if `factors` are given."""
    return Vocabulary(parameters) if factors is None else _NamedLevels(parameters, factors)


class _NamedLevels(Vocabulary):
    """A vocabulary in which each level of a factor is one parameter."""

    def __init__(self, parameters: Sequence[str], factors: Mapping[str, Sequence[Any]]) -> None:
        super().__init__(parameters)
        if not isinstance(factors, Mapping) or not factors:
            raise DataError("factors must map each factor to the names of its levels, as in {'dose': ['a', 'b', 'c']}.")
        self._factors = {normalized(str(factor)): self._checked(factor, names) for factor, names in factors.items()}

    def _checked(self, factor: Any, names: Any) -> list[str]:
        """Require two or more distinct parameters, and return them as levels in a declared order."""
        if isinstance(names, str | set | frozenset | Mapping) or not hasattr(names, "__iter__"):
            raise DataError(f"The levels of {factor} in factors must be a list of names, from the first to the last.")
        levels = [normalized(str(name)) for name in names]
        for name in levels:
            if name not in self._positions:
                raise DataError(
                    f"The level {name!r} of {factor} is no parameter.{suggestion(name, self.parameters)} The "
                    f"parameters are: {listing(self.parameters)}."
                )
        if len(set(levels)) < max(len(levels), 2):
            raise DataError(f"The factor {factor} needs two or more levels, each named once.")
        return declared(levels)

    def levels(self, text: str) -> tuple[str, list[str], bool]:
        """Read `dose` or `dose[low, high]`, and return the factor, its labels, and that they count as listed.

        The declared order therefore holds whatever numbers the names contain.
        """
        if text in self._factors:
            return text, self._factors[text], True
        match = re.fullmatch(r"([^\[]+)\[(.*)\]", text, re.DOTALL)
        factor = match[1] if match else text
        if match is None or factor not in self._factors:
            raise HypothesisError(
                f"{factor!r} is not a factor.{suggestion(factor, self._factors)} The factors are: "
                f"{listing(self._factors)}."
            )
        known = self._factors[factor]
        listed = [part.strip(" `") for part in re.findall(r"(?:`[^`]*`|\[[^\]]*\]|[^,])+", match[2])]
        for name in listed:
            if name not in known:
                raise HypothesisError(f"{name!r} is not a level of {factor}. They are: {listing(known)}.")
        if len(set(listed)) < len(listed):
            raise HypothesisError(f"A level of {factor} is listed twice. Keep one.")
        return factor, [known[known.index(name)] for name in listed], True

    def mean_at(self, factor: str, label: str) -> str:
        return str(label)

    def locate(self, name: str) -> Place:
        """Return the place of a name, which for a declared level is at that level of its factor."""
        for factor, levels in self._factors.items():
            if name in levels:
                return Place("estimate", {factor: name})
        return super().locate(name)
