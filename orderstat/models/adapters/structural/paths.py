"""A structural equation model as paths `A` and residual covariances `S` among all its variables, with lavaan's names.

The variables have the covariance `Sigma = B S B'`, where `B = (I - A)^-1`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._options import suggestion
from ....errors import HypothesisError
from ....estimation.names.conditions import split_name
from ....language.expressions import Evaluated, Expression
from ....language.vocabulary import Vocabulary, normalized


class Entry(NamedTuple):
    """One place in `A`, from `column` to `row`, or in `S`."""

    name: str
    is_path: bool
    row: int
    column: int
    parameter: int | None
    """The position of the entry's parameter, or `None` if the entry is fixed."""
    value: float


@dataclass(frozen=True, eq=False)
class Paths:
    """The entries of `A` and `S`, and the number of variables, which is the size of both."""

    entries: Sequence[Entry]
    size: int

    def matrices(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the paths `A`, the residual covariances `S` and `B = (I - A)^-1`, for a batch of parameter vectors."""
        paths, residuals = np.zeros((2, len(theta), self.size, self.size))
        for entry in self.entries:
            value = entry.value if entry.parameter is None else theta[:, entry.parameter]
            if entry.is_path:
                paths[:, entry.row, entry.column] = value
            else:
                residuals[:, entry.row, entry.column] = residuals[:, entry.column, entry.row] = value
        return paths, residuals, np.linalg.inv(np.eye(self.size) - paths)


@dataclass(frozen=True, eq=False)
class Standardized:
    """One entry's standardized value, which is lavaan's `std.all`.

    That is `a sd(from) / sd(to)` for a path, the share of the total for a variance, and otherwise a residual
    correlation.
    """

    paths: Paths
    entry: Entry

    def __call__(self, theta: Array) -> Evaluated:
        """Return the standardized value, which is the entry times powers of two variances, and its gradient."""
        target = self.entry
        paths, residuals, effects = self.paths.matrices(theta)
        sigma = effects @ residuals @ effects.mT
        value = (paths if target.is_path else residuals)[:, target.row, target.column]
        is_correlation = not target.is_path and target.row != target.column
        factor = np.ones(len(theta))
        by_log_factor = np.zeros_like(theta)
        free = [entry for entry in self.paths.entries if entry.parameter is not None]
        for variable, power in ((target.row, -0.5), (target.column, 0.5 if target.is_path else -0.5)):
            variance = (residuals if is_correlation else sigma)[:, variable, variable]
            with np.errstate(invalid="ignore", divide="ignore"):
                factor = factor * variance**power
                for entry in free:
                    reach = effects[:, variable, entry.row]
                    if is_correlation:
                        change = float(not entry.is_path and entry.row == entry.column == variable)
                    elif entry.is_path:  # d Sigma = B dA Sigma + its transpose + B dS B'
                        change = 2 * reach * sigma[:, entry.column, variable]
                    else:
                        places = 1 if entry.row == entry.column else 2  # a covariance is in S twice
                        change = places * reach * effects[:, variable, entry.column]
                    by_log_factor[:, entry.parameter] += power * change / variance
        gradient = (value * factor)[:, None] * by_log_factor
        if target.parameter is not None:
            gradient[:, target.parameter] += factor
        return value * factor, gradient


class PathVocabulary(Vocabulary):
    """The names of a structural equation model: its entries, their labels, and `Std[...]`.

    `spellings` leads from each label, and each other way to write a name, to the names of its entries.
    """

    def __init__(
        self,
        parameters: Sequence[str],
        entries: Sequence[Entry],
        spellings: Mapping[str, Sequence[str]],
        paths: Paths | None,
        theta: Array,
        errors: Array,
    ) -> None:
        self._theta = theta
        self._errors = errors
        self._entries = {normalized(entry.name): entry for entry in entries}
        self._atoms = (
            {} if paths is None else {name: Standardized(paths, entry) for name, entry in self._entries.items()}
        )
        aliases = {**spellings, **{entry.name: [entry.name] for entry in entries}}
        # A path may also be written with spaces around its operator, as in `y ~ x`.
        spaced = {re.sub("(=~|~~|~)", r" \1 ", name, count=1): full for name, full in aliases.items()}
        super().__init__(parameters, aliases=aliases | spaced)
        self._labels = [name for name in spellings if "~" not in name]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.parameters, *self._entries, *self._labels]))

    def resolve(self, name: str) -> Expression | None:
        """Return the expression of a standardized entry, of a free or fixed one, or of any other name."""
        zero = np.zeros(len(self.parameters))
        kind, parts = split_name(name) or ("", [])
        if kind == "Std":
            return self._tangent(self._standardized("".join(",".join(parts).split()).strip("`")))
        if name not in self.aliases:
            return super().resolve(name)
        entry = self._entries[normalized(self.aliases[name][0])]
        return Expression(zero, entry.value) if entry.parameter is None else self.parameter(entry.parameter)

    def _tangent(self, quantity: Standardized) -> Expression:
        """Return a standardized entry linearised at the estimates, which is the delta method.

        That takes the standardized estimates themselves to be normal. They and their covariance are the same whichever
        indicator sets a factor's scale. The parameters are not, and nor is their distance from a curved constraint.
        """
        (value,), (gradient,) = quantity(self._theta[None])
        if not np.isfinite(value):
            raise HypothesisError(f"Std[{quantity.entry.name}] is undefined, because a variance in it is 0.")
        is_rounding = np.abs(gradient) * self._errors < 1e-12
        gradient[is_rounding] = 0  # so that a constant stays one
        return Expression(gradient, float(value - gradient @ self._theta))

    def _standardized(self, name: str) -> Standardized:
        """Return the standardized value of the one entry that has this name, or raise a `HypothesisError`."""
        if not self._atoms:
            raise HypothesisError(
                "Std[...] needs semopy's plain Model, in which no error of an indicator covaries with a predictor."
            )
        if name not in self.aliases:
            raise HypothesisError(f"Std takes a parameter's name.{suggestion(name, self.names)}")
        if len(places := self.aliases[name]) > 1:
            raise HypothesisError(
                f"{name} labels several parameters, which standardize differently. Write Std[{places[0]}]."
            )
        return self._atoms[normalized(places[0])]
