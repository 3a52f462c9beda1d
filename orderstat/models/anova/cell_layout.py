"""The cells that a factorial design can have. A subgroup exists only within its own group."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._arrays import Array
from ..._options import MOST_PARAMETERS
from ...errors import DataError
from ...frames.columns import label
from ...frames.formulas.values import Categories


class CellLayout:
    """`terms` are the factors in each of the model's terms. Each cell has `width` means and slopes."""

    def __init__(
        self, factors: Mapping[str, Categories], terms: Sequence[frozenset[str]], rows: int, width: int
    ) -> None:
        self.levels = {name: [label(level) for level in own.levels] for name, own in factors.items()}
        codes = np.array([own.codes for own in factors.values()], dtype=int).reshape(len(factors), rows).T
        self._seen, seen_of_row = _distinct_rows(codes)
        self._parents = {name: self._parents_of(name, terms) for name in factors}
        self.cells, self.weights = self._enumerate(width)
        """Each cell's level on each factor, and its weight in an unweighted marginal mean."""
        positions = {tuple(cell): index for index, cell in enumerate(self.cells)}
        self.cell_of_row = np.array([positions[tuple(cell)] for cell in self._seen])[seen_of_row]

    @property
    def notes(self) -> list[str]:
        return [
            f"{name} is nested in {', '.join(parents)}: only its observed subgroups count, and each equally within "
            "its group. They are fixed, so the tests do not generalize to other subgroups."
            for name, parents in self._parents.items()
            if parents
        ]

    def name(self, cell: Array) -> str:
        named = zip(self.levels.items(), cell, strict=True)
        return ", ".join(f"{name}={labels[level]}" for (name, labels), level in named if level >= 0)

    def margin(self, factors: frozenset[str]) -> Array:
        """Numbers the combinations of these factors, for each cell."""
        return _distinct_rows(self.cells[:, [name in factors for name in self.levels]])[1]

    def crossed_with(self, factors: frozenset[str]) -> frozenset[str]:
        """The other factors, except those nested in these."""
        return frozenset(name for name in self.levels if not factors & {name, *self._parents[name]})

    def _axes(self, names: Sequence[str]) -> list[int]:
        return [list(self.levels).index(name) for name in names]

    def _parents_of(self, name: str, terms: Sequence[frozenset[str]]) -> list[str]:
        """A factor is nested in those that are in all its terms and also in a term without it.

        Where every combination occurs, nesting changes no cell and no weight, so none is recorded.
        """
        always = frozenset.intersection(*(term for term in terms if name in term))
        elsewhere = {other for term in terms if name not in term for other in term}
        parents = [other for other in self.levels if other in always & elsewhere]
        groups = _distinct_rows(self._seen[:, self._axes(parents)])[0]
        subgroups = _distinct_rows(self._seen[:, self._axes([*parents, name])])[0]
        return parents if len(subgroups) < len(groups) * len(self.levels[name]) else []

    def _enumerate(self, width: int) -> tuple[Array, Array]:
        """Add one factor after another, groups before their subgroups. Level -1 is a group without any rows."""
        cells = np.zeros((1, len(self.levels)), dtype=int)
        weights = np.ones(1)
        for name in sorted(self.levels, key=lambda name: len(self._parents[name])):
            (axis,) = self._axes([name])
            parents = self._axes(self._parents[name])
            if parents:
                in_group = [(self._seen[:, parents] == cell[parents]).all(axis=1) for cell in cells]
                options = [np.unique(self._seen[rows, axis]) if rows.any() else np.array([-1]) for rows in in_group]
            else:
                options = [np.arange(len(self.levels[name]))] * len(cells)
            counts = np.array([len(own) for own in options])
            if counts.sum() * width > MOST_PARAMETERS:
                raise DataError(
                    f"The design has at least {counts.sum() * width:,} cell means and slopes; the limit is "
                    f"{MOST_PARAMETERS:,}. Use fewer factors."
                )
            cells = np.repeat(cells, counts, axis=0)
            cells[:, axis] = np.concatenate(options)
            weights = np.repeat(weights / counts, counts)
        order = np.argsort(_distinct_rows(cells)[1])
        return cells[order], weights[order] / weights.mean()


def _distinct_rows(codes: Array) -> tuple[Array, Array]:
    """The different rows in lexical order, and the position of each row among them."""
    key = np.zeros(len(codes), dtype=int)
    for column in codes.T:
        key = np.unique(key * (column.max() + 2) + column + 1, return_inverse=True)[1]
    return codes[np.unique(key, return_index=True)[1]], key
