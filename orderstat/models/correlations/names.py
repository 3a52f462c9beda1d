"""The names `r[a, b]` and `r[a, b, group=x]`. The parameters behind them are on Fisher's scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ..._arrays import Array
from ...errors import HypothesisError
from ...estimation.names.conditions import Conditions, GroupedVocabulary, Point, leading, split_name
from ...language.expressions import Expression
from ...language.levels import quoted
from ...language.links import Link
from ...language.vocabulary import Place


@dataclass(frozen=True, eq=False)
class Correlation(Link):
    """A correlation as a function of its parameter, Fisher's z: `r = tanh(z)`."""

    noun = "correlation"
    ends = (-1, 1)
    is_odd = True

    def forward(self, parameter: Array) -> tuple[Array, Array]:
        r = np.tanh(parameter)
        return r, 1 - r**2

    def inverse(self, quantity: float) -> float:
        return float(np.arctanh(quantity))


class CorrelationVocabulary(GroupedVocabulary):
    """The names of correlations: group by group, the pairs in the order of `itertools.combinations`."""

    def __init__(
        self, columns: Sequence[str], by: Sequence[str], groups: Sequence[tuple[str, ...]], noun: str = "correlation"
    ) -> None:
        self._noun = noun
        self._columns = list(columns)
        self._pairs = list(combinations(range(len(columns)), 2))
        self._groups: list[Point] = [dict(zip(by, labels, strict=True)) for labels in groups]
        self._by = list(by)
        self._group_labels = groups
        if len(self._pairs) == 1:
            self.labels = [label for levels in self.conditions.factors.values() for label in levels]
        suffixes = ["".join(f", {name}={label}" for name, label in group.items()) for group in self._groups]
        names = [f"r[{columns[a]}, {columns[b]}{suffix}]" for suffix in suffixes for a, b in self._pairs]
        super().__init__(names, links=[Correlation(index) for index in range(len(names))])

    @cached_property
    def conditions(self) -> Conditions:
        """The grouping columns and their labels, which a name may give as conditions."""
        labels = zip(*self._group_labels, strict=True)
        return Conditions(
            {name: list(dict.fromkeys(levels)) for name, levels in zip(self._by, labels, strict=True)}, ()
        )

    def takes_conditions(self, name: str) -> bool:
        return name.startswith("r[") and name.endswith("]")

    def mean_at(self, factor: str, label: str) -> str:
        pair = ", ".join(self._columns[:2])
        if len(self._pairs) > 1:
            raise HypothesisError(f"Name the correlation too, as in increasing({quoted(factor)}, r[{pair}]).")
        return f"r[{pair}, {factor}={label}]"

    def resolve(self, name: str) -> Expression | None:
        kind, parts = split_name(name) or ("", [])
        if kind != "r" or name in self._positions:
            return super().resolve(name)
        pair, group = self._read(parts)
        return self.parameter(group * len(self._pairs) + self._pairs.index(pair))

    def locate(self, name: str) -> Place:
        (first, second), group = self._read(name[2:-1].split(","))
        return Place(f"{self._noun} of {self._columns[first]} and {self._columns[second]}", self._groups[group])

    def _read(self, parts: list[str]) -> tuple[tuple[int, int], int]:
        """Return the positions of the two columns and of the group that the parts of `r[...]` name."""
        what = "in this fit. r[...] takes two of the columns first"
        first, parts = leading(parts, self._columns, what)
        second, parts = leading(parts, self._columns, what)
        pair = min(first, second), max(first, second)
        if first == second:
            raise HypothesisError("A column's correlation with itself is 1. Name two different columns.")
        return pair, self._group(parts)

    def _group(self, parts: list[str]) -> int:
        """Return the position of the group that these conditions name."""
        by = list(self.conditions.factors)
        if parts and not by:
            raise HypothesisError("This fit has no groups. Name two columns, or fit it with by.")
        if len(by) == 1 and parts and parts[0].replace(" ", "").startswith("group="):
            parts = [f"{by[0]}={parts[0].partition('=')[2]}", *parts[1:]]
        point = self.conditions.read(parts)
        if len(point) < len(by):
            raise HypothesisError(f"Name the group too, as in {self.parameters[0]}.")
        if point not in self._groups:
            raise HypothesisError("No complete row is in this group. Name one that was observed.")
        return self._groups.index(point)

    def axis_label(self, outcome: str, names: Sequence[str]) -> str:
        return "correlation"
