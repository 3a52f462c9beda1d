"""The occasions and groups of a repeated-measures study, and the names of their means.

The parameters are a table, read row by row, with a column for each occasion. Its rows are the groups' means at the
covariates' sample means, and then each covariate's slopes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ...estimation.names.conditions import Conditions, FactorVocabulary, Point, split_name
from ...language.expressions import Expression
from ...language.vocabulary import Place


@dataclass(frozen=True, eq=False)
class Layout:
    """The factors with their labels, and the covariates with their means. In cells, the last factor changes fastest."""

    within: Mapping[str, Sequence[str]]
    between: Mapping[str, Sequence[str]] = field(default_factory=dict)
    covariate_means: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def occasions(self) -> list[str]:
        return _cells(self.within)

    @cached_property
    def groups(self) -> list[str]:
        return _cells(self.between)

    def parameter_names(self) -> list[str]:
        means = [", ".join(filter(None, (occasion, group))) for group in self.groups for occasion in self.occasions]
        slopes = [f"{name}, {occasion}" for name in self.covariate_means for occasion in self.occasions]
        return [f"Fitted[{cell}]" for cell in means] + [f"Slope[{cell}]" for cell in slopes]


def _cells(factors: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the name of each combination of the factors' labels."""
    return [", ".join(map("{}={}".format, factors, labels)) for labels in product(*factors.values())]


def _weights(factors: Mapping[str, Sequence[str]], point: Point) -> list[float]:
    """Return equal weights on the cells that the point selects, and 0 on the others."""
    chosen = [[point.get(name, label) == label for label in labels] for name, labels in factors.items()]
    cells = list(map(all, product(*chosen)))
    count = sum(cells)
    return [is_selected / count for is_selected in cells]


class RepeatedVocabulary(FactorVocabulary):
    """The names of means and slopes: `t2`, `t2[treated]`, `Fitted[time=t2, group=treated]`, `Slope[age, time=t2]`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.labels = tuple(dict.fromkeys(label for labels in self.conditions.factors.values() for label in labels))
        super().__init__(layout.parameter_names(), aliases=dict.fromkeys(self.labels, ()))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.labels, *super().names)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions({**self._layout.within, **self._layout.between}, self._layout.covariate_means)

    def marginal(self, point: Point, slope_of: str | None) -> Expression:
        """Return the mean at `point`, or a covariate's slope there, averaged equally over the factors not named."""
        layout = self._layout
        distances = [float(point.get(name, mean)) - mean for name, mean in layout.covariate_means.items()]
        term_weights = _weights(layout.between, point) + distances
        if slope_of is not None:
            term_weights = [0.0] * len(layout.groups) + [float(name == slope_of) for name in layout.covariate_means]
        return Expression(np.multiply.outer(term_weights, _weights(layout.within, point)).ravel())

    def resolve(self, name: str) -> Expression | None:
        """Return a name's expression. A bare label is its marginal mean, and may have more conditions in brackets."""
        first, parts = (name, []) if name in self.labels else split_name(name) or ("", [])
        if first in self.labels and (first != "Fitted" or not parts):
            return self.marginal(self.conditions.read([first, *parts]), None)
        return super().resolve(name)

    def locate(self, name: str) -> Place:
        return super().locate(name if name in self._positions else self.mean_of_label(name) or name)

    def axis_label(self, outcome: str, names: Sequence[str]) -> str:
        if any(name.startswith("Slope[") for name in names):
            return super().axis_label(outcome, names)
        return f"mean of {outcome}" if outcome else "mean"
