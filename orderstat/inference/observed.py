"""The plain counts and means of a design's cells, which a table shows beside the model's estimates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Array, as_divisor
from ..frames.columns import position

_MOST_CELLS = 100_000
"""The most cells that are enumerated, which is quick. Beyond it only those that occur are kept, to save memory."""


@dataclass(frozen=True, eq=False)
class Observed:
    """The counts and the outcome's totals in each cell of a design, from which observed means are taken."""

    labels: Mapping[str, Sequence[str]]
    """The labels of each factor's levels."""
    codes: Mapping[str, Array]
    """For each factor, its level in each cell."""
    counts: Array
    totals: Array
    divisors: Array | None
    """Each cell's rows, trials or exposure, which divide its total; `None` where the total itself is shown."""
    noun: str
    """What a total over its divisor is: a `mean`, `proportion` or `rate`, or a number of `events`."""
    repeated: Collection[str] = ()
    """The factors whose levels all have the same units, which are counted once."""
    squares: Array | None = None
    """For a continuous outcome, each cell's sum of squares around its mean."""

    @classmethod
    def of(
        cls,
        factors: Mapping[str, tuple[Sequence[str], Array]],
        y: Array,
        noun: str = "mean",
        *,
        copies: Array | None = None,
        trials: Array | None = None,
        exposure: Array | None = None,
    ) -> "Observed | None":
        """Tabulate the outcome `y` by the cells of some factors, or return `None` if there are no factors.

        Each factor comes as its labels and each row's code. A row stands for some `copies`, each of some `trials`.
        """
        if not factors:
            return None
        cell = np.zeros(len(y), dtype=np.intp)
        codes: dict[str, Array] = {}
        size = 1
        for name, (labels, of_rows) in factors.items():
            cell *= len(labels)
            cell += of_rows
            if size * len(labels) <= _MOST_CELLS:
                cells = np.arange(size * len(labels))
            else:
                cell, cells = pd.factorize(cell)
            codes = {other: levels[cells // len(labels)] for other, levels in codes.items()}
            codes[name] = cells % len(labels)
            size = len(cells)
        if np.isnan(y.sum()):
            copies = ~np.isnan(y) * (1.0 if copies is None else copies)
            y = np.nan_to_num(y)

        def total(values: Array | None) -> Array:
            """Return each cell's sum of `values` over all copies of its rows; without values, its count."""
            if values is None:
                return np.bincount(cell, copies, size)
            return np.bincount(cell, values if copies is None else copies * values, size)

        counts = total(trials)
        divisors = None
        if noun != "events":
            divisors = counts if exposure is None else total(exposure)
        totals = total(y)
        squares = total((y - (totals / as_divisor(counts))[cell]) ** 2) if noun == "mean" else None
        levels = {name: labels for name, (labels, _) in factors.items()}
        return cls(levels, codes, counts, totals, divisors, noun, squares=squares)

    def pooled_sd(self, factors: Sequence[str]) -> float:
        """Return the outcome's pooled standard deviation within these factors' groups: the unit of Cohen's d."""
        assert self.squares is not None
        group = np.unique([self.codes[name] for name in factors], axis=1, return_inverse=True)[1].ravel()
        sizes = np.bincount(group, self.counts)
        group_means = np.bincount(group, self.totals) / as_divisor(sizes)
        between_cells = self.counts @ (self.totals / as_divisor(self.counts) - group_means[group]) ** 2
        df = sizes.sum() - np.count_nonzero(sizes)
        return float(np.sqrt((self.squares.sum() + between_cells) / df)) if df > 0 else np.nan

    def at(self, point: Mapping[str, str]) -> tuple[int, float] | None:
        """Return the count and the observed value at some levels, or `None` if the point is not levels alone."""
        levels = {name: position(self.labels.get(name, ()), label) for name, label in point.items()}
        if not point or None in levels.values():
            return None
        is_at = np.logical_and.reduce([self.codes[name] == level for name, level in levels.items()])
        count = self.counts[is_at].sum()
        if self.repeated:
            occasion = np.unique([self.codes[name] for name in self.repeated], axis=1, return_inverse=True)[1]
            count = np.bincount(occasion.ravel(), self.counts * is_at).max()
        divisor = 1.0 if self.divisors is None else self.divisors[is_at].sum()
        return round(count), float(self.totals[is_at].sum() / divisor) if count else np.nan
