"""Quantities that are reported on one scale and compared on another, as correlations are on Fisher's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._arrays import Array
from .expressions import Evaluated, Expression, Rows


@dataclass(frozen=True, eq=False)
class Link(ABC):
    """A quantity that is an increasing function of one parameter, whose estimate is nearer to normal."""

    index: int
    """The position of the parameter."""
    noun: ClassVar[str]
    ends: ClassVar[tuple[float, float]]
    """The range of the quantity."""
    is_odd: ClassVar[bool] = False
    """Whether changing the parameter's sign only changes that of the quantity."""

    @abstractmethod
    def forward(self, parameter: Array) -> tuple[Array, Array]:
        """Return the quantity at these values of the parameter, and its derivative."""

    @abstractmethod
    def inverse(self, quantity: float) -> float:
        """Return the parameter at which the quantity has this value."""

    def limits(self, parameter: float, margin: float) -> Array:
        """Return the quantity's confidence limits: those of the parameter, `parameter ± margin`, transformed."""
        return self.forward(np.array([parameter - margin, parameter + margin]))[0]

    def __call__(self, theta: Array) -> Evaluated:
        value, slope = self.forward(theta[:, self.index])
        gradient = np.zeros_like(theta)
        gradient[:, self.index] = slope
        return value, gradient


def link_terms(row: Expression) -> list[tuple[Link, float]]:
    """Return the row's links with their weights if it is a weighted sum of nothing else, and otherwise none."""
    terms = [(atom, weight) for atom, weight in row.terms.items() if isinstance(atom, Link)]
    return terms if len(terms) == len(row.terms) and not row.coefficients.any() else []


def has_links(rows: Rows) -> bool:
    return any(isinstance(atom, Link) for atom in rows.atoms)


def straightened(rows: Rows) -> Rows:
    """Return the rows with each comparison of two links, or of one with a constant, as one of their parameters."""
    return Rows.of([_straight(row) or row for row in rows.expressions()]) if has_links(rows) else rows


def _straight(row: Expression) -> Expression | None:
    """Return the row as an equivalent linear one in the links' parameters, or `None` if there is none."""
    terms = link_terms(row)
    coefficients = np.zeros_like(row.coefficients)
    for link, weight in terms:
        coefficients[link.index] = np.sign(weight)
    if len(terms) == 1:
        link, weight = terms[0]
        bound = -row.constant / weight
        is_inside = link.ends[0] < bound < link.ends[1]
        return Expression(coefficients, -np.sign(weight) * link.inverse(bound)) if is_inside else None
    if len(terms) == 2:
        (link, first), (_, second) = terms
        has_no_constant = abs(row.constant) < 1e-12 * abs(first)
        if has_no_constant and (first == -second or (first == second and link.is_odd)):
            return Expression(coefficients)
    return None


def out_of_range(row: Expression) -> Link | None:
    """Return the link that the row compares with a constant not strictly within its range, or `None`."""
    terms = link_terms(row)
    return terms[0][0] if len(terms) == 1 and _straight(row) is None else None
