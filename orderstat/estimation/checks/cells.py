"""The cells of a design, and how much the skew of each can distort a claim."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, as_divisor, norms

_INVOLVED = 0.05
"""The share of a claim's weight that a cell must have to count as involved. A lower one would doubt more claims."""


class Cells(NamedTuple):
    """The cells of a design. A cell's weight in a contrast is its term in Edgeworth's expansion.

    With the influence `a` of each row, that is `sum(|a|^3)` over the cell, divided by `sum(a^2)^1.5` over all rows.
    """

    names: Sequence[str]
    sizes: Array
    weights: Callable[[Array], Array]
    """A function from a claim's Jacobian to each cell's weight in each of the claim's rows."""

    @classmethod
    def of_means(cls, names: Sequence[str], sizes: Array, parameters: Array) -> "Cells":
        """Return the cells of a model with separate means. `parameters` has their places, a row for each cell."""
        return cls(names, sizes, partial(_weights_of_means, sizes, parameters))

    @classmethod
    def of_intercepts(cls, names: Sequence[str], sizes: Array, x: Array) -> "Cells":
        """Return the cells of a model in which `x` takes the parameters to the cells' intercepts."""
        return cls(names, sizes, partial(_weights_of_intercepts, sizes, x))

    @classmethod
    def of_design(cls, x: Array, codes: Array, names: Sequence[str]) -> "Cells":
        """Return the cells of a regression whose first parameters belong to the columns of `x`."""
        return cls(names, np.bincount(codes), partial(_weights_of_rows, x, codes))

    def described(self, cell: int) -> str:
        """Return a cell's name and size, for a message."""
        size = f"{self.sizes[cell]:,.0f}"
        return f"{self.names[cell]} (n = {size})" if self.names[cell] else f"a group of {size}"

    def behind(self, jacobian: Array) -> "Support | None":
        """Return what the least certain row of a claim rests on; `None` if the cells do not tell."""
        weights = self.weights(jacobian)
        totals = weights.sum(axis=1)
        if not (totals > 0).all():
            return None
        is_involved = (weights > _INVOLVED * totals[:, None]).any(axis=0)
        return Support(float(0.5 / totals.max() ** 2), int(weights.max(axis=0).argmax()), is_involved)


class Support(NamedTuple):
    """The cells that a claim rests on, and how far their skew can distort it."""

    rows: float
    """The size of two equal groups whose comparison skew would distort as much."""
    main_cell: int
    is_involved: Array


def _weights_of_means(sizes: Array, parameters: Array, jacobian: Array) -> Array:
    return _weights(sizes, norms(jacobian[:, parameters]) / as_divisor(sizes))


def _weights_of_intercepts(sizes: Array, x: Array, jacobian: Array) -> Array:
    return _weights(sizes, np.abs(jacobian[:, : x.shape[1]] @ np.linalg.pinv((x.T * sizes) @ x) @ x.T))


def _weights(sizes: Array, influence: Array) -> Array:
    """Return each cell's term in Edgeworth's expansion, from the `influence` of one row of each cell."""
    return np.asarray(sizes * influence**3 / as_divisor(influence**2 @ sizes)[:, None] ** 1.5)


def _weights_of_rows(x: Array, codes: Array, jacobian: Array) -> Array:
    unit = as_divisor(norms(x.T))
    influence = np.abs((jacobian[:, : x.shape[1]] / unit) @ np.linalg.pinv(x / unit))
    return np.array([np.bincount(codes, row**3) for row in influence / as_divisor(norms(influence))[:, None]])
