"""A covariate whose effect is a curve, cut into stretches that a shape takes for its levels.

A monotone or concave curve has monotone or concave averages over neighbouring stretches, each placed at the mean of
its values. So a shape of the averages is never false where that of the curve is true.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...._arrays import Array
from ....language.levels import Stretch
from ..calculating.values import Basis, Numbers, Value
from ..matrix.evaluation import Evaluated

PERCENTILES = np.array([0.1, 0.35, 0.65, 0.9])
"""The quantiles at which a covariate is cut. Short outer stretches keep a turn near an end from averaging away."""
_DIGITS_TO_PART_ENDS = 6
"""The most digits that are spent on telling one range's end from the next one's start, so that labels stay short."""


@dataclass(frozen=True, eq=False)
class Curve:
    labels: list[Stretch]
    averages: Mapping[int, Value]
    """For each variable of the formula that is a function of the covariate, its average in each stretch."""
    n_columns: int
    """The number of design columns of all the covariate's variables together."""
    gaps: list[tuple[float, float]]
    """The wide intervals between neighbouring values, in which no row informs the curve."""

    @property
    def cuts(self) -> Array:
        """The largest value of each stretch but the last."""
        return np.array([stretch.high for stretch in self.labels[:-1]])

    def codes(self, values: Array) -> Array:
        """Return the position of the stretch in which each value lies."""
        return np.searchsorted(self.cuts, values)

    def averaged(self, stretch: int, size: int) -> dict[int, Value]:
        """Return the curve's variables, with their averages over one stretch in each of `size` rows."""
        return {
            position: _mapped(value, lambda column: np.full(size, column[stretch]))
            for position, value in self.averages.items()
        }


def curves_in(evaluated: Evaluated, covariates: list[str], frequencies: Array | None) -> dict[str, Curve]:
    """Return a curve for each covariate that has several columns, each a function of that covariate alone."""
    formula = evaluated.formula
    curves = {}
    for name in covariates:
        variables = {
            position: value
            for position, value in evaluated.values.items()
            if name in formula.variables[position].tree.columns
        }
        n_columns = sum(len(value.columns) if isinstance(value, Basis) else 1 for value in variables.values())
        are_plain = all(
            isinstance(value, Basis | Numbers) and formula.variables[position].tree.columns == [name]
            for position, value in variables.items()
        )
        # The average of a product of two of them would not be the product of their averages.
        are_apart = all(len(variables.keys() & set(term.variables)) < 2 for term in formula.terms)
        if n_columns > 1 and are_plain and are_apart:
            curves[name] = _curve(evaluated.columns[name].numbers.values, frequencies, variables, n_columns)
    return curves


def _curve(values: Array, frequencies: Array | None, variables: Mapping[int, Value], n_columns: int) -> Curve:
    """Cut a covariate's values into stretches, and average the variables over the rows of each."""
    rows = ~np.isnan(values) if np.isnan(values.sum()) else slice(None)  # FIML keeps incomplete rows
    values = values[rows]
    if frequencies is None:
        distinct, counts = np.unique(values, return_counts=True)
    else:
        distinct, places = np.unique(values, return_inverse=True)
        counts = np.bincount(places, frequencies[rows])
    ends = _ends(counts)
    lows, highs = distinct[np.append(0, ends[:-1] + 1)], distinct[ends]
    membership = np.searchsorted(highs, values) == np.arange(len(ends))[:, None]
    shares = membership * (1.0 if frequencies is None else frequencies[rows])
    shares /= shares.sum(axis=1, keepdims=True)
    texts = _ranges(lows, highs)
    means = np.clip(shares @ values, lows, highs)
    labels = [Stretch(*parts) for parts in zip(texts, lows.tolist(), means.tolist(), highs.tolist(), strict=True)]
    averages = {position: _mapped(value, lambda column: shares @ column[rows]) for position, value in variables.items()}
    return Curve(labels, averages, n_columns, _gaps(distinct, highs))


def _gaps(distinct: Array, highs: Array) -> list[tuple[float, float]]:
    """Return the intervals without values that exceed a quarter of the inner stretches' range, about one stretch."""
    inner_range = highs[-2] - highs[0] if len(highs) > 2 else np.ptp(distinct)
    wide = np.flatnonzero(np.diff(distinct) > inner_range / 4)
    return list(zip(distinct[wide].tolist(), distinct[wide + 1].tolist(), strict=True))


def _ends(counts: Array) -> Array:
    """Return the position of each stretch's last value, given the counts of the distinct values in order."""
    last = len(counts) - 1
    if last <= len(PERCENTILES):
        return np.arange(len(counts))
    ranks = np.floor((counts.sum() - 1) * PERCENTILES + 1e-9) + 1  # of the order statistics, counted from 1
    at_percentiles = np.searchsorted(counts.cumsum(), ranks)
    ends = np.append(at_percentiles, last)
    # A value that is tied across two cuts is a stretch of its own.
    before_ties = ends[1:][np.diff(ends) == 0] - 1
    return np.unique([*ends, *before_ties[before_ties >= 0]])


def _ranges(lows: Array, highs: Array) -> list[str]:
    """Return texts such as "18 to 24", with enough digits that a range's ends differ and no two read alike.

    Whole numbers that would stand in two ranges get more digits too, since they would seem to be counted twice.
    """
    for digits in range(3, 18):
        ends = [
            [_rounded(end, digits if low < high else max(digits, 9)) for end in dict.fromkeys((low, high))]
            for low, high in zip(lows, highs, strict=True)
        ]
        texts = [" to ".join(pair) for pair in ends]
        share_whole_end = any(earlier[-1] == later[0] and later[0].isdigit() for earlier, later in pairwise(ends))
        are_distinct = all(len(set(pair)) == len(pair) for pair in ends) and len(set(texts)) == len(texts)
        if are_distinct and not (share_whole_end and digits < _DIGITS_TO_PART_ENDS):
            break
    return texts


def _rounded(value: float, digits: int) -> str:
    """Return a number's text in so many significant digits, but with a whole part of up to nine digits in full."""
    whole_digits = len(f"{abs(value):.0f}")
    is_written_in_full = whole_digits <= 9
    precision = max(digits, whole_digits) if is_written_in_full else digits
    return f"{value + 0.0:.{precision}g}"  # adding 0 turns -0 into 0


def _mapped(value: Value, change: Callable[[Array], Array]) -> Value:
    """Return the numbers or the basis with `change` applied to each column."""
    if isinstance(value, Basis):
        return replace(value, columns={key: change(column) for key, column in value.columns.items()})
    assert isinstance(value, Numbers)
    return Numbers(change(value.values))
