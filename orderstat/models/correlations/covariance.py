"""One group's correlations on Fisher's scale, and their covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._arrays import ROUNDING, Array, as_divisor, indices, norms
from ..._options import listing
from ...errors import DataError
from ...estimation.regression.least_squares import LeastSquares

_FEWEST_ROWS = 5
"""The fewest rows in a group, beyond one for each control. Fisher's z, whose variance is `1 / (n - 3)`, needs 4."""
_HINTING_VARIANCE_RATIO = 1.2
"""The average ratio of the jackknife's variance to normal theory's above which the tails may be heavy.

It is a rule of thumb, and a lax one, since it only starts a second opinion.
"""


@dataclass(frozen=True, eq=False)
class Group:
    """One group's correlations, held as the residuals whose cross-products they are."""

    residuals: Array
    """The columns, less their regression on the controls, with a sum of squares of 1."""
    leverage: Array
    n_controls: int
    through_ranks: Array | None = None
    """The change in each Spearman correlation through the others' ranks if a row is left out, as `(rows, pairs)`."""

    @classmethod
    def of(cls, values: Array, controls: Array, names: Sequence[str], where: str) -> "Group":
        """Return the Pearson correlations of `values`, given the `controls`. `where` names the group in messages."""
        centred = controls - controls.mean(axis=0)
        varies = norms(centred.T) > ROUNDING * norms(controls.T)
        regression = LeastSquares.of(np.column_stack([np.ones(len(values)), centred[:, varies]]))
        count = regression.rank - 1
        if len(values) < count + _FEWEST_ROWS:
            raise DataError(
                f"Correlations need at least {count + _FEWEST_ROWS} complete rows{where}, and there are {len(values)}."
            )
        deviations = values - values.mean(axis=0)
        spread = norms(deviations.T)
        residuals = regression.fit(deviations)[1] if count else deviations
        lengths = norms(residuals.T)
        has_no_residuals = lengths <= 1e-9 * spread + ROUNDING * norms(values.T)
        if flat := [names[i] for i in indices(has_no_residuals)]:
            cause = "is constant, or follows from the controls" if count else "is constant"
            raise DataError(f"{listing(flat)} {cause}{where}, so it has no correlations. Remove it.")
        group = cls(residuals / lengths, regression.leverage, count)
        is_perfect = np.abs(group.r) > 1 - 1e-10
        if is_perfect.any():
            first, second = (names[side[is_perfect.argmax()]] for side in group.pairs)
            raise DataError(f"{first} and {second} are perfectly correlated{where}. Remove one.")
        return group

    @classmethod
    def of_ranks(cls, values: Array, controls: Array, names: Sequence[str], where: str) -> "Group":
        """Return Spearman's correlations, which are Pearson's of the mid-ranks.

        The derivative of `r[a, b]` by the column `a` is `(e_b - r e_a) / length`, for the unit residuals `e`. A
        control's is minus that times its coefficient. Leaving a row out lowers each larger value's rank by 1.
        """
        ranks = pd.DataFrame(np.hstack([values, controls])).rank().to_numpy()
        measures, held = np.hsplit(ranks, [values.shape[1]])
        group = cls.of(measures, held, names, where)
        slopes, residuals = LeastSquares.of(np.column_stack([np.ones(len(ranks)), held])).fit(measures)
        on_columns = np.vstack([np.eye(values.shape[1]), -slopes[1:]])
        changes = np.zeros((len(ranks), len(group.r)))
        for side, other_side in (group.pairs, group.pairs[::-1]):
            gradient = (group.residuals[:, other_side] - group.r * group.residuals[:, side]) / norms(residuals.T)[side]
            for column, weights in zip(ranks.T, on_columns[:, side], strict=True):
                involved = weights != 0
                changes[:, involved] -= _sums_above(column, gradient[:, involved]) * weights[involved]
        return replace(group, through_ranks=changes)

    @property
    def df(self) -> int:
        return len(self.residuals) - 2 - self.n_controls

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The first and the second column of each correlation."""
        first, second = np.triu_indices(self.residuals.shape[1], 1)
        return first, second

    @cached_property
    def matrix(self) -> Array:
        return np.asarray(self.residuals.T @ self.residuals)

    @property
    def r(self) -> Array:
        """The correlations, in the order of `pairs`."""
        return np.asarray(self.matrix[self.pairs])

    def normal_cov(self) -> Array:
        """Return the covariance of Fisher's z under normality.

        It is Pearson and Filon's, as in Steiger (1980, equations 2 and 10), over `n - 3` less the controls.
        """
        r = self.matrix
        j, k = (side[:, None] for side in self.pairs)
        h, m = self.pairs
        psi = (
            (r[j, h] - r[j, k] * r[k, h]) * (r[k, m] - r[k, h] * r[h, m])
            + (r[j, m] - r[j, h] * r[h, m]) * (r[k, h] - r[k, j] * r[j, h])
            + (r[j, h] - r[j, m] * r[m, h]) * (r[k, m] - r[k, j] * r[j, m])
            + (r[j, m] - r[j, k] * r[k, m]) * (r[k, h] - r[k, m] * r[m, h])
        ) / 2
        unit = (1 - self.r**2) / np.sqrt(self._rank_factor)
        return np.asarray(psi / np.outer(unit, unit) / (self.df - 1))

    @property
    def _rank_factor(self) -> Array | float:
        """The variance of z over that of Pearson's z: for Spearman's, `1 + r^2 / 2` (Bonett and Wright 2000)."""
        return 1.0 if self.through_ranks is None else 1 + self.r**2 / 2

    def jackknife_cov(self) -> Array:
        """Return the jackknife covariance of Fisher's z.

        It is `(n - 1) / n` times the centred cross-products of the leave-one-out estimates.
        """
        size = len(self.residuals)
        total = np.zeros(len(self.r))
        products = np.zeros((len(self.r),) * 2)
        for changes in self._left_out():
            total += changes.sum(axis=0)
            products += changes.T @ changes
        return np.asarray((products - np.outer(total, total) / size) * (size - 1) / size)

    @cached_property
    def variance_ratio(self) -> Array:
        """The ratio of the jackknife's variance of z to normal theory's, for each pair."""
        squares = np.asarray(sum((changes**2).sum(axis=0) for changes in self._left_out()))
        return np.asarray(squares * (self.df - 1) / self._rank_factor)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the columns' kurtosis or the jackknife hints at heavier tails than normal ones."""
        size = len(self.residuals)
        kurtosis = size * (self.residuals**2 * self.residuals**2).sum(axis=0)
        error_of_mean = np.sqrt(24 / size / len(kurtosis))  # under normality
        return bool(kurtosis.mean() > 3 + error_of_mean or self.variance_ratio.mean() > _HINTING_VARIANCE_RATIO)

    def excess_variance(self) -> Array:
        """Return each pair's `variance_ratio` where that is clearly more than 1, and otherwise 1."""
        ratio = self.variance_ratio
        error_of_log = np.sqrt(4 / len(self.residuals))  # at most, for normal data
        critical = np.sqrt(2 * np.log(20 * len(ratio)))  # the largest of so many normal values seldom exceeds this
        is_clear = np.log(as_divisor(ratio)) > error_of_log * critical
        return np.where(is_clear, ratio, 1)

    def _left_out(self) -> Iterator[Array]:
        """Yield the change in each z when a row is left out, as `(rows, pairs)` for a block of rows at a time.

        Leaving out a row with residuals `e` and leverage `h` takes `e e' / (1 - h)` from the cross-products.
        """
        first, second = self.pairs
        step = max(1, 2**17 // len(first))
        for start in range(0, len(self.residuals), step):
            rows = slice(start, start + step)
            removed = self.residuals[rows] / np.sqrt(np.maximum(1 - self.leverage[rows], 1e-12))[:, None]
            lengths = np.sqrt(np.maximum(1 - removed**2, 1e-12))
            r = (self.r - removed[:, first] * removed[:, second]) / (lengths[:, first] * lengths[:, second])
            if self.through_ranks is not None:
                r += self.through_ranks[rows]
            yield np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12)) - np.arctanh(self.r)


def _sums_above(ranks: Array, values: Array) -> Array:
    """Return, for each row, the sum of `values` over the other rows with a larger rank. A tie counts half."""
    level = np.unique(ranks, return_inverse=True)[1]
    tied = pd.DataFrame(values).groupby(level).sum().to_numpy()
    return np.asarray((tied.sum(axis=0) - tied.cumsum(axis=0) + tied / 2)[level] - values / 2)
