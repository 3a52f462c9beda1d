"""Factors that a formula nests in others, as in `a / b`. A subgroup exists only within its own group."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ...._arrays import Array
from ..calculating.values import Categories


class Nesting:
    """Which factors are nested in which, and the subgroups that occur.

    `terms` are the factors in each of the model's terms. Those `never_nested` can only be groups.
    """

    def __init__(
        self, factors: Mapping[str, Categories], terms: Sequence[frozenset[str]], never_nested: Collection[str] = ()
    ) -> None:
        self._counts = {name: len(factor.levels) for name, factor in factors.items()}
        self.parents: dict[str, list[str]] = {name: [] for name in factors}
        self._subgroups: dict[str, Array] = {}
        """For a nested factor, the observed combinations of its parents and, in the last column, itself."""
        for name in (name for name in factors if name not in never_nested):
            # A factor is nested in those that are in all its terms and also in a term without it.
            always = frozenset.intersection(*(term for term in terms if name in term))
            elsewhere = {other for term in terms if name not in term for other in term}
            parents = [other for other in factors if other in always & elsewhere]
            if not parents:
                continue
            subgroups = distinct_rows(
                np.column_stack([factors[column].codes for column in (*parents, name)]).astype(int)
            )[0]
            # Where every combination occurs, nesting changes no cell and no weight, so none is recorded.
            if len(subgroups) < len(distinct_rows(subgroups[:, :-1])[0]) * self._counts[name]:
                self.parents[name] = parents
                self._subgroups[name] = subgroups

    @property
    def notes(self) -> list[str]:
        """A sentence for each nested factor, which says how it is averaged."""
        return [
            f"{name} is nested in {', '.join(parents)}: only its observed subgroups count, and each equally within "
            "its group. They are fixed, so the tests do not generalize to other subgroups."
            for name, parents in self.parents.items()
            if parents
        ]

    def groups_of(self, fixed: Mapping[str, int]) -> dict[str, int]:
        """Return the groups that the `fixed` subgroups imply, where each group labels its subgroups differently."""
        implied = {}
        for name in (name for name in fixed if name in self._subgroups):
            subgroups = self._subgroups[name]
            for axis, parent in enumerate(self.parents[name]):
                pairs = distinct_rows(subgroups[:, [-1, axis]])[0]
                if len(pairs) == self._counts[name]:
                    implied[parent] = int(pairs[fixed[name], 1])
        return implied

    def cells(
        self, names: Sequence[str], fixed: Mapping[str, int], require_few: Callable[[int], None]
    ) -> tuple[Array, Array]:
        """Return the combinations of these factors, and their weights in a marginal mean, which add up to 1.

        Groups count equally, and subgroups equally within their group. Level -1 is the subgroup of a group without
        any rows. `require_few` is told the number of cells before they fill memory.
        """
        cells = np.zeros((1, len(names)), dtype=int)
        weights = np.ones(1)
        for name in sorted(names, key=lambda name: len(self.parents[name])):  # groups before their subgroups
            if name in fixed:
                options = [np.array([fixed[name]])] * len(cells)
            elif self.parents[name]:
                groups = cells[:, [names.index(parent) for parent in self.parents[name]]]
                options = [self._within(name, group) for group in groups]
            else:
                options = [np.arange(self._counts[name])] * len(cells)
            counts = np.array([len(levels) for levels in options])
            require_few(int(counts.sum()))
            cells = np.repeat(cells, counts, axis=0)
            cells[:, names.index(name)] = np.concatenate(options)
            weights = np.repeat(weights / counts, counts)
        return cells, weights

    def _within(self, name: str, group: Array) -> Array:
        """Return the levels of a nested factor that occur in this group, or just -1 if none does."""
        subgroups = self._subgroups[name]
        levels = subgroups[(subgroups[:, :-1] == group).all(axis=1), -1]
        return levels if len(levels) else np.array([-1])


def distinct_rows(codes: Array) -> tuple[Array, Array]:
    """Return the different rows in lexical order, and the position of each row among them."""
    key = np.zeros(len(codes), dtype=int)
    for column in codes.T:
        key = np.unique(key * (column.max() + 2) + column + 1, return_inverse=True)[1]
    return codes[np.unique(key, return_index=True)[1]], key
