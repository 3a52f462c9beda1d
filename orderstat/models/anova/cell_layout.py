"""The cells that a factorial design can have."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._options import MOST_PARAMETERS
from ...errors import DataError
from ...frames.columns import label
from ...frames.formulas.averaging.nesting import Nesting, distinct_rows
from ...frames.formulas.calculating.values import Categories


class CellLayout:
    """The cells that a factorial design can have, with their weights and each row's cell.

    `terms` are the factors in each of the model's terms. Each cell has `width` means and slopes.
    """

    def __init__(
        self, factors: Mapping[str, Categories], terms: Sequence[frozenset[str]], rows: int, width: int
    ) -> None:
        self.levels = {name: [label(level) for level in factor.levels] for name, factor in factors.items()}
        codes = np.array([factor.codes for factor in factors.values()], dtype=int).reshape(len(factors), rows).T
        seen, seen_of_row = distinct_rows(codes)
        self.nesting = Nesting(factors, terms)
        cells, weights = self.nesting.cells(list(factors), {}, partial(_require_few_cells, width))
        order = np.argsort(distinct_rows(cells)[1])
        self.cells, self.weights = cells[order], weights[order] / weights.mean()
        """Each cell's level on each factor, and its weight in an unweighted marginal mean."""
        positions = {tuple(cell): index for index, cell in enumerate(self.cells)}
        self.cell_of_row = np.array([positions[tuple(cell)] for cell in seen])[seen_of_row]

    def name(self, cell: Array) -> str:
        named = zip(self.levels.items(), cell, strict=True)
        return ", ".join(f"{name}={labels[level]}" for (name, labels), level in named if level >= 0)

    def margin(self, factors: frozenset[str]) -> Array:
        """Return, for each cell, the number of its combination of levels on these factors."""
        return distinct_rows(self.cells[:, [name in factors for name in self.levels]])[1]

    def crossed_with(self, factors: frozenset[str]) -> frozenset[str]:
        """Return the factors other than these, except those that are nested in these."""
        return frozenset(name for name in self.levels if not factors & {name, *self.nesting.parents[name]})


def _require_few_cells(width: int, count: int) -> None:
    """Refuse `count` cells with `width` means and slopes each, if those are more than a model may have."""
    if count * width > MOST_PARAMETERS:
        raise DataError(
            f"The design has at least {count * width:,} cell means and slopes; the limit is "
            f"{MOST_PARAMETERS:,}. Use fewer factors."
        )
